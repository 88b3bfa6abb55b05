import { expect, test } from 'vitest';
import { Averages } from '../../src/admin/averages.js';
import { joinSnapshots } from '../../src/observe/snapshot.js';
import { trafficOf } from '../observe/samples.js';

const after = (queries: number) =>
  joinSnapshots([{ traffic: [trafficOf('app', 'a', queries), trafficOf('app', 'b', queries)] }]);

test('averages reach back to the sample before last', () => {
  const averages = new Averages(0);
  expect(averages.stats(after(5), 10_000)).toMatchObject([
    { recent: { queries: 10 }, seconds: 10 },
  ]);
  averages.sample(after(100), 30_000);
  averages.sample(after(150), 60_000);
  expect(averages.stats(after(160), 70_000)).toMatchObject([
    { database: 'app', total: { queries: 320 }, recent: { queries: 120 }, seconds: 40 },
  ]);
});
