// What the lexer reads and gives: the classes of bytes, the `Lexeme` that streams by, and the `Token` that
// `keep` copies from it. The functions at the end match and split lists of kept tokens.

import { MAX_NAME_BYTES, type ByteString } from '../base/bytes.js';
import { clipName, type Charset } from './encoding.js';
import { keywordOf, roll, type Keyword } from './keywords.js';

/** The bytes that the lexer looks for. The letters are lower case. */
export const Char = {
  Quote: 0x27,
  DoubleQuote: 0x22,
  Dollar: 0x24,
  Ampersand: 0x26,
  Star: 0x2a,
  Dash: 0x2d,
  Slash: 0x2f,
  Backslash: 0x5c,
  E: 0x65,
  U: 0x75,
  Space: 0x20,
} as const;

/** For each byte that can be part of a word, its lower case; else 0. */
export const WORD_BYTES = Uint8Array.from({ length: 256 }, (_, byte) => {
  if (byte >= 0x80) return byte;
  const character = String.fromCharCode(byte);
  return /[\w$]/.test(character) ? character.toLowerCase().charCodeAt(0) : 0;
});

export const isDigit = (byte: number): boolean => byte >= 0x30 && byte <= 0x39;
export const isSpace = (byte: number): boolean => byte === Char.Space || (byte >= 9 && byte <= 13);
export const isNewline = (byte: number): boolean => byte === 10 || byte === 13;

/** Any other token is one ASCII character, and its kind is that character's code. */
export const Kind = {
  None: 0,
  Word: 256,
  QuotedName: 257,
  String: 258,
  Number: 259,
  Parameter: 260,
  Open: 0x28,
  Close: 0x29,
  OpenBracket: 0x5b,
  CloseBracket: 0x5d,
  Comma: 0x2c,
  Dot: 0x2e,
  Semicolon: 0x3b,
  Hash: 0x23,
  Dollar: 0x24,
  Plus: 0x2b,
  Minus: 0x2d,
  Less: 0x3c,
  Equals: 0x3d,
} as const;

/** The longest string literal that is read as a name. A longer one counts as computed. */
export const MAX_LITERAL_BYTES = 1024;

/** The token that the lexer is at. One object serves for all of them. */
export class Lexeme {
  kind: number = Kind.None;
  /** The offsets of the token's first byte, and just past its last. */
  start = 0;
  end = 0;
  /** A name's or number's first bytes; one more than a name may have, to see where to cut. */
  readonly bytes = new Uint8Array(MAX_NAME_BYTES + 1);
  length = 0;
  hash = 0;
  private highBits = 0;
  /** The keyword that a name spells, quoted or not. */
  spelling: Keyword = '';
  /** A string's value, if it was asked for and can be known. */
  value: ByteString | undefined = undefined;

  get ascii(): boolean {
    return this.highBits < 0x80;
  }

  clear(): void {
    this.length = this.hash = this.highBits = 0;
  }

  append(byte: number): void {
    if (this.length > MAX_NAME_BYTES) return;
    this.bytes[this.length++] = byte;
    this.hash = roll(this.hash, byte);
    this.highBits |= byte;
  }

  startAt(start: number): void {
    this.start = start;
  }

  setValue(value: ByteString | undefined): void {
    this.value = value;
  }

  /** Punctuation is one byte long, and the lexer may have looked past it before it knew what it was. */
  complete(kind: number, end: number): void {
    this.kind = kind;
    if (kind < Kind.Word) this.start = end - 1;
    this.end = end;
  }

  lookUp(): void {
    this.spelling = keywordOf(this.bytes, this.length, this.hash);
  }
}

export interface TokenSink {
  /** How much of the next string literal is wanted. With 0 it is passed over without a copy. */
  readonly wanted: number;
  token(lexeme: Lexeme): void;
}

/** A token that is kept, which happens only in the few statements and calls that matter. */
export interface Token {
  readonly kind: number;
  /** Undefined for a string whose value is not known. */
  readonly text: ByteString | undefined;
}

export function keep(lexeme: Lexeme, charset: Charset): Token {
  const { kind, bytes, length } = lexeme;
  if (kind < Kind.Word) return { kind, text: String.fromCharCode(kind) };
  if (kind === Kind.String) return { kind, text: lexeme.value };
  let text = '';
  for (let at = 0; at < length; at++) text += String.fromCharCode(bytes[at]!);
  return { kind, text: clipName(text, charset) };
}

/** A keyword or punctuation as written, and '' for anything quoted or absent. */
export function syntax(token: Token | undefined): string {
  return token !== undefined && token.kind <= Kind.Word ? token.text! : '';
}

export function nameOf(token: Token | undefined): ByteString | undefined {
  return token?.kind === Kind.Word || token?.kind === Kind.QuotedName ? token.text : undefined;
}

/** Whether these keywords and punctuation stand at `at`. */
export function reads(tokens: readonly Token[], at: number, ...expected: string[]): boolean {
  return expected.every((text, index) => syntax(tokens[at + index]) === text);
}

/** Splits at a separator of one or more tokens, outside parentheses and brackets. */
export function split(tokens: readonly Token[], ...separator: string[]): Token[][] {
  const parts: Token[][] = [[]];
  let depth = 0;
  for (let at = 0; at < tokens.length; at++) {
    depth += nesting(tokens[at]!.kind);
    if (depth === 0 && reads(tokens, at, ...separator)) {
      parts.push([]);
      at += separator.length - 1;
    } else {
      parts.at(-1)!.push(tokens[at]!);
    }
  }
  return parts;
}

export function nesting(kind: number): number {
  if (kind === Kind.Open || kind === Kind.OpenBracket) return 1;
  return kind === Kind.Close || kind === Kind.CloseBracket ? -1 : 0;
}

/** The arguments, if the tokens are one call of this built-in function and nothing more. */
export function argumentsOf(tokens: readonly Token[], name: string): Token[][] | undefined {
  const at = nameOf(tokens[0]) === 'pg_catalog' && reads(tokens, 1, '.') ? 2 : 0;
  const inside = nameOf(tokens[at]) === name ? unwrap(tokens.slice(at + 1)) : undefined;
  return inside && split(inside, ',');
}

/** Puts the arguments that are given by name in the places of these parameters. */
export function inOrder(
  given: readonly (readonly Token[])[],
  parameters: readonly string[],
): (readonly Token[] | undefined)[] {
  const ordered: (readonly Token[])[] = [];
  given.forEach((tokens, position) => {
    const named = reads(tokens, 1, '=', '>') || reads(tokens, 1, ':', '=');
    const place = named ? parameters.indexOf(nameOf(tokens[0]) ?? '') : position;
    if (place >= 0) ordered[place] = named ? tokens.slice(3) : tokens;
  });
  return ordered;
}

/** What is inside, if one pair of parentheses encloses all the tokens. */
export function unwrap(tokens: readonly Token[]): Token[] | undefined {
  if (tokens[0]?.kind !== Kind.Open) return undefined;
  let depth = 0;
  const close = tokens.findIndex(({ kind }) => (depth += nesting(kind)) === 0);
  return close === tokens.length - 1 ? tokens.slice(1, -1) : undefined;
}
