import { NO_BYTES } from '../base/bytes.js';
import { Refusal } from '../base/refusal.js';
import { HEADER_SIZE } from './codes.js';

/** Offsets include the header. The bytes stay as they are until the next `feed`. */
export interface FrameSink {
  /**
   * How many of a message's bytes must be at hand before it is delivered: all `size` of them, or as
   * few as its header, to have the rest streamed. Throws to refuse the message.
   */
  headSize(type: number, size: number): number;
  /** Takes a message, or its head if `end - start < size`. False stalls the input before it. */
  onFrame(type: number, buffer: Buffer, start: number, end: number, size: number): boolean;
  /** Takes the next piece of a streamed message. */
  onPiece(buffer: Buffer, start: number, end: number, last: boolean): void;
}

/** Cuts a byte stream into messages. It copies only what it cannot deliver at once. */
export class Framer {
  /** The sink has turned a message down, and gets it again on `resume`. */
  stalled = false;
  /** During a delivery, where the bytes at hand end, for a sink that looks ahead. */
  available = 0;
  private streaming = 0;
  private held = NO_BYTES;
  private heldStart = 0;
  private heldEnd = 0;
  private delivering = false;

  constructor(private readonly sink: FrameSink) {}

  get heldBytes(): number {
    return this.heldEnd - this.heldStart;
  }

  /** Part of a message has been delivered, and the rest is to come. */
  get midMessage(): boolean {
    return this.streaming > 0;
  }

  feed(buffer: Buffer, start: number, end: number): void {
    if (this.heldBytes === 0) {
      const stop = this.deliver(buffer, start, end);
      if (stop < end) this.hold(buffer, stop, end);
    } else {
      this.hold(buffer, start, end);
      if (!this.stalled) this.resume();
    }
  }

  /** Does nothing when called from inside the sink. */
  resume(): void {
    if (this.delivering || this.heldBytes === 0) return;
    this.heldStart = this.deliver(this.held, this.heldStart, this.heldEnd);
    if (this.heldBytes === 0) {
      this.held = NO_BYTES;
      this.heldStart = this.heldEnd = 0;
    }
  }

  heldEndsWith(bytes: Buffer): boolean {
    const from = this.heldEnd - bytes.length;
    return from >= this.heldStart && bytes.compare(this.held, from, this.heldEnd) === 0;
  }

  private deliver(buffer: Buffer, start: number, end: number): number {
    let at = start;
    this.stalled = false;
    this.delivering = true;
    this.available = end;
    while (at < end) {
      if (this.streaming > 0) {
        const count = Math.min(this.streaming, end - at);
        this.streaming -= count;
        this.sink.onPiece(buffer, at, at + count, this.streaming === 0);
        at += count;
        continue;
      }
      if (end - at < HEADER_SIZE) break;
      const type = buffer[at]!;
      const size = sizeAt(buffer, at);
      if (size < HEADER_SIZE) throw new Refusal('08P01', 'invalid message length');
      if (this.sink.headSize(type, size) > end - at) break;
      const stop = Math.min(at + size, end);
      if (!this.sink.onFrame(type, buffer, at, stop, size)) {
        this.stalled = true;
        break;
      }
      this.streaming = at + size - stop;
      at = stop;
    }
    this.delivering = false;
    return at;
  }

  /** Grows with the bytes that have come, never with the length that a header claims. */
  private hold(buffer: Buffer, start: number, end: number): void {
    const kept = this.heldBytes;
    const count = end - start;
    if (this.heldEnd + count > this.held.length) {
      const larger = Buffer.allocUnsafe(2 * kept + count);
      if (kept > 0) this.held.copy(larger, 0, this.heldStart, this.heldEnd);
      this.held = larger;
      this.heldStart = 0;
      this.heldEnd = kept;
    }
    copyBytes(buffer, start, end, this.held, this.heldEnd);
    this.heldEnd += count;
  }
}

/** The size of the message at this offset, with its type byte. Negative if it claims over 2 GiB. */
export function sizeAt(buffer: Buffer, at: number): number {
  return (
    1 +
    ((buffer[at + 1]! << 24) | (buffer[at + 2]! << 16) | (buffer[at + 3]! << 8) | buffer[at + 4]!)
  );
}

const LONGEST_LOOPED_COPY = 128;

/** `Buffer.copy` allocates a view, which costs more than a loop over a short message. */
export function copyBytes(from: Buffer, start: number, end: number, to: Buffer, at: number): void {
  if (end - start > LONGEST_LOOPED_COPY) from.copy(to, at, start, end);
  else for (let index = start; index < end; index++) to[at++] = from[index]!;
}
