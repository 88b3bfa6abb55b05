// Lets an ordinary query skip the lexer. A template is a text with holes where its numbers, its strings
// and its comments were:
//
//     SELECT abalance FROM pgbench_accounts WHERE aid = <number> AND filler = '<string>';
//
// The lexer cuts all texts that fit one template into the same kinds of token, and the scanner has read
// none of the values, so they all have one result. `TemplateBuilder` makes the template during a full
// scan. `TemplateCache.find` walks a trie of the templates in one pass over a text. It allocates
// nothing, and compares every byte outside the holes, so it can miss but cannot be wrong.

import { charsetOf } from './encoding.js';
import type { Dialect } from './findings.js';
import { Char, isDigit, isNewline, isSpace, Kind, type Lexeme } from './token.js';

/** A template is a row of symbols. Those below 256 stand for that byte. */
const enum Hole {
  Number = 256,
  /** These are the insides: the quotes and the marks of a comment are bytes of the template. */
  String,
  BlockComment,
  LineComment,
}

/** In the trie, this plus the index of its entry ends a template. */
const END = 260;

export const MAX_TEMPLATES = 4096;
/** Of one template, and of all together. The trie takes six bytes for each. */
export const MAX_TEMPLATE_SYMBOLS = 8 << 10;
export const MAX_TRIE_SYMBOLS = 512 << 10;
/** A longer literal that cannot be a hole is data, and is unlikely to come again. */
const MAX_FIXED_LITERAL_BYTES = 128;

/** Where a hole that starts at `at` ends, or -1 if the text does not fit it. */
function skipHole(hole: Hole, text: Buffer, at: number, end: number): number {
  switch (hole) {
    case Hole.Number:
      if (at === end || !isDigit(text[at]!)) return -1;
      while (at < end && (isDigit(text[at]!) || text[at] === Kind.Dot)) at++;
      return at;
    case Hole.String:
      for (; at < end; at++) {
        if (text[at] !== Char.Quote) continue;
        if (at + 1 === end || text[at + 1] !== Char.Quote) return at;
        at++;
      }
      return -1;
    case Hole.BlockComment:
      for (; at + 1 < end; at++) {
        if (text[at] === Char.Star && text[at + 1] === Char.Slash) return at;
        // Nested comments are left to the lexer.
        if (text[at] === Char.Slash && text[at + 1] === Char.Star) return -1;
      }
      return -1;
    case Hole.LineComment:
      while (at < end && !isNewline(text[at]!)) at++;
      return at;
  }
}

/** Makes the template of one text from its tokens. */
export class TemplateBuilder {
  private readonly symbols = new Uint16Array(MAX_TEMPLATE_SYMBOLS);
  private length = 0;
  /** Undefined once it is clear that the text gets no template. */
  private text: Buffer | undefined;
  private start = 0;
  /** How far the text has been taken. */
  private at = 0;
  private sawParameter = false;
  private sawFixedLiteral = false;

  get hasParameter(): boolean {
    return this.sawParameter;
  }

  /** The template holds a literal's value, since the scanner has read it or it has escapes. */
  get hasFixedLiteral(): boolean {
    return this.sawFixedLiteral;
  }

  /** A string is a hole only where a quote alone can end it, so other dialects get no templates. */
  begin({ standardStrings, encoding }: Dialect, text: Buffer, start: number): void {
    this.text = standardStrings && charsetOf(encoding).asciiSafe ? text : undefined;
    this.at = this.start = start;
    this.length = 0;
    this.sawParameter = this.sawFixedLiteral = false;
  }

  /** `isRead` says that the scanner looks at the value, if the token is a literal. */
  token(lexeme: Lexeme, isRead: boolean): void {
    const { text } = this;
    if (!text) return;
    const { kind } = lexeme;
    const start = this.start + lexeme.start;
    const end = this.start + lexeme.end;
    this.addGap(text, start);
    if (kind === Kind.Number && !isRead) {
      this.addHole(Hole.Number, end);
    } else if (kind === Kind.String && !isRead && isPlainString(text, start, end)) {
      this.addBytes(text, start + 1);
      this.addHole(Hole.String, end - 1);
    } else if (kind === Kind.Number || kind === Kind.String) {
      this.sawFixedLiteral = true;
      if (end - start > MAX_FIXED_LITERAL_BYTES) return this.giveUp();
    }
    this.sawParameter ||= kind === Kind.Parameter;
    this.addBytes(text, end);
  }

  /** The result is valid until the next `begin`. */
  finish(end: number): Uint16Array | undefined {
    if (this.text) this.addGap(this.text, end);
    const isComplete = this.text !== undefined;
    this.text = undefined;
    return isComplete ? this.symbols.subarray(0, this.length) : undefined;
  }

  /** Takes what lies between two tokens. Anything but spaces and comments was cut short or is no SQL. */
  private addGap(text: Buffer, end: number): void {
    while (this.text && this.at < end) {
      const { at } = this;
      const isBlock = text[at] === Char.Slash && text[at + 1] === Char.Star;
      const isLine = text[at] === Char.Dash && text[at + 1] === Char.Dash;
      if (isSpace(text[at]!)) {
        this.addBytes(text, at + 1);
        continue;
      }
      const hole = isBlock ? Hole.BlockComment : Hole.LineComment;
      const close = (isBlock || isLine) && at + 2 <= end ? skipHole(hole, text, at + 2, end) : -1;
      if (close < 0) return this.giveUp();
      this.addBytes(text, at + 2);
      this.addHole(hole, close);
      if (isBlock) this.addBytes(text, close + 2);
    }
  }

  private addBytes(text: Buffer, end: number): void {
    const { symbols } = this;
    let { at, length } = this;
    if (length + end - at > MAX_TEMPLATE_SYMBOLS) return this.giveUp();
    while (at < end) symbols[length++] = text[at++]!;
    this.at = at;
    this.length = length;
  }

  private addHole(hole: Hole, end: number): void {
    if (this.length === MAX_TEMPLATE_SYMBOLS) return this.giveUp();
    this.symbols[this.length++] = hole;
    this.at = end;
  }

  private giveUp(): void {
    this.text = undefined;
  }
}

/** False for `E'a'`, `$$a$$`, and a string that goes on in the next line. */
function isPlainString(text: Buffer, start: number, end: number): boolean {
  return text[start] === Char.Quote && skipHole(Hole.String, text, start + 1, end) === end - 1;
}

interface Entry<Result> {
  readonly dialect: Dialect;
  readonly result: Result;
}

/** The results of recent templates. When it is full it starts afresh, which costs each one scan. */
export class TemplateCache<Result> {
  /** The trie. A symbol is followed by the next of its template, so a walk reads consecutive memory. */
  private readonly symbols = new Uint16Array(MAX_TRIE_SYMBOLS);
  /** For each position, where the templates go on that have another symbol in its place, or 0. */
  private readonly alternatives = new Int32Array(MAX_TRIE_SYMBOLS);
  private entries: Entry<Result>[] = [];
  private length = 0;
  /** The symbols, and what the results hold. */
  private weight = 0;

  get size(): number {
    return this.entries.length;
  }

  find(dialect: Dialect, text: Buffer, at: number, end: number): Result | undefined {
    const { symbols, alternatives } = this;
    if (this.length === 0) return undefined;
    for (let position = 0; ;) {
      while (at < end && symbols[position] === text[at]) {
        position++;
        at++;
      }
      const symbol = symbols[position]!;
      if (symbol >= END) {
        const entry = this.entries[symbol - END]!;
        if (at === end && readAlike(entry.dialect, dialect)) return entry.result;
      } else if (symbol > 0xff) {
        const next = skipHole(symbol, text, at, end);
        if (next >= 0) {
          at = next;
          position++;
          continue;
        }
      }
      position = alternatives[position]!;
      if (position === 0) return undefined;
    }
  }

  /** `weight` is the size of the result, in the unit of a symbol: about eight bytes. */
  add(template: Uint16Array, dialect: Dialect, result: Result, weight: number): void {
    weight += template.length + 1;
    if (this.entries.length === MAX_TEMPLATES || this.weight + weight > MAX_TRIE_SYMBOLS)
      this.clear();
    const { symbols, alternatives } = this;
    let shared = 0;
    if (this.length > 0) {
      let position = 0;
      for (;;) {
        if (symbols[position] === template[shared]) {
          position++;
          shared++;
        } else if (alternatives[position] === 0) break;
        else position = alternatives[position]!;
      }
      alternatives[position] = this.length;
    }
    symbols.set(template.subarray(shared), this.length);
    this.length += template.length - shared;
    symbols[this.length++] = END + this.entries.length;
    this.entries.push({ dialect, result });
    this.weight += weight;
  }

  private clear(): void {
    this.alternatives.fill(0, 0, this.length);
    this.entries = [];
    this.length = this.weight = 0;
  }
}

function readAlike(first: Dialect, second: Dialect): boolean {
  if (first.encoding !== second.encoding || first.standardStrings !== second.standardStrings)
    return false;
  const functions = first.statefulFunctions;
  const others = second.statefulFunctions;
  if (functions === others) return true;
  if (functions.length !== others.length) return false;
  for (let at = 0; at < functions.length; at++) if (functions[at] !== others[at]) return false;
  return true;
}
