import { expect, test } from 'vitest';
import { PLANTS } from '../faults/plants.js';
import { Run } from '../faults/run.js';

const PLAIN = { tls: false, workers: 1, multiplexing: false, failover: false, faults: /reloaded/ };

test.each(PLANTS)(
  'the check $caughtBy fails when $name',
  async ({ caughtBy, options, laps = 1, ...patch }) => {
    const run = await Run.start({ ...PLAIN, ...options, patches: [patch] });
    const { findings } = run.stage;
    for (let lap = 0; lap < laps && !findings.any; lap++) await run.lap();
    expect(await run.finish()).toHaveProperty(caughtBy);
  },
  300_000,
);
