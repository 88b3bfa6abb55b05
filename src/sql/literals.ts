// The values of string literals, for the few statements in which a value matters: `Capture` collects the
// bytes, and the escapes of `E'...'` and `U&'...'` are decoded here. `Output` passes the lexer's tokens to
// its sink, and holds a `U&` literal back until its escape character is known.

import { NO_BYTES, toByteString, type ByteString } from '../base/bytes.js';
import type { Charset } from './encoding.js';
import { Kind, Lexeme, MAX_LITERAL_BYTES, type TokenSink } from './token.js';

/** Collects a literal's bytes up to a limit. */
export class Capture {
  private bytes = NO_BYTES;
  private length = 0;
  private limit = 0;
  overflowed = false;

  start(limit: number): void {
    this.limit = limit;
    this.length = 0;
    this.overflowed = limit === 0;
  }

  add(source: Buffer, start: number, end: number): void {
    if (this.overflowed) return;
    const count = Math.min(end - start, this.limit - this.length);
    if (this.length + count > this.bytes.length) {
      const grown = Buffer.allocUnsafe(Math.min(this.limit, 2 * (this.length + count)));
      this.bytes.copy(grown, 0, 0, this.length);
      this.bytes = grown;
    }
    this.length += source.copy(this.bytes, this.length, start, start + count);
    this.overflowed = count < end - start;
  }

  /** Gives up on a string whose continuation, once joined, could read as more digits of an escape. */
  endEscape(): void {
    if (this.overflowed) return;
    const tail = this.bytes.toString('latin1', Math.max(0, this.length - 3), this.length);
    this.overflowed = /\\([0-7]{1,2}|x[\da-fA-F]?)$/.test(tail);
  }

  /** Hands over what was collected, less a closing delimiter, and lets go of the memory. */
  take(delimiter = 0): ByteString {
    if (this.length === 0) return '';
    const text = this.bytes.toString('latin1', 0, this.length - delimiter);
    this.bytes = NO_BYTES;
    this.length = 0;
    return text;
  }
}

/** One escape: how many bytes follow its introducer, and the byte or code point that it means. */
interface Escape {
  readonly length: number;
  readonly code: number;
  readonly unicode: boolean;
}

/** Undefined when an escape is invalid, or stands for something we cannot spell in this encoding. */
function unescape(
  raw: ByteString,
  introducer: string,
  charset: Charset,
  read: (following: string) => Escape | undefined,
): ByteString | undefined {
  let value = '';
  let plainFrom = 0;
  let highSurrogate = '';
  for (let at = 0; at < raw.length;) {
    if (raw[at] !== introducer) {
      at += 1 + charset.leads[raw.charCodeAt(at)]!;
      continue;
    }
    const escape = read(raw.slice(at + 1, at + 10));
    if (!escape || escape.code > 0x10ffff || (escape.code > 0x7f && !charset.utf8))
      return undefined;
    value += raw.slice(plainFrom, at);
    plainFrom = at += 1 + escape.length;
    const character = String.fromCodePoint(escape.code);
    if (escape.code >= 0xd800 && escape.code <= 0xdbff) {
      highSurrogate = character;
    } else {
      value += escape.unicode ? toByteString(highSurrogate + character) : character;
      highSurrogate = '';
    }
  }
  return value + raw.slice(plainFrom);
}

const CONTROLS: Readonly<Record<string, number>> = { b: 8, f: 12, n: 10, r: 13, t: 9, v: 11 };

export function decodeBackslashes(raw: ByteString, charset: Charset): ByteString | undefined {
  return unescape(raw, '\\', charset, (following) => {
    const octal = /^[0-7]{1,3}/.exec(following)?.[0];
    if (octal) return { length: octal.length, code: parseInt(octal, 8) & 0xff, unicode: false };
    const hex = /^(x[\da-fA-F]{1,2}|u[\da-fA-F]{4}|U[\da-fA-F]{8})/.exec(following)?.[0];
    if (hex)
      return { length: hex.length, code: parseInt(hex.slice(1), 16), unicode: hex[0] !== 'x' };
    if (following === '') return undefined;
    return { length: 1, code: CONTROLS[following[0]!] ?? following.charCodeAt(0), unicode: false };
  });
}

function decodeUnicode(raw: ByteString, mark: string, charset: Charset): ByteString | undefined {
  return unescape(raw, mark, charset, (following) => {
    if (following[0] === mark) return { length: 1, code: mark.charCodeAt(0), unicode: false };
    const hex = /^([\da-f]{4}|\+[\da-f]{6})/i.exec(following)?.[0];
    return hex ? { length: hex.length, code: parseInt(hex, 16), unicode: true } : undefined;
  });
}

/** A quoted token whose escapes are still in it. */
export interface RawLiteral {
  readonly kind: number;
  readonly raw: ByteString | undefined;
  readonly start: number;
  readonly end: number;
}

/** Holds back a U&'...' or U&"..." token until it is clear whether a UESCAPE clause follows. */
class UnicodeLiteral implements TokenSink {
  readonly wanted = MAX_LITERAL_BYTES;
  private sawClause = false;

  constructor(
    private readonly literal: RawLiteral,
    private readonly charset: Charset,
    private readonly sink: TokenSink,
    /** Called as the literal is passed on, with whether it is a name that cannot be spelt. */
    private readonly done: (unreadable: boolean) => void,
  ) {}

  token(next: Lexeme): void {
    if (this.sawClause) {
      this.release(next.kind === Kind.String ? (next.value ?? '') : '', next.end);
    } else if (next.kind === Kind.Word && next.spelling === 'uescape') {
      this.sawClause = true;
    } else {
      this.release();
      this.sink.token(next);
    }
  }

  release(mark = '\\', end = this.literal.end): void {
    const { kind, raw, start } = this.literal;
    const lexeme = new Lexeme();
    lexeme.startAt(start);
    lexeme.complete(kind, end);
    lexeme.setValue(raw === undefined ? undefined : decodeUnicode(raw, mark, this.charset));
    if (kind === Kind.QuotedName) {
      for (const byte of Buffer.from(lexeme.value ?? '', 'latin1')) lexeme.append(byte);
      lexeme.lookUp();
    }
    this.done(kind === Kind.QuotedName && lexeme.value === undefined);
    this.sink.token(lexeme);
  }
}

/** The token that is being cut, and its way to the sink. */
export class Output {
  readonly lexeme = new Lexeme();
  /** Added to a position in the current buffer, it gives the offset in the text. */
  base = 0;
  /** The text holds something that could not be followed. */
  lost = false;
  private unicode: UnicodeLiteral | undefined;

  constructor(private readonly sink: TokenSink) {}

  /** How much of the next string literal is wanted. */
  get wanted(): number {
    return (this.unicode ?? this.sink).wanted;
  }

  begin(): void {
    this.unicode = undefined;
    this.lost = false;
  }

  /** The lexer has been given another buffer. */
  moveTo(base: number): void {
    this.base = base;
  }

  noteLost(): void {
    this.lost = true;
  }

  /** `end` is an offset in the text. */
  emit(kind: number, end: number): void {
    this.lexeme.complete(kind, end);
    if (this.unicode === undefined) this.sink.token(this.lexeme);
    else this.unicode.token(this.lexeme);
  }

  /** A U& literal cannot be decoded until the tokens behind it have come. */
  holdUnicode(literal: RawLiteral, charset: Charset): void {
    this.flush();
    this.unicode = new UnicodeLiteral(literal, charset, this.sink, (unreadable) => {
      this.unicode = undefined;
      this.lost ||= unreadable;
    });
  }

  flush(): void {
    this.unicode?.release();
  }
}
