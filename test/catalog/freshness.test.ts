// The catalog is never behind, costs a harmless statement nothing, and fails safe.

import { describe, expect, test } from 'vitest';
import { TRUSTED_MS } from '../../src/catalog/catalog.js';
import { WRITES_WITHOUT_ASKING } from '../../src/relay/last-insert-id.js';
import { batch, call, run, startScenarios } from '../relay/scenario.js';
import {
  isCatalogCheck,
  msg,
  PG_MAJOR,
  postgres,
  startProxy,
  startRelay,
  waitFor,
  Wire,
} from '../support/index.js';

const { compare, login, pinned, sql, via } = await startScenarios();
const read = (name: string) => `select nullif(current_setting('${name}', true), '')`;
const setter = (name: string, setting: string) =>
  `create or replace function ${name}() returns text language sql as $$ select set_config('${setting}', 'mine', false) $$`;
const harmless = (name: string) =>
  `create or replace function ${name}() returns text language sql as $$ select ''::text $$`;

/** The promise is about a time, so this waits for one. */
async function secondPasses() {
  const since = performance.now();
  await waitFor(() => performance.now() - since > TRUSTED_MS);
}

/** The neighbour takes the pool's only server in between. */
async function expectPrivate(owner: Wire, neighbour: Wire, setting: string) {
  expect((await neighbour.query(read(setting))).rows).toEqual([[null]]);
  expect((await owner.query(read(setting))).rows).toEqual([['mine']]);
}

describe('DDL through the proxy counts at once', () => {
  test.each([
    ['in the next statement', 'a', (ddl: string, use: string) => [ddl, use]],
    ['in the same Query', 'b', (ddl: string, use: string) => [`${ddl}; ${use}`]],
    ['in its own block', 'c', (ddl: string, use: string) => ['begin', ddl, use, 'commit']],
    [
      'inside DO',
      'd',
      (ddl: string, use: string) => [
        `do $d$ declare s text := $s$${ddl}$s$; begin execute s; end $d$`,
        use,
      ],
    ],
  ])('%s', async (_name, name, steps) => {
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    await owner.query(harmless(name));
    await owner.query(`select ${name}()`);
    for (const step of steps(setter(name, `at_once.${name}`), `select ${name}()`))
      expect((await owner.query(step)).error).toBeUndefined();
    await expectPrivate(owner, neighbour, `at_once.${name}`);
  });

  test.each([
    ['it is given', 'given', (ddl: string) => `select run($s$${ddl}$s$)`],
    ['it puts together', 'built', () => 'select build()'],
  ])('when a function runs DDL that %s', async (_name, name, define) => {
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    const ddl = setter(name, `at_once.${name}`);
    await owner.query(`${harmless(name)};
      create or replace function run(s text) returns void language plpgsql as 'begin execute s; end';
      create or replace function build() returns void language plpgsql
        as $d$ declare s text := $s$${ddl}$s$; begin execute s; end $d$`);
    await owner.query(`select ${name}()`);
    expect((await owner.query(define(ddl))).error).toBeUndefined();
    await neighbour.query('select 1');
    await owner.query(`select ${name}()`);
    await expectPrivate(owner, neighbour, `at_once.${name}`);
  });

  test('in every worker', async () => {
    const proxy = await startProxy({ workers: 2, pool: { size: 2 } });
    const wires = [];
    for (let count = 0; count < 4; count++) wires.push(await Wire.connect(proxy, login));
    await wires[0]!.query(harmless('e'));
    for (const wire of wires) await wire.query('select e()');
    await wires[0]!.query(setter('e', 'at_once.e'));
    await wires[1]!.query('select e()');
    await expectPrivate(wires[1]!, wires[3]!, 'at_once.e');
  });
});

describe('DDL from elsewhere', () => {
  test('a function is known from its first call, though an earlier call has failed', async () => {
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    expect((await owner.query('select first_call()')).error?.C).toBe('42883');
    await sql(setter('first_call', 'first.call'));
    await owner.query('select first_call()');
    await expectPrivate(owner, neighbour, 'first.call');
  });

  test('a body or a trigger counts within a second, for prepared statements too', async () => {
    await sql(`${harmless('changed')}; ${setter('by_trigger', 'changed.trigger')}; create table t ();
      create function fire() returns trigger language plpgsql as 'begin perform by_trigger(); return null; end'`);
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    await owner.exchange(
      ...batch(msg.parse('select changed()', 'f'), msg.parse('insert into t default values', 't')),
    );
    await owner.exchange(...batch(call('f'), call('t')));
    await sql(`${setter('changed', 'changed.body')};
      create trigger t after insert on t execute procedure fire()`);
    await secondPasses();
    for (const name of ['f', 't']) await owner.exchange(...batch(call(name)));
    await expectPrivate(owner, neighbour, 'changed.body');
    await expectPrivate(owner, neighbour, 'changed.trigger');
  });

  test('what a changed body did within that second is cleaned up', async () => {
    await sql(harmless('locks'));
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    await owner.query('select locks()');
    await sql(`create or replace function locks() returns text language sql
      as $$ select pg_advisory_lock(1); select set_config('early.call', 'x', false) $$`);
    await owner.query('select locks()');
    // On a slow machine the second has passed, and the lock has pinned its owner.
    if (await pinned()) owner.destroy();
    await secondPasses();
    const left = `${read('early.call')}, pg_advisory_unlock(1)`;
    expect((await neighbour.query(left)).rows).toEqual([[null, 'f']]);
  });
});

describe('SQL that is bound to unreadable code, with a letter in its length,', async () => {
  await sql(
    "create function run_bound(s text) returns void language plpgsql as 'begin execute s; end'",
  );
  const bound = (text: string) => batch(run('select run_bound($1)', text.padEnd(0x161)));

  test('counts at once if it is DDL', async () => {
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    await owner.query(harmless('bound'));
    await owner.query('select bound()');
    await owner.exchange(...bound(setter('bound', 'bound.defined')));
    await owner.query('select bound()');
    await expectPrivate(owner, neighbour, 'bound.defined');
  });

  test('has its setting travel', async () => {
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    await owner.exchange(...bound("set bound.given = 'mine'"));
    await expectPrivate(owner, neighbour, 'bound.given');
  });
});

describe('unreadable code', () => {
  test.each([
    "do $$ declare s text := 'set work_mem = 77'; begin execute s; end $$",
    "do $$ declare s text := 'set app.tenant = 7'; begin execute s; end $$",
    "do $$ begin execute format('update %s set n = 1', 'migrated'); end $$",
  ])('does not pin, and what can be named travels: %s', (statement) =>
    compare([statement, `${read('app.tenant')}, current_setting('work_mem')`], {
      setUp: 'create table if not exists migrated (n int)',
    }),
  );

  test('leaves no setting or seed that nobody has named to the next client', async () => {
    const [owner, neighbour] = [await via('shared'), await via('shared')];
    const hidden = "select set_config('never.named', 'x', false), setseed(0.5)";
    const run = `do $$ begin execute reverse($s$${[...hidden].reverse().join('')}$s$); end $$`;
    const seeded = (await owner.query(`${run}; select random()`)).rows;
    await owner.query(run);
    const { rows } = await neighbour.query(
      "select random(), nullif(current_setting('never.' || 'named', true), '')",
    );
    expect(rows[0]![0]).not.toBe(seeded[0]![0]);
    expect(rows[0]![1]).toBeNull();
    expect(await pinned()).toBe(0);
  });

  test('pins for what the probe finds', async () => {
    const owner = await via('shared');
    await owner.query(
      "do $$ declare s text := 'select pg_advisory_lock(2)'; begin execute s; end $$",
    );
    expect(await pinned('advisory_lock')).toBe(1);
  });

  test('is what every statement counts as while the catalog is denied', async () => {
    const denied = await startScenarios();
    await denied.sql(setter('enter', 'denied.tenant'));
    await postgres.sql('revoke select on pg_trigger from public', [], denied.login.database);
    const [owner, neighbour] = [await denied.via('shared'), await denied.via('shared')];
    await owner.query("select enter(), current_setting('denied.tenant')");
    await denied.proxy.waitForLog('could not read the catalog');
    await expectPrivate(owner, neighbour, 'denied.tenant');
    expect(await denied.pinned()).toBe(0);
  });
});

test('a statement that reaches nothing stateful sends nothing else, among harmless code', async () => {
  const own = await postgres.createLogin();
  const extensions = ['pgcrypto', 'pg_trgm', 'citext'];
  if ((await postgres.sql("select from pg_available_extensions where name = 'uuid-ossp'")).length)
    extensions.push('"uuid-ossp"');
  await postgres.sql(
    `${extensions.map((name) => `create extension ${name};`).join('')} set role ${own.user};
    create table log (n serial, who citext default 'x' check (who <> ''));
    create table t (n serial primary key, touched timestamptz);
    create function touch() returns trigger language plpgsql as $$ begin
      new.touched := now(); insert into log default values; perform pg_advisory_xact_lock(1); return new; end $$;
    create trigger touch before insert on t for each row execute procedure touch();
    create function twice(n int) returns int language sql as 'select 2 * n';
    create view v as select twice(n) from t;
    ${setter('enter', 'app.tenant')};
    create table stateful (t text default enter());
    ${PG_MAJOR < 11 ? '' : "create procedure p() language sql as 'select twice(1)'"}`,
    [],
    own.database,
  );
  const relay = await startRelay(postgres);
  const proxy = await startProxy({
    pool: { size: 1 },
    databases: { '*': { host: relay.host, port: relay.port } },
  });
  const wires = [await Wire.connect(proxy, own), await Wire.connect(proxy, own)];
  const statements = [
    'insert into t default values',
    'select count(*), coalesce(max(twice), 0) from v where twice in (2, 4)',
    'table stateful',
    "select gen_salt('md5'), digest('a', 'sha1'), similarity('a', 'b'), 'a'::citext = 'A'",
    'do $$ begin perform twice(1); end $$',
    ...(PG_MAJOR < 11 ? [] : ['call p()']),
    ...(extensions.length > 3 ? ['select uuid_generate_v4()'] : []),
  ];
  // At first a pool saves the last insert id, in case its clients ask for it.
  for (let write = 0; write < WRITES_WITHOUT_ASKING + 2; write++)
    await wires[write % 2]!.query(statements[0]!);

  relay.clear();
  const startedAt = performance.now();
  const sent = [];
  for (const statement of statements) {
    for (const wire of wires) {
      expect((await wire.query(statement)).error).toBeUndefined();
      sent.push(statement);
    }
  }
  const pooled = relay.links.flatMap(({ messages }) =>
    messages.toServer.some(({ body }) => body.includes('table stateful')) ? messages.toServer : [],
  );
  const others = pooled.filter((message) => !isCatalogCheck(message));
  expect(others.map(({ body }) => body.toString().slice(0, -1))).toEqual(sent);
  const seconds = (performance.now() - startedAt) / TRUSTED_MS;
  expect(pooled.filter(isCatalogCheck).length).toBeLessThanOrEqual(4 * Math.ceil(seconds));
});
