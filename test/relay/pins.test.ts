import { describe, expect, test } from 'vitest';
import { PG_MAJOR, postgres, waitFor } from '../support/index.js';
import { batch, run, startScenarios } from './scenario.js';

const { compare, via, sql, pinned, login, proxy } = await startScenarios({
  stateful_functions: ['enter'],
});
await sql(`create function enter(t text) returns text language sql as $$ select set_config('app.tenant', t, false) $$;
  create function hide(t text) returns text language sql as $$ select set_config('app.tenant', t, false) $$;
  create ${PG_MAJOR >= 11 ? 'procedure lock_up()' : 'function lock_up() returns void'} language sql as $$ select pg_advisory_lock(9) $$`);
const unpinned = () => waitFor(async () => (await pinned()) === 0);

test.each([
  ['advisory_lock', 'select pg_advisory_lock(1)', 'select pg_advisory_unlock(1)'],
  [
    'advisory_lock',
    PG_MAJOR >= 11 ? 'call lock_up()' : 'do $$ begin perform lock_up(); end $$',
    'select pg_advisory_unlock_all()',
  ],
  ['temp_object', 'create temp table t (n int)', 'drop table t'],
  [
    'temp_object',
    'create function pg_temp.f() returns int language sql as $$ select 1 $$',
    'discard temp',
  ],
  ['cursor', 'declare c cursor with hold for select 1', 'close c'],
  ['stateful_function', "select enter('a')", 'discard all'],
  ['untraceable', "select set_config('app.' || 'tenant', 'a', false)", 'discard all'],
])('%s: %s pins until %s', async (reason, pin, unpin) => {
  await unpinned();
  const wire = await via('shared');
  expect((await wire.query(pin)).error).toBeUndefined();
  await wire.query('select 1');
  expect(await pinned(reason)).toBe(1);
  expect((await wire.query(unpin)).error).toBeUndefined();
  expect(await pinned()).toBe(0);
  await compare([pin, "select nullif(current_setting('app.tenant', true), '')", unpin], {
    pins: true,
  });
});

test('a client that leaves while pinned leaves nothing behind', () =>
  compare(['create temp table t as select 1 n', 'select pg_advisory_lock_shared(2)', 'table t'], {
    pins: true,
  }));

test('what ends with its transaction, or is only text, pins nothing', () =>
  compare([
    "select 'pg_advisory_lock(1)', $$create temp table$$ -- load 'x'",
    'select pg_advisory_xact_lock(3)',
    'begin; create temp table gone (n int); rollback',
    'begin; create temp table brief (n int) on commit drop; commit',
    'do $$ begin perform 1; end $$',
  ]));

test('temp_buffers can be set though an earlier client used a temporary table', async () => {
  await (await via('shared')).query('create temp table t as select 1; drop table t');
  await compare(["set temp_buffers = '2MB'", 'show temp_buffers']);
});

describe('session_state', () => {
  test('reject fails a statement that would pin, and its transaction', async () => {
    const wire = await (await startScenarios({ session_state: 'reject' })).via('shared');
    expect(await wire.query('select pg_advisory_lock(1)')).toMatchObject({
      error: { C: '0A000' },
      status: 'I',
    });
    await wire.query('begin');
    expect(await wire.exchange(...batch(run('create temp table t ()')))).toMatchObject({
      error: { C: '0A000' },
      status: 'E',
    });
    await wire.query('rollback');
    expect(
      (await wire.query("set work_mem = '3MB'; select pg_advisory_xact_lock(1)")).error,
    ).toBeUndefined();
  });

  test('reset keeps with its client what a function has set', async () => {
    await proxy.reload({ pool: { session_state: 'reset' } });
    const [one, two] = [await via('shared'), await via('shared')];
    await one.query("set work_mem = '3MB'");
    await one.query("select hide('secret')");
    expect(
      (await two.query("select nullif(current_setting('app.tenant', true), '')")).rows,
    ).toEqual([[null]]);
    expect((await one.query('show work_mem; show app.tenant')).rows).toEqual([['3MB'], ['secret']]);
    await proxy.reload({ pool: { session_state: 'preserve' } });
  });
});

describe('currval and lastval', async () => {
  await sql('create table a (id serial); create table b (id serial)');

  test('work in the transaction that drew the value', () =>
    compare(
      [
        'begin',
        'insert into a default values',
        "select lastval(), currval('a_id_seq'), currval(pg_get_serial_sequence('a', 'id'))",
        batch(run('select currval($1)', 'a_id_seq')),
        'commit',
        'insert into a default values; select lastval()',
      ],
      { setUp: 'truncate a restart identity' },
    ));

  test.each([
    [[], 'select lastval()'],
    [[], "select currval('b_id_seq')"],
    [['begin'], 'select lastval()'],
    [['begin', 'table pg_sequences'], 'select lastval()'],
    [['begin', "select setval('b_id_seq', 99, false)"], "select currval('b_id_seq')"],
    [['begin', 'insert into a default values'], "select currval('b_id_seq')"],
    [[], "select ('b_id_seq'::regclass).currval"],
    [['begin', 'alter sequence b_id_seq cache 1'], "select currval('b_id_seq')"],
    [['begin', 'truncate a restart identity'], 'select lastval()'],
    [['begin', 'create table c (id serial)'], 'select lastval()'],
  ])("after %j, %s never returns another client's value", async (before, question) => {
    const [one, two] = [await via('shared'), await via('shared')];
    await one.query('insert into b default values');
    for (const statement of before) await two.query(statement);
    expect((await two.query(question)).error?.C).toBe('55000');
  });

  test.each([
    ['select 1', "select currval('b_id' || '_seq')"],
    ["select setval('b_id_seq', 99, false)", "select currval('b_id_seq')"],
  ])(
    'nor after another insert and %s does %s, which then works for its own',
    async (between, question) => {
      const own = await startScenarios();
      await own.sql('create table a (id serial); create table b (id serial)');
      const [one, two] = [await own.via('shared'), await own.via('shared')];
      const askAfterInsertInto = async (table: string) => {
        await one.query('insert into b default values');
        await two.query('begin');
        const [[id]] = (await two.query(`insert into ${table} default values returning id`))
          .rows as [[string]];
        await two.query(between);
        const answer = await two.query(question);
        await two.query('rollback');
        return { id, answer };
      };
      expect((await askAfterInsertInto('a')).answer.error?.C).toBe('55000');
      const { id, answer } = await askAfterInsertInto('b');
      expect(answer.rows).toEqual([[id]]);
    },
  );
});

test('idle servers do not block CREATE DATABASE ... TEMPLATE or DROP DATABASE', async () => {
  await postgres.sql(`alter role ${login.user} createdb`);
  await proxy.reload({ databases: { '*': { host: postgres.host, port: postgres.port } } });
  const name = `${login.database}_t`;
  const admin = await via('shared');
  await admin.query(`create database ${name}`);
  for (const statement of [`create database ${name}2 template ${name}`, `drop database ${name}`]) {
    const user = await via(name);
    await user.query('select 1');
    user.destroy();
    expect((await admin.query(statement)).error).toBeUndefined();
  }
  await admin.query(`drop database ${name}2`);
});

describe("a superuser's setting", async () => {
  const boss = (await postgres.createRole({ attributes: 'superuser' })).user;
  await postgres.sql(`grant ${boss} to ${login.user}`);
  const set = "set log_statement = 'ddl'";

  test.each([
    [`set role ${boss}; ${set}`, 'reset role'],
    [`begin; set local role ${boss}; ${set}; commit`],
  ])('pins for as long as it stands, if another role made it: %#', async (...statements) => {
    await unpinned();
    const wire = await via('shared');
    for (const statement of statements) await wire.query(statement);
    expect(await pinned('privileged_setting')).toBe(1);
    await wire.query('reset all');
    expect(await pinned()).toBe(0);
  });
});
