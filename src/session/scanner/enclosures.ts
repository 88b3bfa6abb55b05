// Each of these finds where an enclosed stretch of text ends. `skip` returns the position that it
// got to, and remembers enough to go on in the next buffer.

import { Char, WORD_BYTES } from './characters.js';
import { type Charset, UTF8 } from './encoding.js';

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
