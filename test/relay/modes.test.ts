import { describe, expect, test } from 'vitest';
import { msg, postgres, waitFor, Wire } from '../support/index.js';
import { batch, call, run, startScenarios } from './scenario.js';

describe('session mode', async () => {
  const { compare, via } = await startScenarios({
    mode: 'session',
    reset_query: "select set_config('app.was_reset', 'yes', false)",
  });

  test('passes everything through, and resets the server afterwards', () =>
    compare(
      [
        "set app.tenant = 'x'; create temp table t (id serial); listen a; notify a",
        batch(
          msg.parse('insert into t default values', 's'),
          call('s'),
          msg.parse('select lastval()'),
        ),
        batch(msg.parse('reset all', 'r'), call('r'), call('')),
        'show work_mem; select name from pg_prepared_statements order by 1',
        'discard all',
        "show work_mem; set work_mem = '1MB'",
      ],
      { pins: true, parameters: { work_mem: '13MB' } },
    ));

  test('keeps one server for a client, and runs reset_query before the next gets it', async () => {
    const question = "select pg_backend_pid(), current_setting('app.was_reset', true)";
    const first = await via('shared');
    const [[pid]] = (await first.query(question)).rows as [[string]];
    first.send(msg.terminate());
    expect((await (await via('shared')).query(question)).rows).toEqual([[pid, 'yes']]);
  });
});

test('statement mode refuses a transaction block, and runs nothing behind it', async () => {
  const { via, sql } = await startScenarios({ mode: 'statement' });
  await sql('create table t (n int)');
  const wire = await via('shared');
  expect((await wire.exchange(...batch(run('insert into t values (1)')))).status).toBe('I');
  wire.send(msg.query('begin'), msg.query('insert into t values (2)'), msg.query('commit'));
  expect((await wire.readToEnd()).error).toMatchObject({ S: 'FATAL', C: '08P01' });
  expect((await (await via('shared')).query('table t')).rows).toEqual([['1']]);
});

describe('timeouts', async () => {
  const { via, proxy } = await startScenarios({ wait_notify: '100ms' });
  const only = (key: string) =>
    proxy.reload({
      timeouts: {
        client_idle: 0,
        query: 0,
        transaction: 0,
        idle_in_transaction: 0,
        [key]: '300ms',
      },
    });

  test('wait_notify tells a queued client', async () => {
    const [holder, wire] = [await via('shared'), await via('shared')];
    await holder.query('begin');
    wire.send(msg.query('select 1'));
    expect((await wire.read()).fields).toMatchObject({
      S: 'NOTICE',
      M: expect.stringContaining('queued'),
    });
  });

  test('query cancels the statement and keeps the session', async () => {
    await only('query');
    const wire = await via('shared');
    expect(await wire.query('select pg_sleep(300)')).toMatchObject({
      error: { C: '57014' },
      status: 'I',
    });
    expect((await wire.query('select 1')).rows).toEqual([['1']]);
  });

  test.each([
    ['client_idle', 'select 1', '57P05'],
    ['idle_in_transaction', 'begin', '25P03'],
    ['transaction', 'begin; select pg_sleep(300)', '25P04'],
  ])('%s ends the connection', async (key, statement, code) => {
    await only(key);
    const wire = await via('shared');
    wire.send(msg.query(statement));
    expect((await wire.readToEnd()).error).toMatchObject({ S: 'FATAL', C: code });
  });
});

test.each(['true', 'database'])(
  'replication=%s passes through, outside the pool',
  async (replication) => {
    const { via, direct, login } = await startScenarios({}, 'replication');
    await (await via('shared')).query('begin');
    const identify = async (wire: Wire) =>
      (await wire.query('IDENTIFY_SYSTEM')).rows.map((row) => [row[0], row[3]]);
    const wire = await via('shared', { replication });
    const reference = await direct({ replication });
    expect(await identify(wire)).toEqual(await identify(reference));
    wire.destroy();
    reference.destroy();
    const senders = () =>
      postgres.sql('select from pg_stat_replication where usename = $1', [login.user]);
    await waitFor(async () => (await senders()).length === 0);
  },
);
