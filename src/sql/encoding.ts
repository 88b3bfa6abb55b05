// What reading SQL needs to know of client encodings. In some, such as SJIS, the second byte of a
// character can look like a backslash or a letter. `charsetOf` gives the rules for an encoding's name.

import { MAX_NAME_BYTES, type ByteString } from '../base/bytes.js';

/** What the scanner must know of a client encoding. */
export interface Charset {
  readonly utf8: boolean;
  /** 1 for a byte whose successor is part of the same character, even if it looks like ASCII. */
  readonly leads: Uint8Array;
  /** No byte is such a lead, so a byte that looks like ASCII is ASCII. */
  readonly asciiSafe: boolean;
}

function charset(isLead: (byte: number) => boolean, utf8 = false): Charset {
  const leads = Uint8Array.from({ length: 256 }, (_, byte) => Number(isLead(byte)));
  return { utf8, leads, asciiSafe: !leads.includes(1) };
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

/**
 * How much of a text the lexer is sure to cut as its author meant. The rest starts with half a
 * character, which would swallow a quote behind it, or with a twin of an ASCII character.
 */
export function soundLength(text: Buffer, encoding: string): number {
  const { leads } = charsetOf(encoding);
  for (let at = 0; at < text.length; at++) {
    if (leads[text[at]!] === 0) continue;
    const second = text[at + 1] ?? 0;
    if (second < LOWEST_SECOND_BYTE || (hasTwins(encoding) && isTwin(text[at]!, second))) return at;
    at++;
  }
  return text.length;
}

const LOWEST_SECOND_BYTE = 0x30;
const hasTwins = (encoding: string): boolean => encoding === 'SHIFT_JIS_2004';
const isTwin = (lead: number, second: number): boolean =>
  lead === 0x81 && (second === 0x5f || second === 0xb0);

/** Spots the two characters of SHIFT_JIS_2004 that the server converts to a backslash and a tilde. */
export class AsciiTwins {
  found = false;
  private active = false;
  private lead = 0;

  begin(encoding: string): void {
    this.active = hasTwins(encoding);
    this.found = false;
    this.lead = 0;
  }

  feed(buffer: Buffer, start: number, end: number): void {
    if (!this.active) return;
    for (let at = start; at < end; at++) {
      const byte = buffer[at]!;
      this.found ||= isTwin(this.lead, byte);
      this.lead = this.lead === 0 && SHIFT_JIS.leads[byte] === 1 ? byte : 0;
    }
  }
}
