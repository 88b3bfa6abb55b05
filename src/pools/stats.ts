// The counters of pools. They outlive their pools, so that no metric ever goes back.

import { DurationHistogram } from '../base/histogram.js';

/** How many pairs of database and role are counted apart during the life of a process. */
export const MAX_LEDGER_ENTRIES = 10_000;
/** The name under which all later pairs are counted together. */
export const OTHER = '(other)';

export interface PoolKey {
  readonly database: string;
  readonly user: string;
}

/** What the clients of one pool have done. The proxy's own statements are not counted. */
export interface Traffic {
  assignments: number;
  bytesReceived: number;
  bytesSent: number;
  clientParses: number;
  serverParses: number;
  binds: number;
  multiplexedQueries: number;
  readonly waits: DurationHistogram;
  readonly queries: DurationHistogram;
  readonly transactions: DurationHistogram;
}

export function noTraffic(): Traffic {
  return {
    assignments: 0,
    bytesReceived: 0,
    bytesSent: 0,
    clientParses: 0,
    serverParses: 0,
    binds: 0,
    multiplexedQueries: 0,
    waits: new DurationHistogram(),
    queries: new DurationHistogram(),
    transactions: new DurationHistogram(),
  };
}

/** A copy of a `DurationHistogram`, as plain data. */
export interface Durations {
  readonly buckets: readonly number[];
  readonly count: number;
  readonly totalMs: number;
}

/** A copy of a pool's `Traffic`, as plain data. */
export type TrafficTotals = PoolKey & {
  readonly [Name in keyof Traffic]: Traffic[Name] extends number ? number : Durations;
};

export interface LedgerEntry extends PoolKey {
  readonly traffic: Traffic;
}

export class TrafficLedger {
  private readonly byName = new Map<string, LedgerEntry>();

  of(database: string, user: string): Traffic {
    const fits = this.byName.size < MAX_LEDGER_ENTRIES || this.byName.has(`${database}\0${user}`);
    return (fits ? this.entry(database, user) : this.entry(OTHER, OTHER)).traffic;
  }

  entries(): LedgerEntry[] {
    return [...this.byName.values()];
  }

  private entry(database: string, user: string): LedgerEntry {
    const name = `${database}\0${user}`;
    let entry = this.byName.get(name);
    if (!entry) this.byName.set(name, (entry = { database, user, traffic: noTraffic() }));
    return entry;
  }
}

export function trafficTotals({ database, user, traffic }: LedgerEntry): TrafficTotals {
  return {
    database,
    user,
    ...traffic,
    waits: durations(traffic.waits),
    queries: durations(traffic.queries),
    transactions: durations(traffic.transactions),
  };
}

function durations({ buckets, count, totalMs }: DurationHistogram): Durations {
  return { buckets: [...buckets], count, totalMs };
}

export interface ServerErrorCount {
  readonly database: string;
  readonly reason: string;
  readonly count: number;
}

/** Failures to get or keep a server connection, by database and reason. */
export class ErrorCounts {
  private readonly databases = new Map<string, Map<string, number>>();

  count(database: string, reason: string): void {
    const fits = this.databases.size < MAX_LEDGER_ENTRIES || this.databases.has(database);
    const name = fits ? database : OTHER;
    const reasons = this.databases.get(name) ?? new Map<string, number>();
    this.databases.set(name, reasons.set(reason, (reasons.get(reason) ?? 0) + 1));
  }

  entries(): ServerErrorCount[] {
    return [...this.databases].flatMap(([database, reasons]) =>
      [...reasons].map(([reason, count]) => ({ database, reason, count })),
    );
  }
}

export interface SplitReadCount {
  readonly database: string;
  /** `fresh` for a read on a standby. Any other reason says why a read ran on the primary. */
  readonly reason: string;
  readonly count: number;
}

/** The reads of one database under `target: split`, by the reason for where they ran. */
export class ReadCounts {
  private readonly counts = new Map<string, number>();

  count(reason: string): void {
    this.counts.set(reason, (this.counts.get(reason) ?? 0) + 1);
  }

  entries(): Iterable<[reason: string, count: number]> {
    return this.counts;
  }
}

export class ReadLedger {
  private readonly databases = new Map<string, ReadCounts>();

  of(database: string): ReadCounts {
    const fits = this.databases.size < MAX_LEDGER_ENTRIES || this.databases.has(database);
    const name = fits ? database : OTHER;
    const counts = this.databases.get(name) ?? new ReadCounts();
    this.databases.set(name, counts);
    return counts;
  }

  entries(): SplitReadCount[] {
    return [...this.databases].flatMap(([database, counts]) =>
      [...counts.entries()].map(([reason, count]) => ({ database, reason, count })),
    );
  }
}
