import { expect, test } from 'vitest';
import { RegisterRun } from '../faults/register.js';
import type { Tamper } from '../faults/shim.js';
import { Message } from '../support/index.js';

/** A planted bug shows only when a read meets a fresh commit. Once it has, the remaining steps take no time. */
const MAX_STEPS = 40;

const run = await RegisterRun.build(2);

/** Makes the proxy ask PostgreSQL for another position than it means to. */
function swapFunction(meant: string, asked: string): Tamper {
  return () => ({
    toServer({ type, body }) {
      if (type !== 'P') return;
      return [
        new Message(type, Buffer.from(body.toString('latin1').replace(meant, asked), 'latin1')),
      ];
    },
  });
}

test.each([
  [
    'received WAL counts as replayed',
    'pg_last_wal_replay_lsn',
    'pg_last_wal_receive_lsn',
    'all standbys pause',
  ],
  [
    'unflushed commits are overlooked',
    'pg_current_wal_insert_lsn',
    'pg_current_wal_flush_lsn',
    'nothing happens',
  ],
] as const)('the register check notices when %s', async (_bug, meant, asked, fault) => {
  run.plant(swapFunction(meant, asked));
  const { register } = await run.play(Array(MAX_STEPS).fill(fault));
  expect(register?.[0]).toMatch(/had been acknowledged/);
});

test('no read is stale, and no lone read fails, whatever happens to the standbys', async () => {
  run.plant(undefined);
  const faults = Object.keys(run.faults) as (keyof typeof run.faults)[];
  expect(await run.play(faults)).toEqual({});
  expect(run.findings.passed).toContain('register');
  expect(run.proxy.output).not.toContain('DeprecationWarning');
}, 120_000);
