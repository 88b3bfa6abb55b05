// Counts round trips between the proxy and PostgreSQL. Over a network they cost more than all the
// proxy's CPU time, so a script may take no more of them than it does over direct connections.

import { expect, test } from 'vitest';
import {
  type Address,
  isCatalogCheck,
  msg,
  PG_MAJOR,
  postgres,
  type Relay,
  startProxy,
  startRelay,
  waitFor,
  Wire,
} from '../support/index.js';
import { batch, call, run, type Step } from './scenario.js';

/** The proxy checks the catalog about once a second, which adds a round trip to some tries. */
const TRIES = 5;

const login = await postgres.createLogin();
const owner = await Wire.connect(postgres, login);
await owner.query(`create table public.log (n int);
  ${[0, 1].map((n) => `create schema t${n}; create table t${n}.items as select ${n} as n`).join(';')}`);
const [behindProxy, direct] = [await startRelay(postgres), await startRelay(postgres)];
const proxy = await startProxy({
  databases: { '*': { host: behindProxy.host, port: behindProxy.port, tls: { mode: 'disable' } } },
  pool: { size: 1 },
});

/** Two clients take turns, so the one server changes hands every time. */
interface Script {
  /** Runs first, and is not counted. */
  readonly setUp?: (client: number) => Step[];
  /** The steps of each turn. `round` is new each time. */
  readonly turns: (client: number, round: number) => Step[][];
}

async function perform(wire: Wire, step: Step) {
  const { types, rows, tags, error, status } = await (typeof step === 'string'
    ? wire.query(step)
    : wire.exchange(...step));
  return { types: types.replaceAll('S', ''), rows, tags, error: error?.M, status };
}

/** Returns the replies of every try, and the round trips of the try that took the fewest. */
async function play(to: Address, relay: Relay, { setUp, turns }: Script) {
  const wires = [await Wire.connect(to, login), await Wire.connect(to, login)];
  for (const [client, wire] of wires.entries()) {
    for (const step of setUp?.(client) ?? []) await perform(wire, step);
  }
  const replies = [];
  const counts = [];
  for (let round = 0; round < TRIES; round++) {
    const before = relay.flights;
    for (const turn of turns(0, round).keys()) {
      for (const [client, wire] of wires.entries()) {
        for (const step of turns(client, round)[turn]!) replies.push(await perform(wire, step));
      }
    }
    counts.push(relay.flights - before);
  }
  for (const wire of wires) wire.destroy();
  // The first try may be cheaper than the rest, since it finds the server as the set-up left it.
  return { replies, flights: Math.min(...counts.slice(1)) };
}

const ITEMS = 'select n from items';
const TENANT = "select current_setting('app.tenant')";
const ownSchema = (client: number) => [`set search_path = t${client}`];
const apart = (...steps: Step[]) => steps.map((step) => [step]);

const SCRIPTS: Record<string, Script> = {
  "a tenant's SET and one query": {
    turns: (client, round) => apart(`set app.tenant = '${client}.${round}'`, TENANT),
  },
  'the same in the extended protocol': {
    turns: (client, round) =>
      apart(batch(run(`set app.tenant = '${client}.${round}'`)), batch(run(TENANT))),
  },
  'set_config with a parameter, and one query': {
    turns: (client, round) =>
      apart(batch(run("select set_config('app.tenant', $1, false)", `${client}.${round}`)), TENANT),
  },
  'django-tenants, which sets the search path before every query': {
    turns: (client) => apart(`SET search_path = 't${client}','public'`, ITEMS),
  },
  'Apartment, which switches to a schema and back': {
    turns: (client) =>
      apart(`SET search_path TO "t${client}"`, batch(run(ITEMS)), 'SET search_path TO "public"'),
  },
  'queries of clients whose settings differ': {
    setUp: ownSchema,
    turns: () => apart(ITEMS, batch(run(ITEMS))),
  },
  'their transactions, whose ROLLBACK must not undo the restored settings': {
    setUp: ownSchema,
    turns: () => [['begin isolation level serializable', ITEMS, 'rollback', ITEMS]],
  },
  'their prepared statements': {
    setUp: (client) => [...ownSchema(client), batch(msg.parse(ITEMS, 'items'))],
    turns: () => apart(batch(call('items'))),
  },
  'a prepared statement that is not on the server': {
    setUp: (client) => (client === 0 ? [batch(msg.parse('select $1::int', 'echo'))] : []),
    turns: (client) => apart(client === 0 ? batch(call('echo', '7')) : 'deallocate all'),
  },
  'PDO, which prepares, runs and deallocates each statement': {
    turns: (client, round) => {
      const name = `pdo_stmt_0000000${round}`;
      const execute = [msg.bind(name, [`${client}`]), msg.describe('P'), msg.execute()];
      return apart(batch(msg.parse('select $1::int', name)), batch(execute), `DEALLOCATE ${name}`);
    },
  },
};

test('a command that refuses to run in a transaction works behind the restored settings', async () => {
  const script = {
    setUp: ownSchema,
    turns: () => apart('vacuum items', batch(run('vacuum items'))),
  };
  const expected = await play(direct, direct, script);
  expect((await play(proxy, behindProxy, script)).replies).toEqual(expected.replies);
});

test.each(Object.entries(SCRIPTS))('no round trip is added to %s', async (_, script) => {
  const expected = await play(direct, direct, script);
  expect(expected.replies.filter(({ error }) => error)).toEqual([]);
  expect(expected.flights).toBe(expected.replies.length / TRIES);
  const { replies, flights } = await play(proxy, behindProxy, script);
  expect(replies).toEqual(expected.replies);
  expect(flights).toBeGreaterThan(0);
  expect(flights).toBeLessThanOrEqual(expected.flights);
});

test('a request ahead of a lone SET in one write gets its ReadyForQuery', async () => {
  const wire = await Wire.connect(proxy, login);
  await wire.query('select 1');
  wire.send(...batch(msg.parse('select 1', 'one')), msg.query("set app.tenant = 'a'"));
  expect([(await wire.readUntil()).types, (await wire.readUntil()).types]).toEqual(['1Z', 'CZ']);
});

test('a SET that changes nothing is not followed by a probe', async () => {
  const wire = await Wire.connect(proxy, login);
  const set = "SET search_path = 't1','public'";
  await wire.query(set);
  await wire.query(ITEMS);
  behindProxy.clear();
  await wire.query(set);
  expect((await wire.query(ITEMS)).rows).toEqual([['1']]);
  const pooled = behindProxy.links.filter(({ messages }) =>
    messages.toServer.some(({ body }) => body.includes(ITEMS)),
  );
  const sent = pooled.flatMap(({ messages }) => messages.toServer);
  const others = sent.filter((message) => !isCatalogCheck(message) && !message.body.includes(set));
  expect(others.map(({ strings }) => strings[0])).toEqual([ITEMS]);
});

test.each([
  ['a Query', [msg.query('insert into public.log values (1)')]],
  ['a batch', batch(run('insert into public.log values (1)'))],
  ['a pipeline', [1, 2].map((n) => msg.query(`insert into public.log values (${n})`))],
])('%s does not run if the settings ahead of it fail', async (_, request) => {
  const { user: role } = await postgres.createRole();
  await postgres.sql(`GRANT ${role} TO ${login.user}`);
  await owner.query(`grant all on public.log to ${role}`);
  const [wire, neighbour] = [await Wire.connect(proxy, login), await Wire.connect(proxy, login)];
  expect((await wire.query(`set role ${role}`)).error).toBeUndefined();
  await neighbour.query('select 1');
  await postgres.sql(`REVOKE ${role} FROM ${login.user}`);
  expect((await wire.exchange(...request)).error).toBeDefined();
  const { rows } = await neighbour.query('select current_user, count(*) from public.log');
  expect(rows).toEqual([[login.user, '0']]);
});

test('SET ... FROM CURRENT is probed each time, since its value is not in its text', async () => {
  const [wire, neighbour] = [await Wire.connect(proxy, login), await Wire.connect(proxy, login)];
  const keep = 'set work_mem from current';
  await neighbour.query("set work_mem = '7MB'");
  for (const step of [
    "set work_mem = '7MB'",
    keep,
    'begin',
    "set local work_mem = '9MB'",
    keep,
    'commit',
  ])
    await wire.query(step);
  expect((await neighbour.query('show work_mem')).rows).toEqual([['7MB']]);
  expect((await wire.query('show work_mem')).rows).toEqual([['9MB']]);
});

test.skipIf(PG_MAJOR < 14)(
  "a client survives a server that another client's idle_session_timeout has just ended",
  async () => {
    const [wire, neighbour] = [await Wire.connect(proxy, login), await Wire.connect(proxy, login)];
    await wire.query('select 1');
    const pid = 'select pid from pg_stat_activity where pid = pg_backend_pid()';
    const { rows } = await neighbour.query(`set idle_session_timeout = 200; ${pid}`);
    const links = [...behindProxy.links];
    for (const link of links) link.stall();
    const isAlive = 'SELECT FROM pg_stat_activity WHERE pid = $1';
    await waitFor(async () => (await postgres.sql(isAlive, [rows[0]![0]])).length === 0);
    const answer = wire.query('select 2');
    await waitFor(() => links.some(({ client }) => client.readableLength > 0));
    for (const link of links) link.resume();
    expect((await answer).rows).toEqual([['2']]);
    expect((await wire.query('select 3')).rows).toEqual([['3']]);
  },
);
