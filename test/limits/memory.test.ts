// The memory budget at its smallest. test/external/memory.test.ts has the crowds at full size.
import { setImmediate as nextRound } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { budgetWithin } from '../../src/app/sizing.js';
import { turns } from '../../src/base/turns.js';
import { msg, waitFor, Wire } from '../support/index.js';
import { ANYBODY, startTrusting } from './small.js';

const MB = 1 << 20;
const proxy = await startTrusting({ memory_budget: '32MB', pool: { size: 2 } });
const used = () => proxy.metric('scrampool_memory_used_bytes');
const padded = (sql: string, bytes: number) => `${sql} /*${'x'.repeat(bytes)}*/`;
const connect = (database = 'any') => Wire.connect(proxy, { ...ANYBODY, database });
const crowd = (size: number) => Promise.all(Array.from({ length: size }, () => connect()));
const waiting = () => proxy.metric('scrampool_client_connections', { state: 'waiting' });
const RUN = [msg.bind(), msg.execute(), msg.sync()];

async function takeAllServers() {
  const holders = await crowd(2);
  for (const holder of holders) await holder.query('begin');
  return () => Promise.all(holders.map((holder) => holder.query('commit')));
}

/** Prepares statements of this size until one is refused, and returns the error. */
async function hoard(wire: Wire, bytes: number) {
  for (let n = 0; ; n++) {
    const sql = padded(`select ${wire.processId}, ${n}`, bytes);
    const { error } = await wire.exchange(msg.parse(sql, `s${n}`), msg.sync());
    if (error) return error;
  }
}

test.each([
  [4096, 65_536, 256],
  [256, 65_536, 96],
  [4096, 512, 192],
  [64, 128, 32],
])('a heap of %i MB and a container of %i MB give a budget of %i MB', (heap, resident, budget) => {
  expect(budgetWithin({ heapBytes: heap * MB, residentBytes: resident * MB })).toBe(budget * MB);
});

test('long work lets the event loop go round, and keeps its order', async () => {
  let rounds = 0;
  const steps = Array.from({ length: 20 }, (_, n) => n);
  const work = turns.map(steps, (n) => {
    for (const until = performance.now() + 3; performance.now() < until;);
    return [n, rounds] as const;
  });
  for (let done = false; !done; rounds++)
    done = await Promise.race([work.then(() => true), nextRound(false)]);
  const seen = await work;
  expect(seen.map(([n]) => n)).toEqual(steps);
  expect(new Set(seen.map(([, round]) => round)).size).toBeGreaterThanOrEqual(steps.length / 2);
});

test("queued clients' long queries stay unread, and then run", async () => {
  const clients = await crowd(12);
  const release = await takeAllServers();
  const answers = clients.map((wire, n) => wire.query(padded(`select ${n}`, MB)));
  await waitFor(async () => (await waiting()) === clients.length);
  expect(await proxy.metric('scrampool_received_bytes_total')).toBeLessThan(MB);
  await release();
  expect((await Promise.all(answers)).map(({ rows }) => rows)).toEqual(
    clients.map((_, n) => [[`${n}`]]),
  );
});

test('a long query that is cancelled unread fails alone, and its session goes on', async () => {
  const wire = await connect();
  const release = await takeAllServers();
  const answer = wire.query(padded('select 1', MB));
  await waitFor(waiting);
  await wire.cancel(proxy);
  expect(await answer).toMatchObject({ types: 'EZ', error: { C: '57014' } });
  await release();
  expect((await wire.query('select 2')).rows).toEqual([['2']]);
});

test('a long query that needs a server with its own defaults gets one', async () => {
  const parameters = { options: '-c work_mem=7MB' };
  const wire = await Wire.connect(proxy, { ...ANYBODY, parameters });
  const { rows } = await wire.query(padded('reset all; show work_mem', MB));
  expect(rows).toEqual([['7MB']]);
});

test('the oldest unnamed statement that has run is forgotten, but not one that is yet to run', async () => {
  const [unrun, ...clients] = await crowd(15);
  await unrun!.exchange(msg.parse(padded('select 0', 2 * MB)), msg.sync());
  for (const wire of clients) await wire.exchange(msg.parse(padded('select 1', 2 * MB)), ...RUN);
  expect((await clients.at(-1)!.exchange(...RUN)).rows).toEqual([['1']]);
  expect(await clients[0]!.exchange(...RUN)).toMatchObject({ types: 'EZ', error: { C: '26000' } });
  expect((await unrun!.exchange(...RUN)).rows).toEqual([['0']]);
});

test('those who keep much are refused, and a modest client is served beside them', async () => {
  const [first, second, modest] = (await crowd(3)) as [Wire, Wire, Wire];
  expect(await hoard(first, 2 * MB)).toMatchObject({ S: 'ERROR', C: '53200' });
  expect(await hoard(second, MB)).toMatchObject({ S: 'ERROR', C: '53200' });
  expect((await modest.exchange(msg.parse('select 1', 'mine'), msg.sync())).types).toBe('1Z');

  // There is no room to keep these, so they stay on their server.
  await modest.exchange(msg.parse(padded('select 2', 3 * MB)), msg.sync());
  await first.query('select 1');
  expect((await modest.exchange(...RUN)).rows).toEqual([['2']]);
  await modest.query(`select set_config('app.large', repeat('x', ${2 * MB}), false) is null`);
  expect(await proxy.metric('scrampool_pinned_clients', { reason: 'unsure' })).toBe(1);
  expect((await modest.query("select length(current_setting('app.large'))")).rows).toEqual([
    [`${2 * MB}`],
  ]);
});

test('a statement that clients have in common counts once', async () => {
  for (const wire of await crowd(25)) {
    const { types } = await wire.exchange(msg.parse(padded('select 1', MB), 'same'), msg.sync());
    expect(types).toBe('1Z');
  }
});

test('listeners hear their own channels in order, from notifications that are stored once', async () => {
  const [notifier, both, one] = (await crowd(3)) as [Wire, Wire, Wire];
  await both.query('listen c0; listen c1');
  await one.query('listen c1');
  await both.query('begin');
  const count = 4000;
  await notifier.query(
    `select count(pg_notify('c' || n % 2, n::text)) from generate_series(1, ${count}) n`,
  );
  const all = Array.from({ length: count }, (_, n) => n + 1);
  const payload = ({ body }: { body: Buffer }) =>
    Number(body.toString('latin1', 7, body.length - 1));
  const heard = [];
  while (heard.length < count / 2) heard.push(payload(await one.read()));
  expect(heard).toEqual(all.filter((n) => n % 2 === 1));
  both.send(msg.query('commit'));
  const late = [];
  while (late.length < count) late.push(payload((await both.readUntil('A')).messages.at(-1)!));
  expect(late).toEqual(all);
});

test('nothing is counted once every client has left', async () => {
  await waitFor(async () => (await used()) === 0);
  expect(await proxy.metric('scrampool_memory_budget_bytes')).toBe(32 * MB);
});
