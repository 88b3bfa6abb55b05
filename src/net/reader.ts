import { NO_BYTES } from '../base/bytes.js';
import { messageOf, PgError } from '../base/errors.js';
import { HEADER_SIZE } from '../protocol/codes.js';
import { copyBytes } from '../protocol/framer.js';
import type { Link, LinkHandler } from './link.js';
import { NO_HANDLER } from './socket-link.js';

/** The link closed before the bytes that were asked for had come. */
export class LinkClosedError extends Error {
  override readonly name = 'LinkClosedError';

  constructor(cause?: Error) {
    super(cause ? messageOf(cause) : 'the connection was closed', cause && { cause });
  }
}

export interface Message {
  readonly type: number;
  readonly body: Buffer;
}

/**
 * Reads a link with `await`, for logins. It takes input only while a read waits for some, so it holds
 * at most what was asked for and one chunk. One read at a time.
 */
export class LinkReader implements LinkHandler {
  private chunks: Buffer[] = [];
  private size = 0;
  private wanted = 0;
  private wake: (() => void) | undefined;
  private closure: LinkClosedError | undefined;
  private interruption: Error | undefined;
  private readonly onAbort = (): void => this.interrupt(this.signal?.reason as Error);

  constructor(
    private readonly link: Link,
    private readonly signal?: AbortSignal,
  ) {
    link.handler = this;
    if (signal?.aborted) this.onAbort();
    signal?.addEventListener('abort', this.onAbort);
  }

  /** How many bytes have arrived and were not read. */
  get buffered(): number {
    return this.size;
  }

  async peek(count: number): Promise<Buffer> {
    if (!this.has(count)) await this.fill(count);
    return this.joined().subarray(0, count);
  }

  async read(count: number): Promise<Buffer> {
    if (!this.has(count)) await this.fill(count);
    return this.take(count);
  }

  async readMessage(maxBodyBytes: number): Promise<Message> {
    if (!this.has(HEADER_SIZE)) await this.fill(HEADER_SIZE);
    const length = this.joined().readInt32BE(1);
    if (length < 4 || length - 4 > maxBodyBytes) {
      throw new PgError('08P01', 'invalid message length', {
        operatorNote: `a message claims ${length - 4} bytes, and the limit is ${maxBodyBytes}`,
      });
    }
    if (!this.has(length + 1)) await this.fill(length + 1);
    const bytes = this.take(length + 1);
    return { type: bytes.readUInt8(0), body: bytes.subarray(HEADER_SIZE) };
  }

  takeBuffered(): Buffer {
    return this.size === 0 ? NO_BYTES : this.take(this.size);
  }

  /** Makes this read and all later ones fail, as an aborted signal does. */
  interrupt(reason: Error): void {
    this.interruption ??= reason;
    this.wake?.();
  }

  /** Leaves the link paused for its next owner, and returns the bytes that were not read. */
  release(): Buffer {
    this.signal?.removeEventListener('abort', this.onAbort);
    this.link.pause();
    this.link.handler = NO_HANDLER;
    return this.takeBuffered();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    const chunk = Buffer.allocUnsafe(end - start);
    copyBytes(buffer, start, end, chunk, 0);
    this.chunks.push(chunk);
    this.size += end - start;
    if (this.size < this.wanted) return;
    this.link.pause();
    this.wake?.();
  }

  onDrain(): void {}

  onClose(error: Error | undefined): void {
    this.closure = new LinkClosedError(error);
    this.signal?.removeEventListener('abort', this.onAbort);
    this.wake?.();
  }

  /** Most of a login's reads find their bytes at hand, and so need no further promise. */
  private has(count: number): boolean {
    return this.size >= count && !this.interruption;
  }

  private async fill(count: number): Promise<void> {
    this.throwIfInterrupted();
    while (this.size < count) {
      if (this.closure) throw this.closure;
      this.wanted = count;
      this.link.resume();
      await new Promise<void>((resolve) => (this.wake = resolve));
      this.wake = undefined;
      this.throwIfInterrupted();
    }
  }

  private throwIfInterrupted(): void {
    if (this.interruption) throw this.interruption;
  }

  private joined(): Buffer {
    if (this.chunks.length > 1) this.chunks = [Buffer.concat(this.chunks)];
    return this.chunks[0] ?? NO_BYTES;
  }

  private take(count: number): Buffer {
    const bytes = this.joined();
    this.size -= count;
    this.chunks = this.size > 0 ? [bytes.subarray(count)] : [];
    return bytes.subarray(0, count);
  }
}
