/**
 * Stands in for a network between a pooler and PostgreSQL, with no need for root or netem. It holds
 * each request for the whole round trip, and passes replies on at once.
 *
 * Arguments: its port, PostgreSQL's port, and the round trip in ms.
 */
import { connect, createServer, type Socket } from 'node:net';
import { LOOPBACK } from '../../system/ports.js';
import { onBytes, send } from './sockets.js';

/** How long sockets may go unread while a request is held. */
const STEP_MS = 0.1;

const [port, serverPort, delayMs] = process.argv.slice(2).map(Number) as [number, number, number];
const held: { due: number; to: Socket; bytes: Buffer }[] = [];
const neverNotified = new Int32Array(new SharedArrayBuffer(4));

/** Node's timers count whole milliseconds, and spinning would take a core from the contenders. */
function release(): void {
  const wait = Math.min(held[0]!.due - performance.now(), STEP_MS);
  if (wait > 0) Atomics.wait(neverNotified, 0, 0, wait);
  const now = performance.now();
  while (held[0] && held[0].due <= now) {
    const { to, bytes } = held.shift()!;
    send(to, bytes);
  }
  if (held.length > 0) setImmediate(release);
}

createServer({ noDelay: true, pauseOnConnect: true }, (pooler) => {
  const server = connect({ host: LOOPBACK, port: serverPort, noDelay: true }, () => {
    onBytes(server, (buffer, length) => send(pooler, buffer, length));
    onBytes(pooler, (buffer, length) => {
      const bytes = Buffer.from(buffer.subarray(0, length));
      if (held.push({ due: performance.now() + delayMs, to: server, bytes }) === 1) {
        setImmediate(release);
      }
    });
  });
  server.on('error', () => {}).on('close', () => pooler.destroy());
  pooler.on('error', () => {}).on('close', () => server.destroy());
}).listen(port, LOOPBACK);
