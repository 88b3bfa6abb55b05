import { expect, test } from 'vitest';
import { msg, waitFor, Wire } from '../support/index.js';
import { ANYBODY, SMALL_HEAP, startTrusting } from './small.js';

const proxy = await startTrusting(
  { pool: { size: 1, multiplexing: true, multiplexing_cancel_after: 0 } },
  { nodeArgs: SMALL_HEAP },
);
const connect = () => Wire.connect(proxy, ANYBODY);
const multiplexed = () => proxy.metric('scrampool_multiplexed_queries_total');

async function untilShared(wire: Wire, sql: string) {
  const before = await multiplexed();
  await waitFor(async () => (await wire.query(sql), (await multiplexed()) > before));
}

test('a read of more than 16 KiB runs alone', async () => {
  const wire = await connect();
  const read = (bytes: number) => `select length('${'x'.repeat(bytes)}')`;
  await untilShared(wire, read(16_000));
  const before = await multiplexed();
  expect((await wire.query(read(16_384))).rows).toEqual([['16384']]);
  expect(await multiplexed()).toBe(before);
});

test('more reads than fit in one write are all answered', async () => {
  const [holder, ...readers] = await Promise.all(Array.from({ length: 41 }, connect));
  await untilShared(holder!, 'select 0');
  await holder!.query('begin');
  const before = await multiplexed();
  const answers = readers.map((wire, n) => wire.exchange(msg.query(`select ${n}`)));
  await waitFor(
    async () => (await proxy.metric('scrampool_client_connections', { state: 'waiting' })) === 40,
  );
  await holder!.query('commit');
  const rows = (await Promise.all(answers)).map((replies) => replies.rows);
  expect(rows).toEqual(readers.map((_, n) => [[`${n}`]]));
  expect((await multiplexed()) - before).toBe(40);
});
