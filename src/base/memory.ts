// The one budget for all that the process holds on its clients' behalf. Whoever keeps bytes counts
// them here, and gives way as the sum nears the limit:
//
// - State that only its client can give up (statements, settings, channels) has a fixed share.
// - Once the budget is `tight`, texts that may be forgotten go, and links read less and queue less.
// - A long message is read only when there is room for all of it.
// - Once it is `full`, notifications stay with PostgreSQL, and clients that do not read are dropped.
import { PgError } from './errors.js';
import { turns } from './turns.js';

export const MEMORY_USES = [
  'input',
  'output',
  'notifications',
  'statements',
  'settings',
  'channels',
  'forgettable',
] as const;

export type MemoryUse = (typeof MEMORY_USES)[number];

const KEPT_SHARE = 5 / 8;
const TIGHT_SHARE = 3 / 4;
const MESSAGE_SHARE = 7 / 8;
/** A client may keep this many times what it leaves free, so large ones are refused before small. */
const KEPT_PER_FREE = 4;

/** What several clients may hold, and counts once. */
export interface Shared {
  readonly bytes: number;
  holders: number;
}

export interface Forgettable {
  /** Gives back its bytes. */
  forget(): void;
}

export class MemoryBudget {
  limit = Infinity;
  used = 0;
  tight = false;
  readonly uses = Object.fromEntries(MEMORY_USES.map((use) => [use, 0])) as Record<
    MemoryUse,
    number
  >;
  /** The oldest comes first. */
  readonly forgettable = new Set<Forgettable>();

  private readonly waiting = new Set<() => void>();
  private forgetting = false;

  get full(): boolean {
    return this.used >= this.limit;
  }

  setLimit(bytes: number): void {
    this.limit = bytes;
    this.count('input', 0);
  }

  /** Negative bytes are given back. */
  count(use: MemoryUse, bytes: number): void {
    this.uses[use] += bytes;
    this.used += bytes;
    if (this.used > this.limit * TIGHT_SHARE) this.forgetSome();
    this.tight = this.used > this.limit * TIGHT_SHARE;
    if (bytes <= 0 && this.waiting.size > 0 && !this.full) this.wake();
  }

  hold(use: MemoryUse, shared: Shared): void {
    if (shared.holders++ === 0) this.count(use, shared.bytes);
  }

  drop(use: MemoryUse, shared: Shared): void {
    if (--shared.holders === 0) this.count(use, -shared.bytes);
  }

  /** Whether a client that keeps `own` bytes of some state may keep `more`. */
  mayKeep(own: number, more: number): boolean {
    const { statements, settings, channels } = this.uses;
    const free = this.limit * KEPT_SHARE - statements - settings - channels - more;
    return own + more <= free * KEPT_PER_FREE;
  }

  fitsMessage(bytes: number): boolean {
    return this.used - this.uses.forgettable + bytes <= this.limit * MESSAGE_SHARE;
  }

  /** Calls back once, when some bytes have been given back. There may still be too few. */
  whenFreed(listener: () => void): void {
    this.waiting.add(listener);
  }

  stopWaiting(listener: () => void): void {
    this.waiting.delete(listener);
  }

  private wake(): void {
    for (const listener of this.waiting) turns.wait(listener);
    this.waiting.clear();
  }

  private forgetSome(): void {
    if (this.forgetting) return;
    this.forgetting = true;
    for (const each of this.forgettable) {
      if (this.used <= this.limit * TIGHT_SHARE) break;
      this.forgettable.delete(each);
      each.forget();
    }
    this.forgetting = false;
  }
}

export const memory: MemoryBudget = new MemoryBudget();

/** One holder's bytes of one use, for a holder that knows its total and not each change. */
export class Tally {
  private counted = 0;

  constructor(private readonly use: MemoryUse) {}

  get bytes(): number {
    return this.counted;
  }

  set(bytes: number): void {
    const change = bytes - this.counted;
    this.counted = bytes;
    if (change !== 0) memory.count(this.use, change);
  }
}

export function outOfMemory(what: string): PgError {
  return new PgError('53200', 'out of memory', {
    detail: `scrampool's memory_budget has no room for ${what}.`,
  });
}
