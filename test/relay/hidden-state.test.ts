// State that reaches a session by a side door, or that PostgreSQL does not list or reset.

import { describe, expect, test } from 'vitest';
import { frame, int16, int32, msg, PG_MAJOR, postgres, type Wire } from '../support/index.js';
import { batch, run, startScenarios } from './scenario.js';

const { compare, direct, login, pinned, sql, via } = await startScenarios();
const asSuperuser = (text: string) => postgres.sql(text, [], login.database);
const TENANT = "select nullif(current_setting('app.tenant', true), '')";
const SET_TENANT = "select set_config('app.tenant', 'a', false)";
const sized = (text: string) => [int32(text.length), Buffer.from(text)];
/** The rest of a FunctionCall with these arguments. */
const texts = (...all: string[]) => [int16(0), int16(all.length), ...all.flatMap(sized), int16(0)];

describe('a setting stays with its client', () => {
  test('when is_local is a binary parameter of another type', () => {
    const bind = frame('B', '', '', int16(1), int16(1), int16(1), ...sized('false'), int16(0));
    const parse = msg.parse("select set_config('app.tenant', 'a', $1::text::boolean)");
    return compare([batch(parse, bind, msg.execute()), TENANT]);
  });

  test('when a built-in function runs the query that makes it', () =>
    compare([`select query_to_xml($$${SET_TENANT}$$, true, true, '') is null`, TENANT]));

  test('when SQL runs the portal that makes it', () =>
    compare([
      'begin',
      batch(msg.parse(SET_TENANT), msg.bind('', [], 'p')),
      'move forward 1 p',
      'commit',
      TENANT,
    ]));

  test("when the client's encoding cannot hold its value", () =>
    compare([
      "set app.tenant = '日本'",
      "set client_encoding = 'LATIN1'",
      "select length(current_setting('app.tenant'))",
    ]));

  test('when a Query that is too long to hold runs the statement that makes it', async () => {
    const play = async (connect: () => Promise<Wire>) => {
      const [wire, next] = [await connect(), await connect()];
      await wire.query(`prepare p as ${SET_TENANT}`);
      await wire.query(`execute p -- ${'x'.repeat(4 << 20)}`);
      return [(await next.query(TENANT)).rows, (await wire.query(TENANT)).rows];
    };
    expect(await play(() => via('shared'))).toEqual(await play(direct));
  });

  test('when a SET LOCAL ahead in its pipeline changes how its text is read', () =>
    compare([
      [
        msg.query('begin; set local standard_conforming_strings = off'),
        msg.query("select 'x\\''; set app.tenant = a; --'"),
      ],
      'commit',
      TENANT,
    ]));

  test('when a ROLLBACK ahead in its pipeline changes how its text is read', () =>
    compare([
      'begin; set standard_conforming_strings = off',
      [msg.query('rollback'), msg.query("select 'x\\'; set app.tenant = a; --'")],
      TENANT,
    ]));

  test('when a failure may undo the DISCARD ALL before it', () =>
    compare([SET_TENANT, batch(run('discard all'), run('select 1/0')), TENANT]));

  test("when it is pg_trgm's limit", async () => {
    await asSuperuser('create extension pg_trgm');
    await compare(['select set_limit(0.75)', 'select show_limit()']);
    expect((await (await via('shared')).query('select show_limit()')).rows).toEqual([['0.3']]);
  });

  test('when pg_settings hides it from the present role', async () => {
    const boss = (await postgres.createRole({ attributes: 'superuser' })).user;
    await postgres.sql(`grant ${boss} to ${login.user}`);
    const show = `set local role ${boss}; show dynamic_library_path`;
    const wire = await via('shared');
    await wire.query(`set role ${boss}; set dynamic_library_path = '$libdir:/x'; reset role`);
    expect((await wire.query(show)).rows).toEqual([['$libdir:/x']]);
    wire.destroy();
    expect((await (await via('shared')).query(show)).rows).toEqual([['$libdir']]);
  });
});

describe("a role's defaults", async () => {
  const own = await startScenarios();
  const role = (await postgres.createRole()).user;
  const { user } = own.login;
  await postgres.sql(`grant ${role} to ${user}; alter role ${user} set role = ${role};
    alter role ${user} set app.tenant = 'default'`);
  const show = async (wire: Wire) => (await wire.query(`${TENANT}, current_user`)).rows;

  test.each([
    ['discard all'],
    ['select pg_advisory_lock(1)'],
    ['set session authorization default'],
    [`set session authorization ${user}`],
    [`begin; set local session authorization ${user}; commit`],
    ["do $$ begin execute 'set role none'; end $$"],
    ['begin; set role none; savepoint s; reset role; rollback to s; commit'],
    ["begin; set app.tenant = ''; savepoint s; reset app.tenant; rollback to s; commit"],
    ["set app.tenant = ''", 'begin; reset all; rollback'],
    ['discard all', 'discard all'],
  ])('are back for the next client after %s', async (...statements) => {
    const wire = await own.via('shared');
    for (const statement of statements) expect((await wire.query(statement)).error).toBeUndefined();
    wire.destroy();
    expect(await show(await own.via('shared'))).toEqual(await show(await own.direct()));
  });

  test("and connect_query's do not replace the client's own role at RESET ALL", async () => {
    await own.proxy.reload({ pool: { connect_query: `set role ${user}` } });
    const wire = await own.via('fresh');
    await wire.query(`set role ${role}`);
    await wire.query('reset all');
    expect((await wire.query('select current_user')).rows).toEqual([[role]]);
  });
});

test('without a default role, nothing follows the next DISCARD ALL on a server', async () => {
  const wire = await via('shared');
  const [[pid]] = (await wire.query('select pg_backend_pid()')).rows as [[string]];
  await wire.query('discard all');
  const lastQuery = async () => {
    await wire.query('discard all');
    return asSuperuser(`select query from pg_stat_activity where pid = ${pid}`);
  };
  // The catalog's check follows whatever statement finds it due.
  await expect.poll(lastQuery).toEqual([{ query: 'discard all' }]);
});

describe('the next client does not find', () => {
  const leave = async (...statements: string[]) => {
    const wire = await via('shared');
    for (const statement of statements) await wire.query(statement);
    wire.destroy();
    return via('shared');
  };

  test('a statement that was prepared just before a commit failed', async () => {
    await sql('create table late (n int unique deferrable initially deferred)');
    const text = "insert into late values (1), (1); prepare p as select 'secret'";
    await compare([text, 'execute p'], { pins: true });
    expect((await (await leave(text)).query('execute p')).error?.C).toBe('26000');
  });

  test.each(['create table t as select 1', 'select 1 into t'])(
    'a table that search_path made temporary in %s',
    async (statement) => {
      const next = await leave('set search_path = "$user", pg_temp', statement);
      expect((await next.query('table t')).error?.C).toBe('42P01');
    },
  );

  test('a table that a function made while search_path starts with pg_temp', async () => {
    await sql("create function make() returns void language sql as 'create table t ()'");
    const path = 'set search_path = pg_temp, public';
    await compare([path, 'select 1', 'select 2']);
    const next = await leave(path, 'select public.make()');
    expect((await next.query('table t')).error?.C).toBe('42P01');
  });

  test('a dblink connection, which DISCARD ALL leaves open', async () => {
    await asSuperuser('create extension dblink');
    const { user, password, database } = login;
    const target = `host=${postgres.host} port=${postgres.port} dbname=${database} user=${user} password=${password}`;
    const wire = await via('shared');
    expect((await wire.query(`select dblink_connect('c', '${target}')`)).rows).toEqual([['OK']]);
    await wire.query('discard all');
    expect(await pinned('backend_state')).toBe(1);
    expect((await wire.query('select dblink_get_connections()')).rows).toEqual([['{c}']]);
    wire.destroy();
    const next = await via('shared');
    expect((await next.query('select dblink_get_connections()')).rows).toEqual([[null]]);
  });

  test.each(['lastval', 'currval'])(
    'a value of a sequence by a FunctionCall of %s',
    async (name) => {
      await sql(`create sequence ${name}`);
      const [{ oid }] = (await asSuperuser(`select '${name}'::regproc::oid`)) as [{ oid: number }];
      const values = name === 'currval' ? texts(name) : texts();
      const call = (wire: Wire) => wire.exchange(frame('F', int32(oid), ...values));
      const next = await leave(`select nextval('${name}')`);
      expect((await call(next)).error).toEqual((await call(await direct())).error);
    },
  );

  test.each([
    ['a FunctionCall of setval', frame('F', int32(1765), ...texts('drawn', '9', 'f'))],
    ['a nextval that fails', msg.query("savepoint s; select nextval('spent')")],
  ])('a value of a sequence after %s', async (_name, request) => {
    await sql(`create sequence if not exists drawn; create sequence if not exists spent maxvalue 2;
      select setval('spent', 2)`);
    const ask = async (wire: Wire) => {
      await wire.query('begin');
      if ((await wire.exchange(request)).error) await wire.query('rollback to s');
      const { error, rows } = await wire.query('select lastval()');
      await wire.query('rollback');
      return { error, rows };
    };
    expect(await ask(await leave("select nextval('drawn')"))).toEqual(await ask(await direct()));
  });

  test('the error of a malformed Flush', async () => {
    const [wire, next] = [await via('shared'), await via('shared')];
    wire.send(msg.query('select pg_sleep(0.05)'), frame('H', 'junk'));
    const answer = next.query('select 1');
    expect((await wire.readUntil('E')).error?.C).toBe('08P01');
    expect((await answer).rows).toEqual([['1']]);
  });
});

test.skipIf(PG_MAJOR < 11)('a block that touches a sequence can commit', () =>
  compare([batch(run("do $$ begin perform setval('s', 5); commit; end $$"))], {
    setUp: 'create sequence if not exists s',
  }),
);
