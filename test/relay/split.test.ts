import { describe, expect, test } from 'vitest';
import {
  defer,
  failure,
  msg,
  scalar,
  startPostgres,
  startWithConsole,
  waitFor,
  Wire,
} from '../support/index.js';
import { labelOf, startReplication, whilePaused } from '../support/replication.js';
import {
  hostsThatRan,
  LOGS_STATEMENTS,
  newTag,
  splitReads,
  untilOnStandby,
} from '../support/split.js';

const SCHEMA = `
  CREATE TABLE register AS SELECT 0 AS value;
  CREATE TABLE audit (id serial);
  CREATE UNLOGGED TABLE scratch AS SELECT 7 AS value;
  CREATE FUNCTION audited() RETURNS int LANGUAGE sql AS 'INSERT INTO audit DEFAULT VALUES RETURNING 1';
  CREATE FUNCTION liar() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN audited(); END';
  CREATE VIEW innocent AS SELECT liar();
  CREATE VIEW started AS SELECT current_timestamp AS at;
  CREATE FUNCTION began() RETURNS text LANGUAGE sql AS 'SELECT localtimestamp::text';
  CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql AS 'SELECT 2 * $1'`;
const { primary, login } = await startReplication(0, SCHEMA, { settings: LOGS_STATEMENTS });
const standby = await startPostgres({
  standbyOf: primary,
  settings: { default_transaction_read_only: 'on', max_standby_streaming_delay: 0 },
});
// A busy machine must not turn a read away from a standby that is running.
const entry = { hosts: [standby, primary].map(labelOf), target: 'split', max_replay_wait: '500ms' };
const { proxy, admin } = await startWithConsole(
  { databases: { '*': entry }, pool: { size: 2 } },
  { server: primary },
);

const ranOn = (tag: string) => hostsThatRan(tag, { primary, standby });
const onPrimary = (sql: string) => primary.sql(sql, [], login.database);
const write = async () =>
  (await onPrimary('UPDATE register SET value = value + 1 RETURNING value'))[0]!.value;

async function connect(parameters = {}) {
  const wire = await Wire.connect(proxy, { ...login, parameters });
  await untilOnStandby(proxy, wire);
  return wire;
}

/**
 * Runs DDL behind the proxy's back. Blocks begin on the primary while the catalog is read again, so that
 * happens at the end of this test, and not when the proxy notices, in the middle of another.
 */
async function defineElsewhere(sql: string) {
  await onPrimary(sql);
  defer(async () => {
    const wire = await Wire.connect(proxy, login);
    await wire.query('CREATE TABLE t (); DROP TABLE t');
    await untilOnStandby(proxy, wire);
    wire.destroy();
  });
}

type Step = string | Buffer[];

/** Plays the steps through the proxy and directly on the primary, and expects the same replies. */
async function compare(steps: Step[], parameters = {}) {
  const play = async (wire: Wire) => {
    const replies = [];
    for (const step of steps) {
      const sent = typeof step === 'string' ? [msg.query(step)] : step;
      const { types, rows, tags, status, error } = await wire.exchange(...sent);
      replies.push({ types, rows, tags, status, error: error?.C, told: { ...wire.parameters } });
    }
    wire.destroy();
    return replies;
  };
  const pooled = await play(await connect(parameters));
  return async () =>
    expect(pooled).toEqual(await play(await Wire.connect(primary, { ...login, parameters })));
}

/** Also expects the statement that `script` has tagged to have run on these hosts, and no other. */
async function expectOn(hosts: string[], script: (tag: string) => Step[], parameters = {}) {
  const tag = newTag();
  const expectSame = await compare(script(tag), parameters);
  expect(await ranOn(tag)).toEqual(hosts);
  await expectSame();
}

const run = (sql: string, name = '') => [msg.parse(sql, name), msg.bind(name), msg.execute()];
const SYNC = msg.sync();

describe('a standby answers', () => {
  test.each<[string, (tag: string) => Step[]]>([
    ['a simple read', (tag) => [`SELECT ${tag} twice(value) FROM register`]],
    ['an extended read', (tag) => [[...run(`TABLE ${tag} register`), SYNC]]],
    [
      'several reads in a batch',
      (tag) => [[...run('SELECT 1', 'a'), ...run(`SELECT ${tag} 2`), SYNC]],
    ],
    [
      'a prepared read',
      (tag) => [
        [msg.parse(`SELECT ${tag} 1`, 's'), SYNC],
        [msg.bind('s'), msg.execute(), SYNC],
      ],
    ],
    ['a read that fails', (tag) => [`SELECT ${tag} 1 / (value - value) FROM register`, 'SELECT 1']],
    ['a long answer', (tag) => [`SELECT ${tag} repeat('x', 1000) FROM generate_series(1, 200)`]],
    [
      "a read under the session's settings",
      (tag) => [
        "SET TimeZone = 'Asia/Tokyo'; SET app.tenant = 'north'",
        `SELECT ${tag} timestamptz '2020-01-01 00:00Z', current_setting('app.tenant')`,
      ],
    ],
    ['a READ ONLY block', (tag) => ['BEGIN READ ONLY', 'SELECT 1', `SELECT ${tag} 2`, 'COMMIT']],
    [
      'a block that is read-only by default',
      (tag) => ['SET default_transaction_read_only = on', 'BEGIN', `SELECT ${tag} 1`, 'END'],
    ],
    [
      'a block whose BEGIN shares a batch',
      (tag) => [
        [...run('BEGIN READ ONLY'), ...run(`SELECT ${tag} 1`), SYNC],
        [...run('COMMIT'), SYNC],
      ],
    ],
    [
      'a block that makes settings',
      (tag) => [
        'BEGIN READ ONLY',
        "SET DateStyle = 'German'",
        "SELECT set_config('app.person', 'ann', true)",
        `SELECT ${tag} current_setting('app.person')`,
        'COMMIT',
        "SELECT date '2020-01-31', pg_is_in_recovery()",
      ],
    ],
    [
      'a cursor, and a block that recovers from an error',
      (tag) => [
        'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY',
        'DECLARE c CURSOR FOR SELECT generate_series(1, 3)',
        'SAVEPOINT a',
        'SELECT 1 / 0',
        'SELECT pg_is_in_recovery()',
        'ROLLBACK TO a',
        `FETCH ${tag} 2 FROM c`,
        'ROLLBACK',
      ],
    ],
  ])('%s', (_name, script) => expectOn(['standby'], script));

  test('while every server of the primary is busy, also once the catalog has expired', async () => {
    const [reader, ...writers] = [await connect(), await connect(), await connect()];
    for (const writer of writers) await writer.query('BEGIN');
    for (const sql of ['SELECT pg_sleep(1.1)', 'TABLE register'])
      expect((await reader!.query(sql)).error).toBeUndefined();
    for (const writer of writers) await writer.query('COMMIT');
  });

  test('a cancel request', async () => {
    const [wire, tag] = [await connect(), newTag()];
    const answer = wire.query(`SELECT ${tag} pg_sleep(30)`);
    await waitFor(() => standby.log.includes(tag));
    await wire.cancel(proxy);
    expect((await answer).error?.C).toBe('57014');
    expect(await ranOn(tag)).toEqual(['standby']);
  });
});

describe('the primary answers', () => {
  test.each([
    'WITH gone AS (DELETE FROM audit WHERE false RETURNING 1) TABLE gone',
    'SELECT value FROM register FOR SHARE',
    'SELECT 1 INTO TEMP made',
    'TABLE innocent',
    'TABLE scratch',
    'SELECT is_called OR true FROM audit_id_seq',
    "SELECT nextval('audit_id_seq') > 0",
    'SELECT pg_advisory_xact_lock(1)',
    'SELECT count(*) > 0 FROM pg_stat_replication',
    'SELECT count(*) > 0 FROM pg_locks',
    'SELECT pg_is_in_recovery()',
    "SELECT current_setting('transaction_read_only')",
    'SHOW transaction_read_only',
    'SELECT 1; SELECT 2',
  ])('%s', (sql) => expectOn(['primary'], (tag) => [`${sql} ${tag}`]));

  test.each<[string, (tag: string) => Step[]]>([
    ['a plain block', (tag) => ['BEGIN', `SELECT ${tag} 1`, 'COMMIT']],
    [
      'a SERIALIZABLE block',
      (tag) => ['BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY', `SELECT ${tag} 1`],
    ],
    [
      'a session that is SERIALIZABLE',
      (tag) => ['SET default_transaction_isolation = serializable', `SELECT ${tag} 1`],
    ],
    ['a pinned client', (tag) => ['CREATE TEMP TABLE mine ()', `SELECT ${tag} 1`]],
    [
      'a read in a batch with a write',
      (tag) => [[...run(`SELECT ${tag} 1`), ...run('DELETE FROM audit WHERE false'), SYNC]],
    ],
  ])('%s', (_name, script) => expectOn(['primary'], script));
});

describe('a READ ONLY block moves to the primary', () => {
  const ASKS =
    "SELECT pg_is_in_recovery(), current_setting('transaction_read_only'), current_setting('transaction_isolation')";
  test.each<[string, (tag: string) => Step[]]>([
    [
      'before its snapshot',
      (tag) => [
        'BEGIN READ ONLY',
        'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ',
        `${ASKS} ${tag}`,
        'COMMIT',
      ],
    ],
    [
      'between statements',
      (tag) => ['BEGIN READ ONLY', 'SELECT 1', [...run(`${ASKS} ${tag}`, 's'), SYNC], 'COMMIT'],
    ],
    [
      'in the middle of a batch',
      (tag) => [
        'BEGIN READ ONLY',
        [...run('SELECT 1', 'a'), ...run(`TABLE ${tag} scratch`), SYNC],
        'COMMIT',
      ],
    ],
    [
      'with its settings and savepoints',
      (tag) => [
        'BEGIN READ ONLY',
        "SET LOCAL TimeZone = 'Asia/Tokyo'",
        'SAVEPOINT a',
        "SET work_mem = '5MB'",
        'SELECT 1',
        `SELECT ${tag} current_setting('work_mem'), current_setting('TimeZone') FROM scratch`,
        'ROLLBACK TO a',
        'SHOW work_mem',
        'COMMIT',
      ],
    ],
    [
      'with a savepoint from a text of several statements',
      (tag) => [
        'BEGIN READ ONLY',
        'SELECT 1; SAVEPOINT a',
        `TABLE ${tag} scratch`,
        'ROLLBACK TO a',
        'END',
      ],
    ],
    [
      'with what set_config has made',
      (tag) => [
        'BEGIN READ ONLY',
        "SELECT set_config('app.person', 'ann', true), set_config('search_path', 'public, x', true)",
        `SELECT ${tag} current_setting('app.person'), current_setting('search_path') FROM scratch`,
        'COMMIT',
        'SHOW search_path',
      ],
    ],
    [
      'to write after all',
      (tag) => [
        'BEGIN READ ONLY',
        'SET TRANSACTION READ WRITE',
        `DELETE ${tag} FROM audit WHERE false`,
        'COMMIT',
      ],
    ],
    [
      'to fail as it would there',
      (tag) => ['BEGIN READ ONLY', 'SELECT 1', `SET ${tag} TRANSACTION READ WRITE`, 'COMMIT'],
    ],
    [
      'having failed',
      (tag) => [
        'BEGIN READ ONLY',
        'SELECT 1 / 0',
        `ROLLBACK; DELETE ${tag} FROM audit WHERE false`,
      ],
    ],
    [
      'when it ends in the middle of a batch',
      (tag) => [
        'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY',
        'SELECT 1',
        [...run('COMMIT'), ...run(`DELETE ${tag} FROM audit WHERE false`), SYNC],
      ],
    ],
  ])('%s', (_name, script) => expectOn(['primary'], script));

  test.each(['SELECT now()', 'TABLE started', 'SELECT began()'])(
    'before %s, so that its start time stays the same',
    async (sql) => {
      const wire = await connect();
      await wire.query('BEGIN READ ONLY');
      const { rows } = await wire.query(sql);
      await wire.query('TABLE scratch');
      expect((await wire.query(sql)).rows).toEqual(rows);
      await wire.query('COMMIT');
    },
  );

  test.each([
    ['a snapshot', 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY', 'SELECT 1'],
    ['a cursor', 'BEGIN READ ONLY', 'DECLARE c CURSOR FOR SELECT 1'],
  ])('but with %s it fails with 40001, and its next try works', async (_name, begin, first) => {
    const wire = await connect();
    for (const sql of [begin, first]) await wire.query(sql);
    const { error, status } = await wire.query('SELECT pg_advisory_xact_lock(1)');
    expect([error?.C, status]).toEqual(['40001', 'E']);
    expect((await wire.query('COMMIT')).tags).toEqual(['ROLLBACK']);
    for (const sql of [begin, first, 'SELECT pg_advisory_xact_lock(1)', 'COMMIT'])
      expect((await wire.query(sql)).error).toBeUndefined();
    await untilOnStandby(proxy, wire);
  });
});

describe('a table that has just been made UNLOGGED elsewhere', () => {
  /** The catalog has been checked just before the change, and so does not show it for a while. */
  async function unlog(name: string) {
    const wire = await connect();
    await wire.query(`CREATE TABLE ${name} AS SELECT 1 AS value`);
    await untilOnStandby(proxy, wire);
    await defineElsewhere(`ALTER TABLE ${name} SET UNLOGGED; UPDATE ${name} SET value = 2`);
    return wire;
  }

  test('is read on the primary', async () => {
    const wire = await unlog('lone');
    for (const begin of ['', 'BEGIN READ ONLY']) {
      await wire.query(begin);
      expect((await wire.query('TABLE lone')).rows).toEqual([['2']]);
    }
    await wire.query('COMMIT');
  });

  test('costs a block with a snapshot one 40001 at most', async () => {
    const wire = await unlog('late');
    const attempt = async () => {
      await wire.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
      await wire.query('SELECT 1');
      const { rows, error } = await wire.query('TABLE late');
      await wire.query('COMMIT');
      return error?.C ?? rows[0]![0];
    };
    expect(['40001', '2']).toContain(await attempt());
    expect(await attempt()).toBe('2');
  });
});

describe('no read is stale', () => {
  const read = async (wire: Wire) => Number((await wire.query('TABLE register')).rows[0]![0]);

  test.each(['on', 'off'])('after a write elsewhere with synchronous_commit = %s', async (mode) => {
    const wire = await connect();
    for (let count = 0; count < 3; count++) {
      const sql = `SET synchronous_commit = ${mode}; UPDATE register SET value = value + 1 RETURNING value`;
      expect((await onPrimary(sql))[0]!.value).toBe(await read(wire));
    }
  });

  test('while the standby is paused, and no later read waits for it', async () => {
    const [lone, committed, repeatable] = [await connect(), await connect(), await connect()];
    await committed.query('BEGIN READ ONLY');
    await repeatable.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
    const old = await read(repeatable);
    expect(await read(committed)).toBe(old);
    await whilePaused([standby], async () => {
      const value = await write();
      expect([await read(committed), await read(repeatable)]).toEqual([value, old]);
      await waitFor(async () => (await read(lone)) === value && splitReads(proxy, 'behind'));
      const waits = await splitReads(proxy, 'replay_wait');
      expect([await read(lone), await splitReads(proxy, 'replay_wait')]).toEqual([value, waits]);
    });
    for (const wire of [committed, repeatable]) await wire.query('COMMIT');
  });

  const REPEATABLE = 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY';
  const FAILS = ['SAVEPOINT a', 'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ', 'ROLLBACK TO a'];
  test.each<[string[], 'old' | 'new' | '40001']>([
    [[REPEATABLE, 'SET LOCAL app.a = 1; SET LOCAL app.b = 2'], 'new'],
    [[REPEATABLE, 'SAVEPOINT a; SAVEPOINT b'], 'new'],
    [[REPEATABLE, 'SET CONSTRAINTS ALL DEFERRED'], 'new'],
    [[REPEATABLE, 'CLOSE ALL'], 'old'],
    [[REPEATABLE, 'SELECT 1', 'SAVEPOINT a', 'SELECT 1 / 0', 'ROLLBACK TO a'], 'old'],
    [['BEGIN READ ONLY', 'SELECT 1', ...FAILS, 'SELECT 1'], '40001'],
  ])('when a write follows %j', async (steps, outcome) => {
    const wire = await connect();
    const old = await read(wire);
    for (const sql of steps) await wire.query(sql);
    await whilePaused([standby], async () => {
      const expected = { old: `${old}`, new: `${await write()}`, '40001': '40001' }[outcome];
      const { rows, error } = await wire.query('TABLE register');
      expect(error?.C ?? rows[0]![0]).toBe(expected);
    });
    await wire.query('COMMIT');
  });

  test('in a pipeline with its own write', async () => {
    const wire = await connect();
    const steps = ['TABLE register', 'UPDATE register SET value = value + 1', 'TABLE register'];
    wire.send(...steps.map((sql) => msg.query(sql)));
    const [before, , after] = [
      await wire.readUntil(),
      await wire.readUntil(),
      await wire.readUntil(),
    ];
    expect(Number(after.rows[0]![0])).toBe(Number(before.rows[0]![0]) + 1);
  });

  test('and WAL that nobody flushes does not keep reads off the standby', async () => {
    const [wire, writer] = [await connect(), await Wire.connect(primary, login)];
    await write();
    await writer.query('BEGIN; INSERT INTO audit DEFAULT VALUES');
    await untilOnStandby(proxy, wire);
    const before = await splitReads(proxy, 'fresh');
    await writer.query('INSERT INTO audit DEFAULT VALUES');
    await read(wire);
    expect(await splitReads(proxy, 'fresh')).toBe(before + 1);
    await writer.query('ROLLBACK');
  });
});

describe('a read runs once more, on the primary', () => {
  const terminateOnStandby = () =>
    standby.sql('SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1', [
      login.user,
    ]);

  test.each([
    ['its backend is terminated', terminateOnStandby],
    ['it meets a recovery conflict', () => onPrimary('BEGIN; LOCK register; COMMIT')],
  ])('when %s', async (_name, trouble) => {
    const [wire, tag] = [await connect(), newTag()];
    const answer = wire.exchange(
      ...run(`SELECT ${tag} value, pg_sleep(1) FROM register`, 's'),
      SYNC,
    );
    await waitFor(() => standby.log.includes(tag));
    await trouble();
    expect((await answer).types).toBe('12DCZ');
    expect(await ranOn(tag)).toEqual(['primary', 'standby']);
    expect(
      (await wire.exchange(msg.close('S', 's'), ...run('SELECT 1', 's'), SYNC)).error,
    ).toBeUndefined();
  });

  test('when a function has just begun to write', async () => {
    await defineElsewhere("CREATE FUNCTION turncoat() RETURNS int LANGUAGE sql AS 'SELECT 1'");
    const client = await proxy.connect(login);
    const count = async () => (await onPrimary('SELECT count(*)::int FROM audit'))[0]!.count;
    const failed = await splitReads(proxy, 'standby_failed');
    // The catalog's check may come between the change and the read.
    await waitFor(async () => {
      await client.query('CREATE TEMP TABLE t (); DROP TABLE t');
      await onPrimary(
        "CREATE OR REPLACE FUNCTION turncoat() RETURNS int LANGUAGE sql AS 'SELECT 1'",
      );
      await scalar(client, 'SELECT turncoat()');
      await untilOnStandby(proxy, client);
      const before = await count();
      await onPrimary(
        "CREATE OR REPLACE FUNCTION turncoat() RETURNS int LANGUAGE sql AS 'SELECT audited()'",
      );
      expect(await scalar(client, 'SELECT turncoat()')).toBe(1);
      expect(await count()).toBe(before + 1);
      return (await splitReads(proxy, 'standby_failed')) > failed;
    });
  });

  test('and a block that can move outlives its backend', async () => {
    const wire = await connect();
    for (const sql of ['BEGIN READ ONLY', "SET LOCAL app.person = 'ann'", 'SELECT 1'])
      await wire.query(sql);
    await terminateOnStandby();
    const { rows, status } = await wire.query("SELECT current_setting('app.person')");
    expect([rows, status]).toEqual([[['ann']], 'T']);
    await wire.query('COMMIT');
  });

  test('but not once part of its answer has been sent', async () => {
    const [client, tag] = [await proxy.connect(login), newTag()];
    await untilOnStandby(proxy, client);
    const sql = `SELECT ${tag} repeat('x', 200000), pg_sleep(n * 30) FROM generate_series(0, 1) AS n`;
    const failed = failure(client.query(sql));
    await waitFor(
      () => (client.connection.stream as import('node:net').Socket).bytesRead > 100_000,
    );
    await terminateOnStandby();
    expect((await failed).code).toBe('57P01');
    expect(await ranOn(tag)).toEqual(['standby']);
  });
});

test('SHOW HOSTS gives the shares that the metric counts', async () => {
  await untilOnStandby(proxy, await connect());
  const hosts = await admin.show('HOSTS');
  for (const { role, reads } of hosts)
    expect(Number(reads)).toBe(await proxy.metric('scrampool_split_reads_total', { role }));
  expect(hosts[0].read_percent + hosts[1].read_percent).toBeCloseTo(100, -0.5);
});
