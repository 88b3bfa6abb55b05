// The proxy's state as plain data, and the arithmetic that joins the snapshots of several workers.

import type { HostSnapshot } from '../hosts/directory.js';
import type { DnsSnapshot } from '../net/dns-cache.js';
import type { Hold } from '../pools/pause.js';
import type { PoolSnapshot } from '../pools/snapshot.js';
import type { PoolKey, ServerErrorCount, SplitReadCount, TrafficTotals } from '../pools/stats.js';

export type Counted<Labels> = Labels & { readonly count: number };

export interface ProcessState {
  /** 0 for the only process, or the primary. */
  readonly worker: number;
  readonly residentBytes: number;
  readonly heapBytes: number;
  readonly heapUsedBytes: number;
  readonly bufferBytes: number;
  /** The parent of workers serves no client, and has no budget. */
  readonly budget?: { readonly limit: number; readonly uses: Readonly<Record<string, number>> };
}

export interface ProcessWork {
  readonly worker: number;
  readonly cpuMs: number;
  readonly busyMs: number;
  readonly logLinesDropped: number;
  readonly logLinesSuppressed: number;
}

/** Totals since a process started. */
export interface Counters {
  readonly traffic: readonly TrafficTotals[];
  readonly logins: readonly Counted<{ method: string; result: string }>[];
  readonly lookups: readonly Counted<{ source: string; result: string }>[];
  readonly cacheRequests: readonly Counted<{ result: string }>[];
  readonly serverErrors: readonly ServerErrorCount[];
  readonly splitReads: readonly SplitReadCount[];
  readonly work: readonly ProcessWork[];
}

/**
 * The state of one process or of several, as plain data. Every part is a list, whose readers
 * combine the entries that share a name, so that the snapshots of workers are merely joined.
 */
export interface Snapshot extends Counters {
  readonly pools: readonly PoolSnapshot[];
  /** Clients by their own role, which under `force_user` is not their pool's. */
  readonly users: readonly Counted<{ user: string }>[];
  readonly pins: readonly Counted<PoolKey & { reason: string }>[];
  /** Clients that are idle inside a transaction, by pool. */
  readonly idleTransactions: readonly Counted<PoolKey & { longestMs: number }>[];
  readonly holds: readonly Hold[];
  /** How many statements BLOCK refuses. Each worker gives the same number. */
  readonly blockedStatements: readonly number[];
  readonly acceptors: readonly { loggingIn: number; consoles: number }[];
  readonly hosts: readonly HostSnapshot[];
  readonly dns: readonly DnsSnapshot[];
  readonly processes: readonly ProcessState[];
}

export function joinSnapshots(snapshots: readonly Partial<Snapshot>[]): Snapshot {
  const all = <Part extends keyof Snapshot>(part: Part): Snapshot[Part][number][] =>
    snapshots.flatMap((snapshot): readonly Snapshot[Part][number][] => snapshot[part] ?? []);
  return {
    traffic: all('traffic'),
    logins: all('logins'),
    lookups: all('lookups'),
    cacheRequests: all('cacheRequests'),
    serverErrors: all('serverErrors'),
    splitReads: all('splitReads'),
    work: all('work'),
    pools: all('pools'),
    users: all('users'),
    pins: all('pins'),
    idleTransactions: all('idleTransactions'),
    holds: all('holds'),
    blockedStatements: all('blockedStatements'),
    acceptors: all('acceptors'),
    hosts: all('hosts'),
    dns: all('dns'),
    processes: all('processes'),
  };
}

/** One entry for each pool, over all workers. */
export function mergedPools({ pools }: Snapshot): PoolSnapshot[] {
  return combine(pools, poolId, (a, b) => ({
    ...a,
    clients: add(a.clients, b.clients),
    servers: add(a.servers, b.servers),
    pinnedServers: a.pinnedServers + b.pinnedServers,
    cancels: a.cancels + b.cancels,
    longestWaitMs: Math.max(a.longestWaitMs, b.longestWaitMs),
  }));
}

/** One entry for each host. Each worker probes for itself, and the worst news counts. */
export function mergedHosts({ hosts }: Snapshot): HostSnapshot[] {
  return combine(
    hosts,
    ({ host }) => host,
    (a, b) => {
      const [lead, other] = a.up === undefined || b.up === false ? [b, a] : [a, b];
      const lags = [a.lagMs, b.lagMs].filter((lagMs) => lagMs !== undefined);
      return {
        ...lead,
        role: lead.role === 'unknown' && lead.up !== false ? other.role : lead.role,
        lagMs: lags.length > 0 ? Math.max(...lags) : undefined,
        conflict: a.conflict || b.conflict,
        reads: a.reads + b.reads,
        allReads: a.allReads + b.allReads,
      };
    },
  );
}

/** The servers of a pool that no waiting client could be given now. */
export function serversInUse({ servers }: PoolSnapshot): number {
  return servers.active + servers.tested + servers.being_canceled;
}

export function poolId({ database, user }: PoolKey): string {
  return `${database}\0${user}`;
}

export function combine<Entry>(
  entries: Iterable<Entry>,
  keyOf: (entry: Entry) => string,
  merge: (a: Entry, b: Entry) => Entry,
): Entry[] {
  const merged = new Map<string, Entry>();
  for (const entry of entries) {
    const key = keyOf(entry);
    const earlier = merged.get(key);
    merged.set(key, earlier === undefined ? entry : merge(earlier, entry));
  }
  return [...merged.values()];
}

/** Adds the numbers of two values of one shape, at any depth. All else is taken from the first. */
export function add<Shape>(a: Shape, b: Shape): Shape {
  if (typeof a === 'number') return (a + (b as number)) as Shape;
  if (Array.isArray(a)) return a.map((each, at) => add<unknown>(each, (b as [])[at])) as Shape;
  if (typeof a !== 'object' || a === null) return a;
  const sum = { ...a };
  for (const key in sum) sum[key] = add(sum[key], (b as typeof sum)[key]);
  return sum;
}

export function sumOf<Entry>(entries: readonly Entry[], value: (entry: Entry) => number): number {
  return entries.reduce((sum, entry) => sum + value(entry), 0);
}

/** What must be kept of workers that have ended, so that no counter goes back. */
export function lastingCounters(snapshots: readonly Partial<Snapshot>[]): Counters {
  const { traffic, logins, lookups, cacheRequests, serverErrors, splitReads, work } =
    joinSnapshots(snapshots);
  const byLabels = <Entry extends object>(entries: readonly Entry[]): Entry[] =>
    combine(entries, (entry) => Object.values(entry).filter(isText).join('\0'), add);
  return {
    traffic: combine(traffic, poolId, add),
    logins: byLabels(logins),
    lookups: byLabels(lookups),
    cacheRequests: byLabels(cacheRequests),
    serverErrors: byLabels(serverErrors),
    splitReads: byLabels(splitReads),
    work: combine(
      work,
      ({ worker }) => String(worker),
      (a, b) => ({ ...add(a, b), worker: a.worker }),
    ),
  };
}

function isText(value: unknown): value is string {
  return typeof value === 'string';
}
