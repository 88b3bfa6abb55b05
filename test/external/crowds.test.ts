// These take a while, and a limit of more than 10,100 open files.
import { once } from 'node:events';
import net from 'node:net';
import { expect, test } from 'vitest';
import { processIdFor } from '../../src/clients/cancel-key.js';
import { MAX_LABELLED_DATABASES } from '../../src/observe/pool-labels.js';
import { MAX_POOLS } from '../../src/pools/manager.js';
import { ANYBODY, SMALL_HEAP, startTrusting } from '../limits/small.js';
import {
  defer,
  frame,
  int32,
  listen,
  msg,
  scalar,
  scriptedServer,
  waitFor,
  Wire,
  type Address,
} from '../support/index.js';

const LONG = { timeout: 300_000 };
const MAX_UNFINISHED_LOGINS = 10_000;

/** Sends the packet on that many connections, and leaves them open. */
async function crowd({ host, port }: Address, count: number, packet: Buffer) {
  const sockets: net.Socket[] = [];
  defer(() => sockets.forEach((socket) => socket.destroy()));
  while (sockets.length < count) {
    const socket = net.connect(port, host).on('error', () => {});
    sockets.push(socket);
    await once(socket, 'connect');
    socket.write(packet);
  }
}

test(
  'past the bound on unfinished logins the oldest is refused, and a new client gets in',
  LONG,
  async () => {
    const proxy = await startTrusting({ listen: { login_timeout: 0 } });
    const oldest = await Wire.open(proxy);
    const almostAll = msg.startup({ user: 'x'.repeat(9000) }).subarray(0, -1);
    await crowd(proxy, MAX_UNFINISHED_LOGINS + 50, almostAll);
    await oldest.readToEnd();
    await proxy.waitForLog(`${MAX_UNFINISHED_LOGINS} logins are unfinished`);
    await waitFor(
      async () => (await proxy.metric('scrampool_unfinished_logins')) === MAX_UNFINISHED_LOGINS,
    );
    expect(await scalar(await proxy.connect(ANYBODY), 'SELECT 1')).toBe(1);
  },
);

test(
  'more names under "*" than there may be pools or labels leave room for a new one',
  LONG,
  async () => {
    const proxy = await startTrusting();
    // While paused, each name makes a pool and no server.
    proxy.signal('SIGUSR1');
    let [logins, partial] = [0, ''];
    proxy.child.stderr.on('data', (text: string) => {
      const lines = (partial + text).split('\n');
      partial = lines.pop()!;
      logins += lines.filter((line) => line.includes('client logged in')).length;
    });
    const atOnce = 250;
    for (let sent = 0; sent <= MAX_POOLS; sent += atOnce) {
      const sockets = Array.from({ length: atOnce }, (_, n) => {
        const socket = net.connect(proxy.port, proxy.host).on('error', () => {});
        socket.write(msg.startup({ user: ANYBODY.user, database: `db${sent + n}` }));
        return socket;
      });
      await proxy.until(() => logins >= sent + atOnce, `${sent + atOnce} logins`);
      for (const socket of sockets) socket.resetAndDestroy();
    }
    const sizes = (await proxy.metrics()).filter(({ name }) => name === 'scrampool_pool_size');
    expect(sizes.length).toBeLessThanOrEqual(MAX_LABELLED_DATABASES + 1);
    const defaultSize = 20;
    await waitFor(
      async () => (await proxy.metric('scrampool_pool_size')) <= MAX_POOLS * defaultSize,
    );
    proxy.signal('SIGUSR2');
    expect(await scalar(await proxy.connect(ANYBODY), 'SELECT 1')).toBe(1);
  },
);

test('past the bound on cancel requests in flight the next is dropped', LONG, async () => {
  let [running, cancels] = [false, 0];
  // It answers all queries but the client's, and leaves each cancel request open.
  const deaf = await scriptedServer(async (wire) => {
    if ((await wire.readStartup()).body.readInt32BE() !== 3 << 16) return cancels++;
    const ready = frame('Z', Buffer.from('I'));
    wire.send(frame('R', int32(0)), frame('K', int32(1), int32(2)), ready);
    while ((await wire.read()).strings[0] !== 'select 1') wire.send(frame('C', 'SELECT 0'), ready);
    running = true;
  });
  const proxy = await startTrusting({ timeouts: { cancel_wait: 0 } });
  const entry = { ...deaf, force_user: 'app', password: 'unused', tls: { mode: 'disable' } };
  await proxy.reload({ databases: { deaf: entry } });
  const wire = await Wire.connect(proxy, { ...ANYBODY, database: 'deaf' });
  wire.send(msg.query('select 1'));
  await waitFor(() => running);
  // In steps that fit in the scripted server's backlog.
  for (let sent = 250; sent <= 5000; sent += 250) {
    await crowd(proxy, 250, msg.cancel(wire.processId, wire.secretKey));
    await waitFor(() => cancels === sent);
  }
  await wire.cancel(proxy);
  await proxy.waitForLog('5000 cancel requests are in flight already');
  expect(await scalar(await proxy.connect(ANYBODY), 'SELECT 1')).toBe(1);
  expect(cancels).toBe(5000);
});

test('so is one past the bound on those forwarded to a peer', async () => {
  let forwarded = 0;
  const peer = await listen((socket) => {
    forwarded++;
    defer(() => void socket.destroy());
  });
  const peers = { id: 1, members: { 1: '127.0.0.1:6432', 2: `${peer.host}:${peer.port}` } };
  const proxy = await startTrusting(
    { peers, timeouts: { cancel_wait: 0 } },
    { nodeArgs: SMALL_HEAP },
  );
  await crowd(proxy, 513, msg.cancel(processIdFor({ peer: 2, worker: 0 }, 1), Buffer.alloc(4)));
  await proxy.waitForLog('512 requests are being forwarded already');
  await waitFor(() => forwarded === 512);
  expect(await scalar(await proxy.connect(ANYBODY), 'SELECT 1')).toBe(1);
});
