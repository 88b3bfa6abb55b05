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

const SHORTEST_READ = 4 * 1024;
const LONGEST_READ = 256 * 1024;

const sharedBuffer = Buffer.allocUnsafeSlow(LONGEST_READ);
/** The shared buffer's first bytes, for each power of two. A view's length limits a read. */
const views: Buffer[] = [];
for (let size = SHORTEST_READ; size <= LONGEST_READ; size *= 2)
  views[Math.clz32(size)] = sharedBuffer.subarray(0, size);

let nextView: Buffer | undefined;

/** The part of the shared buffer for reads of about this many bytes. */
export function viewFor(bytes: number): Buffer {
  return views[Math.clz32(Math.max(SHORTEST_READ, Math.min(bytes, LONGEST_READ)))]!;
}

/** Node calls this as soon as a read's callback has returned. */
function takeNextView(): Buffer | undefined {
  const view = nextView;
  nextView = undefined;
  return view;
}

/** As the last step of a `ReadCallback`, makes its socket's further reads go into this view. */
export function readNextInto(view: Buffer): void {
  nextView = view;
}

function internals(socket: Socket): Internals {
  return socket as unknown as Internals;
}

/** Only a socket's constructor takes `onread`, so a probe finds where it stores the option's parts. */
function probeOnreadSlots(): Record<'buffer' | 'generator' | 'callback', symbol> | undefined {
  const onRead = (): boolean => true;
  const slotOf = (value: unknown, buffer: unknown): symbol | undefined => {
    const options = { allowHalfOpen: true, onread: { buffer, callback: onRead } };
    const probe = internals(new Socket(options));
    return Object.getOwnPropertySymbols(probe).find((slot) => probe[slot] === value);
  };
  const buffer = slotOf(sharedBuffer, sharedBuffer);
  const generator = slotOf(takeNextView, takeNextView);
  const callback = slotOf(onRead, sharedBuffer);
  return buffer && generator && callback && { buffer, generator, callback };
}

const onreadSlots = process.env.SCRAMPOOL_STREAMS === '1' ? undefined : probeOnreadSlots();

/** Whether links take the tuned path. */
export const TUNED: boolean = onreadSlots !== undefined;

/** Gives a connected socket, plain or TLS, `onread` into the one shared buffer, if it can. */
export function readIntoSharedBuffer(socket: Socket, callback: ReadCallback): boolean {
  const state = internals(socket);
  if (!onreadSlots || !state._handle?.useUserBuffer || socket.readableLength > 0) return false;
  const view = viewFor(SHORTEST_READ);
  state[onreadSlots.buffer] = view;
  state[onreadSlots.generator] = takeNextView;
  state[onreadSlots.callback] = callback;
  state._handle.useUserBuffer(view);
  return true;
}

/** The descriptor, or -1. Once the socket is destroyed, the number may be another connection's. */
export function descriptorOf(socket: Socket): number {
  return TUNED ? (internals(socket)._handle?.fd ?? -1) : -1;
}

/** A TLSSocket that no tls.Server made swallows the errors that follow its handshake, until this call. */
export function emitTlsErrors(socket: TLSSocket): void {
  internals(socket)._releaseControl();
}

/** Why the peer's certificate is not trusted. Only tls.Server and tls.connect set `authorized`. */
export function certificateError(socket: TLSSocket): Error | null {
  const handle = internals(socket)._handle;
  return handle ? handle.verifyError() : new Error('the connection is closed');
}
