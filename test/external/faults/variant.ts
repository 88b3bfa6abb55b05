// Each variant has a file, and so a process, of its own. The relays run in the test's process, and one
// variant's work on its files would make the hosts of another look dead.

import { Run } from '../../faults/run.js';
import { Testbed, type Variant } from '../../faults/testbed.js';

const LAPS = Math.ceil(Number(process.env.FUZZ_RUNS ?? 1));
export const LONG = { timeout: LAPS * 600_000 };

export async function expectSoundAfterEveryFault(variant: Omit<Variant, 'failover'>) {
  const testbed = await Testbed.build({ ...variant, failover: true });
  // The load is light, since the variants run side by side.
  const run = await Run.start(testbed, { pauseMs: 30 });
  for (let lap = 0; lap < LAPS; lap++) await run.lap();
  await run.expectSound();
}
