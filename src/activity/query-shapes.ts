// One shared object for all statements that have the same fingerprint. A client points at the shape
// of its present statement, so an ordinary query copies no text. `QueryShapes` finds the shape.

import type { ByteString } from '../base/bytes.js';
import type { Dialect } from '../sql/findings.js';
import { normalize } from '../sql/normalize.js';

/** A power of two. */
const SLOTS = 2048;
const SAMPLE_BYTES = 2048;

export class QueryShape {
  private normalized: string | undefined;

  constructor(
    readonly fingerprint: number,
    /** The start of the first text seen. It has that client's literals, so it never leaves here. */
    private sample: ByteString,
    private readonly dialect: Dialect,
  ) {}

  /** The statement without its literals and comments. */
  get text(): string {
    if (this.normalized === undefined) {
      const { sample, dialect } = this;
      const cutShort = sample.length === SAMPLE_BYTES;
      this.normalized = normalize(Buffer.from(sample, 'latin1'), dialect, cutShort);
      this.sample = '';
    }
    return this.normalized;
  }
}

/** A fingerprint has one slot, which the newest shape takes. Losing a slot only costs a new sample. */
export class QueryShapes {
  private readonly slots = new Array<QueryShape | undefined>(SLOTS).fill(undefined);

  find(fingerprint: number): QueryShape | undefined {
    const known = this.slots[fingerprint & (SLOTS - 1)];
    return known !== undefined && known.fingerprint === fingerprint ? known : undefined;
  }

  /** For a fingerprint that `find` does not know. The statement's text lies between `start` and `end`. */
  add(
    fingerprint: number,
    dialect: Dialect,
    text: Buffer | ByteString,
    start = 0,
    end = text.length,
  ): QueryShape {
    const stop = Math.min(end, start + SAMPLE_BYTES);
    // A slice of a string would keep all of that string alive.
    const sample =
      typeof text === 'string'
        ? Buffer.from(text.slice(start, stop), 'latin1').toString('latin1')
        : text.toString('latin1', start, stop);
    return (this.slots[fingerprint & (SLOTS - 1)] = new QueryShape(fingerprint, sample, dialect));
  }
}
