// The package's main entry is an ES module that does not say so, which Node before 20.19 cannot load.
import { serialize } from 'pg-protocol/dist/serializer.js';
import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { Frontend, HEADER_SIZE, Subject } from './codes.js';
import { FieldReader, int16, int32, message } from './message.js';

// The builders below take byte strings, which pg-protocol would encode again as UTF-8.
export const SYNC: Buffer = Buffer.from(serialize.sync());
export const FLUSH: Buffer = Buffer.from(serialize.flush());
export const TERMINATE: Buffer = Buffer.from(serialize.end());

const NO_TYPES: ByteString = '\0\0';

/** `types` is a count and that many OIDs, as in Parse and ParameterDescription. */
export function parse(name: ByteString, text: ByteString, types: ByteString = NO_TYPES): Buffer {
  return message(Frontend.Parse, name, text, Buffer.from(types, 'latin1'));
}

export function bind(portal: ByteString, statement: ByteString): Buffer {
  return message(Frontend.Bind, portal, statement, int16(0), int16(0), int16(0));
}

export function describeStatement(name: ByteString): Buffer {
  return message(Frontend.Describe, Uint8Array.of(Subject.Statement), name);
}

export function execute(portal: ByteString): Buffer {
  return message(Frontend.Execute, portal, int32(0));
}

export function close(subject: number, name: ByteString): Buffer {
  return message(Frontend.Close, Uint8Array.of(subject), name);
}

export function query(text: ByteString): Buffer {
  return message(Frontend.Query, text);
}

/** PostgreSQL's own limits, with the type byte. */
const MAX_SMALL_REQUEST = 10_000 + 1;
const MAX_LARGE_REQUEST = 0x3ffffffe + 1;

/** A longer message is read only when its client has a server and there is room, and is scanned in turns. */
export const MAX_SHORT_MESSAGE = 16 << 10;
/** A longer Query is scanned as it streams by. */
export const MAX_WHOLE_QUERY = 4 << 20;
/** A longer Parse is streamed, so its statement cannot be kept for another server. */
export const MAX_WHOLE_PARSE = 16 << 20;
/** Enough for the names at the start of a Bind, and for the values of all but large ones. */
export const STREAMED_HEAD = 64 << 10;

/** How much of a client's message the relay needs at once. Refuses what PostgreSQL would. */
export function requestHeadSize(type: number, size: number): number {
  switch (type) {
    case Frontend.Query:
      return headOfLarge(size, MAX_WHOLE_QUERY);
    case Frontend.Parse:
      return headOfLarge(size, MAX_WHOLE_PARSE);
    case Frontend.Bind:
    case Frontend.FunctionCall:
      return headOfLarge(size, STREAMED_HEAD);
    case Frontend.CopyData:
      return Math.min(HEADER_SIZE, headOfLarge(size, 0));
    case Frontend.Describe:
    case Frontend.Execute:
    case Frontend.Sync:
    case Frontend.Flush:
    case Frontend.Close:
    case Frontend.CopyDone:
    case Frontend.CopyFail:
    case Frontend.Terminate:
      if (size > MAX_SMALL_REQUEST) throw new PgError('08P01', 'invalid message length');
      return size;
    default:
      throw new PgError('08P01', `invalid frontend message type ${type}`);
  }
}

function headOfLarge(size: number, wholeUpTo: number): number {
  if (size > MAX_LARGE_REQUEST) throw new PgError('08P01', 'invalid message length');
  return size <= wholeUpTo ? size : Math.min(size, STREAMED_HEAD);
}

/** Up to this, a loop finds a terminator sooner than a call of `indexOf` does. */
const LONGEST_LOOPED_SEARCH = 1024;

/** The offset of the terminator of the string at `start`, or -1. */
export function terminatorOf(buffer: Buffer, start: number, end: number): number {
  const near = Math.min(end, start + LONGEST_LOOPED_SEARCH);
  for (let at = start; at < near; at++) if (buffer[at] === 0) return at;
  return near === end ? -1 : buffer.subarray(0, end).indexOf(0, near);
}

export interface BoundValue {
  readonly bytes: ByteString | null;
  readonly binary: boolean;
}

/** The parameters of a Bind, read from behind its names, as far as they lie before `end`. */
export function boundValues(buffer: Buffer, start: number, end: number): BoundValue[] {
  const values: BoundValue[] = [];
  const reader = new FieldReader(buffer, start, end);
  try {
    const formats = Array.from({ length: reader.uint16() }, () => reader.uint16());
    for (let index = 0, count = reader.uint16(); index < count; index++) {
      const length = reader.int32();
      values.push({
        bytes: length === -1 ? null : reader.bytes(length).toString('latin1'),
        binary: formats[formats.length === 1 ? 0 : index] === 1,
      });
    }
  } catch {
    // The rest is still to come, or malformed, which the server will say.
  }
  return values;
}
