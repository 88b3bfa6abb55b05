/**
 * Every use of Node's private socket state. The shortcuts for speed are probed, and give way to
 * ordinary streams where a Node release lacks them, or when SCRAMPOOL_STREAMS=1.
 */
import { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';

export type ReadCallback = (this: Socket, length: number, buffer: Buffer) => void;

interface Handle {
  readonly fd?: number;
  useUserBuffer?(buffer: Buffer): void;
  verifyError(): Error | null;
}

interface Internals {
  readonly _handle: Handle | null;
  _releaseControl(): void;
  [slot: symbol]: unknown;
}

const SHARED_BUFFER_BYTES = 256 * 1024;
const sharedBuffer = Buffer.allocUnsafeSlow(SHARED_BUFFER_BYTES);

function internals(socket: Socket): Internals {
  return socket as unknown as Internals;
}

/** Only a socket's constructor takes `onread`, so see where it puts the buffer and the callback. */
function probeOnreadSlots(): { buffer: symbol; callback: symbol } | undefined {
  const onread = { buffer: sharedBuffer, callback: (): boolean => true };
  const options = { allowHalfOpen: true, onread };
  const probe = internals(new Socket(options));
  const slotOf = (value: unknown): symbol | undefined =>
    Object.getOwnPropertySymbols(probe).find((slot) => probe[slot] === value);
  const buffer = slotOf(onread.buffer);
  const callback = slotOf(onread.callback);
  return buffer && callback && { buffer, callback };
}

const onreadSlots = process.env.SCRAMPOOL_STREAMS === '1' ? undefined : probeOnreadSlots();

/** Whether links take the tuned path. */
export const TUNED: boolean = onreadSlots !== undefined;

/** Gives a connected socket, plain or TLS, `onread` into the one shared buffer, if it can. */
export function readIntoSharedBuffer(socket: Socket, callback: ReadCallback): boolean {
  const state = internals(socket);
  if (!onreadSlots || !state._handle?.useUserBuffer || socket.readableLength > 0) return false;
  state[onreadSlots.buffer] = sharedBuffer;
  state[onreadSlots.callback] = callback;
  state._handle.useUserBuffer(sharedBuffer);
  return true;
}

/** The descriptor, or -1. Once the socket is destroyed, the number may be another connection's. */
export function descriptorOf(socket: Socket): number {
  return TUNED ? (internals(socket)._handle?.fd ?? -1) : -1;
}

/** A TLSSocket that no tls.Server made swallows the errors that follow its handshake, until this. */
export function emitTlsErrors(socket: TLSSocket): void {
  internals(socket)._releaseControl();
}

/** Why the peer's certificate is not trusted. Only tls.Server and tls.connect set `authorized`. */
export function certificateError(socket: TLSSocket): Error | null {
  const handle = internals(socket)._handle;
  return handle ? handle.verifyError() : new Error('the connection is closed');
}
