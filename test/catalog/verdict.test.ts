// Which texts may run twice, and which may run on a standby.

import { pino } from 'pino';
import { describe, expect, test } from 'vitest';
import { Catalog } from '../../src/catalog/catalog.js';
import { HOST_FUNCTIONS, PURE_FUNCTIONS, PURE_VOLATILE_FUNCTIONS } from '../../src/catalog/pure.js';
import { ServerConnection } from '../../src/server/connection.js';
import { Settings } from '../../src/session/settings.js';
import { open } from '../server/opening.js';
import { scan } from '../sql/scan.js';
import { PG_MAJOR, postgres, waitFor, Wire } from '../support/index.js';

const log = pino({ enabled: false });
const login = await postgres.createLogin();
const asSuperuser = (text: string) => postgres.sql(text, [], login.database);
const sql = (head: string, body: string, label = 'stable') =>
  `create function ${head} ${label} language sql as $$ ${body} $$`;
const plpgsql = (head: string, body: string) =>
  `create function ${head} immutable language plpgsql as $$ declare start int; begin ${body}; return 1; end $$`;
const guarded = (table: string, condition: string) =>
  `create table ${table} (n int); create policy p on ${table} using (${condition})`;

await asSuperuser(`create extension citext; create extension pgcrypto; create extension "uuid-ossp";
  create extension file_fdw; create extension tablefunc;
  create table t (id serial primary key, n int, name citext, version int, at timestamptz default now());
  create table audit (n int);
  ${plpgsql('computes() returns int', 'start := 1; if (start > 0) then perform count(*) from t; end if')};
  ${sql('labelled_volatile() returns bigint', 'select count(*) from t', 'volatile')};
  ${sql('inserts() returns int', 'insert into audit values (1) returning n', 'volatile')};
  ${plpgsql('lies() returns int', 'perform inserts()')};
  ${plpgsql('locks_table() returns int', 'lock table t')};
  ${plpgsql('locks_rows() returns int', 'perform from t for share')};
  ${plpgsql('dynamic(s text) returns int', 'execute s')};
  ${plpgsql('sets() returns int', "perform set_config('a.b', '1', true)")};
  ${sql('asks() returns text', "select current_setting('transaction_read_only')")};
  ${sql('field(t) returns int', 'select lies()')};
  ${sql('by_default(n bigint default txid_current()) returns bigint', 'select n')};
  ${sql('adds(a int, b int) returns int', 'select lies()')};
  create operator ### (leftarg = int, rightarg = int, procedure = adds);
  create aggregate gather(int) (sfunc = adds, stype = int);
  create type wrapped as (n int);
  ${sql('wrap(int) returns wrapped', 'select row(lies())::wrapped')};
  create cast (int as wrapped) with function wrap(int);
  create domain drawn as int check (value < nextval('t_id_seq'));
  create view plain as select n::text, date_trunc('day', at), at::date, now() - at as age from t;
  create view lying as select lies();
  create view over_lying as table lying;
  create view locking as select * from t for update;
  create view excluding as select pg_try_advisory_xact_lock(1);
  create view snapshot as select txid_current_snapshot();
  create view recovering as select pg_is_in_recovery();
  create view read_only as select current_setting('transaction_read_only');
  create view activity as select pid from pg_stat_activity;
  create materialized view stored as select pg_backend_pid();
  ${guarded('tenants', "n = current_setting('app.tenant')::int")};
  ${guarded('watched', 'lies() = 1')};
  ${guarded('by_port', 'inet_server_port() = n')};
  create unlogged table scratch (n int);
  create view over_scratch as table scratch;
  create table heir_to_scratch (n int); create table middle () inherits (heir_to_scratch);
  create unlogged table youngest () inherits (middle);
  create server files foreign data wrapper file_fdw;
  create foreign table remote (n int) server files options (filename '/dev/null');
  create view over_remote as table remote;
  create table ancestor (n int); create table parent () inherits (ancestor);
  create foreign table child () inherits (parent) server files options (filename '/dev/null');
  ${PG_MAJOR < 14 ? '' : 'create function standard() returns bool return pg_is_in_recovery();'}`);

async function connected() {
  const server = new ServerConnection(await open(postgres, login), Settings.NONE, log);
  const catalog = new Catalog([], log, () => {});
  expect(await catalog.check(server)).toBe(true);
  await catalog.confirm(server);
  return { server, catalog };
}

const PRIMARY_ONLY: Record<string, string[]> = {
  unlogged_table: ['table scratch', 'table over_scratch', 'table heir_to_scratch'],
  sequence: ['select last_value from t_id_seq'],
  server_state: [
    'select pg_is_in_recovery()',
    "select current_setting('transaction_read_only')",
    'select current_setting($1)',
    "select nullif(current_setting('in_hot_standby', true), '')",
    "select ('port'::text).current_setting",
    'select asks()',
    'table recovering',
    'table read_only',
    'table by_port',
    'select random()',
    ...(PG_MAJOR < 14 ? [] : ['select standard()']),
  ],
};

const NOT_HARMLESS: Record<string, string[]> = {
  statement: ['select 1; select 2', 'explain select 1', 'show timezone', 'lock t', ''],
  writes: [
    'insert into t default values',
    'with gone as (delete from t returning n) table gone',
    'with a as (select 1) update t set n = 1',
    'select * from (select * from t for key share) s',
    'select 1 into copy_of_t',
    "select nextval('t_id_seq')",
    'select lies()',
    'select locks_rows()',
    'table over_lying',
    'table locking',
    'table watched',
    'select 1 ### 2',
    'select gather(n) from t',
    'select 1::wrapped',
    'select t.field from t',
  ],
  session_state: ["select set_config('a.b', '1', true)", 'select sets()', 'select lastval()'],
  function: [
    'select pg_advisory_xact_lock(1)',
    'select (1::bigint).pg_advisory_xact_lock',
    "select s.nextval from unnest(array['t_id_seq'::regclass]) s",
    'select txid_current()',
    'select pg_stat_get_numscans(1)',
    "select pg_walfile_name('0/1')",
    'select normal_rand(1, 0, 1)',
    "select dynamic('select 1')",
    'select locks_table()',
    'select by_default()',
    'select 1::drawn',
    'table excluding',
    'table snapshot',
  ],
  foreign_table: ['table remote', 'table over_remote', 'table ancestor'],
  server_state: [
    'table pg_locks',
    'table pg_stat_user_tables',
    'table activity',
    'table pg_settings',
  ],
  catalog: ['select not_yet_created()'],
};

const HARMLESS = [
  'select 1',
  'values (1), (2)',
  '(select 1) union (select 2);',
  "select t.version, t.name, count(*) from t where name = 'a' and n in (1, 2) group by 1, 2",
  'with recursive r as (select 1 as n union all select n + 1 from r where n < 3) table r',
  "select to_char(now(), 'YYYY'), json_agg(t), cast(1 as numeric(3, 1)), '1'::varchar(3) from t",
  'select computes(), labelled_volatile()',
  "select digest('a', 'md5'), uuid_generate_v4(), current_setting('TimeZone')",
  'table plain',
  'table stored',
  'table tenants',
  'select tablename from pg_tables',
  'select pg_sleep(0)',
  'select count(*) from generate_series(1, 5)',
];

test('each text gets its verdict', async () => {
  const { catalog } = await connected();
  const expectVerdict = (text: string, harmless: boolean, obstacle?: string) => {
    const found = scan(text);
    const verdict = [catalog.isHarmless(found), catalog.standbyObstacle(found)];
    expect.soft(verdict, text).toEqual([harmless, obstacle]);
  };
  for (const text of HARMLESS) expectVerdict(text, true);
  for (const [obstacle, texts] of Object.entries(PRIMARY_ONLY))
    for (const text of texts) expectVerdict(text, true, obstacle);
  for (const [obstacle, texts] of Object.entries(NOT_HARMLESS))
    for (const text of texts) expectVerdict(text, false, obstacle);
});

test('what is harmless runs in a read-only transaction, and takes no transaction id', async () => {
  const wire = await Wire.connect(postgres, { ...postgres.superuser, database: login.database });
  await wire.query('begin read only');
  for (const text of HARMLESS) expect((await wire.query(text)).error, text).toBeUndefined();
  expect((await wire.query('select txid_current_if_assigned()')).rows).toEqual([[null]]);
});

test('a read-only transaction may also make settings and use cursors', async () => {
  const { catalog } = await connected();
  const expected = {
    'begin read only': undefined,
    'set transaction isolation level repeatable read': undefined,
    'savepoint a': undefined,
    commit: undefined,
    "set local app.tenant = '1'": undefined,
    "select set_config('app.tenant', $1, true); table tenants": undefined,
    'declare c cursor for table t': undefined,
    'fetch all from c': undefined,
    'deallocate p': undefined,
    'show transaction isolation level': undefined,
    'show transaction_read_only': 'server_state',
    'show all': 'server_state',
    'begin isolation level serializable': 'serializable',
    'set transaction read write': 'read_write',
    'set transaction_read_only = off': 'statement',
    "set transaction snapshot '1-1-1'": 'statement',
    'commit; select 1': 'statement',
    'select 1; begin read write': 'statement',
    "commit prepared 'a'": 'statement',
    'lock t in access share mode': 'statement',
    checkpoint: 'statement',
    analyse: 'statement',
    'execute p': 'statement',
    'declare c cursor for table scratch': 'unlogged_table',
    'declare c cursor with hold for table t': 'session_state',
    'listen jobs': 'session_state',
    'select pg_advisory_xact_lock(1)': 'function',
  };
  const texts = Object.keys(expected);
  expect(
    Object.fromEntries(texts.map((text) => [text, catalog.standbyObstacle(scan(text), true)])),
  ).toEqual(expected);
});

describe('nothing is harmless', () => {
  const read = scan('select 1');

  test('before the catalog is read, or once it is old, until it is confirmed', async () => {
    expect(new Catalog([], log, () => {}).standbyObstacle(read)).toBe('catalog');
    const { catalog, server } = await connected();
    expect(catalog.isHarmless(read)).toBe(true);
    await waitFor(() => !catalog.isHarmless(read));
    await catalog.confirm(server);
    expect(catalog.isHarmless(read)).toBe(true);
  });

  test('if the server is lost while it confirms', async () => {
    const { catalog, server } = await connected();
    const confirmed = catalog.confirm(server);
    server.backend.link.destroy();
    await confirmed;
    expect(catalog.isHarmless(read)).toBe(false);
  });

  test.each([
    ['create or replace view changed as select lies() as n', 'changed', 'writes'],
    ['alter table changed_table set unlogged', 'changed_table', 'unlogged_table'],
  ])('after "%s", until the catalog is read again', async (ddl, name, obstacle) => {
    await asSuperuser(`create or replace view changed as select 1 as n;
      create table if not exists changed_table ()`);
    const { catalog, server } = await connected();
    const found = scan(`table ${name}`);
    expect(catalog.standbyObstacle(found)).toBeUndefined();
    await asSuperuser(ddl);
    await catalog.confirm(server);
    expect([catalog.isHarmless(found), catalog.isHarmless(read)]).toEqual([false, false]);
    await catalog.check(server);
    await catalog.confirm(server);
    expect(catalog.standbyObstacle(found)).toBe(obstacle);
  });
});

/** The first release that has each of the newer functions. */
const SINCE: [number, RegExp][] = [
  [18, /^uuidv/],
  [16, /^(date_add|date_subtract|random_normal|pg_input_is_valid|.*agg_(strict|unique).*)$/],
  [14, /^extract$/],
  [13, /_tz$/],
  [11, /^(websearch_to_tsquery|jsonb?_to_tsvector)$/],
];

const SAMPLES: Record<string, string> = {
  text: "'t'",
  name: "'t'",
  '"any"': '1',
  anyelement: '1',
  anyarray: 'array[1]',
  anyenum: 'null::mood',
  record: 'row(1)',
  bytea: "'a'",
  interval: "'0'",
  json: "'{}'",
  jsonb: "'{}'",
  jsonpath: "'$'",
  regclass: "'t'",
  regconfig: "'simple'",
  tsquery: "'a'",
  date: "'2000-01-01'",
  'timestamp with time zone': "'2000-01-01'",
  'timestamp without time zone': "'2000-01-01'",
  'time with time zone': "'00:00'",
  'time without time zone': "'00:00'",
  'double precision': '0',
  boolean: 'true',
};

/** For the functions that no sample suits. */
const CALLS: [RegExp, string][] = [
  [/^(date_part|date_trunc|extract)$/, "('day', now())"],
  [/^timezone$/, "('UTC', now())"],
  [/^to_(date|number)$/, "('1', '9')"],
  [/^convert$/, "('a', 'UTF8', 'LATIN1')"],
  [/^convert_(from|to)$/, "('a', 'UTF8')"],
  [/^enum_/, '(null::mood)'],
  [/_build_object$/, "('a', 1)"],
  [/_populate_record$/, "(null::t, '{}')"],
  [/_populate_recordset$/, "(null::t, '[]')"],
  [/_to_record$/, "('{}') as r (n int)"],
  [/_to_recordset$/, "('[]') as r (n int)"],
  [/^jsonb?_to_tsvector$/, `('{}', '"all"')`],
  [/^pg_size_bytes$/, "('1kB')"],
  [/^pg_collation_for$/, "('a'::text)"],
  [/^pg_has_role$/, "(current_user, 'usage')"],
  [/^has_(table|any_column)_privilege$/, "('t', 'select')"],
  [/^has_column_privilege$/, "('t', 'n', 'select')"],
  [/^has_(schema|sequence|type)_privilege$/, "(1::oid, 'usage')"],
  [/^has_database_privilege$/, "(1::oid, 'connect')"],
  [/^has_function_privilege$/, "(1::oid, 'execute')"],
  [/^aclexplode$/, "(acldefault('r', 10))"],
  [/^to_regprocedure$/, "('lies()')"],
  [/^pg_get_expr$/, '((select adbin from pg_attrdef limit 1), 0)'],
  [/^pg_get_serial_sequence$/, "('t', 'id')"],
  [/^pg_database_size$/, '(current_database())'],
  [/^gen_salt$/, "('md5')"],
];

test('each function on the lists exists, and runs in a read-only transaction', async () => {
  await asSuperuser("create type mood as enum ('calm')");
  const wire = await Wire.connect(postgres, { ...postgres.superuser, database: login.database });
  const { rows } = await wire.query('select proname, oidvectortypes(proargtypes) from pg_proc');
  await wire.query('begin read only; savepoint start');
  for (const name of [...PURE_FUNCTIONS, ...HOST_FUNCTIONS, ...PURE_VOLATILE_FUNCTIONS]) {
    if (SINCE.some(([release, names]) => PG_MAJOR < release && names.test(name))) continue;
    const sampled = rows
      .filter(([found]) => found === name)
      .map(([, types]) => (types ? types.split(', ') : []))
      .map((types) =>
        types.map((type) =>
          /any|record/.test(type) ? SAMPLES[type] : `(${SAMPLES[type] ?? 1})::${type}`,
        ),
      );
    const given = CALLS.find(([names]) => names.test(name))?.[1];
    const outcomes = [];
    for (const call of given ? [given] : sampled.map((values) => `(${values})`)) {
      const text = `select ${call.includes(' as r') ? '* from' : ''} "${name}"${call}`;
      const { error } = await wire.query(text);
      if (error) await wire.query('rollback to start');
      outcomes.push(error?.C ?? 'ran');
    }
    expect.soft(outcomes, name).toContain('ran');
    expect.soft(outcomes, name).not.toContain('25006');
  }
  expect((await wire.query('select txid_current_if_assigned()')).rows).toEqual([[null]]);
});
