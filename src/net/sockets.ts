// Node's sockets before they become links: `dial` opens one, and `tuneSocket` sets its TCP options.

import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { messageOf } from '../base/errors.js';
import { isSocketDirectory } from '../config/address.js';
import { socketPath } from './addresses.js';

/** An address that is not a name's last gets this long, so that it cannot use up the whole timeout. */
const ADDRESS_ATTEMPT_MS = 2000;
/** Node counts whole seconds. Linux refuses more than 32,767, and then uses its own default. */
const KEEPALIVE_MS = { least: 1000, most: 32_767_000 };

/** Does nothing to a unix socket. */
export function tuneSocket(socket: Socket, keepAliveMs: number): void {
  socket.setNoDelay(true);
  if (keepAliveMs === 0) return;
  socket.setKeepAlive(true, Math.min(Math.max(keepAliveMs, KEEPALIVE_MS.least), KEEPALIVE_MS.most));
}

/**
 * Connects to the first of these addresses that answers. A single address may be a socket directory.
 * The error's message has the reason for each address.
 */
export async function dial(
  addresses: readonly string[],
  port: number,
  signal: AbortSignal,
): Promise<{ socket: Socket; address: string }> {
  signal.throwIfAborted();
  const socket = connectTo(addresses, port);
  try {
    await once(socket, 'connect', { signal });
    const address = addresses.length === 1 ? addresses[0] : socket.remoteAddress;
    if (address === undefined) throw new Error('the connection was reset');
    return { socket, address };
  } catch (cause) {
    socket.on('error', () => undefined).destroy();
    const errors: unknown[] = cause instanceof AggregateError ? cause.errors : [cause];
    throw new Error(errors.map(messageOf).join('; '), { cause });
  }
}

function connectTo(addresses: readonly string[], port: number): Socket {
  const first = addresses[0]!;
  if (isSocketDirectory(first)) return connect(socketPath(first, port));
  if (addresses.length === 1) return connect(port, first);
  const answers = addresses.map((address) => ({ address, family: isIP(address) }));
  return connect({
    // Node calls `lookup` only for a name, and does nothing else with the name.
    host: 'resolved.invalid',
    port,
    lookup: (_name, _options, done) => process.nextTick(done, null, answers),
    autoSelectFamily: true,
    autoSelectFamilyAttemptTimeout: ADDRESS_ATTEMPT_MS,
  });
}
