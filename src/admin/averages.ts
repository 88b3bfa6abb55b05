// The figures of SHOW STATS. `Averages` keeps two earlier samples of the totals, to divide by time.

import { type Snapshot, add, combine } from '../observe/snapshot.js';
import type { TrafficTotals } from '../pools/stats.js';

/** A sample is taken this often, and averages reach back to the one before last. */
export const SAMPLE_INTERVAL_MS = 30_000;

export interface StatsFigures {
  readonly assignments: number;
  readonly transactions: number;
  readonly queries: number;
  readonly bytesReceived: number;
  readonly bytesSent: number;
  readonly transactionMicros: number;
  readonly queryMicros: number;
  readonly waitMicros: number;
  readonly clientParses: number;
  readonly serverParses: number;
  readonly binds: number;
}

export interface DatabaseStats {
  readonly database: string;
  readonly total: StatsFigures;
  /** What happened in the last `seconds`. */
  readonly recent: StatsFigures;
  readonly seconds: number;
}

interface Sample {
  readonly instant: number;
  readonly totals: ReadonlyMap<string, StatsFigures>;
}

export class Averages {
  private older: Sample;
  private newer: Sample;

  constructor(startedAt: number) {
    this.older = this.newer = { instant: startedAt, totals: new Map() };
  }

  sample(snapshot: Snapshot, instant: number): void {
    this.older = this.newer;
    this.newer = { instant, totals: totalsOf(snapshot) };
  }

  stats(snapshot: Snapshot, instant: number): DatabaseStats[] {
    const seconds = (instant - this.older.instant) / 1000;
    return [...totalsOf(snapshot)].map(([database, total]) => {
      const earlier = this.older.totals.get(database);
      const recent = { ...total };
      for (const key of Object.keys(recent) as (keyof StatsFigures)[]) {
        recent[key] -= earlier?.[key] ?? 0;
      }
      return { database, total, recent, seconds };
    });
  }
}

function totalsOf({ traffic }: Snapshot): Map<string, StatsFigures> {
  const merged = combine(traffic, ({ database }) => database, add);
  return new Map(merged.map((each) => [each.database, figuresOf(each)]));
}

function figuresOf(traffic: TrafficTotals): StatsFigures {
  return {
    assignments: traffic.assignments,
    transactions: traffic.transactions.count,
    queries: traffic.queries.count,
    bytesReceived: traffic.bytesReceived,
    bytesSent: traffic.bytesSent,
    transactionMicros: traffic.transactions.totalMs * 1000,
    queryMicros: traffic.queries.totalMs * 1000,
    waitMicros: traffic.waits.totalMs * 1000,
    clientParses: traffic.clientParses,
    serverParses: traffic.serverParses,
    binds: traffic.binds,
  };
}
