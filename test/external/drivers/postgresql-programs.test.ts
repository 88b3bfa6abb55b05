import { join } from 'node:path';
import { expect, test } from 'vitest';
import { CLIENTS, inParallel, pooledDatabase } from '../../drivers/pooled.js';
import {
  pgbench,
  pgTool,
  postgres,
  psql,
  startPgTool,
  startPostgres,
  tempDir,
} from '../../support/index.js';

// A parallel dump keeps a transaction open in its leader and in each of its two workers.
const { proxy, login, direct, expectNoPins } = await pooledDatabase({ size: 3 });
const SUCCESS = { code: 0 };

expect(await pgbench(proxy, login, ['-i', '-q', '--foreign-keys'])).toMatchObject(SUCCESS);

test('a psql script prints what it prints on a direct connection', async () => {
  const script = (id: number) => `
    SET app.tenant = ${id};
    \\encoding LATIN1
    \\echo :ENCODING
    \\d pgbench_accounts
    PREPARE mine AS SELECT tenant, ${id} FROM notes;
    EXECUTE mine;
    SELECT 1 AS one, 'a' AS two \\gdesc
    CREATE TEMP TABLE scratch (n int);
    \\copy scratch FROM PROGRAM 'seq 5'
    \\set FETCH_COUNT 2
    SELECT n + ${id} FROM scratch;
    DROP TABLE scratch;
    \\set ON_ERROR_ROLLBACK on
    \\set ON_ERROR_STOP off
    BEGIN; SELECT 1 / 0; EXECUTE mine; COMMIT;`;
  await inParallel(async (id) => {
    const expected = await psql(postgres, login, [], { input: script(id) });
    expect(expected.stdout).toContain(`${id}|${id}`);
    expect(await psql(proxy, login, [], { input: script(id) })).toEqual(expected);
  });
});

test.each(['simple', 'extended', 'prepared'])(
  'pgbench keeps its books in %s mode',
  async (mode) => {
    const books = async () => {
      const [row] = await direct(`
      SELECT count(*)::int, coalesce(sum(delta), 0) = (SELECT sum(abalance) FROM pgbench_accounts) AS balanced
      FROM pgbench_history`);
      return row!;
    };
    const before = await books();
    // In prepared mode a thread blocks while it prepares, so each client needs one of its own.
    const args = `-n -M ${mode} -c ${CLIENTS} -j ${CLIENTS} -t 30`.split(' ');
    expect(await pgbench(proxy, login, args)).toMatchObject(SUCCESS);
    expect(await books()).toEqual({ count: before.count + CLIENTS * 30, balanced: true });
    expect(await pgbench(proxy, login, ['-nS', '-M', mode, '-c', '20', '-t', '30'])).toMatchObject(
      SUCCESS,
    );
  },
);

test.each([
  ['one connection', [], []],
  ['parallel jobs', ['-j2'], ['-j6']],
])('pg_dump and pg_restore copy a database with %s', async (_, dumpJobs, restoreJobs) => {
  const others = await inParallel(() => proxy.connect(login));
  const archive = join(tempDir().path, 'archive');
  const copy = { ...login, database: await postgres.createDatabase({ owner: login.user }) };
  const tables = ['-t', 'pgbench_*'];
  const dumped = await pgTool('pg_dump', proxy, login, [
    ...tables,
    '-Fd',
    '-f',
    archive,
    ...dumpJobs,
  ]);
  expect(dumped).toMatchObject({ code: 0, stderr: '' });
  const restored = await pgTool('pg_restore', proxy, copy, [
    '-d',
    copy.database,
    ...restoreJobs,
    archive,
  ]);
  expect(restored).toMatchObject({ code: 0, stderr: '' });

  const contents = async (of: typeof login) => {
    const { stdout } = await pgTool('pg_dump', postgres, of, tables);
    // Newer versions put a random key on their \restrict lines.
    return stdout
      .split('\n')
      .filter((line) => !/^\\(un)?restrict /.test(line))
      .sort()
      .join('\n');
  };
  const original = await contents(login);
  expect(original).toContain('pgbench_accounts_pkey');
  expect((await contents(copy)) === original).toBe(true);
  // pg_dump empties its search path, and nobody else may notice.
  for (const other of others) await other.query('SELECT count(*) FROM pgbench_branches');
  await expectNoPins();
});

test('pg_recvlogical streams what pooled clients write, and takes no pooled server', async () => {
  const server = await startPostgres({ settings: { wal_level: 'logical' } });
  const { proxy, login, direct } = await pooledDatabase({ size: 1, server });
  await direct(`ALTER ROLE ${login.user} REPLICATION`);
  await direct('CREATE TABLE events (n int); GRANT ALL ON events TO PUBLIC');
  const slot = ['-d', login.database, '--slot', 'changes'];
  expect(await pgTool('pg_recvlogical', proxy, login, [...slot, '--create-slot'])).toMatchObject(
    SUCCESS,
  );
  const receiver = startPgTool('pg_recvlogical', proxy, login, [...slot, '--start', '-f', '-']);
  await inParallel(async (id) => {
    await psql(proxy, login, `INSERT INTO events VALUES (${id})`);
    await expect.poll(() => receiver.stdout).toContain(`INSERT: n[integer]:${id}`);
  });
});
