// The figures of SHOW QUERIES in one process. The relay calls `QueryStats.record` for every statement.
// Slow and failed statements are always counted. So are fast ones while there are few, and beyond
// that a random sample stands for the rest, so that a busy proxy seldom looks an entry up.

import type { QueryShape } from './query-shapes.js';

const EXACT_ABOVE_MS = 10;
export const EXACT_PER_SECOND = 200;
const SAMPLE_ONE_IN = 64;
/** On reaching this, the table keeps the half with the most server time. */
export const MAX_QUERY_ENTRIES = 2000;

export interface QueryOwner {
  readonly database: string;
  readonly user: string;
}

interface QueryFigures {
  calls: number;
  totalMs: number;
  maxMs: number;
  waitMs: number;
  errors: number;
  /** The figures include estimates. */
  sampled: boolean;
}

export interface QueryEntry extends QueryOwner, Readonly<QueryFigures> {
  readonly fingerprint: number;
  readonly query: string;
}

export class QueryStats {
  private readonly entries = new Map<string, QueryOwner & QueryFigures & { shape: QueryShape }>();
  /** When the present second ends, and how many more fast statements are counted exactly until then. */
  private secondEndsAt = -Infinity;
  private exactLeft = 0;
  private untilSample = 0;

  constructor(private readonly random: () => number = Math.random) {}

  record(
    owner: QueryOwner,
    shape: QueryShape,
    instant: number,
    ms: number,
    waitMs: number,
    failed: boolean,
  ): void {
    const weight = failed || ms > EXACT_ABOVE_MS ? 1 : this.weightOfFast(instant);
    if (weight > 0) this.add(owner, shape, weight, ms, waitMs, failed);
  }

  /** Made one by one, since the first look at a statement's text runs the lexer. */
  *list(): Iterable<QueryEntry> {
    for (const { shape, ...figures } of [...this.entries.values()]) {
      yield { ...figures, fingerprint: shape.fingerprint, query: shape.text };
    }
  }

  /** How many statements this one stands for. */
  private weightOfFast(instant: number): number {
    if (instant >= this.secondEndsAt) {
      this.secondEndsAt = instant + 1000;
      this.exactLeft = EXACT_PER_SECOND;
    }
    if (this.exactLeft > 0) {
      this.exactLeft--;
      return 1;
    }
    if (this.untilSample-- > 0) return 0;
    // A fixed stride would always hit the same statement of a repeating transaction.
    this.untilSample = Math.floor(this.random() * (2 * SAMPLE_ONE_IN - 1));
    return SAMPLE_ONE_IN;
  }

  private add(
    { database, user }: QueryOwner,
    shape: QueryShape,
    weight: number,
    ms: number,
    waitMs: number,
    failed: boolean,
  ): void {
    const key = `${shape.fingerprint}\0${database}\0${user}`;
    let entry = this.entries.get(key);
    if (!entry) {
      if (this.entries.size >= MAX_QUERY_ENTRIES) this.dropCheaperHalf();
      const figures = { calls: 0, totalMs: 0, maxMs: 0, waitMs: 0, errors: 0, sampled: false };
      this.entries.set(key, (entry = { database, user, shape, ...figures }));
    }
    entry.calls += weight;
    entry.totalMs += ms * weight;
    entry.waitMs += waitMs * weight;
    entry.maxMs = Math.max(entry.maxMs, ms);
    if (failed) entry.errors++;
    if (weight > 1) entry.sampled = true;
  }

  private dropCheaperHalf(): void {
    const byTime = [...this.entries].sort(([, a], [, b]) => a.totalMs - b.totalMs);
    for (const [key] of byTime.slice(0, MAX_QUERY_ENTRIES / 2)) this.entries.delete(key);
  }
}
