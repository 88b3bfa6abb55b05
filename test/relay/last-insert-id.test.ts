import { describe, expect, test } from 'vitest';
import { WRITES_WITHOUT_ASKING } from '../../src/relay/last-insert-id.js';
import { MAX_SEQUENCES } from '../../src/session/last-values.js';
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

const login = await postgres.createLogin();
const large = await postgres.createLogin();
const relay = await startRelay(postgres);
const watched = await startRelay(postgres);
const target = { host: postgres.host, port: postgres.port, dbname: login.database };
const proxy = await startProxy({
  pool: { size: 1, wait_timeout: '20s' },
  databases: {
    'one*': target,
    'two*': { ...target, pool: { size: 2 } },
    counted: { ...target, host: relay.host, port: relay.port },
    watched: { ...target, host: watched.host, port: watched.port, pool: { size: 2 } },
    large: { ...target, dbname: large.database },
  },
});
const owner = await Wire.connect(postgres, login);
await owner.query(`create table a (id serial); create table b (id bigint generated always as identity);
  create table child (id serial, parent int); create table noise (id serial);
  create function evaluate(s text, out n bigint) language plpgsql as 'begin execute s into n; end'`);

let pools = 0;
/** Connects clients to a pool that has learnt nothing yet. */
function newPool(kind = 'one') {
  const database = `${kind}${++pools}`;
  return () => Wire.connect(proxy, { ...login, database });
}

const send = (wire: Wire, step: Step) =>
  typeof step === 'string' ? wire.query(step) : wire.exchange(...step);
const insert = async (wire: Wire, table = 'a') =>
  (await wire.query(`insert into ${table} default values returning id`)).rows;

const INSERT_A = 'insert into a default values';
const INSERT_B = 'insert into b default values';
const BOTH = "select lastval(), currval('a_id_seq'), pg_catalog.currval('b_id_seq'::regclass)";

test.each<[string, Step[]]>([
  ['in a Query', [INSERT_A, INSERT_A, INSERT_B, BOTH, 'update a set id = id', BOTH]],
  [
    'in any expression',
    [
      INSERT_A,
      "SELECT LASTVAL()::int, 1 + currval(pg_get_serial_sequence('a', 'id')) AS n",
      "select * from currval(/* ) */ 'a_id' || '_seq');",
      'select \'lastval()\', count(*) from a where id = "lastval" ( ); select nullif(currval(null), 1)',
      'select lastval(), nonsense',
    ],
  ],
  [
    'by the extended protocol',
    [
      batch(msg.parse('select currval($1)', 's')),
      batch(run(INSERT_A)),
      batch(call('s', 'a_id_seq')),
      batch(run(INSERT_A), run('select lastval()')),
      batch(run('select currval($1)', 'a_id_seq'), msg.describe('P')),
      batch(call('s', 'b_id_seq')),
      batch(call('s')),
    ],
  ],
  [
    'in a block that draws again',
    [INSERT_A, INSERT_B, 'begin', BOTH, INSERT_A, BOTH, 'rollback', BOTH],
  ],
  ['in the text that draws', [INSERT_A, `${INSERT_A}; select lastval()`, 'select lastval()']],
  [
    'after nextval, setval and an INSERT that fails',
    [
      "select nextval('a_id_seq')",
      "select setval('b_id_seq', 40)",
      BOTH,
      'insert into a select nextval($$a_id_seq$$) / 0',
      BOTH,
    ],
  ],
  [
    'after a setval of the sequence that was last drawn from, or of another',
    [
      INSERT_B,
      INSERT_A,
      INSERT_A,
      "select setval('a_id_seq', 40)",
      BOTH,
      "select setval('b_id_seq', 7)",
      BOTH,
    ],
  ],
  [
    'after its sequence is dropped',
    [
      'create table gone (id serial)',
      'insert into gone default values',
      'select lastval()',
      'drop table gone',
      'select lastval()',
    ],
  ],
  [
    'after DISCARD',
    [INSERT_A, 'discard sequences', 'select lastval()', INSERT_B, 'discard all', BOTH],
  ],
])('the values are those of a direct connection %s', async (_, steps) => {
  const play = async (wire: Wire, neighbour?: Wire) => {
    await owner.query('truncate a, b restart identity');
    const transcript = [];
    for (const step of steps) {
      const replies = await send(wire, step);
      const { rows, tags, error, status } = replies;
      const columns = replies.ofType('T').map(({ body }) => body.toString('latin1'));
      transcript.push({ rows, tags, columns, error: [error?.C, error?.M, error?.P] });
      if (neighbour && status === 'I') await insert(neighbour, 'noise');
    }
    return transcript;
  };
  const connect = newPool();
  const expected = await play(await Wire.connect(postgres, login));
  expect(await play(await connect(), await connect())).toEqual(expected);
});

test('a role that may not use the sequence gets no saved value', async () => {
  const { user } = await postgres.createRole();
  await postgres.sql(`grant ${user} to ${login.user}`);
  const connect = newPool();
  const [wire, neighbour] = [await connect(), await connect()];
  const id = await insert(wire);
  await insert(neighbour, 'noise');
  await wire.query(`set role ${user}`);
  expect((await wire.query('select lastval()')).error?.C).toBe('55000');
  await wire.query('reset role');
  expect((await wire.query('select lastval()')).rows).toEqual(id);
});

test('each of more clients than servers gets its own, from its first insert on', async () => {
  const connect = newPool('two');
  const clients = await Promise.all(Array.from({ length: 6 }, connect));
  for (const [table, question] of [
    ['a', 'select lastval()'],
    ['a', "select currval('a_id_seq')"],
    ['b', "select currval('b_id_seq')"],
  ] as const) {
    const ids = await Promise.all(clients.map((wire) => insert(wire, table)));
    const answers = await Promise.all(clients.map((wire) => wire.query(question)));
    expect(answers.map(({ rows }) => rows)).toEqual(ids);
  }
});

describe('a statement that writes and asks', () => {
  const CHILD = "insert into child (parent) values (currval('a_id_seq')) returning parent";

  test('goes back to the server that has the value', async () => {
    const connect = newPool('two');
    const [wire, other] = [await connect(), await connect()];
    await other.query('begin');
    const id = await insert(wire);
    await insert(other);
    await other.query('commit');
    expect((await wire.query(CHILD)).rows).toEqual(id);
  });

  test('waits for that server while the catalog is checked on it', async () => {
    const connect = () => Wire.connect(proxy, { ...login, database: 'watched' });
    const [wire, other] = [await connect(), await connect()];
    await other.query('begin');
    const id = await insert(wire);
    await other.query('commit');
    for (let checks = 0; checks < 2; checks++) {
      watched.clear();
      while (!watched.messages().some(isCatalogCheck))
        expect((await wire.query(CHILD)).rows).toEqual(id);
    }
  });

  test.each([
    ['in its text', CHILD],
    ['in unreadable code', "select evaluate('select lastval()')"],
  ])('%s fails once if that server was taken, and finds it kept from then on', async (_, ask) => {
    const connect = newPool();
    const [wire, other] = [await connect(), await connect()];
    await insert(wire);
    await other.query(INSERT_A);
    expect((await wire.query(ask)).error?.C).toBe('55000');
    const id = await insert(wire);
    const waited = other.query(INSERT_A);
    expect((await wire.query(ask)).rows).toEqual(id);
    expect((await waited).tags).toEqual(['INSERT 0 1']);
  });
});

test("a default and a function get their own client's value or none", async () => {
  await owner.query(`create table line (parent int default currval('a_id_seq'));
    create function last() returns bigint language sql as 'select lastval()';
    create function draw() returns bigint language sql as $$ select nextval('a_id_seq') $$`);
  const connect = newPool();
  const [one, two] = [await connect(), await connect()];
  for (const question of ['insert into line default values returning parent', 'select last()']) {
    const { rows } = await one.query('select draw()');
    await two.query('select 1');
    expect((await one.query(question)).rows).toEqual(rows);
    expect((await two.query(question)).error?.C).toBe('55000');
  }
});

test('a pool that has long inserted without asking pays nothing, and fails once', async () => {
  const connect = () => Wire.connect(proxy, { ...login, database: 'counted' });
  const [one, two] = [await connect(), await connect()];
  await one.query('set synchronous_commit = off');
  for (let count = 0; count < WRITES_WITHOUT_ASKING; count++) await one.query(INSERT_A);
  await one.query('reset synchronous_commit');
  await insert(two);
  relay.clear();
  for (const wire of [one, two, one, two]) await insert(wire);
  const sent = relay.links.flatMap(({ messages }) => messages.toServer);
  expect(sent.filter(({ body }) => /DISCARD|lastval/.test(body.toString()))).toEqual([]);

  expect((await one.query('select lastval()')).error?.C).toBe('55000');
  const id = await insert(one);
  await insert(two);
  expect((await one.query('select lastval()')).rows).toEqual(id);
});

test("what setval leaves is no other client's value", async () => {
  const connect = newPool();
  const [one, two] = [await connect(), await connect()];
  await owner.query('create sequence first; create sequence second');
  await one.query("select setval('first', 7)");
  await one.query('discard sequences');
  await one.query("select setval('second', 7)");
  expect((await two.query("select currval('second')")).error?.C).toBe('55000');
});

test('a server that is about to change hands keeps a value until its sequence is found', async () => {
  const connect = newPool();
  const [one, two] = [await connect(), await connect()];
  await owner.query('create sequence known start 100; create sequence unknown start 10');
  const waiting = () => proxy.metric('scrampool_client_connections', { state: 'waiting' });
  for (const name of ['known', 'unknown', 'known']) {
    await one.query('begin');
    const { rows } = await one.query(`select nextval('${name}')`);
    const next = two.query(`select currval('${name}')`);
    await waitFor(async () => (await waiting()) === 1);
    await one.query('commit');
    expect((await next).error?.C).toBe('55000');
    expect((await one.query(`select currval('${name}')`)).rows).toEqual(rows);
  }
});

test('a sequence that a migration has locked holds up no insert', async () => {
  const wire = await newPool()();
  await owner.query('begin; alter sequence noise_id_seq restart');
  const id = await insert(wire);
  await owner.query('rollback');
  expect((await wire.query('select lastval()')).rows).toEqual(id);
});

test('among too many sequences to search, those that clients name are saved', async () => {
  const connect = () => Wire.connect(proxy, { ...large, database: 'large' });
  const [one, two] = [await connect(), await connect()];
  const names = Array.from({ length: MAX_SEQUENCES }, (_, n) => `create sequence s${n}`);
  await one.query(`create table a (id serial); ${names.join('; ')}`);
  for (const question of ['select lastval()', "select currval('a_id_seq')"]) {
    const id = await insert(one);
    await insert(two);
    expect((await one.query(question)).rows).toEqual(id);
    await one.query("select currval('a_id_seq')");
  }
});
