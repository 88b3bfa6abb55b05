import { DurationHistogram } from '../../src/base/histogram.js';
import type { TrafficTotals } from '../../src/observe/snapshot.js';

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
