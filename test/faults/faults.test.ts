import { test } from 'vitest';
import { Run } from './run.js';
import { Testbed } from './testbed.js';

// test/external has every variant, and the faults that take long.
const faults = /^(?!.*(for good|fills PostgreSQL|crowd in))/;

test.concurrent.each([
  { tls: false, workers: 1 },
  { tls: true, workers: 2, multiplexing: true },
])(
  'the ledger adds up after faults, with %o',
  async (variant) => {
    const run = await Run.start(await Testbed.build({ ...variant, failover: false }), { faults });
    await run.lap();
    await run.expectSound();
  },
  300_000,
);
