// Reads of several clients that share one server connection. Each pool has two servers, and a relay
// behind the proxy shows where each read was sent, and how often.

import { describe, expect, test } from 'vitest';
import {
  msg,
  postgres,
  startProxy,
  startRelay,
  uniqueName,
  waitFor,
  Wire,
} from '../support/index.js';
import { batch, call, run } from './scenario.js';

const login = await postgres.createLogin();
const owner = await Wire.connect(postgres, login);
const sql = async (text: string) => {
  const { error, rows } = await owner.query(text);
  expect(error).toBeUndefined();
  return rows;
};
const LATER = 'create or replace function later() returns int language sql as';
await sql(`create table log (n int); create table gate as select 0 as n; create sequence s;
  create function note() returns void language sql as 'insert into log values (0)';
  create view noting as select note()::text; ${LATER} 'select 0'`);
await postgres.sql(
  `CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
   CREATE FOREIGN TABLE outside (n int) SERVER files OPTIONS (filename '/dev/null');
   GRANT SELECT ON outside TO PUBLIC`,
  [],
  login.database,
);

const relay = await startRelay(postgres);
const { host, port } = relay;
const target = { host, port, dbname: login.database, tls: { mode: 'disable' } };
const proxy = await startProxy({
  pool: { size: 2, multiplexing_cancel_after: 0 },
  databases: {
    queued: target,
    eager: { ...target, pool: { multiplexing: true } },
    never: { ...target, pool: { multiplexing: false } },
    reset: { ...target, pool: { session_state: 'reset' } },
  },
});

const multiplexed = () => proxy.metric('scrampool_multiplexed_queries_total');
const waiting = () => proxy.metric('scrampool_client_connections', { state: 'waiting' });
const connect = (database: string, count: number) =>
  Promise.all(Array.from({ length: count }, () => Wire.connect(proxy, { ...login, database })));
const blockedPids = async () => {
  const blocked = `SELECT pid FROM pg_stat_activity WHERE usename = $1 AND wait_event = 'relation'`;
  return (await postgres.sql(blocked, [login.user])).map(({ pid }) => pid);
};
/** For each time that a text went to PostgreSQL, the connection that it took. */
const linksOf = (text: string) =>
  relay.links.flatMap((link) =>
    link.messages.toServer.filter(({ body }) => body.includes(text)).map(() => link),
  );

/** Until the result is called, a read of the table `gate` waits. */
async function lockGate() {
  const locker = await Wire.connect(postgres, login);
  await locker.query('begin; lock gate');
  return () => locker.query('commit');
}

/** A pool whose two servers can be taken, so that the requests of its readers queue. */
async function crowdedPool(database: string, readerCount = 3) {
  const [first, second, ...readers] = (await connect(database, 2 + readerCount)) as Wire[];
  const freeSecond = () => second!.query('commit');

  /** Queues a request of each reader, and then frees one server. */
  async function queueUp(requests: Buffer[][], whileQueued?: () => Promise<unknown>) {
    await first!.query('begin');
    await second!.query('begin');
    for (const [at, request] of requests.entries()) readers[at]!.send(...request);
    await waitFor(async () => (await waiting()) === requests.length);
    await whileQueued?.();
    await first!.query('commit');
  }

  /** The same, to the end of every reply. Also tells how many of the requests were multiplexed. */
  async function runQueued(requests: Buffer[][]) {
    const before = await multiplexed();
    await queueUp(requests);
    const replies = await Promise.all(requests.map((_, at) => readers[at]!.readUntil()));
    await freeSecond();
    return { replies, shared: (await multiplexed()) - before };
  }

  /** A query shares a server only once it has been seen to be quick. */
  function warmUp(requests: Buffer[][]) {
    return waitFor(async () => (await runQueued(requests)).shared === requests.length);
  }

  return { readers: readers as [Wire, Wire, Wire], queueUp, runQueued, warmUp, freeSecond };
}

/** Each has a quick form of the same shape, with which it is warmed up. */
const READS = {
  quick: ['0', '0'],
  locked: ['(select n from gate)', '(select n from gate)'],
  failing: ['1 / 1', '1 / 0'],
  large: ["repeat('x', 1)", `repeat('x', ${24 << 20})`],
  redefined: ['later()', 'later()'],
} as const;

/**
 * Sends these reads, each from a client of its own, to one server in one group. The other server is
 * taken until `freeSecond`. The first column of a read's row is its place in the group.
 */
async function share(
  database: string,
  kinds: (keyof typeof READS)[],
  whileQueued?: () => Promise<unknown>,
) {
  const pool = await crowdedPool(database);
  const name = uniqueName('read');
  const texts = (form: 0 | 1) =>
    kinds.map((kind, at) => `select ${at}, ${READS[kind][form]} as ${name}`);
  const requests = (form: 0 | 1) => texts(form).map((text) => [msg.query(text)]);
  await pool.warmUp(requests(0));
  const unlock = await lockGate();
  relay.clear();
  await pool.queueUp(requests(1), whileQueued);
  const links = (at: number) => linksOf(texts(1)[at]!);
  return { ...pool, unlock, links };
}

/** Waits until all the reads of a group have gone to one server. */
function untilSent(links: (at: number) => unknown[], count = 3) {
  const together = () => Array.from({ length: count }, (_, at) => links(at).includes(links(0)[0]));
  return waitFor(() => links(0).length > 0 && together().every(Boolean));
}

/** The client gets its own row, once. */
async function expectRow(wire: Wire, place: number) {
  const replies = await wire.readUntil();
  expect([replies.error?.M, replies.types, replies.rows[0]?.[0]]).toEqual([
    undefined,
    'TDCZ',
    `${place}`,
  ]);
  expect((await wire.query("select 'next'")).rows).toEqual([['next']]);
}

describe.each(['queued', 'eager'])('in the %s mode', (database) => {
  test('each of many clients gets its own replies, in every protocol', async () => {
    const { readers, warmUp } = await crowdedPool(database, 12);
    const requests = [
      (n: string) => [msg.query(`select ${n}`)],
      (n: string) => batch(run('select $1::int', n)),
      (n: string) => batch(call('echo', n)),
    ];
    for (const wire of readers)
      await wire.exchange(...batch(msg.parse('select $1::bigint', 'echo')));
    await warmUp(requests.map((request) => request('1')));
    await Promise.all(
      readers.map(async (wire, client) => {
        for (let round = 0; round < 60; round++) {
          const n = String(client * 1000 + round);
          expect((await wire.exchange(...requests[round % 3]!(n))).rows).toEqual([[n]]);
        }
      }),
    );
  });

  test("one read's error changes nothing for the next", async () => {
    const { readers, links } = await share(database, ['quick', 'failing', 'quick']);
    await untilSent(links);
    await expectRow(readers[0], 0);
    expect(await readers[1].readUntil()).toMatchObject({ error: { C: '22012' }, status: 'I' });
    await expectRow(readers[2], 2);
  });

  test('the reads behind a locked one run elsewhere, and it is left to finish', async () => {
    const { readers, links, freeSecond, unlock } = await share(database, [
      'locked',
      'quick',
      'quick',
    ]);
    await untilSent(links);
    await freeSecond();
    await expectRow(readers[1], 1);
    await expectRow(readers[2], 2);
    expect(await blockedPids()).toHaveLength(1);
    await unlock();
    await expectRow(readers[0], 0);
    expect(links(0)).toHaveLength(1);
    // Their first runs have now been answered too, and must have been dropped.
    for (const wire of readers) expect((await wire.query('select 7')).rows).toEqual([['7']]);
  });
});

describe('on a shared server', () => {
  test('a cancel request stops the first read at once, and no other', async () => {
    const { readers, links } = await share('queued', ['locked', 'quick', 'quick']);
    await untilSent(links);
    await waitFor(async () => (await blockedPids()).length);
    await readers[0].cancel(proxy);
    expect(await readers[0].readUntil()).toMatchObject({ error: { C: '57014' }, status: 'I' });
    await expectRow(readers[1], 1);
    await expectRow(readers[2], 2);
  });

  test('a cancel request stops a read behind the first at once, and no other', async () => {
    const { readers, links, unlock } = await share('queued', ['locked', 'quick', 'quick']);
    await untilSent(links);
    await readers[1].cancel(proxy);
    expect(await readers[1].readUntil()).toMatchObject({ types: 'EZ', error: { C: '57014' } });
    await unlock();
    await expectRow(readers[0], 0);
    await expectRow(readers[2], 2);
    expect((await readers[1].query('select 7')).rows).toEqual([['7']]);
  });

  test('a cancel request that comes late spares the next read, though its result is large', async () => {
    const { readers, links, unlock } = await share('queued', ['locked', 'large']);
    readers[1].socket.pause();
    await untilSent(links, 2);
    await waitFor(async () => (await blockedPids()).length);
    const linksBefore = relay.links.length;
    relay.mode = 'stall';
    const cancelled = readers[0].cancel(proxy);
    await waitFor(() => relay.links.length > linksBefore);
    await unlock();
    expect((await readers[0].readUntil()).rows).toEqual([['0', '0']]);
    await waitFor(async () => readers[1].socket.readableLength > 0 || (await waiting()) === 1);
    relay.resume();
    await cancelled;
    readers[1].socket.resume();
    await expectRow(readers[1], 1);
  });

  test('the death of the server disconnects nobody behind the first read', async () => {
    const { readers, links } = await share('queued', ['locked', 'quick', 'quick']);
    await untilSent(links);
    await postgres.sql('SELECT pg_terminate_backend($1)', [
      await waitFor(async () => (await blockedPids())[0]),
    ]);
    expect(await readers[0].readToEnd()).toMatchObject({ rows: [], error: { C: '57P01' } });
    await expectRow(readers[1], 1);
    await expectRow(readers[2], 2);
  });

  test('a client that is slow to read a large result keeps it, and holds up nobody', async () => {
    const { readers, links, freeSecond } = await share('queued', ['large', 'quick', 'quick']);
    readers[0].socket.pause();
    await untilSent(links);
    await freeSecond();
    await expectRow(readers[1], 1);
    await expectRow(readers[2], 2);
    readers[0].socket.resume();
    expect((await readers[0].readUntil()).rows[0]![1]!.length).toBe(24 << 20);
  });

  test('clients that vanish do not harm their neighbour', async () => {
    const { readers, links } = await share('queued', ['locked', 'quick', 'quick']);
    await untilSent(links);
    readers[0].destroy();
    readers[1].destroy();
    await expectRow(readers[2], 2);
  });

  test('a read whose function has just been made to write is not sent again', async () => {
    // The proxy may notice the change before it sends the reads. That try shows nothing.
    await waitFor(async () => {
      const changer = await Wire.connect(proxy, { ...login, database: 'queued' });
      await changer.query(`truncate log; ${LATER} 'select 0'`);
      const { readers, links, freeSecond, unlock } = await share(
        'queued',
        ['locked', 'redefined'],
        () => sql(`${LATER} 'insert into log values (1) returning n'`),
      );
      await waitFor(async () => (await blockedPids()).length);
      const wasShared = links(1).includes(links(0)[0]!);
      await freeSecond();
      // The second server passes the queued read on its way to this client.
      await changer.query('select pg_sleep(0.1)');
      await unlock();
      await expectRow(readers[0], 0);
      await expectRow(readers[1], 1);
      expect(links(1)).toHaveLength(1);
      expect(await sql('select count(*) from log')).toEqual([['1']]);
      return wasShared;
    });
  });

  test('a read finds the settings of its own client', async () => {
    const { readers, runQueued } = await crowdedPool('queued', 6);
    const requests = readers.map(() => [msg.query("select current_setting('app.tenant')")]);
    for (const wire of readers) await wire.query('set app.tenant = 0');
    await waitFor(async () => (await runQueued(requests)).shared > 0);
    for (const [n, wire] of readers.entries()) await wire.query(`set app.tenant = ${n % 2}`);
    for (let round = 0; round < 3; round++) {
      const { replies } = await runQueued(requests);
      expect(replies.map(({ rows }) => rows[0]![0]).join('')).toBe('010101');
    }
  });
});

describe('by default, a read that can have a server to itself', () => {
  test('is not multiplexed', async () => {
    const { readers, warmUp } = await crowdedPool('queued');
    await warmUp(readers.map(() => [msg.query('select 1')]));
    const before = await multiplexed();
    for (let round = 0; round < 10; round++) {
      await Promise.all(readers.slice(1).map((wire) => wire.query('select 1')));
    }
    expect(await multiplexed()).toBe(before);
  });

  test('runs beside the other', async () => {
    const { readers, warmUp } = await crowdedPool('queued', 2);
    const read = msg.query('select n as beside from gate');
    await warmUp([[read], [read]]);
    const unlock = await lockGate();
    relay.clear();
    const replies = Promise.all(readers.map((wire) => wire.exchange(read)));
    await waitFor(async () => (await blockedPids()).length === 2);
    await unlock();
    expect((await replies).map(({ rows }) => rows)).toEqual([[['0']], [['0']]]);
    expect(linksOf('as beside')).toHaveLength(2);
  });
});

test('with `true`, reads are multiplexed though servers are idle', async () => {
  const [wires, before] = [await connect('eager', 2), await multiplexed()];
  await waitFor(async () => {
    await Promise.all(wires.map((wire) => wire.query('select 1')));
    return (await multiplexed()) > before;
  });
});

describe('takes a server of its own:', () => {
  /** More than a harmless read needs to be trusted. */
  const ROUNDS = 3;

  async function expectUnshared(database: string, request: Buffer[]) {
    const { readers, runQueued } = await crowdedPool(database);
    for (let round = 0; round < ROUNDS; round++) {
      const { replies, shared } = await runQueued(readers.map(() => request));
      expect(replies.map(({ error }) => error?.M)).toEqual([undefined, undefined, undefined]);
      expect(shared).toBe(0);
    }
  }

  test.each([
    ['a write', 'insert into log values (0)'],
    ['a write in a WITH', 'with w as (insert into log values (0)) select 1'],
    ['a read whose function writes', 'select note()'],
    ['a read whose view writes', 'select * from noting'],
    ['a read of a foreign table', 'select * from outside'],
    ['a read that draws from a sequence', "select nextval('s')"],
    ['a read that notifies', "select pg_notify('channel', '')"],
    ['a built-in function that is not known to be pure', 'select lo_create(0)'],
    ['a read that changes a setting', "select set_config('app.tenant', 'a', true)"],
    ['a locking read', 'select from log where false for update'],
    ['two statements', 'select 1; select 2'],
  ])('%s', (_, text) => expectUnshared('eager', [msg.query(text)]));

  test('two reads in one batch', () =>
    expectUnshared('eager', batch(run('select 1'), run('select 1'))));

  test('any read with `false`', () => expectUnshared('never', [msg.query('select 1')]));

  test('any read with `session_state: reset`', () =>
    expectUnshared('reset', [msg.query('select 1')]));

  test.each(['begin', 'create temp table t ()'])('a read after %s', async (statement) => {
    const [wire] = (await connect('eager', 1)) as [Wire];
    const start = await multiplexed();
    await waitFor(async () => (await wire.query('select 1'), (await multiplexed()) > start));
    await wire.query(statement);
    const before = await multiplexed();
    await wire.query('select 1');
    expect(await multiplexed()).toBe(before);
  });
});
