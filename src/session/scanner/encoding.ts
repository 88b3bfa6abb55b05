import type { ByteString } from '../../base/bytes.js';
import { MAX_NAME_BYTES } from '../../base/names.js';

/** What the scanner must know of a client encoding. */
export interface Charset {
  readonly utf8: boolean;
  /** 1 for a byte whose successor is part of the same character, even if it looks like ASCII. */
  readonly leads: Uint8Array;
}

function charset(isLead: (byte: number) => boolean, utf8 = false): Charset {
  return { utf8, leads: Uint8Array.from({ length: 256 }, (_, byte) => Number(isLead(byte))) };
}

export const UTF8 = charset(() => false, true);
const ASCII_SAFE = charset(() => false);
const SHIFT_JIS = charset((byte) => byte >= 0x80 && (byte < 0xa1 || byte > 0xdf));
// GB18030's four-byte characters read as two such pairs.
const DOUBLE_BYTE = charset((byte) => byte >= 0x80);

const CHARSETS: ReadonlyMap<string, Charset> = new Map([
  ['UTF8', UTF8],
  ['SJIS', SHIFT_JIS],
  ['SHIFT_JIS_2004', SHIFT_JIS],
  ['BIG5', DOUBLE_BYTE],
  ['GBK', DOUBLE_BYTE],
  ['UHC', DOUBLE_BYTE],
  ['GB18030', DOUBLE_BYTE],
  ['JOHAB', DOUBLE_BYTE],
]);

export function charsetOf(encoding: string): Charset {
  return CHARSETS.get(encoding) ?? ASCII_SAFE;
}

/** Lowers ASCII letters only, and not those that are the second half of a character. */
export function foldCase(text: ByteString, { leads }: Charset): ByteString {
  if (!/[A-Z]/.test(text)) return text;
  const bytes = Buffer.from(text, 'latin1');
  for (let at = 0; at < bytes.length; at += 1 + leads[bytes[at]!]!) {
    if (bytes[at]! >= 0x41 && bytes[at]! <= 0x5a) bytes[at]! += 0x20;
  }
  return bytes.toString('latin1');
}

/** Cuts an identifier to PostgreSQL's length, between characters. */
export function clipName(name: ByteString, { utf8, leads }: Charset): ByteString {
  if (name.length <= MAX_NAME_BYTES) return name;
  let end = 0;
  for (let at = 0; at <= MAX_NAME_BYTES; at += 1 + leads[name.charCodeAt(at)]!) {
    if (!utf8 || (name.charCodeAt(at) & 0xc0) !== 0x80) end = at;
  }
  return name.slice(0, end);
}

/** Spots the two characters of SHIFT_JIS_2004 that the server converts to a backslash and a tilde. */
export class AsciiTwins {
  found = false;
  private active = false;
  private lead = 0;

  begin(encoding: string): void {
    this.active = encoding === 'SHIFT_JIS_2004';
    this.found = false;
    this.lead = 0;
  }

  feed(buffer: Buffer, start: number, end: number): void {
    if (!this.active) return;
    for (let at = start; at < end; at++) {
      const byte = buffer[at]!;
      this.found ||= this.lead === 0x81 && (byte === 0x5f || byte === 0xb0);
      this.lead = this.lead === 0 && SHIFT_JIS.leads[byte] === 1 ? byte : 0;
    }
  }
}
