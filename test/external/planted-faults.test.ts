import { expect, test } from 'vitest';
import { PLANTS } from '../faults/plants.js';
import { Run } from '../faults/run.js';

const PLAIN = { tls: false, workers: 1, multiplexing: false, failover: false, faults: /reloaded/ };
/** Some plants act at once, and others only when a fault meets the right moment. */
const MOST_LAPS = 6;

test.each(PLANTS)(
  'the check $caughtBy fails when $name',
  async ({ caughtBy, options, ...patch }) => {
    const run = await Run.start({ ...PLAIN, ...options, patches: [patch] });
    const { findings } = run.stage;
    for (let lap = 0; lap < MOST_LAPS && !findings.any; lap++) await run.lap();
    expect(await run.finish()).toHaveProperty(caughtBy);
  },
  300_000,
);
