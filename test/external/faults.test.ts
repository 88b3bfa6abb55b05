import { test } from 'vitest';
import { Run } from '../faults/run.js';

const LAPS = Math.ceil(Number(process.env.FUZZ_RUNS ?? 1));

const variants = [false, true].flatMap((tls) =>
  [1, 2].flatMap((workers) =>
    [false, true].map((multiplexing) => ({ tls, workers, multiplexing })),
  ),
);

test.each(variants)(
  'the ledger adds up with tls $tls, workers $workers, multiplexing $multiplexing',
  async (variant) => {
    const run = await Run.start({ ...variant, failover: true });
    for (let lap = 0; lap < LAPS; lap++) await run.lap();
    await run.expectSound();
  },
  LAPS * 400_000,
);
