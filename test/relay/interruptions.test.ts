import { describe, expect, test } from 'vitest';
import {
  msg,
  openConsole,
  postgres,
  startRelay,
  startWithConsole,
  waitFor,
  Wire,
} from '../support/index.js';
import { batch, call, run, startScenarios } from './scenario.js';

const { via, direct, sql, login, proxy } = await startScenarios();
await sql('create table t (n int); create table guard ()');
const queued = () =>
  waitFor(
    async () => (await proxy.metric('scrampool_client_connections', { state: 'waiting' })) > 0,
  );
const LOCK_WAITERS = `select from pg_stat_activity where usename = $1 and wait_event_type = 'Lock'`;
const lockWaiters = async () => (await postgres.sql(LOCK_WAITERS, [login.user])).length;
const blocked = () => waitFor(lockWaiters);

describe('a cancel request', () => {
  test.each([
    ['outside a transaction', [], batch(call('s'))],
    ['in a transaction', ['begin'], batch(call('s'))],
    ['in a batch', [], batch(run('select 1'), call('s'))],
    ['for EXECUTE', ['begin'], [msg.query('execute s')]],
  ])('stops a statement whose preparing waits for a lock, %s', async (_name, before, request) => {
    const play = async (wire: Wire, to: typeof proxy | typeof postgres) => {
      await wire.exchange(...batch(msg.parse('table t', 's')));
      await (await via('shared')).query('discard all');
      for (const statement of before) await wire.query(statement);
      const locker = await direct();
      await locker.query('begin; lock t');
      wire.send(...request);
      await blocked();
      await wire.cancel(to);
      const { error, status } = await wire.readUntil();
      await locker.query('rollback');
      await wire.query('rollback');
      return [error?.C, status, (await wire.exchange(...batch(call('s')))).types];
    };
    expect(await play(await via('shared'), proxy)).toEqual(await play(await direct(), postgres));
  });

  test('never leaves the rest of a long queued pipeline to run without its BEGIN', async () => {
    const [holder, wire] = [await via('shared'), await via('shared')];
    await holder.query('begin');
    const insert = msg.query(`insert into t values (1) -- ${'x'.repeat(1000)}`);
    wire.send(msg.query('begin'), ...Array(2000).fill(insert), msg.query('rollback'));
    wire.send(msg.terminate());
    await queued();
    await wire.cancel(proxy);
    await holder.query('commit');
    expect((await wire.readToEnd()).error?.C).toBe('57014');
    expect((await holder.query('select count(*) from t')).rows).toEqual([['0']]);
  });

  test.each([
    ['Parse', batch(msg.parse('table guard'))],
    ['Query', [msg.query('table guard')]],
  ])('for a queued %s leaves no unnamed statement to run again', async (_name, request) => {
    const play = async (wire: Wire, holder: Wire, to: typeof proxy | typeof postgres) => {
      await wire.exchange(...batch(run('select 1')));
      await holder.query('begin; lock guard');
      wire.send(...request);
      await (to === proxy ? queued() : blocked());
      await wire.cancel(to);
      const { error } = await wire.readUntil();
      await holder.query('commit');
      return [error?.C, (await wire.exchange(...batch(call('')))).error?.C];
    };
    const expected = await play(await direct(), await direct(), postgres);
    expect(await play(await via('shared'), await via('shared'), proxy)).toEqual(expected);
  });

  test('fails one long queued query, and keeps the session', async () => {
    const [holder, wire] = [await via('shared'), await via('shared')];
    await holder.query('begin');
    wire.send(...batch(run('select $1', 'x'.repeat(1 << 20))));
    await queued();
    await wire.cancel(proxy);
    expect(await wire.readUntil()).toMatchObject({ error: { C: '57014' }, status: 'I' });
  });
});

test('a pipeline that is left behind never runs on without the lock that it waits for', async () => {
  const [locker, leaver, next] = [await direct(), await via('shared'), await via('shared')];
  await locker.query('begin; lock guard');
  leaver.send(msg.query('table guard'), msg.query('insert into t values (2)'));
  await blocked();
  leaver.destroy();
  expect((await next.query('select count(*) from t where n = 2')).rows).toEqual([['0']]);
  await waitFor(async () => (await lockWaiters()) === 0);
  await locker.query('rollback');
});

test('a pipeline that never runs dry lets a queued client have its turn', async () => {
  const [busy, other] = [await via('shared'), await via('shared')];
  const request = batch(run('select pg_sleep(0.02)'));
  for (let n = 0; n < 10; n++) busy.send(...request);
  await busy.readUntil();
  let served = false;
  void other.query('select 1').then(() => (served = true));
  for (let n = 0; n < 300 && !served; n++)
    expect((await busy.exchange(...request)).error).toBeUndefined();
  expect(served).toBe(true);
});

test('a privileged setting from a SECURITY DEFINER function pins, and is gone for the next client', async () => {
  await postgres.sql(
    `create function raise_depth() returns text language sql security definer
     as $$ select set_config('max_stack_depth', '1MB', false) $$`,
    [],
    login.database,
  );
  const expected = (await (await direct()).query('show max_stack_depth')).rows;
  const [present, raiser] = [await via('shared'), await via('shared')];
  await raiser.query('select raise_depth()');
  expect((await raiser.query('show max_stack_depth')).rows).toEqual([['1MB']]);
  expect(await proxy.metric('scrampool_pinned_clients', { reason: 'privileged_setting' })).toBe(1);
  raiser.destroy();
  expect((await present.query('show max_stack_depth')).rows).toEqual(expected);
});

describe('the first LISTEN', () => {
  const target = { host: postgres.host, port: postgres.port, dbname: login.database };

  test('does not keep PAUSE from ending', async () => {
    const { proxy, admin } = await startWithConsole({ databases: { app: target } });
    const wire = await Wire.connect(proxy, { ...login, database: 'app' });
    await wire.query('begin');
    const paused = admin.query('PAUSE');
    const watcher = await openConsole(proxy);
    await waitFor(async () => (await watcher.show('databases', { name: 'app' }))[0]?.paused === 1);
    wire.send(msg.query('listen a; commit'));
    expect((await wire.readUntil()).error?.C).toBe('57P03');
    await wire.query('rollback');
    await paused;
  });

  test('gets its connection though the pool has used up max_server_connections', async () => {
    const relay = await startRelay(postgres);
    const { proxy } = await startWithConsole({
      databases: { app: { ...target, port: relay.port, max_server_connections: 2 } },
    });
    const connect = (name: string) =>
      Wire.connect(proxy, { ...login, database: 'app', parameters: { application_name: name } });
    const [holders, listeners] = [
      [await connect('a'), await connect('b')],
      [await connect('c'), await connect('d')],
    ];
    for (const wire of holders) await wire.query('begin');
    for (const wire of holders) await wire.query('commit');
    // Both would take a server, and be held up while that is being set up for them.
    relay.stall();
    const answers = Promise.all(listeners.map((wire) => wire.query('listen a')));
    await waitFor(
      async () => (await proxy.metric('scrampool_client_connections', { state: 'idle' })) === 2,
    );
    relay.resume();
    expect((await answers).map(({ types }) => types)).toEqual(['CZ', 'CZ']);
  });
});

test("the proxy's statements do not wait for a deferrable snapshot", async () => {
  await (await direct()).query('begin isolation level serializable; insert into t values (2)');
  const [one, two] = [await via('shared'), await via('shared')];
  await one.query(
    'set session characteristics as transaction isolation level serializable, read only, deferrable',
  );
  expect((await two.query('select 1')).rows).toEqual([['1']]);
});
