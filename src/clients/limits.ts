// Counts clients against `max_clients` and the limits for each database and role.

import { PgError } from '../base/errors.js';

/** A place under one limit on clients. With a limit of 0 it is only counted. */
export interface ClientSlot {
  readonly key: string;
  readonly limit: number;
}

/** Counts clients against their limits. Workers share the parent's count, so the answer may come later. */
export interface ClientLimits {
  /** Takes all the slots and gives -1, or takes none and gives the index of a slot whose limit is reached. */
  take(slots: readonly ClientSlot[]): number | Promise<number>;
  give(keys: readonly string[]): void;
}

export class LocalLimits implements ClientLimits {
  private readonly taken = new Map<string, number>();

  take(slots: readonly ClientSlot[]): number {
    const full = slots.findIndex(({ key, limit }) => limit > 0 && this.count(key) >= limit);
    if (full < 0) for (const { key } of slots) this.taken.set(key, this.count(key) + 1);
    return full;
  }

  give(keys: readonly string[]): void {
    for (const key of keys) {
      const left = this.count(key) - 1;
      if (left > 0) this.taken.set(key, left);
      else this.taken.delete(key);
    }
  }

  private count(key: string): number {
    return this.taken.get(key) ?? 0;
  }
}

export function tooManyClients(operatorNote: string): PgError {
  return new PgError('53300', 'sorry, too many clients already', { operatorNote });
}
