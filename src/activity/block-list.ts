// The statements that the console's BLOCK has forbidden. Each worker has a copy, and so has their
// parent, for a worker that starts later. The relay asks `has` before it runs a statement.

import { PgError } from '../base/errors.js';
import { formatFingerprint } from '../sql/fingerprint.js';

export const MAX_BLOCKED = 1000;

export interface BlockedQuery {
  readonly fingerprint: number;
  /** Milliseconds since 1970. */
  readonly since: number;
  /** Undefined if no table had the statement when it was blocked. */
  readonly query: string | undefined;
}

export interface BlockedEntry extends BlockedQuery {
  readonly refused: number;
}

export class BlockList {
  private readonly entries = new Map<number, BlockedQuery & { refused: number }>();

  get size(): number {
    return this.entries.size;
  }

  add({ fingerprint, since, query }: BlockedQuery): void {
    if (this.entries.has(fingerprint)) return;
    if (this.size >= MAX_BLOCKED) {
      throw new PgError('54000', `at most ${MAX_BLOCKED} statements can be blocked`);
    }
    this.entries.set(fingerprint, { fingerprint, since, query, refused: 0 });
  }

  /** False if it was not blocked. */
  remove(fingerprint: number): boolean {
    return this.entries.delete(fingerprint);
  }

  has(fingerprint: number): boolean {
    return this.entries.size !== 0 && this.entries.has(fingerprint);
  }

  /** Counts a refusal, and returns the error for the client. */
  refuse(fingerprint: number): PgError {
    const entry = this.entries.get(fingerprint);
    if (entry) entry.refused++;
    return new PgError('42501', 'this statement has been blocked by an administrator', {
      detail: `Its fingerprint is ${formatFingerprint(fingerprint)}.`,
      hint: "UNBLOCK on scrampool's console allows it again.",
    });
  }

  list(): BlockedEntry[] {
    return [...this.entries.values()].map((entry) => ({ ...entry }));
  }
}
