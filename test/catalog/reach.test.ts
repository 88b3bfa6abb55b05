// What a routine's body does counts as if the client had sent it, however it is reached.

import { describe, expect, test } from 'vitest';
import { batch, call, run, startScenarios } from '../relay/scenario.js';
import { frame, int16, int32, msg, PG_MAJOR, postgres, waitFor } from '../support/index.js';

const { compare, direct, login, pinned, via } = await startScenarios();
const asSuperuser = (text: string) => postgres.sql(text, [], login.database);
const TENANT = "select nullif(current_setting('app.tenant', true), '')";
const other = (await postgres.createRole()).user;
const SET = (value: string) => `set_config('app.tenant', ${value}, false)`;
const plpgsql = (head: string, body: string) =>
  `create function ${head} language plpgsql as $$ begin ${body}; end $$`;
const trigger = (table: string, when = 'after insert or update or delete', each = 'row') =>
  `create trigger t ${when} on ${table} for each ${each} execute procedure fire()`;

await asSuperuser(`grant ${other} to ${login.user}; set role ${login.user};
  create function enter(t text) returns text language sql as $$ select ${SET('t')} $$;
  ${plpgsql('outer_call() returns text immutable', "return enter('nested')")};
  ${plpgsql('fire() returns trigger', 'perform enter(tg_table_name); return new')};
  create view through_view as select enter('view');
  create view builtin_view as select ${SET("'it''s é'")};
  create view view_of_view as table through_view;
  create table fired (n int); ${trigger('fired')};
  create table updated as select 1 as n; ${trigger('updated')};
  create view updatable as table fired;
  create table defaulted (t text default enter('default'), n int);
  create table builtin_default (t text default ${SET("'built in'")});
  create table checked (t text check (enter(t) <> ''));
  create domain tenant as text check (enter(value) <> '');
  ${PG_MAJOR < 11 ? '' : 'create table typed (t tenant[]);'}
  create type tenant_row as (t tenant); create type tenant_range as range (subtype = tenant);
  create table guarded (n int); insert into guarded values (1);
  alter table guarded enable row level security, force row level security;
  create policy p on guarded using (enter('policy') <> '');
  create table indexed (n int);
  ${plpgsql('indexing(n int) returns text immutable', "return enter('index')")};
  create index on indexed (indexing(n));
  create table keyed (n int) partition by list (indexing(n));
  create table keyed_middle partition of keyed for values in ('index') partition by list (n);
  create table keyed_leaf partition of keyed_middle for values in (1);
  create table ruled (n int); create rule r as on insert to ruled do also insert into fired values (1);
  create table parent (n int primary key);
  create table child (n int references parent on delete cascade); ${trigger('child', 'after delete')};
  create table emptied (n int references parent); ${trigger('emptied', 'after truncate', 'statement')};
  create table whole (n int) partition by list (n);
  create table part partition of whole for values in (1); ${trigger('part')};
  create table late (n int);
  create constraint trigger t after insert on late initially deferred for each row execute procedure fire();
  create function join_texts(a text, b text) returns text language sql as $$ select enter(b) $$;
  create operator ### (leftarg = text, rightarg = text, procedure = join_texts);
  create aggregate gather(text) (sfunc = join_texts, stype = text);
  create type wrapped as (t text);
  create function wrap(t text) returns wrapped language sql as $$ select row(enter(t))::wrapped $$;
  create cast (text as wrapped) with function wrap(text);
  create function attribute(fired) returns text language sql as $$ select enter('field') $$;
  create function with_default(t text default enter('argument')) returns text language sql as 'select t';
  create function "größe"() returns text language sql as $$ select enter('ö') $$;
  create function ${'n'.repeat(63)}() returns text language sql as $$ select enter('long') $$;
  ${plpgsql('become() returns void', `set role ${other}; set work_mem = '9MB'`)};
  ${plpgsql('take() returns void', 'perform pg_advisory_lock(7)')};
  ${plpgsql('give() returns void', 'perform pg_advisory_unlock(7)')};
  ${plpgsql('make() returns void', 'create temp table scratch as select 1 as n')};
  ${plpgsql('unmake() returns void', 'drop table scratch')};
  create function hold() returns void language sql as 'declare held cursor with hold for select 1';
  ${plpgsql('subscribe() returns void', 'listen jobs')};
  ${plpgsql('returned() returns setof text', "return query execute 'select enter(''returned'')'")};
  ${plpgsql('computed(s text) returns setof text', 'return query execute s')};
  ${plpgsql('run_prepared() returns void', "execute 'execute mine'")};
  ${plpgsql('escaping() returns void set standard_conforming_strings = off set escape_string_warning = off', "perform 'a\\''; perform enter('escaped'); perform 'a\\''")};
  create sequence s; create table copied (n bigint default currval('s'));
  ${PG_MAJOR < 11 ? '' : `create procedure proceed() language sql as $$ select enter('call') $$;`}
  ${PG_MAJOR < 14 ? '' : `create function standard() returns text return ${SET("'standard'")};`}
  reset role;
  create function alias(text, text, boolean) returns text language internal as 'set_config_by_name'`);

describe('a setting travels, without a pin, when it is made by', () => {
  const cases: [string, string, number?][] = [
    ['a function', "select enter('a')"],
    ['a function that claims to be immutable', 'select outer_call()'],
    ['a procedure', 'call proceed()', 11],
    ["a body in the standard's form", 'select standard()', 14],
    ['a view of a view', 'table view_of_view'],
    ['a view that calls set_config', 'table builtin_view'],
    ['a trigger behind a view', 'insert into updatable values (1)'],
    ['a trigger behind ONLY', 'update only (updated) set n = 1'],
    ['a deferred trigger', 'begin; insert into late values (1); commit'],
    ['a default', 'insert into defaulted (n) values (1)'],
    ['a default that calls set_config', 'insert into builtin_default default values'],
    ['a check', "insert into checked values ('check')"],
    ['a domain', "insert into typed values ('{domain}')", 11],
    ["a domain's array type", "select '{array}'::_tenant", 11],
    ["a row's array type", "select '{(row)}'::_tenant_row"],
    ["a range's array type", `select '{"[a,b]"}'::_tenant_range`],
    ['a multirange', "select '{[a,b]}'::tenant_multirange", 14],
    ['an input function', "select domain_in('input', 'tenant'::regtype, -1) is null"],
    ['a test of input', "select pg_input_is_valid('valid', 'tenant')", 16],
    ['a policy', 'table guarded'],
    ['a rule', 'insert into ruled values (1)'],
    [
      'a cascading key',
      'insert into parent values (1); insert into child values (1); delete from parent',
    ],
    ['a cascading TRUNCATE', 'truncate parent cascade'],
    ['a partition', 'insert into whole values (1)'],
    ["an ancestor's partition key", 'insert into keyed_leaf values (1)'],
    ['an operator', "select 'a'::text###'operator'"],
    ['an aggregate', "select gather(t) from (values ('x'), ('aggregate')) v (t)"],
    ['a cast', "select 'cast'::text::wrapped"],
    ['a call that is written as a column', 'select (null::fired).attribute'],
    ['a default argument', 'select with_default()'],
    ['a name beyond ASCII', 'select "größe"()'],
    ['a name that is cut', `select ${'n'.repeat(70)}()`],
    ['EXECUTE', "prepare p as select enter('prepared'); execute p; deallocate p"],
    ['RETURN QUERY EXECUTE', 'select returned()'],
    ['RETURN QUERY EXECUTE of an argument', "select computed('select enter(''computed'')')"],
    ['a body whose backslashes escape quotes', 'select escaping()'],
    ['an index expression', 'insert into indexed values (1)'],
  ];
  test.each(cases.filter(([, , since = 0]) => PG_MAJOR >= since))('%s', async (_name, sql) => {
    const [made, read] = await compare([sql, TENANT]);
    expect(made!.replies[0]!.code).toBeUndefined();
    expect(read!.replies[0]!.rows).not.toEqual([[null]]);
  });

  test('a prepared statement', () =>
    compare([batch(msg.parse('select enter($1)', 's')), batch(call('s', 'bound')), TENANT]));

  test("a body that executes the client's statement", () =>
    compare(["prepare mine as select enter('mine')", 'select run_prepared()', TENANT]));

  test('a parameter that is given the type of a domain', async () => {
    const [{ oid }] = (await asSuperuser("select 'tenant'::regtype::oid")) as [{ oid: number }];
    const parse = frame('P', '', 'select $1', int16(1), int32(oid));
    await compare([batch(parse, msg.bind('', ['typed']), msg.execute()), TENANT]);
  });

  test('a name that the client spells in another encoding', () =>
    compare([[msg.query(Buffer.from('select 1 from "größe"()', 'latin1'))], `${TENANT} is null`], {
      parameters: { client_encoding: 'LATIN1' },
    }));

  test('a FunctionCall', async () => {
    const [{ oid }] = (await asSuperuser("select 'outer_call'::regproc::oid")) as [{ oid: number }];
    const [wire, next] = [await via('shared'), await via('shared')];
    await wire.exchange(frame('F', int32(oid), int16(0), int16(0), int16(0)));
    expect((await next.query(TENANT)).rows).toEqual([[null]]);
    expect((await wire.query(TENANT)).rows).toEqual([['nested']]);
  });

  test('an event trigger', async () => {
    await asSuperuser(`${plpgsql('on_ddl() returns event_trigger', "perform enter('ddl')")}`);
    const creator = await postgres.createRole({ attributes: 'superuser' });
    await postgres.sql(`grant ${creator.user} to ${login.user}`);
    const wire = await via('shared');
    const asCreator = (sql: string) => wire.query(`set local role ${creator.user}; ${sql}`);
    await asCreator('create event trigger e on ddl_command_end execute procedure on_ddl()');
    await compare(["comment on table fired is 'x'", TENANT]);
    await asCreator('drop event trigger e');
  });
});

test('a role and a built-in setting that a function sets travel', () =>
  compare(['select become()', "select current_user, current_setting('work_mem')"]));

test('a setting that a function makes is undone by a rollback', () =>
  compare(["select enter('a')", 'begin', batch(run("select enter('b')")), 'rollback', TENANT]));

test.each([
  ['advisory_lock', 'select take()', 'select give()'],
  ['temp_object', 'select make()', 'select unmake()'],
  ['cursor', 'select hold()', 'close held'],
  ['untraceable', "select alias('app.' || 'tenant', 'a', false)", 'discard all'],
])('%s pins from inside a function, and unpins', async (reason, pin, unpin) => {
  const wire = await via('shared');
  expect((await wire.query(pin)).error).toBeUndefined();
  expect(await pinned(reason)).toBe(1);
  expect((await wire.query(unpin)).error).toBeUndefined();
  expect(await pinned()).toBe(0);
});

test("isn's weak mode stays with its client", async () => {
  await asSuperuser('create extension isn');
  const [wire, next] = [await via('shared'), await via('shared')];
  await wire.query('select isn_weak(true)');
  expect(await pinned('backend_state')).toBe(1);
  wire.destroy();
  expect((await next.query('select isn_weak()')).rows).toEqual([['f']]);
  expect(await pinned()).toBe(0);
});

test('LISTEN in a function reaches its client, and no other', async () => {
  const [wire, next] = [await via('shared'), await via('shared')];
  await wire.query('select subscribe()');
  expect((await next.query("notify jobs, 'one'")).ofType('A')).toEqual([]);
  expect((await wire.readUntil('A')).messages.at(-1)!.body.toString()).toContain('one');
  expect(await pinned()).toBe(0);
});

test("a default never stores another client's currval", async () => {
  const play = async (connect: typeof direct) => {
    const [drawer, next] = [await connect(), await connect()];
    await drawer.query("select nextval('s')");
    const { error } = await next.query('insert into copied default values');
    const own = await next.query(
      "select nextval('s'); insert into copied default values returning n = lastval()",
    );
    return [error?.C, own.rows.at(-1)];
  };
  expect(await play(() => via('shared'))).toEqual(await play(direct));
});

test('tenants that a function sets see only their own rows', async () => {
  await asSuperuser(`set role ${login.user};
    create table notes as select n::text as tenant from generate_series(0, 7) n;
    alter table notes enable row level security, force row level security;
    create policy own on notes using (tenant = current_setting('app.tenant', true))`);
  const work = async (tenant: number) => {
    const wire = await via('shared');
    for (let request = 0; request < 10; request++) {
      await wire.query(`select enter('${tenant}')`);
      expect((await wire.query('table notes')).rows).toEqual([[`${tenant}`]]);
    }
  };
  await Promise.all(Array.from({ length: 8 }, (_, tenant) => work(tenant)));
  await waitFor(async () => (await pinned()) === 0);
});
