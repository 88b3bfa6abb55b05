// PostgreSQL's lexical rules as a state machine. `Lexer.begin`, `feed` and `finish` turn a text into
// tokens for a `TokenSink`. Quotes and comments are followed in `quoted.ts`.

import { UTF8, type Charset } from './encoding.js';
import { Capture, Output } from './literals.js';
import { BlockComment, DollarQuote, Quoted, Style } from './quoted.js';
import {
  Char,
  isDigit,
  isNewline,
  isSpace,
  Kind,
  WORD_BYTES,
  type Lexeme,
  type TokenSink,
} from './token.js';

const enum State {
  Between,
  Word,
  /** Behind `u&`, which starts a literal only if a quote follows. */
  UnicodePrefix,
  Number,
  Dash,
  Slash,
  LineComment,
  BlockComment,
  Quoted,
  Dollar,
  DollarTag,
  DollarQuoted,
}

const END_OF_TEXT = Buffer.from(' ');

/**
 * Cuts SQL into tokens as PostgreSQL does, but for operators, which come a character at a time.
 * It never looks ahead, so the text may be split anywhere. Each method that takes a position
 * consumes what it can in the current state and returns the next position.
 */
export class Lexer {
  private readonly output: Output;
  private readonly lexeme: Lexeme;
  private readonly quoted: Quoted;
  private readonly comment = new BlockComment();
  private readonly dollarQuote = new DollarQuote();
  private readonly dollarText = new Capture();
  private charset = UTF8;
  private plainStyle = Style.Plain;
  private state = State.Between;
  private consumed = 0;
  /** The next byte is the second half of a character. */
  private trail = false;
  private numberKind: number = Kind.Number;
  private endsOpen = false;

  constructor(sink: TokenSink) {
    this.output = new Output(sink);
    this.lexeme = this.output.lexeme;
    this.quoted = new Quoted(this.output);
  }

  /** The text holds something that could not be followed. */
  get lost(): boolean {
    return this.output.lost;
  }

  /** After `finish`: the text ended inside a literal, a quoted name or a block comment. */
  get unclosed(): boolean {
    return this.endsOpen;
  }

  begin(charset: Charset, standardStrings: boolean): void {
    this.charset = charset;
    this.plainStyle = standardStrings ? Style.Plain : Style.Backslashes;
    this.state = State.Between;
    this.consumed = 0;
    this.trail = false;
    this.output.begin();
  }

  feed(buffer: Buffer, start: number, end: number): void {
    this.output.moveTo(this.consumed - start);
    this.consumed += end - start;
    for (let at = start; at < end;) at = this.step(buffer, at, end);
  }

  /** A literal or comment left open is dropped: the server will refuse the whole text. */
  finish(): void {
    if (this.state !== State.Between) this.feed(END_OF_TEXT, 0, 1);
    const { state } = this;
    this.endsOpen = state === State.BlockComment || state === State.DollarQuoted;
    if (state === State.Quoted) this.endsOpen = !this.quoted.finish();
    this.output.flush();
    this.dollarText.take();
  }

  private step(buffer: Buffer, at: number, end: number): number {
    switch (this.state) {
      case State.Between:
        return this.between(buffer, at, end);
      case State.Word:
        return this.word(buffer, at, end);
      case State.UnicodePrefix:
        return this.unicodePrefix(buffer[at]!, at);
      case State.Number:
        return this.number(buffer, at, end);
      case State.Dash:
        return this.commentOr(Char.Dash, buffer[at] === Char.Dash, State.LineComment, at);
      case State.Slash:
        return this.commentOr(Char.Slash, buffer[at] === Char.Star, State.BlockComment, at);
      case State.LineComment:
        return this.lineComment(buffer, at, end);
      case State.BlockComment:
        return this.blockComment(buffer, at, end);
      case State.Quoted:
        return this.inQuotes(buffer, at, end);
      case State.Dollar:
        return this.dollar(buffer[at]!, at);
      case State.DollarTag:
        return this.dollarTag(buffer[at]!, at);
      case State.DollarQuoted:
        return this.dollarQuoted(buffer, at, end);
    }
  }

  private emit(kind: number, end: number): void {
    this.state = State.Between;
    this.output.emit(kind, this.output.base + end);
  }

  private between(buffer: Buffer, at: number, end: number): number {
    while (at < end && this.state === State.Between) {
      const byte = buffer[at++]!;
      if (isSpace(byte)) continue;
      this.lexeme.startAt(this.output.base + at - 1);
      if (byte === Char.Dollar) this.state = State.Dollar;
      else if (isDigit(byte)) at = this.startNumber(Kind.Number, at - 1);
      else if (WORD_BYTES[byte] !== 0) {
        this.lexeme.clear();
        this.state = State.Word;
        at = this.word(buffer, at - 1, end);
      } else if (byte === Char.Quote) this.startQuoted(byte, this.plainStyle);
      else if (byte === Char.DoubleQuote) this.startQuoted(byte, Style.Plain);
      else if (byte === Char.Dash) this.state = State.Dash;
      else if (byte === Char.Slash) this.state = State.Slash;
      else this.emit(byte, at);
    }
    return at;
  }

  private word(buffer: Buffer, at: number, end: number): number {
    const { lexeme } = this;
    const { leads } = this.charset;
    let { trail } = this;
    for (; at < end; at++) {
      const byte = buffer[at]!;
      const folded = trail ? byte : WORD_BYTES[byte]!;
      if (folded === 0) break;
      lexeme.append(folded);
      trail = byte >= 0x80 && !trail && leads[byte] === 1;
    }
    this.trail = trail && at === end;
    if (at === end) return at;
    const prefix = lexeme.length === 1 ? lexeme.bytes[0] : 0;
    if (prefix === Char.E && buffer[at] === Char.Quote) {
      this.startQuoted(Char.Quote, Style.Backslashes);
      return at + 1;
    }
    lexeme.lookUp();
    if (prefix === Char.U && buffer[at] === Char.Ampersand) {
      this.state = State.UnicodePrefix;
      return at + 1;
    }
    this.emit(Kind.Word, at);
    return at;
  }

  private unicodePrefix(byte: number, at: number): number {
    if (byte === Char.Quote || byte === Char.DoubleQuote) {
      this.startQuoted(byte, Style.Unicode);
      return at + 1;
    }
    this.emit(Kind.Word, at - 1);
    this.emit(Char.Ampersand, at);
    return at;
  }

  private startNumber(kind: number, at: number): number {
    this.lexeme.clear();
    this.numberKind = kind;
    this.state = State.Number;
    return at;
  }

  /** An exponent or the digits of `0x1F` come out as a word, which harms nothing. */
  private number(buffer: Buffer, at: number, end: number): number {
    for (; at < end; at++) {
      const byte = buffer[at]!;
      if (!isDigit(byte) && (byte !== Kind.Dot || this.numberKind !== Kind.Number)) {
        this.emit(this.numberKind, at);
        break;
      }
      this.lexeme.append(byte);
    }
    return at;
  }

  private commentOr(operator: number, isComment: boolean, comment: State, at: number): number {
    if (!isComment) {
      this.emit(operator, at);
      return at;
    }
    this.state = comment;
    this.comment.open();
    return at + 1;
  }

  private lineComment(buffer: Buffer, at: number, end: number): number {
    while (at < end && !isNewline(buffer[at]!)) at++;
    if (at < end) this.state = State.Between;
    return at;
  }

  private blockComment(buffer: Buffer, at: number, end: number): number {
    at = this.comment.skip(buffer, at, end);
    if (this.comment.closed) this.state = State.Between;
    return at;
  }

  private startQuoted(quote: number, style: Style): void {
    this.state = State.Quoted;
    this.quoted.open(quote, style, this.charset);
  }

  private inQuotes(buffer: Buffer, at: number, end: number): number {
    const { quoted } = this;
    at = quoted.read(buffer, at, end);
    if (quoted.closed) this.state = quoted.tookDash ? State.Dash : State.Between;
    return at;
  }

  private dollar(byte: number, at: number): number {
    if (isDigit(byte)) return this.startNumber(Kind.Parameter, at);
    this.state = State.DollarTag;
    this.dollarQuote.open(this.charset);
    return at;
  }

  private dollarTag(byte: number, at: number): number {
    if (!this.dollarQuote.extendTag(byte)) {
      if (this.dollarQuote.tagIsFull) this.output.noteLost();
      this.emit(Char.Dollar, at);
      return at;
    }
    if (byte === Char.Dollar) {
      this.state = State.DollarQuoted;
      this.dollarText.start(this.output.wanted);
    }
    return at + 1;
  }

  private dollarQuoted(buffer: Buffer, start: number, end: number): number {
    const { dollarQuote, dollarText } = this;
    const at = dollarQuote.skip(buffer, start, end);
    dollarText.add(buffer, start, at);
    if (dollarQuote.closed) {
      const value = dollarText.take(dollarQuote.tagLength);
      this.lexeme.setValue(dollarText.overflowed ? undefined : value);
      this.emit(Kind.String, at);
    }
    return at;
  }
}
