import { describe, expect, test } from 'vitest';
import {
  isCatalogCheck,
  msg,
  postgres,
  scalar,
  startProxy,
  startRelay,
  Wire,
} from '../support/index.js';
import { batch, run, startScenarios } from './scenario.js';

const { compare, login, proxy, sql, via, pinned } = await startScenarios();
const other = (await postgres.createRole()).user;
await postgres.sql(`grant ${other} to ${login.user}`);

const SHOW = `select current_user, current_setting('work_mem'), current_setting('search_path'),
  current_setting('timezone'), current_setting('datestyle'), current_setting('statement_timeout'),
  nullif(current_setting('app.tenant', true), ''), current_setting('application_name')`;
const eachThenShow = (...statements: string[]) => statements.flatMap((each) => [each, SHOW]);

test('row-level security shows each of many clients its own tenant', async () => {
  await sql(`create table notes (tenant text); insert into notes select g from generate_series(0, 7) g;
    alter table notes enable row level security; grant select on notes to ${other};
    create policy own on notes using (tenant = current_setting('app.tenant'))`);
  const tenants = Array.from({ length: 8 }, (_, index) => String(index));
  const seen = tenants.map(async (tenant) => {
    const client = await proxy.connect({ ...login, database: 'shared' });
    await client.query(`set role ${other}`);
    await client.query(`select set_config('app.tenant', $1, false)`, [tenant]);
    const answers = new Set();
    for (let round = 0; round < 10; round++) {
      answers.add(await scalar(client, `select string_agg(tenant, ',') from notes`));
    }
    return [...answers].join();
  });
  expect(await Promise.all(seen)).toEqual(tenants);
  expect(await pinned()).toBe(0);
});

describe('settings travel with their client', () => {
  test('every form of SET and RESET', () =>
    compare(
      eachThenShow(
        "set work_mem = '7MB'",
        'set session search_path to a, "B c"',
        "set time zone 'Asia/Tokyo'",
        "set datestyle = 'German'",
        "set app.tenant = 'it''s \\ é'",
        `set role ${other}`,
        'reset work_mem',
        'set role none',
        'set search_path to default',
        `select pg_catalog.set_config('work_mem', '9MB', false)`,
        "do $$ begin set app.tenant = 'in do'; end $$",
        'reset all',
        "set application_name = 'x'; set statement_timeout = 5000",
        'discard all',
      ),
    ));

  test('session characteristics, and settings that only pg_settings knows', () =>
    compare([
      'set session characteristics as transaction isolation level serializable, read only',
      "set password_encryption = 'md5'",
      'show transaction_isolation; show password_encryption',
      'create table refused ()',
    ]));

  test('commits, rollbacks, savepoints and failures', () =>
    compare(
      eachThenShow(
        "begin; set app.tenant = 'a'; rollback",
        "begin; set app.tenant = 'b'; savepoint s; set work_mem = '5MB'; rollback to s; commit",
        "set app.tenant = 'c'; select 1/0",
        "set log_statement = 'all'",
        'set no_such_setting = 1',
        'begin',
        "set local work_mem = '6MB'",
        `set role ${other}`,
        'commit',
        'begin; reset role; rollback',
      ),
    ));

  test('pipelines and bound parameters', () =>
    compare([
      [
        ...batch(run('select set_config($1, $2, $3)', 'App.Tenant', 'bound', 'f')),
        ...batch(run("set work_mem = '11MB'"), run('select 1/0')),
        ...batch(run(SHOW)),
      ],
      SHOW,
      batch(run('select set_config($1, $2, $3)', 'app.tenant', 'local', 't')),
      SHOW,
    ]));

  test('a change of string syntax applies to the next query of a pipeline', () =>
    compare([
      [
        msg.query('set standard_conforming_strings = off; set escape_string_warning = off'),
        msg.query(`select '\\'', set_config('app.tenant', 'seen', false) --'`),
      ],
      SHOW,
    ]));

  test('values keep their bytes under another client encoding', () =>
    compare([
      "set app.tenant = 'grüße'",
      "set client_encoding = 'LATIN1'",
      "select encode(convert_to(current_setting('app.tenant'), 'UTF8'), 'hex')",
    ]));

  test('a reported setting that a function changes', async () => {
    await sql(`create function to_lima() returns text language sql
      as $$ select set_config('timezone', 'America/Lima', false) $$`);
    await compare(eachThenShow('select to_lima()'));
  });

  test('SET SESSION AUTHORIZATION', async () => {
    const superuser = await startScenarios({}, '');
    await postgres.sql(`alter role ${superuser.login.user} superuser`);
    const [role] = await postgres.sql('select rolpassword from pg_authid where rolname = $1', [
      superuser.login.user,
    ]);
    superuser.proxy.dir.write('users.txt', `"${superuser.login.user}" "${role!.rolpassword}"\n`);
    await superuser.proxy.reload({ auth: { file: 'users.txt' } });
    await superuser.compare([
      'set log_min_duration_statement = 12345',
      `set session authorization ${other}`,
      'select current_user, session_user, current_setting($$log_min_duration_statement$$)',
      'reset session authorization',
      'select current_user, session_user',
    ]);
  });
});

describe('startup values are the defaults', () => {
  const parameters = {
    options: '-c work_mem=13MB -c app.tenant=start --search-path=a,b',
    TimeZone: 'europe/paris',
    client_encoding: 'utf-8',
    application_name: 'starter',
  };

  test('they come back after each kind of reset', () =>
    compare(
      eachThenShow(
        "set work_mem = '1MB'; set app.tenant = 'x'; set timezone = 'UTC'",
        'reset work_mem',
        'set app.tenant to default',
        'reset all',
        "set work_mem = '2MB'",
        'discard all',
        'begin',
        'reset all',
        'commit',
      ),
      { parameters },
    ));

  test('also within one Query or one batch', () =>
    compare([`reset all; ${SHOW}`, batch(run('reset all'), run(SHOW)), SHOW], { parameters }));

  test('also when the batch of a DISCARD ALL fails later', () =>
    compare([batch(run('discard all'), run('select 1/0')), SHOW], { parameters }));

  test('a role from the startup packet survives RESET ROLE', () =>
    compare(eachThenShow('set role none', 'reset role'), { parameters: { role: other } }));

  test('a bad value fails the login as PostgreSQL does', async () => {
    await expect(via('shared', { work_mem: 'lots' })).rejects.toMatchObject({ code: '22023' });
    await expect(via('shared', { no_such: '1' })).rejects.toMatchObject({ code: '42704' });
  });

  test('values that were accepted before need no server', async () => {
    const holder = await via('shared', { work_mem: '17MB' });
    await holder.query('begin');
    const second = await via('shared', { work_mem: '17MB', application_name: 'second' });
    expect(second.parameters.application_name).toBe('second');
  });
});

test('a statement does not run when its settings cannot be restored', async () => {
  const doomed = (await postgres.createRole()).user;
  await postgres.sql(`grant ${doomed} to ${login.user}`);
  await sql('create table untouched (n int); grant all on untouched to public');
  const wire = await via('fresh');
  await wire.query(`set role ${doomed}`);
  await postgres.sql(`revoke ${doomed} from ${login.user}`);
  await (await via('fresh')).query('select pg_sleep(0.01)');
  const { error } = await wire.query('insert into untouched values (1)');
  expect(error).toMatchObject({ S: 'FATAL', C: '42501' });
  expect((await (await via('shared')).query('table untouched')).rows).toEqual([]);
});

test('a server that dies while it is being set up costs the client nothing, then or later', async () => {
  const relay = await startRelay(postgres);
  const broken = await startProxy({
    pool: { size: 1 },
    databases: { '*': { host: relay.host, port: relay.port } },
  });
  const wire = await Wire.connect(broken, login);
  // A change of encoding is made ahead of the client's request, not in its write.
  await (await Wire.connect(broken, login)).query("set client_encoding = 'LATIN1'");
  const pooled = () =>
    relay.links.findLast(({ messages }) => messages.toServer[0]?.strings.includes(login.user))!;
  pooled().failAfter(1, 'toServer');
  expect((await wire.query('begin')).status).toBe('T');
  pooled().cut();
  expect((await wire.readToEnd()).error).toMatchObject({ S: 'FATAL', C: '08006' });
});

test('past the bound on settings a client gets an error and keeps its session', async () => {
  const wire = await via('shared');
  const sets = (from: number) =>
    Array.from({ length: 250 }, (_, n) => `set many.s${from + n} = 1`).join(';');
  for (const from of [0, 250, 500, 750])
    expect((await wire.query(sets(from))).error).toBeUndefined();
  expect((await wire.query('set many.more = 1')).error?.C).toBe('54000');
  await (await via('shared')).query('select 1');
  expect((await wire.query('show many.s999')).rows).toEqual([['1']]);
});

test('ordinary queries and local settings cost the server no extra message', async () => {
  const relay = await startRelay(postgres);
  const counted = await startProxy({
    pool: { size: 1 },
    databases: { '*': { host: relay.host, port: relay.port } },
  });
  const [one, two] = [await counted.connect(login), await counted.connect(login)];
  await one.query('select 1');
  const link = relay.links.find(({ messages }) =>
    messages.toServer[0]?.strings.includes(login.user),
  )!;
  relay.clear();
  for (const client of [one, two, one]) {
    await client.query("select 'set a = 1' /* listen x */");
    await client.query('begin');
    await client.query('set transaction isolation level repeatable read');
    await client.query("set local timezone = 'Asia/Tokyo'");
    await client.query("select set_config('app.tenant', $1, true)", ['1']);
    await client.query('commit');
  }
  const sent = link.messages.toServer.filter((message) => !isCatalogCheck(message));
  expect(sent.map(({ type }) => type).join('')).toBe('QQQQPBDESQ'.repeat(3));
});

test('connect_query sets defaults that outlast resets', async () => {
  const { via } = await startScenarios({
    connect_query: "set work_mem = '21MB'; set app.site = 'eu'",
  });
  const [wire, next] = [await via('shared'), await via('shared', { work_mem: '5MB' })];
  const show = `select current_setting('work_mem'), current_setting('app.site')`;
  for (const reset of ["set work_mem = '1MB'; reset all", 'discard all', 'select 1']) {
    await wire.query(reset);
    expect((await next.query(show)).rows).toEqual([['5MB', 'eu']]);
    expect((await wire.query(show)).rows).toEqual([['21MB', 'eu']]);
  }
});

test('settings cannot grow past the bound by being set again', async () => {
  const wire = await via('shared');
  await wire.query('set app.a = 1; set app.b = 1');
  const large = 'x'.repeat(2 << 20);
  expect((await wire.query(`set app.a = '${large}'`)).error).toBeUndefined();
  expect((await wire.query(`set app.b = '${large}'`)).error?.C).toBe('54000');
  await wire.query('reset app.a');
  expect((await wire.query('set app.b = 2')).error).toBeUndefined();
});
