import { beforeEach, describe, expect, test } from 'vitest';
import { killWorker, workerOf } from '../cluster/processes.js';
import { defer, msg, startPostgres, startProxy, waitFor, Wire } from '../support/index.js';
import { batch, run } from '../relay/scenario.js';

// The named standby never comes, so every commit waits until the name is taken away again.
const server = await startPostgres();
const login = await server.createLogin();
await server.installLookup();
const sql = (text: string) => server.sql(text, [], login.database);
await sql(`create table t (n int); grant all on t to ${login.user}`);
const [role] = await server.sql('select rolpassword from pg_authid where rolname = $1', [
  login.user,
]);

async function setStandbys(names: string) {
  await server.sql(`alter system set synchronous_standby_names = '${names}'`);
  await server.sql('select pg_reload_conf()');
  await waitFor(
    async () =>
      (await server.sql('show synchronous_standby_names'))[0]!.synchronous_standby_names === names,
  );
}

/** Returns once commits do wait, which is when the checkpointer has taken up the setting. */
async function requireStandby() {
  defer(() => setStandbys(''));
  await setStandbys('absent');
  await server.sql('checkpoint');
}

const backends = (event: string) =>
  server.sql('select pid from pg_stat_activity where usename = $1 and wait_event = $2', [
    login.user,
    event,
  ]);
const until = (event: string, count = 1) =>
  waitFor(async () => (await backends(event)).length === count);
const rows = async () => (await sql('table t')).length;

beforeEach(async () => {
  await until('SyncRep', 0);
  await sql('truncate t');
});

/** The commit still waits after the next client has queued for a while, and ends when it is let. */
async function expectCommitToStand(next: Wire) {
  next.send(msg.query('select count(*) from t'));
  expect((await next.readUntil('NZ')).types).toBe('N');
  expect([await rows(), (await backends('SyncRep')).length]).toEqual([0, 1]);
  await setStandbys('');
  expect((await next.readUntil()).rows).toEqual([['1']]);
}

const pool = { size: 1, wait_notify: '200ms' };
const target = { host: server.host, port: server.port, dbname: login.database };
const databases = {
  plain: target,
  limited: { ...target, max_clients: 1 },
  session: { ...target, pool: { mode: 'session' }, timeouts: { query: '500ms' } },
  timed: { ...target, timeouts: { query: '500ms' } },
};
const INSERT = 'insert into t values (1)';

describe('with a lookup role', async () => {
  const proxy = await startProxy({ pool, databases }, { server });
  const via = (database: string) => Wire.connect(proxy, { ...login, database });

  test.each([
    ['a statement outside a block', 'timed', [], [msg.query(INSERT)]],
    ['a COMMIT', 'timed', ['begin', INSERT], [msg.query('commit')]],
    ['a bound END', 'session', ['begin', INSERT], batch(run('end'))],
  ])('timeouts.query never acknowledges %s', async (_, database, before, request) => {
    const [wire, next] = [await via(database), await via(database)];
    // A pool's first statement may use up its time before it reaches a server.
    await waitFor(async () => !(await wire.query('table t')).error);
    for (const statement of before) await wire.query(statement);
    await requireStandby();
    wire.send(...request);
    expect(await wire.readToEnd()).toMatchObject({ tags: [], error: { S: 'FATAL', C: '57014' } });
    await expectCommitToStand(next);
  });

  test('timeouts.query still cancels what cannot commit', async () => {
    const wire = await via('timed');
    await waitFor(async () => !(await wire.query('table t')).error);
    await requireStandby();
    await wire.query('begin; savepoint s');
    for (let round = 0; round < 2; round++) {
      expect(await wire.query('select pg_sleep(60)')).toMatchObject({
        error: { S: 'ERROR', C: '57014' },
        status: 'E',
      });
      await wire.query('rollback to s');
    }
  });

  test('a client that hangs up does not publish a commit that had yet to begin', async () => {
    const [locker, wire, next] = [
      await Wire.connect(server, login),
      await via('plain'),
      await via('plain'),
    ];
    await locker.query('select pg_advisory_lock(1)');
    await requireStandby();
    wire.send(msg.query(`${INSERT}; select pg_advisory_xact_lock(1)`));
    await until('advisory');
    wire.destroy();
    await waitFor(
      async () => (await proxy.metric('scrampool_client_connections', { database: 'plain' })) === 1,
    );
    locker.destroy();
    await until('SyncRep');
    await expectCommitToStand(next);
  });

  test.each([
    ['runs', false],
    ['is queued', true],
  ])('what a client sent before Terminate goes on, if it %s', async (_, queued) => {
    const [locker, holder, wire] = [
      await Wire.connect(server, login),
      await via('plain'),
      await via('plain'),
    ];
    await locker.query('begin; lock t');
    if (queued) await holder.query('begin');
    const slow = `insert into t select 1 from pg_sleep(${queued ? 0 : 1.5})`;
    wire.send(msg.query(slow), ...batch(run(INSERT)), ...run(INSERT), msg.terminate());
    wire.socket.end();
    await wire.readToEnd();
    await locker.query('commit');
    await holder.query('commit');
    // The last has no Sync, so PostgreSQL rolls it back.
    await waitFor(
      async () => (await proxy.metric('scrampool_client_connections', { database: 'plain' })) === 1,
    );
    expect(await rows()).toBe(2);
  });

  test('a long statement that is queued before a Terminate runs too', async () => {
    const [holder, wire] = [await via('plain'), await via('plain')];
    await holder.query('begin');
    wire.send(msg.query(`${INSERT} -- ${'x'.repeat(100_000)}`), msg.terminate());
    wire.socket.end();
    await waitFor(() => proxy.metric('scrampool_client_connections', { state: 'waiting' }));
    await holder.query('commit');
    await expect.poll(rows).toBe(1);
  });

  test('a client that has left work behind counts toward the limits', async () => {
    const [locker, wire] = [await Wire.connect(server, login), await via('limited')];
    await locker.query('begin; lock t');
    wire.send(msg.query(INSERT), msg.terminate());
    wire.socket.end();
    await wire.readToEnd();
    await expect(via('limited')).rejects.toMatchObject({ code: '53300' });
    await locker.query('commit');
    await waitFor(() => via('limited').catch(() => false));
    expect(await rows()).toBe(1);
  });

  test('half a message that ends like a Terminate is none', async () => {
    const wire = await via('plain');
    const half = msg.query('x'.repeat(100)).subarray(0, 20);
    wire.send(msg.query('select pg_sleep(60)'), half, msg.terminate());
    await until('PgSleep');
    wire.destroy();
    await until('PgSleep', 0);
  });
});

test('with only a verifier file, a hang-up cancels until there is a standby to wait for', async () => {
  const files = { 'users.txt': `"${login.user}" "${role!.rolpassword}"\n` };
  const proxy = await startProxy(
    { pool, databases, auth: { query: null, file: 'users.txt' } },
    { server, files },
  );
  const via = () => Wire.connect(proxy, { ...login, database: 'plain' });
  const sleeper = await via();
  sleeper.send(msg.query('select pg_sleep(60)'));
  await until('PgSleep');
  sleeper.destroy();
  await until('PgSleep', 0);

  const [wire, next] = [await via(), await via()];
  await wire.query('select 1');
  await requireStandby();
  wire.send(msg.query(INSERT));
  await until('SyncRep');
  wire.destroy();
  await expectCommitToStand(next);
});

test("a dead worker's commit is left to wait", async () => {
  const proxy = await startProxy({ workers: 2, pool, databases }, { server });
  const via = () => Wire.connect(proxy, { ...login, database: 'plain' });
  const wire = await via();
  const worker = workerOf({ processID: wire.processId });
  let next = await via();
  while (workerOf({ processID: next.processId }) === worker) next = await via();
  await requireStandby();
  wire.send(msg.query(INSERT));
  await until('SyncRep');
  await killWorker(proxy, worker)();
  await expectCommitToStand(next);
});
