import { EventEmitter } from 'node:events';
import { Logger, run as runWorkers } from 'graphile-worker';
import { runner as migrate } from 'node-pg-migrate';
import { expect, test } from 'vitest';
import { connect, defer, failure, PG_MAJOR, postgres, tempDir, waitFor } from '../support/index.js';
import { inParallel, pooledDatabase } from './pooled.js';

const { url, login, direct, expectNoPins } = await pooledDatabase();

const WAITERS = `SELECT FROM pg_stat_activity
                 WHERE datname = current_database() AND wait_event = 'advisory'`;

test("node-pg-migrate's session lock keeps a second run out, and is then released", async () => {
  const dir = tempDir();
  dir.write('1000_first.sql', 'CREATE TABLE migrated (a int);');
  dir.write('2000_second.sql', 'SELECT pg_advisory_xact_lock(7); ALTER TABLE migrated ADD b int;');
  const up = () =>
    migrate({
      databaseUrl: url,
      dir: dir.path,
      direction: 'up',
      migrationsTable: 'pgmigrations',
      log: () => {},
    });

  // The second migration waits for this lock, which keeps the first run busy.
  const gate = await connect(postgres, login);
  await gate.query('SELECT pg_advisory_lock(7)');
  const first = up();
  await waitFor(async () => (await direct(WAITERS)).length > 0);
  for (const error of await inParallel(() => failure(up()))) {
    expect(error.message).toMatch(/Another migration is already running/);
  }
  await gate.query('SELECT pg_advisory_unlock(7)');

  expect(await first).toHaveLength(2);
  expect(await up()).toEqual([]);
  await expectNoPins();
});

// It refuses an older server.
test.runIf(PG_MAJOR >= 12)(
  'Graphile Worker is woken by notifications, and runs each job once',
  async () => {
    const done: number[] = [];
    let listening = 0;
    const start = async () => {
      const events = new EventEmitter().on('pool:listen:success', () => listening++);
      const runner = await runWorkers({
        connectionString: url,
        concurrency: 3,
        events,
        // So that nothing but a notification can start a job in time.
        pollInterval: 3_600_000,
        noHandleSignals: true,
        logger: new Logger(() => () => {}),
        taskList: { note: (payload) => void done.push((payload as { n: number }).n) },
      });
      defer(() => runner.stop());
      return runner;
    };
    const runners = [await start(), await start(), await start()];
    await waitFor(() => listening === runners.length);

    const added = await inParallel(async (n) => {
      await runners[n % runners.length]!.addJob('note', { n });
      return n;
    }, 30);
    await expect.poll(() => done.sort((a, b) => a - b)).toEqual(added);
    await expectNoPins();
  },
);
