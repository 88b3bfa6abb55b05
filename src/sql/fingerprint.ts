// A statement's fingerprint: a 53-bit hash of its tokens, which is the same for texts that differ only
// in their values. `Fingerprinter` computes it from the lexer's tokens; `formatFingerprint` and
// `parseFingerprint` are for operators.
//
// Every constant and parameter counts as one and the same value. In a list behind IN, ARRAY or VALUES,
// an item that equals the one before it is left out, so `IN (1, 2, 3)` counts as `IN ($1)`.

import type { Keyword } from './keywords.js';
import { Kind, nesting, type Lexeme } from './token.js';

const HEX_DIGITS = 14;

export function formatFingerprint(fingerprint: number): string {
  return fingerprint.toString(16).padStart(HEX_DIGITS, '0');
}

/** Undefined for a text that `formatFingerprint` cannot have given, whatever its case. */
export function parseFingerprint(text: string): number | undefined {
  return /^[01][\da-f]{13}$/i.test(text) ? parseInt(text, 16) : undefined;
}

/** Is told what the fingerprint is made of, in order to show it. Offsets are in the text. */
export interface FingerprintObserver {
  /** A token that counts as it is written. */
  token(start: number, end: number): void;
  value(start: number): void;
  /** The latest value reaches to here. */
  valueEnd(end: number): void;
  /** The first item of a list follows. */
  openList(): void;
  /** An item has ended. The comma that may follow is given as a token. */
  endItem(repeated: boolean): void;
  closeList(): void;
}

/** Lists that are nested more deeply count with all their items. */
const MAX_LIST_NESTING = 32;

/** Behind these, a sign belongs to the number that follows: `WHERE a BETWEEN -1 AND -2`. */
// prettier-ignore
const BEFORE_OPERAND: ReadonlySet<Keyword> = new Set<Keyword>([
  'select', 'where', 'having', 'on', 'and', 'or', 'not', 'between', 'case', 'when', 'then', 'else',
  'limit', 'offset', 'by', 'from', 'for', 'to', 'default', 'return',
]);

const Letter = { B: 0x62, E: 0x65, N: 0x6e, X: 0x78 } as const;

/** How a number may go on in the next token. The lexer cuts `1.5e-3` into `1.5`, `e`, `-` and `3`. */
const enum NumberTail {
  None,
  Digits,
  Exponent,
  Hexadecimal,
}

/** Two 32-bit hashes with different multipliers. */
class Hash {
  low = 0;
  high = 0;

  set(low: number, high: number): void {
    this.low = low;
    this.high = high;
  }

  add(value: number): void {
    const low = Math.imul(this.low ^ value, 0x9e37_79b1);
    const high = Math.imul((this.high + value) | 0, 0x85eb_ca77);
    this.low = low ^ (low >>> 15);
    this.high = high ^ (high >>> 13);
  }
}

class List {
  /** Of all that precedes the present item. */
  readonly before = new Hash();
  readonly lastItem = new Hash();
  /** The nesting of parentheses at its commas. */
  depth = 0;
  /** The rows of a VALUES have no parentheses around them all. */
  isRows = false;

  open(before: Hash, depth: number, isRows: boolean): void {
    this.before.set(before.low, before.high);
    this.lastItem.set(0, 0);
    this.depth = depth;
    this.isRows = isRows;
  }
}

export class Fingerprinter {
  /** Of the present item of the innermost list, or else of the whole text. */
  private readonly hash = new Hash();
  /** The first `openLists` are in use, and the others are kept to be used again. */
  private readonly lists: List[] = [];
  private openLists = 0;
  private depth = 0;
  /** Of the last token that counted. A value is a `Kind.Number`. */
  private lastKind: number = Kind.None;
  private lastKeyword: Keyword = '';
  private lastEnd = 0;
  private tail = NumberTail.None;
  /** Tokens that are part of a value if one follows: a sign, the point of `.5`, the X of `X'ff'`. */
  private sign = 0;
  private signStart = 0;
  private prefix = 0;
  private prefixStart = 0;
  /** Where a semicolon starts, which counts only if another statement follows. */
  private semicolon = -1;

  constructor(private readonly observer?: FingerprintObserver) {}

  begin(): void {
    this.hash.set(0, 0);
    this.openLists = this.depth = this.sign = this.prefix = 0;
    this.lastKind = Kind.None;
    this.lastKeyword = '';
    this.tail = NumberTail.None;
    this.semicolon = -1;
  }

  token(lexeme: Lexeme): void {
    const { kind, start, end } = lexeme;
    const adjacent = start === this.lastEnd;
    this.lastEnd = end;
    if (this.tail !== NumberTail.None && adjacent && this.continuesNumber(lexeme))
      return this.observer?.valueEnd(end);
    this.tail = kind === Kind.Number ? NumberTail.Digits : NumberTail.None;

    if (this.prefix !== 0) {
      const completes = kind === (this.prefix === Kind.Dot ? Kind.Number : Kind.String);
      if (adjacent && completes) return this.addValue(this.prefixStart, end);
      this.releaseHeld();
    }
    if (kind === Kind.Number || kind === Kind.String || kind === Kind.Parameter)
      return this.addValue(start, end);
    if (kind === Kind.Dot || (kind === Kind.Word && isStringPrefix(lexeme))) {
      this.prefix = kind === Kind.Dot ? kind : lexeme.bytes[0]!;
      this.prefixStart = start;
      return;
    }
    this.releaseHeld();

    const keyword = kind === Kind.Word && this.lastKind !== Kind.Dot ? lexeme.spelling : '';
    if (this.isConstant(keyword)) {
      this.addValue(start, end);
    } else if ((kind === Kind.Minus || kind === Kind.Plus) && this.expectsOperand) {
      this.sign = kind;
      this.signStart = start;
    } else if (kind === Kind.Semicolon) {
      if (this.lastKind !== Kind.None) this.semicolon = start;
    } else {
      if (kind >= Kind.Word) this.addName(lexeme, keyword);
      else this.addSymbol(kind, start);
    }
  }

  /** 0 for a text without tokens. */
  finish(): number {
    this.releaseHeld();
    while (this.openLists > 0) this.closeList();
    const { hash } = this;
    hash.add(0);
    return (hash.high >>> 11) * 2 ** 32 + (hash.low >>> 0);
  }

  private get list(): List | undefined {
    return this.openLists > 0 ? this.lists[this.openLists - 1] : undefined;
  }

  private get expectsOperand(): boolean {
    const { lastKind } = this;
    if (lastKind === Kind.Word) return BEFORE_OPERAND.has(this.lastKeyword);
    return lastKind < Kind.Word && nesting(lastKind) >= 0;
  }

  /** In `a IS NULL` and `a IS NOT TRUE`, the last word is syntax. */
  private isConstant(keyword: Keyword): boolean {
    if (keyword === 'default') return this.list?.isRows === true;
    if (keyword !== 'null' && keyword !== 'true' && keyword !== 'false') return false;
    return this.lastKeyword !== 'is' && this.lastKeyword !== 'not';
  }

  private continuesNumber({ kind, bytes, length }: Lexeme): boolean {
    const { tail } = this;
    if (kind === Kind.Word) {
      if (tail === NumberTail.Hexadecimal || bytes[0] === Letter.X)
        this.tail = NumberTail.Hexadecimal;
      else this.tail = bytes[length - 1] === Letter.E ? NumberTail.Exponent : NumberTail.Digits;
      return true;
    }
    this.tail = NumberTail.Digits;
    if (kind === Kind.Plus || kind === Kind.Minus) return tail === NumberTail.Exponent;
    return kind === Kind.Number || kind === Kind.Dot;
  }

  /** Adds the tokens that were held back, since no value has followed them. */
  private releaseHeld(): void {
    const { sign, prefix } = this;
    if ((sign | prefix) === 0) return;
    this.sign = this.prefix = 0;
    if (sign !== 0) this.addSymbol(sign, this.signStart);
    if (prefix === 0) return;
    this.addSymbol(prefix, this.prefixStart);
    if (prefix !== Kind.Dot) this.lastKind = Kind.Word;
  }

  private addValue(start: number, end: number): void {
    this.prepareFor(Kind.Number);
    this.observer?.value(this.sign === 0 ? start : this.signStart);
    this.observer?.valueEnd(end);
    this.sign = this.prefix = 0;
    this.add(Kind.Number, '');
  }

  private addName({ kind, start, end, bytes, length }: Lexeme, keyword: Keyword): void {
    this.prepareFor(kind);
    for (let at = 0; at < length; at++) this.hash.add(bytes[at]!);
    this.observer?.token(start, end);
    this.add(kind, keyword);
  }

  private addSymbol(kind: number, start: number): void {
    this.prepareFor(kind);
    const { list, lastKeyword, lastKind } = this;
    const atCommas = list?.depth === this.depth;
    const step = nesting(kind);
    if (atCommas && kind === Kind.Comma) {
      this.endItem(list);
      this.observer?.token(start, start + 1);
      this.lastKind = kind;
      this.lastKeyword = '';
      return;
    }
    if (atCommas && step < 0) this.closeList();
    if (kind === Kind.Open && lastKeyword === 'values') this.openList(true);
    this.observer?.token(start, start + 1);
    this.add(kind, '');
    this.depth += step;
    // The inner brackets of `ARRAY[[1, 2], [3, 4]]` start an item.
    const startsItem = atCommas && (lastKind === Kind.Comma || lastKind === Kind.OpenBracket);
    const opensArray = kind === Kind.OpenBracket && (lastKeyword === 'array' || startsItem);
    if (opensArray || (kind === Kind.Open && lastKeyword === 'in')) this.openList(false);
  }

  /** Ends what the next token shows to have ended: the rows of a VALUES, or a statement. */
  private prepareFor(kind: number): void {
    const { list, semicolon } = this;
    if (semicolon >= 0) {
      while (this.openLists > 0) this.closeList();
      this.semicolon = -1;
      this.observer?.token(semicolon, semicolon + 1);
      this.hash.add(Kind.Semicolon);
    } else if (list?.isRows && list.depth === this.depth) {
      if (kind !== Kind.Comma && kind !== Kind.Open) this.closeList();
    }
  }

  private add(kind: number, keyword: Keyword): void {
    this.hash.add(kind);
    this.lastKind = kind;
    this.lastKeyword = keyword;
  }

  private openList(isRows: boolean): void {
    if (this.openLists === MAX_LIST_NESTING) return;
    const list = (this.lists[this.openLists++] ??= new List());
    list.open(this.hash, this.depth, isRows);
    this.hash.set(0, 0);
    this.observer?.openList();
  }

  private endItem({ before, lastItem }: List): void {
    const { low, high } = this.hash;
    const repeated = low === lastItem.low && high === lastItem.high;
    if (!repeated) {
      before.add(low);
      before.add(high);
      lastItem.set(low, high);
    }
    this.hash.set(0, 0);
    this.observer?.endItem(repeated);
  }

  private closeList(): void {
    const list = this.lists[--this.openLists]!;
    this.endItem(list);
    this.hash.set(list.before.low, list.before.high);
    this.observer?.closeList();
  }
}

function isStringPrefix({ bytes, length }: Lexeme): boolean {
  const letter = length === 1 ? bytes[0] : 0;
  return letter === Letter.B || letter === Letter.N || letter === Letter.X;
}
