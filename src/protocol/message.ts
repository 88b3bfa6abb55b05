// The fields of a protocol message: `message` writes them, and `FieldReader` reads them.

import { markUnchanging, type ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { HEADER_SIZE } from './codes.js';

/** Frames the parts as one message. A string part is a byte string, and gets its terminator. */
export function message(type: number, ...parts: (ByteString | Uint8Array)[]): Buffer {
  let size = HEADER_SIZE;
  for (const part of parts) size += typeof part === 'string' ? part.length + 1 : part.length;
  const bytes = Buffer.allocUnsafe(size);
  bytes[0] = type;
  bytes.writeInt32BE(size - 1, 1);
  let at = HEADER_SIZE;
  for (const part of parts) {
    if (typeof part === 'string') {
      at += bytes.write(part, at, 'latin1');
      bytes[at++] = 0;
    } else {
      bytes.set(part, at);
      at += part.length;
    }
  }
  return markUnchanging(bytes);
}

export function int16(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(2);
  bytes.writeUInt16BE(value & 0xffff);
  return bytes;
}

export function int32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeInt32BE(value | 0);
  return bytes;
}

/** Reads the fields of one message body. Reading past its end is a protocol violation. */
export class FieldReader {
  constructor(
    private readonly buffer: Buffer,
    private at = 0,
    private readonly end = buffer.length,
  ) {}

  get remaining(): number {
    return this.end - this.at;
  }

  byte(): number {
    return this.buffer.readUInt8(this.advance(1));
  }

  uint16(): number {
    return this.buffer.readUInt16BE(this.advance(2));
  }

  int32(): number {
    return this.buffer.readInt32BE(this.advance(4));
  }

  /** A view, which lives only as long as the buffer. */
  bytes(count: number): Buffer {
    const start = this.advance(count);
    return this.buffer.subarray(start, start + count);
  }

  string(): ByteString {
    const terminator = this.buffer.indexOf(0, this.at);
    if (terminator < 0 || terminator >= this.end) {
      throw new PgError('08P01', 'invalid string in message');
    }
    return this.buffer.toString('latin1', this.advance(terminator + 1 - this.at), terminator);
  }

  private advance(count: number): number {
    if (count < 0 || count > this.remaining) {
      throw new PgError('08P01', 'insufficient data left in message');
    }
    this.at += count;
    return this.at - count;
  }
}
