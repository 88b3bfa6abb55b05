// `SocketLink` is the `Link` over a Node socket, plain or TLS. Every query passes through its
// `onRead` and `write`, which avoid Node's streams where they can:
//
// - All links read into one shared buffer, so a read allocates nothing and an idle link holds none.
// - A plain write goes straight to the descriptor. Only what the kernel does not take is copied and
//   queued in the stream. A TLS write always takes that way, since Node offers no other.
// - `pause` only sets a flag. Reading stops if bytes arrive during the pause, and those are held.
//
// Held and queued bytes count against the memory budget, and a long run of input waits for its turn.

/* eslint-disable @typescript-eslint/unbound-method -- listeners take the socket as `this` */
import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { isUnchanging, NO_BYTES } from '../base/bytes.js';
import { beginEvent, endEvent } from '../base/clock.js';
import { memory, Tally } from '../base/memory.js';
import { turns } from '../base/turns.js';
import { copyBytes } from '../protocol/framer.js';
import { linkAddressesOf } from './addresses.js';
import type { Link, LinkAddresses, LinkHandler } from './link.js';
import { descriptorOf, readNextInto, viewFor, readIntoSharedBuffer } from './node-internals.js';

/** A link with more than this queued is congested. */
export const CONGESTION_BYTES = 64 * 1024;
/** A queue this short is not counted against the memory budget. A longer one is congestion when the budget is tight. */
const SHORT_QUEUE_BYTES = 4 * 1024;
/** What one read brings may have to be queued, so reads are short when the budget is tight. */
const TIGHT_VIEW = viewFor(16 * 1024);
/** A link asks for a turn when this much has come in a run. */
const LONG_RUN_BYTES = 16 * 1024;
/** A shorter read that does not fill its buffer ends a run. TLS brings one record at a time. */
const SHORT_READ_BYTES = 8 * 1024;
/** How long `end` waits for the peer to take what is queued and to close. */
export const LINGER_MS = 5000;
/** How long `reset` gives the peer to notice and go. */
const RESET_LINGER_MS = 1000;
/** libpq reads 8 kB at a time, and its socket does not poll readable for the rest of a record. */
const MAX_TLS_RECORD_BYTES = 8192;

/** The handler of a link between two owners. A close in that time is reported to the next owner. */
export const NO_HANDLER: LinkHandler = { onData() {}, onDrain() {}, onClose() {} };

const LINK = Symbol('link');
type LinkedSocket = Socket & { [LINK]?: SocketLink };

/** A link over a connected socket. It starts paused. */
export class SocketLink implements Link {
  congested = false;
  closed = false;
  paused = true;
  private owner = NO_HANDLER;
  private socket: LinkedSocket;
  /** Where `write` may bypass the stream, or -1. */
  private descriptor: number;
  /** Bytes that arrived during a pause, or that wait for their turn. */
  private held: Buffer | undefined = undefined;
  /** The part of the shared buffer that `readLimit` allows. */
  private view = viewFor(Infinity);
  /** How much has come since the last short read, and at how much the link asks for a turn. */
  private runBytes = 0;
  private longRunBytes = LONG_RUN_BYTES;

  /** The socket beneath TLS, or `socket` itself. */
  private readonly plain: LinkedSocket;
  private heldTally: Tally | undefined = undefined;
  private queueTally: Tally | undefined = undefined;
  private peerEnded = false;
  private gone = false;
  private closeReported = false;
  private error: Error | undefined = undefined;
  private closeListeners: ((link: Link) => void)[] | undefined = undefined;

  constructor(plain: Socket) {
    this.socket = this.plain = plain;
    this.descriptor = plain instanceof TLSSocket ? -1 : descriptorOf(plain);
    this.attach();
  }

  get handler(): LinkHandler {
    return this.owner;
  }

  set handler(handler: LinkHandler) {
    // When an owner lets go of a closed link, the next owner is told of the close as well.
    if (handler === NO_HANDLER) this.closeReported = false;
    this.owner = handler;
    if (this.gone) process.nextTick(() => this.reportClose());
  }

  get readLimit(): number {
    return this.view.length;
  }

  set readLimit(bytes: number) {
    this.view = viewFor(bytes);
  }

  /** In a login even a short read means long work, and so waits for its turn. */
  get loggingIn(): boolean {
    return this.longRunBytes === 0;
  }

  set loggingIn(loggingIn: boolean) {
    this.longRunBytes = loggingIn ? 0 : LONG_RUN_BYTES;
  }

  get queuedBytes(): number {
    return this.socket.writableLength;
  }

  get bytesRead(): number {
    return this.socket.bytesRead;
  }

  addresses(): LinkAddresses {
    return linkAddressesOf(this.socket);
  }

  write(buffer: Buffer, start = 0, end = buffer.length): void {
    if (this.closed || start === end) return;
    const socket = this.socket;
    // Node closes the descriptor when it destroys the socket, and tells us only later.
    if (socket.destroyed) return;
    if (this.descriptor >= 0 && socket.writableLength === 0) {
      try {
        start += writeSync(this.descriptor, buffer, start, end - start);
        if (start === end) return;
      } catch (error) {
        if (this.readsUpToClose(error)) return;
        // After EAGAIN the stream waits. Any other error it meets again, and reports.
      }
    }
    this.enqueue(buffer, start, end);
  }

  pause(): void {
    this.paused = true;
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    if (this.held) process.nextTick(() => this.deliverHeld(this.mayGoOn));
  }

  end(lingerMs = LINGER_MS): void {
    if (this.closed) return;
    this.closed = true;
    this.hold(undefined);
    // Closing with input unread would send a reset, which can overtake our last message.
    this.socket.resume().end();
    if (lingerMs === Infinity) return;
    const timer = setTimeout(() => this.destroy(), lingerMs).unref();
    this.whenClosed(() => clearTimeout(timer));
  }

  reset(lingerMs = RESET_LINGER_MS): void {
    if (this.closed) return;
    this.closed = true;
    this.socket[LINK] = undefined;
    this.dropBytes();
    // On a unix socket, an ordinary close fails the very next write.
    if (this.plain.localPort === undefined) this.socket.destroy();
    else this.plain.resetAndDestroy();
    setTimeout(() => this.finish(), lingerMs);
  }

  destroy(error?: Error): void {
    if (this.gone) return;
    this.closed = true;
    this.dropBytes();
    this.error ??= error;
    // After a reset, a TLS socket closes by itself. Destroyed inside its own callback, it crashes Node.
    if (!this.plain.destroyed) this.socket.destroy();
  }

  whenClosed(listener: (link: Link) => void): void {
    if (this.gone) process.nextTick(listener, this);
    else this.closeListeners = this.closeListeners?.concat(listener) ?? [listener];
  }

  /**
   * Continues over the TLS socket that `wrap` puts around the present one. Plain bytes that were not
   * delivered yet go to the handshake, behind `consumed`, and so never pass for decrypted ones.
   */
  startTls(wrap: (plain: Socket) => TLSSocket, consumed: Buffer = NO_BYTES): TLSSocket {
    if (this.closed || this.socket.destroyed) throw this.error ?? new Error('connection closed');
    const { plain } = this;
    plain.off('data', SocketLink.onChunk).pause();
    if (this.held) plain.unshift(this.held);
    if (consumed.length > 0) plain.unshift(consumed);
    this.hold(undefined);
    const secure = wrap(plain);
    plain[LINK] = undefined;
    secure.setMaxSendFragment(MAX_TLS_RECORD_BYTES);
    this.socket = secure;
    this.descriptor = -1;
    this.attach();
    return secure;
  }

  private attach(): void {
    const socket = this.socket;
    socket[LINK] = this;
    socket.allowHalfOpen = true;
    socket.on('end', SocketLink.onEnd);
    socket.on('error', SocketLink.onError);
    socket.on('close', SocketLink.onClose);
    if (!readIntoSharedBuffer(socket, SocketLink.onRead)) socket.on('data', SocketLink.onChunk);
    if (socket.destroyed) process.nextTick(() => this.finish());
    else socket.resume();
  }

  // All links share these listeners, so that an idle connection costs no closures.

  private static onRead(this: LinkedSocket, length: number, buffer: Buffer): void {
    const link = this[LINK];
    if (!link) return;
    link.receive(buffer, length);
    const view = memory.tight && link.view.length > TIGHT_VIEW.length ? TIGHT_VIEW : link.view;
    if (view !== buffer) readNextInto(view);
  }

  private static onChunk(this: LinkedSocket, chunk: Buffer): void {
    this[LINK]?.receive(chunk, chunk.length);
  }

  private static onEnd(this: LinkedSocket): void {
    const link = this[LINK];
    if (!link) return;
    link.peerEnded = true;
    if (!link.closed && !link.held) link.destroy();
  }

  private static onError(this: LinkedSocket, error: Error): void {
    this[LINK]?.destroy(error);
  }

  private static onClose(this: LinkedSocket): void {
    this[LINK]?.finish();
  }

  private receive(buffer: Buffer, length: number): void {
    if (this.closed) return;
    this.runBytes =
      length < SHORT_READ_BYTES && length < buffer.length ? 0 : this.runBytes + length;
    if (!this.paused && !this.held) {
      if (this.mayGoOn) return this.deliver(buffer, length);
      this.awaitTurn();
    }
    this.hold(Buffer.concat([this.held ?? NO_BYTES, buffer.subarray(0, length)]));
    this.socket.pause();
  }

  private deliver(buffer: Buffer, length: number): void {
    beginEvent();
    try {
      this.owner.onData(buffer, 0, length);
    } catch (error) {
      this.destroy(asError(error));
    }
    endEvent();
  }

  /** Node reads on while reads fill the buffer, so one sender could keep the event loop. */
  private get mayGoOn(): boolean {
    return this.runBytes < this.longRunBytes || !turns.over;
  }

  private awaitTurn(): void {
    turns.wait(() => this.deliverHeld(true), this.loggingIn ? 'logins' : 'others');
  }

  private deliverHeld(inTurn: boolean): void {
    const held = this.held;
    if (this.paused || !held) return;
    if (!inTurn) return this.awaitTurn();
    this.hold(undefined);
    this.deliver(held, held.length);
    if (this.closed) return;
    if (this.peerEnded) this.destroy();
    else this.socket.resume();
  }

  private hold(bytes: Buffer | undefined): void {
    this.held = bytes;
    if (bytes) this.heldTally ??= new Tally('input');
    this.heldTally?.set(bytes?.length ?? 0);
  }

  private dropBytes(): void {
    this.hold(undefined);
    this.queueTally?.set(0);
    this.queueTally = undefined;
  }

  /** Whether the peer has gone, and its last message, often a FATAL, is about to be read. */
  private readsUpToClose(writeError: unknown): boolean {
    const { code } = writeError as NodeJS.ErrnoException;
    return !this.paused && (code === 'EPIPE' || code === 'ECONNRESET');
  }

  private enqueue(buffer: Buffer, start: number, end: number): void {
    const copy = retain(buffer, start, end);
    const queued = this.queuedBytes + copy.length;
    if (queued <= SHORT_QUEUE_BYTES) {
      this.socket.write(copy);
      return;
    }
    (this.queueTally ??= new Tally('output')).set(queued);
    this.congested ||= isCongestion(queued);
    this.socket.write(copy, () => this.drained());
  }

  private drained(): void {
    // Only a write that left a long queue has this callback, and more writes may be behind it.
    const queued = this.queuedBytes;
    this.queueTally?.set(queued > SHORT_QUEUE_BYTES ? queued : 0);
    if (this.closed || this.socket.destroyed || !this.congested || isCongestion(queued)) return;
    this.congested = false;
    try {
      this.owner.onDrain();
    } catch (error) {
      this.destroy(asError(error));
    }
  }

  private finish(): void {
    if (this.gone) return;
    this.closed = this.gone = true;
    this.dropBytes();
    this.reportClose();
    for (const listener of this.closeListeners ?? []) guarded(() => listener(this));
    this.closeListeners = undefined;
  }

  private reportClose(): void {
    if (this.closeReported || this.owner === NO_HANDLER) return;
    this.closeReported = true;
    guarded(() => this.owner.onClose(this.error));
  }
}

/** The same bytes in a buffer that the stream may keep. A short range costs one allocation. */
function retain(buffer: Buffer, start: number, end: number): Buffer {
  if (isUnchanging(buffer, end - start)) return buffer.subarray(start, end);
  const copy = Buffer.allocUnsafe(end - start);
  copyBytes(buffer, start, end, copy, 0);
  return copy;
}

function isCongestion(queuedBytes: number): boolean {
  return queuedBytes > (memory.tight ? SHORT_QUEUE_BYTES : CONGESTION_BYTES);
}

function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}

/** With the link gone there is nothing left to destroy, and the process must go on. */
function guarded(listener: () => void): void {
  try {
    listener();
  } catch (error) {
    process.emitWarning(asError(error));
  }
}
