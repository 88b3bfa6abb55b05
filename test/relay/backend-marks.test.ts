// Custom setting names, libraries, used temporary buffers and seeds outlast DISCARD ALL.

import { describe, expect, test } from 'vitest';
import {
  isCatalogCheck,
  msg,
  postgres,
  startProxy,
  startRelay,
  waitFor,
  Wire,
} from '../support/index.js';
import { batch, call, run, type Step } from './scenario.js';

const login = await postgres.createLogin({ attributes: 'SUPERUSER' });
const plain = await postgres.createLogin();
const [role] = await postgres.sql('select rolpassword from pg_authid where rolname = $1', [
  login.user,
]);
const target = { host: postgres.host, port: postgres.port, dbname: login.database };
// The lookup gives out no superuser's verifier.
const files = { 'users.txt': `"${login.user}" "${role!.rolpassword}"\n` };
const config = {
  auth: { file: 'users.txt' },
  pool: { size: 1, wait_timeout: '20s' },
  databases: {
    'one*': target,
    'two*': { ...target, pool: { size: 2 } },
    'session*': { ...target, pool: { mode: 'session' } },
    'shared*': { ...target, pool: { multiplexing: true } },
    other: { ...target, dbname: plain.database },
  },
};
const proxy = await startProxy(config, { files });

let pools = 0;
/** Connects clients to a pool that has learnt nothing yet. */
function newPool(kind = 'one') {
  const database = `${kind}${++pools}`;
  return () => Wire.connect(proxy, { ...login, database });
}

const value = async (wire: Wire, sql: string) => (await wire.query(sql)).rows[0]?.[0];
const pid = (wire: Wire) => value(wire, 'select pg_backend_pid()');
const pinned = () => proxy.metric('scrampool_pinned_clients');

async function play(wire: Wire, steps: Step[], between = async () => {}) {
  const transcript = [];
  for (const step of steps) {
    const { rows, tags, error, status } = await (typeof step === 'string'
      ? wire.query(step)
      : wire.exchange(...step));
    transcript.push({ rows, tags, code: error?.C, status });
    if (status === 'I') await between();
  }
  wire.destroy();
  return transcript;
}

/** A neighbour runs its text on the pool's one server before each transaction of the steps. */
async function expectAsDirect(neighbourSql: string, steps: Step[]) {
  const connect = newPool();
  const neighbour = await connect();
  const disturb = async () => expect((await neighbour.query(neighbourSql)).error).toBeUndefined();
  await disturb();
  const expected = await play(await Wire.connect(postgres, login), steps);
  expect(await play(await connect(), steps, disturb)).toEqual(expected);
  neighbour.destroy();
}

const SET_TENANT = 'begin; set local app.tenant = 1; commit';
const READ = "select current_setting('app.tenant', true)::int";
const CHARACTERISTICS = `current_setting('transaction_isolation'), current_setting('transaction_read_only'),
  current_setting('transaction_deferrable')`;

describe("another client's custom setting is not there", () => {
  test.each<[string, Step[]]>([
    ['in a Query', [READ, 'show app.tenant', "select current_setting('app.' || 'tenant', true)"]],
    ['by a bound name', [batch(run('select current_setting($1, true)', 'App.tenant'))]],
    ['in a prepared statement', [batch(msg.parse(READ, 's')), batch(call('s')), 'execute s']],
    [
      'behind a BEGIN, which keeps its characteristics',
      ['begin isolation level serializable, read only, deferrable', `${READ}, ${CHARACTERISTICS}`],
    ],
    ['behind a BEGIN in its batch', [batch(run('begin'), run(READ)), 'select 1/0', 'commit']],
    [
      'behind SET LOCAL, which stays in force',
      [
        'begin',
        'set transaction isolation level repeatable read',
        batch(run("set local work_mem = '9MB'")),
        'set local app.user_id = 7',
        `${READ}, current_setting('work_mem'), current_setting('app.user_id'), ${CHARACTERISTICS}`,
        'commit',
        "select current_setting('work_mem'), current_setting('app.user_id')",
      ],
    ],
    ['later in a block', ['begin', 'select 1', READ, 'commit', 'begin; select 1', READ]],
  ])('%s', (_, steps) => expectAsDirect(SET_TENANT, steps));

  test.each([
    "set app.tenant = 1; reset app.tenant; select set_config('app.tenant', null, false)",
    "select set_config('app.' || 'tenant', '1', true)",
    "do $$ declare s text := 'set local app.tenant = 1'; begin execute s; end $$",
  ])('after %s', (sql) => expectAsDirect(sql, [READ, 'begin', READ]));

  test('for a policy, nor after a function has set it', async () => {
    await postgres.sql(
      `create table guarded as select 1 as tenant; grant select on guarded to public;
      alter table guarded enable row level security;
      create policy own on guarded using (tenant = current_setting('app.tenant', true)::int);
      create function enter() returns text language sql as $$ select set_config('app.tenant', '1', true) $$`,
      [],
      login.database,
    );
    await expectAsDirect('select enter()', [
      `set role ${plain.user}`,
      'table guarded',
      'begin',
      batch(run('table guarded')),
      'commit',
      'select enter()',
      'show app.tenant',
    ]);
  });

  test('for the next client in session mode', async () => {
    const connect = newPool('session');
    await play(await connect(), [SET_TENANT]);
    expect((await play(await connect(), ['select 1', READ]))[1]?.rows).toEqual([[null]]);
  });

  test('for a multiplexed read, which still finds its own', async () => {
    const connect = newPool('shared');
    const [owner, stranger] = [await connect(), await connect()];
    const read = "select current_setting('app.tenant', true)";
    const multiplexed = () => proxy.metric('scrampool_multiplexed_queries_total');
    await waitFor(async () => (await stranger.query(read), (await multiplexed()) > 0));
    await owner.query(SET_TENANT);
    for (let round = 0; round < 2; round++) {
      expect(await value(stranger, read)).toBeNull();
      expect(await value(owner, read)).toBe('');
    }
  });
});

test("a client's own custom setting is there on every server, unless it was never reached", () =>
  expectAsDirect("select current_setting('app.mine', true), current_setting('app.not', true)", [
    'begin; set local app.mine = 1; rollback',
    'select 1/0; set local app.not = 1',
    "do $$ begin if false then perform set_config('app.not', '1', true); end if; end $$",
    "select current_setting('app.mine'), current_setting('app.not', true)",
    'discard all',
    'show app.mine',
  ]));

test('clients that set their tenant before they read it never cost a new server', async () => {
  const connect = newPool();
  const pids = new Set();
  const read = `${READ}, pg_backend_pid()`;
  for (const steps of [
    ['begin', 'set local app.tenant = 1', read],
    ['begin', "set local work_mem = '5MB'", 'set local app.tenant = 1', read],
    ['begin; set local app.tenant = 1', read],
    [batch(run('begin'), run('select set_config($1, $2, true)', 'app.tenant', '1')), read],
    ['select 1', "begin; select set_config('app.' || 'tenant', '1', true)", read],
  ]) {
    const [row] = (await play(await connect(), [...steps, 'commit'])).at(-2)!.rows;
    expect(row?.[0]).toBe('1');
    pids.add(row?.[1]);
  }
  expect(pids.size).toBe(1);
});

describe('a read in NULLIF or COALESCE', () => {
  const CALL = "current_setting('app.tenant', true)";

  test("costs no new server if it cannot tell '' from unset", async () => {
    const connect = newPool();
    const [setter, reader] = [await connect(), await connect()];
    await setter.query(
      `create view lenient as select nullif(${CALL}, '')::int as tenant;
      create function lenient() returns text language plpgsql as $$ begin return coalesce(${CALL}, ''); end $$`,
    );
    await reader.query('select 1');
    const before = await pid(setter);
    await setter.query(SET_TENANT);
    const { rows } = await reader.query(
      `select nullif(pg_catalog.${CALL}::text, ''), tenant, lenient(), pg_backend_pid() from lenient`,
    );
    expect(rows).toEqual([[null, null, '', before]]);
  });

  test.each([
    `coalesce(${CALL}, 'none')`,
    `coalesce(${CALL}, 'none', '')`,
    `nullif(${CALL} || 'x', '')`,
    `nullif(current_setting('app.tenant'), '')`,
    `nullif(${CALL}, ''), ${CALL}`,
  ])('is as on a direct connection otherwise: %s', (sql) =>
    expectAsDirect(SET_TENANT, [`select ${sql}`]),
  );
});

test('a name that every server starts with costs one new server at most', async () => {
  await postgres.sql(`alter database ${plain.database} set app.tenant = ''`);
  const connect = () => Wire.connect(proxy, { ...plain, database: 'other' });
  const setter = await connect();
  const pids = [];
  for (let round = 0; round < 3; round++) {
    await setter.query(SET_TENANT);
    const [answer] = await play(await connect(), [
      "select current_setting('app.tenant'), pg_backend_pid()",
    ]);
    pids.push(answer!.rows[0]![1]);
  }
  expect(new Set(pids).size).toBe(1);
});

test('a cancel request for a block that is between servers fails the block', async () => {
  const connect = newPool();
  const [holder, mover] = [await connect(), await connect()];
  const waiting = () => proxy.metric('scrampool_client_connections', { state: 'waiting' });
  await holder.query(SET_TENANT);
  await mover.query('begin');
  holder.send(msg.query('begin'));
  await waitFor(async () => (await waiting()) === 1);
  mover.send(msg.query(READ));
  await holder.readUntil();
  await mover.cancel(proxy);
  await holder.query('commit');
  expect(await mover.readUntil()).toMatchObject({ error: { C: '57014' }, status: 'E' });
});

test("a neighbour's PL/pgSQL does not reserve its prefix", () =>
  expectAsDirect('do $$ begin end $$', [
    'set plpgsql.made_up = on',
    'show plpgsql.made_up',
    'begin',
    'set local plpgsql.other = on',
    'commit',
  ]));

test("a neighbour's temporary table does not fix temp_buffers", () =>
  expectAsDirect('create temp table t as select 1; drop table t', [
    'begin',
    "set local temp_buffers = '2MB'",
    'commit',
    batch(run('begin'), run("set temp_buffers = '3MB'")),
    'commit',
    'show temp_buffers',
  ]));

describe('LOAD', () => {
  const LOADED = "select count(*) from pg_settings where name = 'auto_explain.log_min_duration'";

  test('travels with its client and reaches no other', async () => {
    const connect = newPool();
    const [loader, nested, other] = [await connect(), await connect(), await connect()];
    await loader.query("begin; load 'auto_explain'; rollback");
    await nested.query("do $$ begin load 'auto_explain'; end $$");
    await loader.query(`set role ${plain.user}`);
    expect((await other.query("load 'no_such_library'")).error?.C).toBe('58P01');
    expect(await pinned()).toBe(0);
    for (const wire of [loader, nested]) {
      expect(await value(other, LOADED)).toBe('0');
      expect(await value(wire, LOADED)).toBe('1');
    }
  });

  test('pins if only another role may do it', async () => {
    await postgres.sql(`grant ${login.user} to ${plain.user}`);
    const wire = await Wire.connect(proxy, { ...plain, database: 'other' });
    expect((await wire.query("load 'auto_explain'")).error?.C).toBe('42501');
    expect(await pinned()).toBe(0);
    await wire.query(`begin; set local role ${login.user}; load 'auto_explain'; commit`);
    expect(await proxy.metric('scrampool_pinned_clients', { reason: 'load' })).toBe(1);
    wire.destroy();
    expect(await value(await Wire.connect(proxy, { ...plain, database: 'other' }), LOADED)).toBe(
      '0',
    );
  });
});

describe('a seed', async () => {
  const SEEDED = ['select setseed(0.5)', 'select random()'];
  const [, first] = await play(await Wire.connect(postgres, login), SEEDED);

  /** The seeder and the other client have a server each, and a direct connection has the same seed. */
  async function seedOneOfTwo(connect: () => Promise<Wire>) {
    const [seeder, other] = [await connect(), await connect()];
    const direct = await Wire.connect(postgres, login);
    await other.query('begin');
    for (const wire of [seeder, direct]) await wire.query(SEEDED[0]!);
    await other.query('commit');
    const draw = async () =>
      expect(await value(seeder, 'select random()')).toBe(await value(direct, 'select random()'));
    return { seeder, other, draw };
  }

  test('holds while other clients have another server', async () => {
    const { other, draw } = await seedOneOfTwo(newPool('two'));
    for (let round = 0; round < 2; round++) {
      await other.query('select random()');
      await draw();
    }
  });

  test.each(['seeder', 'other'] as const)(
    "holds while the catalog is checked on the %s's server",
    async (busy) => {
      const relay = await startRelay(postgres);
      const databases = { two: { ...target, port: relay.port, pool: { size: 2 } } };
      const own = await startProxy({ ...config, databases }, { files });
      const clients = await seedOneOfTwo(() => Wire.connect(own, { ...login, database: 'two' }));
      for (let checks = 0; checks < 3; checks++) {
        relay.clear();
        while (!relay.messages().some(isCatalogCheck)) await clients[busy].query('select 1');
        await clients[busy].query('select 1');
        await clients.draw();
      }
    },
  );

  test('is replaced for a client that needs its server', async () => {
    const connect = newPool();
    const [seeder, other] = [await connect(), await connect()];
    const drawn = [first!.rows[0]![0]];
    const server = await pid(seeder);
    for (const sql of [SEEDED[0]!, 'set seed = 0.5']) {
      await seeder.query(sql);
      drawn.push(await value(other, 'select random()'));
    }
    expect(new Set(drawn).size).toBe(3);
    expect(await pid(other)).toBe(server);
  });
});
