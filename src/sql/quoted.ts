// Finds where a comment, a string or a quoted name ends, for the lexer. Each class returns the position
// that it got to, and remembers enough to go on in the next buffer.

import { UTF8, type Charset } from './encoding.js';
import { Capture, decodeBackslashes, type Output } from './literals.js';
import { Char, isNewline, isSpace, Kind, MAX_LITERAL_BYTES, WORD_BYTES } from './token.js';

const MAX_DOLLAR_TAG_BYTES = 1024;

export class BlockComment {
  private depth = 0;
  private previous = 0;

  get closed(): boolean {
    return this.depth === 0;
  }

  open(): void {
    this.depth = 1;
    this.previous = 0;
  }

  skip(buffer: Buffer, at: number, end: number): number {
    let { previous } = this;
    while (at < end && this.depth > 0) {
      const byte = buffer[at++]!;
      const opens = previous === Char.Slash && byte === Char.Star;
      const closes = previous === Char.Star && byte === Char.Slash;
      if (opens || closes) this.depth += opens ? 1 : -1;
      previous = opens || closes ? 0 : byte;
    }
    this.previous = previous;
    return at;
  }
}

/** The second half of a character can look like a backslash, though never like a quote. */
export class BackslashString {
  private leads = UTF8.leads;
  private escaped = false;
  private trail = false;

  open({ leads }: Charset): void {
    this.leads = leads;
    this.escaped = this.trail = false;
  }

  /** Stops before a quote that is not escaped. */
  skip(buffer: Buffer, at: number, end: number): number {
    const { leads } = this;
    let { escaped, trail } = this;
    for (; at < end; at++) {
      const byte = buffer[at]!;
      if (byte === Char.Quote && !escaped && !trail) break;
      escaped = byte === Char.Backslash && !escaped && !trail;
      trail = !trail && leads[byte] === 1;
    }
    this.escaped = escaped;
    this.trail = trail;
    return at;
  }
}

export class DollarQuote {
  /** Counts both dollar signs. */
  tagLength = 0;
  private readonly tag: number[] = [Char.Dollar];
  /** How much of the tag the last bytes repeat. */
  private matched = 0;
  private leads = UTF8.leads;
  private trail = false;

  get tagIsFull(): boolean {
    return this.tagLength > MAX_DOLLAR_TAG_BYTES;
  }

  get closed(): boolean {
    return this.matched === this.tagLength;
  }

  open({ leads }: Charset): void {
    this.leads = leads;
    this.tagLength = 1;
    this.matched = 0;
    this.trail = false;
  }

  /** Returns false if the byte cannot belong to the opening tag. */
  extendTag(byte: number): boolean {
    if (this.tagIsFull || (!this.trail && WORD_BYTES[byte] === 0)) return false;
    this.tag[this.tagLength++] = byte;
    this.trail = !this.trail && this.leads[byte] === 1;
    return true;
  }

  skip(buffer: Buffer, at: number, end: number): number {
    const { tag, tagLength } = this;
    let { matched } = this;
    while (at < end && matched < tagLength) {
      const byte = buffer[at++]!;
      if (byte === tag[matched]) matched++;
      else matched = byte === Char.Dollar ? 1 : 0;
    }
    this.matched = matched;
    return at;
  }
}

export const enum Style {
  Plain,
  Backslashes,
  Unicode,
}

const enum State {
  Inside,
  /** Behind a quote, which ends the literal unless it is doubled. */
  QuoteEnd,
  /** Behind a string, which goes on if only a line break and `--` comments precede another quote. */
  Gap,
  GapDash,
  GapComment,
  Closed,
}

/** Reads one string or name in quotes, and emits it. */
export class Quoted {
  /** In looking for a comment behind the string, a lone minus sign was consumed: `'a' - 1`. */
  tookDash = false;
  private readonly capture = new Capture();
  private readonly backslashString = new BackslashString();
  private state = State.Closed;
  private charset = UTF8;
  private quote: number = Char.Quote;
  private style = Style.Plain;
  private sawNewline = false;
  /** The offset just past the latest closing quote. */
  private end = 0;

  constructor(private readonly output: Output) {}

  get closed(): boolean {
    return this.state === State.Closed;
  }

  open(quote: number, style: Style, charset: Charset): void {
    this.state = State.Inside;
    this.quote = quote;
    this.style = style;
    this.charset = charset;
    this.backslashString.open(charset);
    this.output.lexeme.clear();
    if (quote === Char.Quote) this.capture.start(this.output.wanted);
    else this.capture.start(style === Style.Unicode ? MAX_LITERAL_BYTES : 0);
  }

  /** Consumes what it can, and returns the next position. */
  read(buffer: Buffer, at: number, end: number): number {
    while (at < end) {
      switch (this.state) {
        case State.Inside:
          at = this.inside(buffer, at, end);
          break;
        case State.QuoteEnd:
          at = this.quoteEnd(buffer, at);
          break;
        case State.Gap:
          at = this.gap(buffer[at]!, at);
          break;
        case State.GapDash:
          if (buffer[at] === Char.Dash) this.state = State.GapComment;
          else this.close();
          break;
        case State.GapComment:
          while (at < end && !isNewline(buffer[at]!)) at++;
          if (at < end) this.state = State.Gap;
          break;
        case State.Closed:
          return at;
      }
    }
    return at;
  }

  /** At the end of the text. Returns false if the closing quote is missing. */
  finish(): boolean {
    if (this.state === State.Gap || this.state === State.GapComment) this.close();
    const { closed } = this;
    this.state = State.Closed;
    this.capture.take();
    return closed;
  }

  private inside(buffer: Buffer, start: number, end: number): number {
    const { quote, output } = this;
    let at = start;
    if (this.style === Style.Backslashes) at = this.backslashString.skip(buffer, at, end);
    else if (quote === Char.Quote) while (at < end && buffer[at] !== quote) at++;
    else while (at < end && buffer[at] !== quote) output.lexeme.append(buffer[at++]!);
    this.capture.add(buffer, start, at);
    if (at === end) return at;
    this.state = State.QuoteEnd;
    this.end = output.base + at + 1;
    return at + 1;
  }

  private quoteEnd(buffer: Buffer, at: number): number {
    if (buffer[at] === this.quote) {
      this.output.lexeme.append(this.quote);
      this.capture.add(buffer, at, at + 1);
      this.state = State.Inside;
      return at + 1;
    }
    this.sawNewline = false;
    if (this.quote === Char.Quote) this.state = State.Gap;
    else this.close();
    return at;
  }

  private gap(byte: number, at: number): number {
    if (isSpace(byte)) {
      this.sawNewline ||= isNewline(byte);
    } else if (byte === Char.Dash) {
      this.state = State.GapDash;
    } else if (byte === Char.Quote && this.sawNewline) {
      this.state = State.Inside;
      if (this.style === Style.Backslashes) this.capture.endEscape();
    } else {
      this.close();
      return at;
    }
    return at + 1;
  }

  private close(): void {
    const { output, capture, charset, style, end } = this;
    const { lexeme } = output;
    this.tookDash = this.state === State.GapDash;
    this.state = State.Closed;
    const kind = this.quote === Char.Quote ? Kind.String : Kind.QuotedName;
    const captured = capture.take();
    const raw = capture.overflowed ? undefined : captured;
    if (style === Style.Unicode)
      return output.holdUnicode({ kind, raw, start: lexeme.start, end }, charset);
    if (kind === Kind.QuotedName) lexeme.lookUp();
    lexeme.setValue(raw && style === Style.Backslashes ? decodeBackslashes(raw, charset) : raw);
    output.emit(kind, end);
  }
}
