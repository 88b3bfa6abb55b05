/**
 * Listening sockets that outlive this process, so that its successor can take over without a gap:
 * those that systemd holds and passes in, and ports that are bound with SO_REUSEPORT.
 */
import { Server, Socket, type AddressInfo, type ListenOptions } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { now } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import { CAN_REUSE_PORT } from '../base/node.js';

/** Descriptors of sockets that are listening already. */
export interface InheritedSockets {
  readonly clients: readonly number[];
  readonly http: readonly number[];
}

/** Node 20's types have neither. */
export type BindOptions = ListenOptions & { readonly fd?: number; readonly reusePort?: boolean };

const FIRST_DESCRIPTOR = 3;
const MAX_INHERITED_SOCKETS = 1024;
/** A turn of the event loop that did nothing but poll. */
const SHORT_TURN_MS = 0.1;
const WAIT_MS = { forShortTurn: 1000, forEmptyQueue: 5000 };

/** As sd_listen_fds(3). A socket is for HTTP if it is named `http` or has that port. */
export function takeInheritedSockets(httpPort: number | undefined): InheritedSockets {
  const { env } = process;
  const { LISTEN_PID: pid, LISTEN_FDS: count = '0', LISTEN_FDNAMES: names = '' } = env;
  delete env.LISTEN_PID;
  delete env.LISTEN_FDS;
  delete env.LISTEN_FDNAMES;
  const sockets = { clients: [] as number[], http: [] as number[] };
  if (pid !== String(process.pid)) return sockets;
  if (!/^\d+$/.test(count) || Number(count) > MAX_INHERITED_SOCKETS) {
    throw new Error(`LISTEN_FDS must be a number of sockets, up to ${MAX_INHERITED_SOCKETS}`);
  }
  for (let index = 0; index < Number(count); index++) {
    const fd = FIRST_DESCRIPTOR + index;
    const port = portOf(fd);
    const isHttp = names.split(':')[index] === 'http' || (port !== undefined && port === httpPort);
    sockets[isHttp ? 'http' : 'clients'].push(fd);
  }
  return sockets;
}

/** Undefined for a unix socket. A Server would tell only after it had begun to accept. */
function portOf(fd: number): number | undefined {
  try {
    // Never destroyed, since that would close the descriptor.
    const socket = new Socket({ fd, readable: false, writable: false });
    return (socket.address() as Partial<AddressInfo>).port;
  } catch (cause) {
    throw new Error(`descriptor ${fd} of LISTEN_FDS is no stream socket: ${messageOf(cause)}`, {
      cause,
    });
  }
}

export function reusesPort(settings: { readonly reuse_port: boolean }): boolean {
  return settings.reuse_port && CAN_REUSE_PORT;
}

/**
 * Stops accepting, and leaves accepted connections alone. Unless `net.ipv4.tcp_migrate_req` is on,
 * Linux resets what is queued on a SO_REUSEPORT socket when that closes. So the close comes right
 * after a poll that found the queue empty.
 */
export async function stopAccepting(server: Server): Promise<void> {
  const began = now();
  let accepted: boolean;
  let turnMs: number;
  const note = (): void => void (accepted = true);
  server.on('connection', note);
  await nextTurn();
  for (;;) {
    accepted = false;
    const before = now();
    await nextTurn();
    turnMs = now() - before;
    const waitedMs = before - began;
    const isQuiet = !accepted && (turnMs < SHORT_TURN_MS || waitedMs > WAIT_MS.forShortTurn);
    if (isQuiet || waitedMs > WAIT_MS.forEmptyQueue) break;
  }
  // An HTTP server's own `close` would also cut the connections on which a request is on its way.
  Server.prototype.close.call(server);
  server.off('connection', note);
}
