// Slows down password guessing and probing for names. A login calls `beforeLookup`, `beforeVerdict`
// and `record`.
//
// Nobody is ever refused here, only made to wait, so the right password always gets in.
//
// Guessing: once an address has failed several times as one role, each verdict for that pair waits.
// A right answer waits too, or a guesser would take silence for a "no" and move on.
//
// Probing: once an address has left many names unproven, its lookups wait, except for the roles
// that it has logged in as. Whether a role exists plays no part in either.

import type { LRUCache } from 'lru-cache';
import { boundedMap } from '../base/bounded-map.js';
import { parseAddress } from '../net/addresses.js';

const FREE_FAILURES = 5;
const FREE_NAMES = 50;
const FIRST_DELAY_MS = 100;
const MAX_BACKOFF_MS = 1000;
/** Added for each login that already waits, so that parallel attempts gain little. */
const CROWD_DELAY_MS = 20;
const MAX_DELAY_MS = 10_000;
const FORGET_AFTER_MS = 300_000;
const MAX_ENTRIES = 50_000;

export interface ThrottleKey {
  /** From `networkOf`. */
  readonly network: string;
  readonly role: string;
}

export interface ThrottleEvent extends ThrottleKey {
  /** `abandoned`: the role was looked up without delay, and no proof followed. */
  readonly outcome: 'proven' | 'failed' | 'abandoned';
}

/** A wait that has begun. */
export interface Penalty {
  readonly ms: number;
  end(): void;
}

interface FailureCount {
  count: number;
  waiting: number;
  lastAt: number;
}

/** One IPv6 machine has a whole /64 to choose from. */
export function networkOf(address: string): string {
  const ipv6 = address.includes(':') ? parseAddress(address) : undefined;
  return ipv6 ? `${(ipv6.value >> 64n).toString(16)}/64` : address;
}

export class Throttle {
  private onEvent: ((event: ThrottleEvent) => void) | undefined;

  private readonly failures = boundedMap<FailureCount>(MAX_ENTRIES);
  private readonly unprovenNames = boundedMap<FailureCount>(MAX_ENTRIES);
  private readonly proven = boundedMap<true>(MAX_ENTRIES);

  /** Tells the listener of each change that arises here, so that other workers can `apply` it. */
  shareWith(listener: (event: ThrottleEvent) => void): void {
    this.onEvent = listener;
  }

  constructor(private readonly clock: () => number) {}

  beforeLookup(claim: ThrottleKey): Penalty | undefined {
    const failures = this.recent(this.unprovenNames, claim.network);
    return failures && !this.proven.has(keyOf(claim)) ? penalty(failures, FREE_NAMES) : undefined;
  }

  beforeVerdict(claim: ThrottleKey): Penalty | undefined {
    const failures = this.recent(this.failures, keyOf(claim));
    return failures && penalty(failures, FREE_FAILURES);
  }

  record(claim: ThrottleKey, outcome: ThrottleEvent['outcome']): void {
    const event = { network: claim.network, role: claim.role, outcome };
    if (this.apply(event)) this.onEvent?.(event);
  }

  /** Returns whether anything changed. */
  apply(event: ThrottleEvent): boolean {
    const key = keyOf(event);
    const wasProven = this.proven.get(key) === true;
    if (event.outcome === 'proven') {
      if (!wasProven) this.proven.set(key, true);
      return this.failures.delete(key) || !wasProven;
    }
    const isNewName = !wasProven && !this.recent(this.failures, key);
    if (isNewName) this.strike(this.unprovenNames, event.network, 1);
    else if (event.outcome === 'abandoned') return false;
    this.strike(this.failures, key, event.outcome === 'failed' ? 1 : 0);
    return true;
  }

  private recent(table: LRUCache<string, FailureCount>, key: string): FailureCount | undefined {
    const failures = table.get(key);
    return failures && this.clock() - failures.lastAt < FORGET_AFTER_MS ? failures : undefined;
  }

  private strike(table: LRUCache<string, FailureCount>, key: string, count: number): void {
    const failures = this.recent(table, key) ?? { count: 0, waiting: 0, lastAt: 0 };
    failures.count += count;
    failures.lastAt = this.clock();
    table.set(key, failures);
  }
}

function penalty(failures: FailureCount, free: number): Penalty | undefined {
  if (failures.count < free) return undefined;
  const backoff = Math.min(FIRST_DELAY_MS * 2 ** (failures.count - free), MAX_BACKOFF_MS);
  return {
    ms: Math.min(backoff + CROWD_DELAY_MS * failures.waiting++, MAX_DELAY_MS),
    end: () => failures.waiting--,
  };
}

function keyOf({ network, role }: ThrottleKey): string {
  return `${network} ${role}`;
}
