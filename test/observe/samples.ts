import { DurationHistogram } from '../../src/base/histogram.js';
import type { PoolSnapshot } from '../../src/pools/snapshot.js';
import type { TrafficTotals } from '../../src/pools/stats.js';

/** A pool that has run this many queries, of 2 ms each. */
export function trafficOf(database: string, user: string, queries: number): TrafficTotals {
  const histogram = new DurationHistogram();
  for (let n = 0; n < queries; n++) histogram.record(2);
  const durations = { ...histogram, buckets: [...histogram.buckets] };
  return {
    database,
    user,
    assignments: queries,
    bytesReceived: 0,
    bytesSent: 0,
    clientParses: 0,
    serverParses: 0,
    binds: 0,
    multiplexedQueries: 0,
    waits: durations,
    queries: durations,
    transactions: durations,
  };
}

export const FACTS = {
  maxClients: 1,
  lastReloadSuccessful: true,
  restartRequired: false,
  certificates: [],
};

/** A pool of 20 with one pinned server and six clients, of which two wait. */
export function poolOf(database: string, user: string, longestWaitMs: number): PoolSnapshot {
  return {
    ...{ database, user, mode: 'transaction', size: 20, longestWaitMs },
    clients: { active: 1, waiting: 2, idle: 3 },
    pinnedServers: 1,
    cancels: { active: 0, waiting: 0 },
    servers: { active: 1, idle: 0, used: 0, tested: 0, being_canceled: 0, new: 0, dedicated: 0 },
  };
}
