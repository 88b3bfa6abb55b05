import { markUnchanging, NO_BYTES } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { HEADER_SIZE } from './codes.js';

/** Offsets include the header. The bytes stay as they are until the next `feed`. */
export interface FrameSink {
  /**
   * How many of a message's bytes must be at hand before it is delivered: all `size` of them, or as
   * few as its header, to have the rest streamed. Throws to refuse the message.
   */
  headSize(type: number, size: number): number;
  /** Whether to gather a head of which only a part is at hand. False stalls the input before it. */
  gathers?(headSize: number, atHand: number): boolean;
  /** Takes a message, or its head if `end - start < size`. False stalls the input before it. */
  onFrame(type: number, buffer: Buffer, start: number, end: number, size: number): boolean;
  /** Takes the next piece of a streamed message. */
  onPiece(buffer: Buffer, start: number, end: number, last: boolean): void;
}

/** The read that completes a message may bring this much of the next. */
const OVERSHOOT_BYTES = 16 << 10;
/** A buffer of this size is given up once it is mostly empty. */
const LARGE_BUFFER_BYTES = 32 << 10;
/** A buffer of this size holds a short request while it waits, and is used again for the next. */
const SMALL_BUFFER_BYTES = 256;

/**
 * Cuts a byte stream into messages. It copies only what it cannot deliver at once, and what the sink
 * has asked it to `retain` so that it can be delivered again.
 */
export class Framer {
  /** The sink has turned a message down, and gets it again on `resume`. */
  stalled = false;
  /** During a delivery, where the bytes at hand end, for a sink that looks ahead. */
  available = 0;
  /** The size of a head for which the sink has set memory aside, so that it is copied only once. */
  reserved = 0;
  private streaming = 0;
  private held = NO_BYTES;
  private heldStart = 0;
  private heldEnd = 0;
  private delivering = false;
  /** Where the first retained message starts in the bytes at hand, or -1. */
  private retainedStart = -1;

  constructor(private readonly sink: FrameSink) {}

  get heldBytes(): number {
    return this.heldEnd - this.heldStart;
  }

  /** The memory that it takes, or is about to. */
  get footprint(): number {
    return Math.max(this.held.length, this.reserved);
  }

  /** Part of a message has been delivered, and the rest is to come. */
  get midMessage(): boolean {
    return this.streaming > 0;
  }

  /** How much has been delivered since `retain`, not counting the present delivery. */
  get retainedBytes(): number {
    return this.retainedStart < 0 ? 0 : Math.max(0, this.heldStart - this.retainedStart);
  }

  feed(buffer: Buffer, start: number, end: number): void {
    if (this.heldEnd > 0) {
      this.hold(buffer, start, end);
      if (!this.stalled) this.resume();
      return;
    }
    const stop = this.deliver(buffer, start, end);
    const from = this.retainedStart < 0 ? stop : this.retainedStart;
    if (from === end) return;
    if (this.retainedStart > 0) this.retainedStart = 0;
    this.hold(buffer, from, end);
    this.heldStart = stop - from;
  }

  /** Does nothing when called from inside the sink. */
  resume(): void {
    if (this.delivering || this.heldBytes === 0) return;
    this.heldStart = this.deliver(this.held, this.heldStart, this.heldEnd);
    this.compact();
  }

  /** During a delivery: keeps the message at `start` and all behind it, until `release` or `rewind`. */
  retain(start: number): void {
    if (this.retainedStart < 0) this.retainedStart = start;
  }

  release(): void {
    this.retainedStart = -1;
    if (!this.delivering) this.compact();
  }

  /** Has the retained messages, which must be whole, delivered again on `resume`. Not for use during a delivery. */
  rewind(): void {
    if (this.retainedStart < 0) return;
    this.heldStart = this.retainedStart;
    this.retainedStart = -1;
    this.stalled = true;
  }

  /** Has these whole messages delivered first on `resume`. Not for use during a delivery, or with any retained. */
  unshift(messages: Buffer): void {
    const rest = this.held.subarray(this.heldStart, this.heldEnd);
    this.held = NO_BYTES;
    this.heldStart = this.heldEnd = 0;
    this.hold(messages, 0, messages.length);
    this.hold(rest, 0, rest.length);
    this.stalled = true;
  }

  /** Gives up the small buffer, if nothing is in it. */
  shrink(): void {
    if (this.heldEnd === 0) this.held = NO_BYTES;
  }

  setReserved(bytes: number): void {
    this.reserved = bytes;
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
      if (size < HEADER_SIZE) throw new PgError('08P01', 'invalid message length');
      const head = this.sink.headSize(type, size);
      if (head > end - at) {
        this.stalled = this.sink.gathers?.(head, end - at) === false;
        break;
      }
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

  /** The start of all that is still needed. */
  private get keptStart(): number {
    return this.retainedStart < 0 ? this.heldStart : this.retainedStart;
  }

  private compact(): void {
    const kept = this.heldEnd - this.keptStart;
    if (kept === 0) {
      if (this.held.length > SMALL_BUFFER_BYTES) this.held = NO_BYTES;
      this.heldStart = this.heldEnd = 0;
    } else if (this.held.length > Math.max(LARGE_BUFFER_BYTES, 4 * kept, 2 * this.reserved)) {
      this.moveTo(kept);
    }
  }

  /** Grows with the bytes that have come, and with the length that a header claims only if reserved. */
  private hold(buffer: Buffer, start: number, end: number): void {
    const count = end - start;
    if (this.heldEnd + count > this.held.length) {
      const kept = this.heldEnd - this.keptStart;
      const planned = this.reserved > 0 ? this.reserved + OVERSHOOT_BYTES : 0;
      this.moveTo(kept + count <= planned ? planned : 2 * kept + count);
    }
    copyBytes(buffer, start, end, this.held, this.heldEnd);
    this.heldEnd += count;
  }

  private moveTo(capacity: number): void {
    const from = this.keptStart;
    const other = Buffer.allocUnsafe(Math.max(capacity, SMALL_BUFFER_BYTES));
    // In a buffer that is not used again, bytes are only ever added behind those delivered.
    if (capacity > SMALL_BUFFER_BYTES) markUnchanging(other);
    if (from < this.heldEnd) this.held.copy(other, 0, from, this.heldEnd);
    this.held = other;
    this.heldStart -= from;
    this.heldEnd -= from;
    if (this.retainedStart > 0) this.retainedStart = 0;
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
