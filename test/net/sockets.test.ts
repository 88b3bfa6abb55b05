import { expect, test } from 'vitest';
import { dial } from '../../src/net/sockets.js';
import { defer, freePort, listen } from '../support/index.js';

const { signal } = new AbortController();

test('dials the addresses in order, and tells which one answered', async () => {
  const { host, port } = await listen((socket) => socket.on('error', () => {}));
  const { socket, address } = await dial(['127.0.0.2', host, '127.0.0.3'], port, signal);
  defer(() => socket.destroy());
  expect([address, socket.remotePort]).toEqual([host, port]);
});

test('gives the reason for each address', async () => {
  const port = await freePort();
  await expect(dial(['127.0.0.1', '127.0.0.2'], port, signal)).rejects.toThrow(
    `connect ECONNREFUSED 127.0.0.1:${port}; connect ECONNREFUSED 127.0.0.2:${port}`,
  );
});

test('an abort ends the attempt', async () => {
  const { host, port } = await listen((socket) => socket.on('error', () => {}));
  const attempt = new AbortController();
  const dialled = dial([host, '127.0.0.2'], port, attempt.signal);
  attempt.abort();
  await expect(dialled).rejects.toThrow('aborted');
});
