import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { connect, createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

export function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer().once('error', () => resolve(false));
    server.listen(port, LOOPBACK, () => server.close(() => resolve(true)));
  });
}

/**
 * A port is unbound until its server starts, and again while that restarts. Holding the UDP port of
 * the same number keeps it from every other caller, in any process, until this process ends.
 */
function reserve(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = createSocket('udp4').unref();
    socket.once('error', () => socket.close(() => resolve(false)));
    socket.bind(port, LOOPBACK, () => resolve(true));
  });
}

/** Stays below the ephemeral range, where any outgoing connection could take the port first. */
export async function freePort(): Promise<number> {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = randomInt(10_000, 32_000);
    if ((await reserve(port)) && (await isFree(port))) return port;
  }
  throw new Error(`found no free port on ${LOOPBACK}`);
}

export function isListening(port: number, host = LOOPBACK): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(port, host).once('error', () => resolve(false));
    socket.once('connect', () => {
      socket.destroy();
      resolve(true);
    });
  });
}

/** Whether the proxy with this HTTP port accepts clients. */
export async function isReady(httpPort: number): Promise<boolean> {
  const response = await fetch(`http://${LOOPBACK}:${httpPort}/readyz`).catch(() => undefined);
  await response?.body?.cancel();
  return response?.status === 200;
}
