// An operator in an incident: who holds the pool, with what, and how to stop them. Over two workers.
import { describe, expect, test } from 'vitest';
import { connectAt, killWorker, workerOf } from '../cluster/processes.js';
import {
  WATCHER,
  Wire,
  failure,
  msg,
  openConsole,
  postgres,
  scalar,
  startWithConsole,
  waitFor,
} from '../support/index.js';

const { proxy, admin } = await startWithConsole({
  workers: 2,
  pool: { size: 3 },
});
const { database } = await postgres.createLogin();

/** A role of its own, so a pool of its own. `limits` are set for it alone. */
async function newRole(limits: Record<string, string | number> = {}) {
  const { user, password } = await postgres.createRole();
  for (const [key, value] of Object.entries(limits))
    await admin.query(`SET users.${user}.${key} = '${value}'`);
  const login = { user, password, database };
  const connect = (application_name = '', worker = 1) =>
    connectAt(proxy, worker, { ...login, application_name });
  const rows = (table: string, where = {}) => admin.show(table, { user, ...where });
  const row = (table: string, where = {}) => waitFor(async () => (await rows(table, where))[0]);
  const logged = (pattern: string) => proxy.waitForLog(new RegExp(`^(?=.*${user}).*${pattern}`));
  const sleepers = "SELECT FROM pg_stat_activity WHERE usename = $1 AND wait_event = 'PgSleep'";
  const asleep = () => waitFor(async () => (await postgres.sql(sleepers, [user])).length > 0);
  return { user, login, connect, rows, row, logged, asleep };
}

async function warningsOf(command: string) {
  const warnings: string[] = [];
  const note = ({ message }: { message?: string }) => warnings.push(message!);
  await admin.on('notice', note).query(command);
  admin.off('notice', note);
  return warnings;
}

test('one command shows what holds a pool, the log tells it, and one command ends it', async () => {
  const { user, connect, rows, row, logged, asleep } = await newRole();
  const [locker, forgetful] = [await connect('cron', 1), await connect('shell', 2)];
  const [slow, waiter] = [await connect('report', 1), await connect('web', 2)];
  await locker.query('begin; select 1');
  await locker.query('select pg_advisory_lock(424242)');
  await locker.query('commit');
  await forgetful.query('begin');
  await forgetful.query('select $1::text /* hush */', ['secret']);
  const sleeping = failure(slow.query("select pg_sleep(60), 'secret' -- hush"));
  await asleep();
  const { id, remote_pid, fingerprint } = await row('ACTIVITY', { state: 'running' });
  const queued = scalar(waiter, 'select 4 where 1 in (1, 2, 3)').catch(String);
  await row('ACTIVITY', { state: 'waiting' });

  for (const kind of ['wait', 'query', 'idle_transaction', 'pin'])
    await admin.query(`SET log.long_${kind} = 100ms`);

  const host = `${postgres.host}:${postgres.port}`;
  const activity = await rows('ACTIVITY');
  expect(activity).toMatchObject([
    { application_name: 'cron', state: 'pinned', xact_seconds: null, host, addr: '127.0.0.1' },
    { application_name: 'shell', state: 'idle in transaction', query: 'select ?::text' },
    { application_name: 'report', state: 'running', query: 'select pg_sleep(?), ?' },
    { state: 'waiting', host: null, remote_pid: null, query: 'select ? where ? in (?, ...)' },
  ]);
  expect(activity[1].xact_seconds).toBeGreaterThan(activity[1].state_seconds);
  expect(await rows('PINS')).toMatchObject([{ query: 'select pg_advisory_lock(?)' }]);
  const backends = () =>
    postgres.sql('SELECT pid, query FROM pg_stat_activity WHERE usename = $1', [user]);
  await expect.poll(backends).toEqual(
    expect.arrayContaining([
      { pid: remote_pid, query: expect.stringContaining('pg_sleep') },
      { pid: activity[0].remote_pid, query: expect.stringMatching(/^\/\* scrampool \*\/ /) },
    ]),
  );
  expect(await proxy.metric('scrampool_idle_in_transaction_clients', { user })).toBe(1);
  expect(await proxy.metric('scrampool_longest_idle_in_transaction_seconds')).toBeGreaterThan(0);

  expect(await logged('been waiting')).toMatchObject({
    application: 'web',
    held_by: { pinned: 1, idle_in_transaction: 1, running: 1 },
    hint: expect.stringContaining('several kinds'),
  });
  expect(await logged('been running')).toMatchObject({ fingerprint, backend_pid: remote_pid });
  expect(await logged('idle in a transaction')).toMatchObject({ application: 'shell' });
  const [pin] = await rows('PINS');
  expect(await logged('been pinned')).toMatchObject({
    reason: 'advisory_lock',
    fingerprint: pin.fingerprint,
  });
  expect(proxy.output).not.toMatch(/secret|hush|pg_sleep|424242/);

  expect(await warningsOf(`CANCEL_CLIENT ${activity[1].id}`)).toEqual([
    expect.stringContaining('KILL_CLIENT frees'),
  ]);
  expect(await warningsOf(`CANCEL_CLIENT ${id}`)).toEqual([]);
  expect((await sleeping).code).toBe('57014');
  expect([await queued, await scalar(slow, 'select 5')]).toEqual([4, 5]);
  expect(await rows('QUERIES', { fingerprint })).toMatchObject([{ calls: '1', errors: '1' }]);

  const [shell] = await admin.show('APPLICATIONS', { application_name: 'shell' });
  const [web] = await admin.show('APPLICATIONS', { application_name: 'web' });
  const [report] = await admin.show('APPLICATIONS', { application_name: 'report' });
  for (const time of [shell.idle_time, web.wait_time, report.running_time])
    expect(Number(time)).toBeGreaterThan(100_000);
  expect([web.idle_time, report.idle_time]).toEqual(['0', '0']);

  const bystander = await (await newRole()).connect();
  await admin.query(`KILL_USER ${user}`);
  expect(await rows('CLIENTS')).toEqual([]);
  await expect.poll(() => forgetful.errors[0]).toMatchObject({ code: '57P01' });
  expect(await scalar(bystander, 'select 6')).toBe(6);
  expect((await logged('client disconnected')).seconds).toBeGreaterThan(0);
  expect(await warningsOf(`KILL_USER ${user}`)).toEqual([`role "${user}" has no clients`]);
});

describe('SHOW QUERIES', () => {
  test('adds up a statement over workers, protocols and list lengths', async () => {
    const { connect, rows } = await newRole();
    const [first, second] = [await connect('', 1), await connect('', 2)];
    const text = 'select pg_sleep($1) where 1 in ($2, $3)';
    await first.query('select pg_sleep(0.02) where 1 in (1)');
    await second.query('SELECT pg_sleep(0.05) WHERE 1 IN (1, 2, 3, 4);');
    await first.query(text, [0.02, 1, 2]);
    await second.query({ name: 'nap', text, values: [0.02, 1, 2] });
    await failure(second.query({ name: 'nap', text, values: ['long', 1, 2] }));
    const [entry, ...others] = await rows('QUERIES');
    expect(others).toEqual([]);
    expect(entry).toMatchObject({ database, calls: '5', errors: '1', sampled: 'no' });
    expect(Number(entry.max_time)).toBeGreaterThanOrEqual(50_000);
    expect(Number(entry.total_time) - entry.max_time).toBeGreaterThanOrEqual(60_000);
  });

  test('gives each statement of a pipeline its own time, and a batch to its real work', async () => {
    const { login, rows } = await newRole();
    const wire = await Wire.connect(proxy, login);
    const run = (sql: string) => [msg.parse(sql), msg.bind(), msg.execute()];
    wire.send(
      ...['select pg_sleep(0.1) as a', 'select 1/0 as b'].map((sql) => msg.query(sql)),
      ...['begin', 'select pg_sleep(0.1) as c', 'commit'].flatMap(run),
      msg.sync(),
      msg.query('select 1 as d'),
    );
    for (let answered = 0; answered < 4; answered++) await wire.readUntil();
    const entries = (await rows('QUERIES')).sort((x, y) =>
      x.query.at(-1) < y.query.at(-1) ? -1 : 1,
    );
    expect(entries.map(({ query, calls, errors }) => query.at(-1) + calls + errors)).toEqual([
      'a10',
      'b11',
      'c10',
      'd10',
    ]);
    expect(Number(entries[0].total_time)).toBeGreaterThanOrEqual(100_000);
  });

  test('has the reads that shared a server, and a statement whose client was killed', async () => {
    const { connect, rows, row, user, asleep } = await newRole({
      'pool.size': 1,
      'pool.multiplexing': 'true',
    });
    const clients = [await connect(), await connect(), await connect()];
    for (let round = 0; round < 10; round++)
      await Promise.allSettled(clients.map((client, n) => client.query(`select 1 / ${n}`)));
    expect(await proxy.metric('scrampool_multiplexed_queries_total', { user })).toBeGreaterThan(0);
    expect(await rows('QUERIES')).toMatchObject([{ calls: '30', errors: '10' }]);

    const sleeping = failure(clients[0]!.query('select pg_sleep(60)'));
    await asleep();
    const { id, fingerprint } = await row('ACTIVITY', { state: 'running' });
    await admin.query(`KILL_CLIENT ${id}`);
    await sleeping;
    expect(await rows('QUERIES', { fingerprint })).toMatchObject([{ calls: '1', errors: '1' }]);
  });
});

describe('BLOCK', () => {
  const REFUSED = { code: '42501', message: expect.stringContaining('blocked') };

  test.each(['transaction', 'session'])(
    'in %s mode, refuses a statement however it is sent',
    async (mode) => {
      const { connect, row } = await newRole({ 'pool.mode': mode });
      const client = await connect('', 2);
      const text = `select $1::int as ${mode}_mode`;
      const plain = text.replace('$1', '7');
      const prepared = () => client.query({ name: 'early', text, values: [1] });
      await prepared();
      const { fingerprint, query } = await row('QUERIES');
      await client.query(`prepare by_sql(int) as ${text}`);
      expect(await warningsOf(`BLOCK ${fingerprint}`)).toEqual([]);

      const attempts = [
        prepared,
        () => client.query(plain),
        () => client.query(text, [2]),
        () => client.query({ name: 'late', text, values: [3] }),
        () => client.query(`select 1; ${plain}`),
        ...(mode === 'session' ? [] : [() => client.query('execute by_sql(1)')]),
      ];
      for (const attempt of attempts) {
        expect(await failure(attempt())).toMatchObject(REFUSED);
        expect(await scalar(client, 'select 8')).toBe(8);
        await client.query('begin');
        expect(await failure(attempt())).toMatchObject(REFUSED);
        expect((await failure(client.query('select 8'))).code).toBe('25P02');
        await client.query('rollback');
      }
      expect(await admin.show('BLOCKED')).toMatchObject([
        { fingerprint, query, refused: String(2 * attempts.length) },
      ]);
      expect(await proxy.metric('scrampool_blocked_statements')).toBe(1);

      await admin.query(`UNBLOCK ${fingerprint}`);
      for (const attempt of attempts) await attempt();
      expect((await failure(admin.query(`UNBLOCK ${fingerprint}`))).code).toBe('42704');
    },
  );

  test('fails those that are queued for it, and leaves the others their place', async () => {
    const { connect, login, rows, row } = await newRole({ 'pool.size': 1 });
    const [holder, prepared, innocent] = [await connect(), await connect(), await connect()];
    const wire = await Wire.connect(proxy, login);
    const bad = { name: 'bad', text: 'select $1::int as queued', values: [1] };
    await prepared.query(bad);
    const { fingerprint } = await row('QUERIES');
    await holder.query('begin');
    await holder.query('select 1');
    wire.send(msg.query('select 1::int as queued'), msg.query('select 2'));
    const [refused, spared] = [failure(prepared.query(bad)), scalar(innocent, 'select 3')];
    await waitFor(async () => (await rows('ACTIVITY', { state: 'waiting' })).length === 3);

    await admin.query(`BLOCK ${fingerprint}`);
    expect(await refused).toMatchObject(REFUSED);
    expect((await wire.readUntil()).types).toBe('EZ');
    expect(await rows('ACTIVITY', { state: 'waiting', query: 'select ?' })).toHaveLength(2);
    await holder.query('commit');
    expect(await spared).toBe(3);
    expect((await wire.readUntil()).types).toBe('TDCZ');
    await admin.query(`UNBLOCK ${fingerprint}`);
    expect((await prepared.query(bad)).rows).toEqual([{ queued: 1 }]);
  });

  test('needs no server, spares the rest of a pipeline, and outlasts reloads and workers', async () => {
    const { connect, login, row } = await newRole({ 'pool.size': 1 });
    const [holder, wire] = [await connect(), await Wire.connect(proxy, login)];
    const bad = 'select 1 as unwanted';
    await holder.query(bad);
    const { fingerprint } = await row('QUERIES');
    await admin.query(`BLOCK ${fingerprint}`);
    await holder.query('begin');
    await holder.query('select 1');

    wire.send(
      msg.query(bad),
      msg.parse(bad),
      msg.bind(),
      msg.execute(),
      msg.sync(),
      msg.query('select 2'),
    );
    expect([await wire.readUntil(), await wire.readUntil()].map(({ types }) => types)).toEqual([
      'EZ',
      'EZ',
    ]);
    await holder.query('commit');
    expect((await wire.readUntil()).types).toBe('TDCZ');

    await admin.query('RELOAD');
    const other = 3 - workerOf(admin);
    await killWorker(proxy, other)();
    expect(await failure((await connect('', other)).query(bad))).toMatchObject(REFUSED);
    await admin.query(`UNBLOCK ${fingerprint}`);
  });
});

test('a query that our timeout cancels is told so, and one that a user cancels is not', async () => {
  const { connect, logged, row, user, asleep } = await newRole({ 'timeouts.query': '100ms' });
  expect((await logged('console command')).command.value).toBe('100ms');
  const client = await connect('slowpoke');
  expect(await failure(client.query('select pg_sleep(60)'))).toMatchObject({
    code: '57014',
    message: 'canceling statement due to query timeout',
    detail: expect.stringContaining('timeouts.query'),
  });
  expect(await logged('passed timeouts.query')).toMatchObject({
    application: 'slowpoke',
    backend_pid: expect.any(Number),
    fingerprint: (await row('QUERIES')).fingerprint,
  });

  await admin.query(`SET users.${user}.timeouts.query = 0`);
  const cancelled = failure(client.query('select pg_sleep(60)'));
  await asleep();
  await admin.query(`CANCEL_CLIENT ${(await row('ACTIVITY')).id}`);
  expect((await cancelled).message).toContain('user request');
});

test('the advice on a wait that times out fits what holds the pool', async () => {
  const { connect, logged, user } = await newRole({ 'pool.size': 1 });
  const [pinned, waiter] = [await connect(), await connect()];
  await pinned.query('create temp table kept ()');
  await admin.query(`SET users.${user}.pool.wait_timeout = 200ms`);
  expect(await admin.show('USERS', { name: user })).toMatchObject([{ pool_size: 1 }]);
  expect((await failure(waiter.query('select 1'))).code).toBe('53300');
  expect((await logged('no server came free')).reason).toContain('pinned clients hold the pool');
});

test("SET limits one of a pattern's databases, and keeps its clients", async () => {
  const { connect, rows } = await newRole();
  const client = await connect();
  await client.query('begin');
  await admin.query(`SET databases.${database}.pool.size = 7`);
  await client.query('commit');
  expect(await rows('POOLS')).toMatchObject([{ pool_size: 7 }]);
  expect(await admin.show('DATABASES', { name: '*' })).toMatchObject([{ pool_size: 3 }]);
  await admin.query('RELOAD');
  expect(await scalar(client, 'select 1')).toBe(1);
  expect(await rows('POOLS')).toMatchObject([{ pool_size: 3 }]);
});

test('a stats user may look, and stop nobody', async () => {
  const watcher = await openConsole(proxy, WATCHER);
  const id = '0'.repeat(13) + '1';
  for (const command of ['CANCEL_CLIENT 1', 'KILL_USER a', `BLOCK ${id}`, `UNBLOCK ${id}`])
    expect((await failure(watcher.query(command))).code).toBe('42501');
  expect(await watcher.show('BLOCKED')).toEqual([]);
});
