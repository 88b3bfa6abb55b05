// Turns a client's text into one that an operator may see: `normalize` takes out its comments, and puts
// a question mark for each literal. Only whole tokens are copied, and where it is in doubt which bytes
// belong to a literal, the result ends.

import { toText, type ByteString } from '../base/bytes.js';
import { charsetOf, soundLength } from './encoding.js';
import type { Dialect } from './findings.js';
import { Fingerprinter, type FingerprintObserver } from './fingerprint.js';
import { Lexer } from './lexer.js';
import { Kind, type Lexeme } from './token.js';

export const MAX_NORMALIZED_LENGTH = 1024;
const MAX_READ_BYTES = 64 << 10;
const ELLIPSIS = '...';

/** `cutShort` says that the text is only the start of what the client sent. */
export function normalize(text: Buffer, dialect: Dialect, cutShort = false): string {
  const end = soundLength(text.subarray(0, MAX_READ_BYTES), dialect.encoding);
  const isWhole = !cutShort && end === text.length;
  const { shown, stopped, unclosed, firstQuote } = read(text, end, dialect);
  // Any quote may be the stray one: `VALUES ('5' tall', 'secret')`.
  if (unclosed && isWhole) return printable(read(text, firstQuote, dialect).shown, dialect, true);
  return printable(shown, dialect, stopped || !isWhole);
}

interface Reading {
  readonly shown: ByteString;
  readonly stopped: boolean;
  /** The text ends inside a literal, a quoted name or a comment. */
  readonly unclosed: boolean;
  /** Where the first string starts, or else the end. */
  readonly firstQuote: number;
}

function read(text: Buffer, end: number, { encoding, standardStrings }: Dialect): Reading {
  const display = new Display(text);
  const fingerprinter = new Fingerprinter(display);
  let firstQuote = end;
  let stringEnd = -1;
  let stopped = false;
  const token = (lexeme: Lexeme): void => {
    const { kind, start } = lexeme;
    // A word right behind a string is the rest of a value whose quote was not doubled: `'O'Brien'`.
    stopped ||= lexer.lost || (kind === Kind.Word && start === stringEnd);
    // A dollar sign is left over from a tag that does not end, or is no SQL.
    stopped ||= kind === Kind.Dollar;
    if (kind === Kind.String) {
      firstQuote = Math.min(firstQuote, start);
      stringEnd = lexeme.end;
    }
    if (!stopped) fingerprinter.token(lexeme);
  };
  const lexer: Lexer = new Lexer({ wanted: 0, token });
  fingerprinter.begin();
  lexer.begin(charsetOf(encoding), standardStrings);
  lexer.feed(text, 0, end);
  lexer.finish();
  fingerprinter.finish();
  return { shown: display.text, stopped, unclosed: lexer.unclosed, firstQuote };
}

function printable(shown: ByteString, { encoding }: Dialect, isPartial: boolean): string {
  const decoded = charsetOf(encoding).utf8
    ? toText(shown)
    : shown.replace(/[\x80-\xff]/g, '\ufffd');
  const text = decoded.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, '\ufffd');
  if (!isPartial && text.length <= MAX_NORMALIZED_LENGTH) return text;
  const start = text.slice(0, MAX_NORMALIZED_LENGTH - ELLIPSIS.length - 1);
  return `${start.replace(/\p{Cs}$/u, '')} ${ELLIPSIS}`.trimStart();
}

interface ShownList {
  /** How many pieces precede the present item and its comma. */
  length: number;
  elided: boolean;
}

/** Writes down what a fingerprint is made of, with one space wherever the text has a gap. */
class Display implements FingerprintObserver {
  private readonly pieces: ByteString[] = [];
  private readonly lists: ShownList[] = [];
  private end = 0;

  constructor(private readonly source: Buffer) {}

  get text(): ByteString {
    return this.pieces.join('').trimStart();
  }

  token(start: number, end: number): void {
    this.add(start, this.source.toString('latin1', start, end));
    this.end = end;
  }

  value(start: number): void {
    this.add(start, '?');
  }

  valueEnd(end: number): void {
    this.end = end;
  }

  openList(): void {
    this.lists.push({ length: this.pieces.length, elided: false });
  }

  endItem(repeated: boolean): void {
    const { pieces } = this;
    const list = this.lists.at(-1)!;
    if (repeated && pieces.length > list.length) {
      pieces.length = list.length;
      if (!list.elided) pieces.push(`, ${ELLIPSIS}`);
    }
    list.elided = repeated;
    list.length = pieces.length;
  }

  closeList(): void {
    this.lists.pop();
  }

  private add(start: number, piece: ByteString): void {
    this.pieces.push(start > this.end ? ` ${piece}` : piece);
  }
}
