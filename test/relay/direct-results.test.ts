// What a pooled server would get wrong by itself, and the proxy puts right.

import { describe, expect, test } from 'vitest';
import { msg, PG_MAJOR, postgres, waitFor, Wire } from '../support/index.js';
import { batch, call, run, startScenarios } from './scenario.js';

const { compare, direct, proxy, sql, via } = await startScenarios();

const parameters = {
  options: '-c work_mem=13MB -c app.tenant=grüße --search-path=a,"B",public',
  TimeZone: 'Asia/Tokyo',
  statement_timeout: '600000',
  application_name: "it's",
};
const SHOW = `select current_setting('work_mem'), current_setting('search_path'),
  current_setting('timezone'), current_setting('app.tenant'), current_setting('application_name')`;
const CHANGE = `set work_mem = '1MB'; set search_path = c; set app.tenant = 'x'; set time zone 'UTC'`;

describe('a startup value comes back in a block', () => {
  const inBlock = (...steps: Parameters<typeof compare>[0]) =>
    compare([CHANGE, 'begin', 'select 1', ...steps, SHOW, 'commit', SHOW], { parameters });

  test('within one Query', () =>
    inBlock('reset search_path; show search_path', `reset all -- ;\n; ${SHOW}; ${CHANGE}`));

  test('until the end of the transaction, after SET LOCAL', () =>
    inBlock(
      'set local work_mem to default',
      'set local search_path to default; show search_path',
      batch(run(`select set_config('timezone', null, true) is null`)),
    ));

  test('after a body or a bound NULL has reset it', () =>
    inBlock(
      `do $$ begin reset work_mem; if false then reset search_path; end if; end $$; ${SHOW}`,
      batch(run('select set_config($1, $2, false) is null', 'timezone', null)),
      'do $$ begin reset app.tenant; end $$',
    ));

  test('without taking the snapshot', () =>
    compare(
      [
        CHANGE,
        'begin',
        'reset all; show search_path',
        batch(run('reset search_path'), run('show search_path')),
        'set transaction isolation level serializable, deferrable',
        batch(run(SHOW)),
        'rollback',
        SHOW,
      ],
      { parameters },
    ));
});

test('an error in an edited Query points into the text that the client sent', async () => {
  const text = `select 'é'; reset all; select name from pg_settings where false; select nothing`;
  const [expected, actual] = [await direct(parameters), await via('shared', parameters)];
  expect((await actual.query(text)).error).toEqual((await expected.query(text)).error);
});

test('fractional settings keep their digits', async () => {
  const cost =
    'explain select from generate_series(1, 1000) a, generate_series(1, 1000) b, generate_series(1, 1000) c';
  const parameters = { cpu_operator_cost: '1.23456789' };
  await compare(
    [
      cost,
      'set cpu_tuple_cost = 0.0765432198',
      cost,
      'begin; set cpu_tuple_cost = .1111111111e-1; rollback',
      cost,
      batch(run('select set_config($1, $2, false)', 'cpu_tuple_cost', '1.00000049e-2')),
      'reset cpu_operator_cost',
      cost,
      "set app.ratio = '1.5'; begin; set app.ratio = '1.5000001'; rollback",
      'show app.ratio',
    ],
    { parameters },
  );
});

describe('the views of a session', () => {
  test('pg_settings', () => {
    const where = `where name in ('work_mem', 'TimeZone', 'statement_timeout', 'search_path', 'port')`;
    return compare(
      [
        `select * from pg_settings ${where} order by 1`,
        'begin',
        "set work_mem = '2MB'",
        `select s.source, reset_val from (select 1) x, pg_catalog.pg_settings s ${where} order by name`,
        batch(run(`select pg_catalog.pg_settings.source from pg_catalog.pg_settings ${where}`)),
        `select reset_val from (table "pg_settings") t ${where} order by name`,
        'with pg_settings as (select 1) select * from pg_settings',
        'commit',
      ],
      { parameters },
    );
  });

  test('pg_listening_channels()', () => {
    const list = 'select * from pg_listening_channels() order by pg_listening_channels';
    return compare([
      batch(msg.parse(list, 'list'), call('list')),
      'listen a; listen "É"',
      'select pg_listening_channels() order by pg_listening_channels',
      batch(call('list')),
      'begin',
      'unlisten a; listen b',
      batch(run('select array(select c from pg_catalog.pg_listening_channels() c order by 1)')),
      `commit; ${list}`,
      batch(call('list')),
      `do $$ begin raise 'on %', (select count(*) from pg_listening_channels()); end $$`,
      list,
    ]);
  });

  test('pg_prepared_statements', () => {
    const list = `select name, statement, parameter_types, from_sql, prepare_time > now() - interval '1 h'
      ${PG_MAJOR >= 16 ? ', result_types' : ''} from pg_prepared_statements order by name`;
    return compare([
      list,
      "prepare a (int) as select $1, 'é';",
      batch(msg.parse('select $1::date', 'b'), msg.parse(list, 'list'), call('list')),
      batch(msg.parse(list)),
      batch(msg.close('S', 'b'), call('')),
      'begin',
      `deallocate a; prepare c as select 1; ${list}`,
      'commit',
      batch(call('list')),
      `do $$ begin raise 'has %', (select name from pg_prepared_statements where from_sql); end $$`,
    ]);
  });
});

describe('a statement whose result has changed fails with 0A000', () => {
  const setUp = 'drop table if exists changing; create table changing as select 1 a';
  const migrate = 'alter table changing add b int';

  test('under EXECUTE, and a Bind of what PREPARE made', () =>
    compare(
      [
        'prepare s as select * from changing',
        'begin; prepare t as select * from changing; select 1',
        'commit',
        migrate,
        'select 1; execute s',
        batch(run('execute t')),
        batch(call('s')),
        'deallocate s; prepare s as select * from changing; execute s',
        'alter table changing drop b',
        'execute t',
      ],
      { setUp },
    ));

  test.each([[[]], [[msg.describe('S')]]])(
    'under a later Bind of the unnamed one',
    async (asks) => {
      await sql(setUp);
      const [wire, neighbour] = [await via('shared'), await via('shared')];
      await wire.exchange(...batch(msg.parse('update changing set a = a + 1 returning *'), asks));
      await neighbour.query('select 1');
      expect((await wire.exchange(...batch(call('')))).rows).toEqual([['2']]);
      await neighbour.query(migrate);
      expect((await wire.exchange(...batch(call('')))).error?.C).toBe('0A000');
      expect((await neighbour.query('select a from changing')).rows).toEqual([['2']]);
    },
  );
});

test.each([
  ['an EXECUTE', 'execute s'],
  ['a write', 'insert into drawn default values returning (select count(*) from locked)'],
  ['4 MiB of text', `select count(*) from locked /* ${'x'.repeat(4 << 20)} */`],
])('a LOCK ahead of %s in one Query comes before the snapshot', async (_, text) => {
  await sql(
    'drop table if exists locked, drawn; create table locked (n int); create table drawn (n serial)',
  );
  const [wire, writer] = [await via('shared'), await direct()];
  await wire.query('prepare s as select count(*) from locked');
  await (await via('shared')).query('insert into drawn default values');
  await writer.query('begin; insert into locked values (1)');
  await wire.query('begin');
  const reading = wire.query(
    `set transaction isolation level repeatable read; lock locked; ${text}`,
  );
  await waitFor(async () => {
    const { rows } = await writer.query(
      `select from pg_locks where relation = 'locked'::regclass and not granted`,
    );
    return rows.length > 0;
  });
  await writer.query('commit');
  const { tags, rows } = await reading;
  expect([tags.slice(0, -1), rows]).toEqual([['SET', 'LOCK TABLE'], [['1']]]);
  await wire.query('commit');
});

test('a Query that is sent in two parts stops at an error in the first', () =>
  compare(['prepare s as select 1', 'begin', 'lock missing; execute s', 'rollback']));

test('a Query that is sent in two parts reports a parameter that the first has set', () =>
  compare(['prepare s as select 1', 'begin', "set time zone 'America/Lima'; execute s", 'commit']));

test('the last insert id can be read behind a RESET', () =>
  compare(['insert into drawn default values', 'reset all; select lastval()'], {
    parameters,
    setUp: 'drop table if exists drawn; create table drawn (n serial)',
  }));

test('dynamic SQL finds what PREPARE made, and is not failed by one that no longer prepares', async () => {
  const dynamic = (text: string) => `do $$ declare s text := '${text}'; begin execute s; end $$`;
  await compare(
    [
      'prepare s as insert into counted values (1); prepare broken as table doomed',
      'drop table doomed',
      dynamic('execute s'),
      'begin',
      batch(run(dynamic('execute s'))),
      'commit',
      dynamic('execute broken'),
      'select count(*) from counted',
      dynamic('deallocate s'),
      'execute s',
    ],
    { setUp: 'drop table if exists counted; create table counted (n int); create table doomed ()' },
  );
});

test("notifications and channels follow a change of the listener's encoding", async () => {
  const inLatin1 = (text: string) => [msg.query(Buffer.from(text, 'latin1'))];
  const transcript = await compare([
    'listen é',
    "set client_encoding = 'LATIN1'",
    inLatin1("notify é, 'ü'"),
    inLatin1("listen ö; notify ö, 'ß'; notify é"),
    'select ascii(c) from pg_listening_channels() c order by 1',
    inLatin1("unlisten é; notify é; notify ö, 'last'"),
    'reset client_encoding',
    "notify ö, 'ä'",
  ]);
  expect(transcript.flatMap(({ replies }) => replies[0]!.heard)).toHaveLength(5);
});

test.skipIf(PG_MAJOR < 14)('idle_session_timeout ends the session that has it', async () => {
  const role = { ...(await postgres.createRole()), database: 'shared' };
  await postgres.sql(`alter role ${role.user} set idle_session_timeout = '1s'`);
  const [byDefault, bySet, patient] = [
    await Wire.connect(proxy, role),
    await via('shared'),
    await via('shared'),
  ];
  await bySet.query('set idle_session_timeout = 100');
  const fatal = { S: 'FATAL', C: '57P05' };
  expect((await bySet.readToEnd()).error).toMatchObject(fatal);
  expect((await byDefault.readToEnd()).error).toMatchObject(fatal);
  expect((await patient.query('select 1')).rows).toEqual([['1']]);
});
