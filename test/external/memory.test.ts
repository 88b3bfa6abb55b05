// Crowds that would exhaust a heap of 256 MB, which is what every proxy of the tests has.
import { expect, test } from 'vitest';
import { ANYBODY, startTrusting } from '../limits/small.js';
import { msg, postgres, type RunningProxy, waitFor, Wire } from '../support/index.js';

const MB = 1 << 20;
const SLOW = { timeout: 300_000 };
const RUN = [msg.bind(), msg.execute(), msg.sync()];
const padded = (sql: string, bytes: number) => `${sql} /*${'x'.repeat(bytes)}*/`;

function crowd(proxy: RunningProxy, size: number, database = 'any') {
  return Promise.all(
    Array.from({ length: size }, () => Wire.connect(proxy, { ...ANYBODY, database })),
  );
}

test('500 idle listeners each hear 20,000 notifications of one statement', SLOW, async () => {
  const proxy = await startTrusting();
  const [notifier, ...listeners] = await crowd(proxy, 501);
  await Promise.all(listeners.map((wire) => wire.query('listen news')));
  const sql = "select count(pg_notify('news', n::text)) from generate_series(10001, 30000) n";
  const size = 'A____pid_news_10001_'.length;
  // Counted as they come: decoding ten million messages would take the test minutes.
  const received = listeners.map(({ socket }) => {
    const tally = { bytes: 0, tail: '' };
    socket.removeAllListeners('data').on('data', (chunk: Buffer) => {
      tally.bytes += chunk.length;
      tally.tail = (tally.tail + chunk.subarray(-6).toString()).slice(-6);
    });
    return tally;
  });
  await notifier!.query(sql);
  await waitFor(() => received.every(({ bytes }) => bytes >= 20_000 * size), SLOW);
  expect(received).toEqual(listeners.map(() => ({ bytes: 20_000 * size, tail: '30000\0' })));
});

test('700 idle clients have each run an unnamed statement of 500 kB', SLOW, async () => {
  const proxy = await startTrusting();
  expect(await proxy.metric('scrampool_memory_budget_bytes')).toBe(96 * MB);
  const clients = await crowd(proxy, 700);
  const parse = msg.parse(padded('select 1', 500_000));
  for (const wire of clients) expect((await wire.exchange(parse, ...RUN)).rows).toEqual([['1']]);
  expect((await clients[0]!.exchange(...RUN)).error?.C).toBe('26000');
  expect((await clients.at(-1)!.exchange(...RUN)).rows).toEqual([['1']]);
});

test('200 queued clients each have a query of 3 MB', SLOW, async () => {
  const proxy = await startTrusting({ pool: { size: 1, wait_timeout: 0, wait_notify: 0 } });
  const [holder, ...clients] = await crowd(proxy, 201);
  await holder!.query('begin');
  const query = msg.query(padded('select 1', 3e6));
  for (const { socket } of clients) socket.write(query);
  const queued = () => proxy.metric('scrampool_client_connections', { state: 'waiting' });
  await waitFor(async () => (await queued()) === clients.length, SLOW);
  expect(await proxy.metric('scrampool_received_bytes_total')).toBeLessThan(query.length);
  await holder!.query('commit');
  for (const wire of clients) expect((await wire.readUntil()).rows).toEqual([['1']]);
});

test(
  'a full budget drops listeners that do not read, and loses nothing for one that does',
  SLOW,
  async () => {
    const proxy = await startTrusting({ memory_budget: '32MB' });
    const [notifier, reader, ...deaf] = await crowd(proxy, 10);
    await reader!.query('listen all_');
    for (const [n, wire] of deaf.entries()) await wire.query(`listen c${n}; commit; begin`);
    // 6 MB for each, which is within a client's own limit.
    await notifier!.query(
      `select count(pg_notify('c' || n % ${deaf.length}, rpad(n::text, 6000))) from generate_series(1, ${deaf.length * 1000}) n;
     notify all_, 'last'`,
    );
    expect((await reader!.read()).body.toString()).toContain('last');
    const dropped = await Promise.any(deaf.map((wire) => wire.readToEnd()));
    expect(dropped.error).toMatchObject({ S: 'FATAL', C: '53200' });
    expect(deaf.filter(({ closed }) => !closed).length).toBeGreaterThan(0);
  },
);

test('senders that stop halfway delay a long query, and do not block it', SLOW, async () => {
  const proxy = await startTrusting({ memory_budget: '32MB' });
  const [wire, ...slow] = await crowd(proxy, 3);
  const parse = msg.parse(padded('select 1', 13 * MB));
  for (const each of slow) each.send(parse.subarray(0, MB));
  const input = () => proxy.metric('scrampool_memory_used_bytes', { use: 'input' });
  await waitFor(async () => (await input()) > 26 * MB);
  expect((await wire!.query(padded('select 2', 3 * MB))).rows).toEqual([['2']]);
  for (const each of slow) {
    expect((await each.exchange(parse.subarray(MB), ...RUN)).rows).toEqual([['1']]);
  }
});

test('a file with 2,000 entries is reloaded, and a broken one changes nothing', SLOW, async () => {
  const proxy = await startTrusting();
  const { host, port } = postgres;
  const entry = { ...proxy.config.databases['*'], host, port, max_server_connections: 1 };
  const entries = (size: unknown) =>
    Object.fromEntries(
      Array.from({ length: 2000 }, (_, n) => [`t${n}`, { ...entry, pool: { size, min_size: 0 } }]),
    );
  expect((await proxy.reload({ databases: entries(7) })).msg).toContain('reloaded');
  const [wire] = await crowd(proxy, 1, 't1999');
  const { reason } = await proxy.reload({ databases: { t5: { pool: { size: 'many' } } } });
  expect(reason).toMatch(/scrampool\.yaml:\d+: databases\.t5\.pool\.size/);
  expect(await proxy.metric('scrampool_pool_size', { database: 't1999' })).toBe(7);
  expect((await wire!.query('select 1')).rows).toEqual([['1']]);
});
