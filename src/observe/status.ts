// What the status page says, as plain data. `statusOf` works it out from a scrape, so the page knows
// no more than /metrics does and has the same labels. `StatusHistory` keeps the points of its charts.

import type { HostSnapshot } from '../hosts/directory.js';
import type { PoolKey } from '../pools/stats.js';
import type { Scrape } from './families.js';
import { plural, shortDuration } from './format.js';
import type { ServicePhase } from './http.js';
import { add, combine, mergedHosts, serversInUse, sumOf, type Snapshot } from './snapshot.js';

const HISTORY_MS = 600_000;
/** Rates over a shorter time would be mostly noise. */
const MIN_POINT_DISTANCE_MS = 1000;
/** A busy pool always has a queue. A wait is a problem from here on, as in the alert. */
export const LONG_WAIT_MS = 1000;
const LOOKUP_FAILURE_MS = 60_000;
const MAX_POOL_ROWS = 50;
const MAX_NAMED = 3;

/** The rates are those since the point before. */
export interface ChartPoint {
  readonly instant: number;
  readonly queriesPerSecond: number;
  readonly transactionsPerSecond: number;
  readonly meanWaitMs: number;
  readonly longestWaitMs: number;
  readonly clients: number;
  readonly servers: number;
}

/** A pool, or the sum of the pools that share labels. */
export interface PoolStatus {
  readonly database: string | undefined;
  readonly user: string | undefined;
  readonly paused: boolean;
  /** Infinity for no limit. */
  readonly size: number;
  readonly inUse: number;
  readonly pinned: number;
  readonly idleInTransaction: number;
  readonly clients: number;
  readonly waiting: number;
  readonly longestWaitMs: number;
}

export interface ProxyStatus {
  readonly healthy: boolean;
  readonly sentence: string;
  /** The busiest come first. */
  readonly pools: readonly PoolStatus[];
  readonly poolsLeftOut: number;
  readonly hosts: readonly Omit<HostSnapshot, 'error'>[];
  readonly points: readonly ChartPoint[];
}

type Totals = ReturnType<typeof totalsOf>;

/** Gets a point from snapshots that are taken anyway, so it is finer while someone is watching. */
export class StatusHistory {
  readonly points: ChartPoint[] = [];
  private last: Totals & { readonly instant: number };
  private lookupFailedAt = -Infinity;

  constructor(startedAt: number) {
    this.last = { ...totalsOf({ traffic: [], lookups: [] }), instant: startedAt };
  }

  add(snapshot: Snapshot, instant: number): void {
    const { last, points } = this;
    const elapsedMs = instant - last.instant;
    if (elapsedMs < MIN_POINT_DISTANCE_MS) return;
    const totals = totalsOf(snapshot);
    // A worker that is killed takes its newest counts with it.
    const rise = (name: keyof Totals): number => Math.max(totals[name] - last[name], 0);
    if (rise('failedLookups') > 0) this.lookupFailedAt = instant;
    this.last = { ...totals, instant };
    const { pools } = snapshot;
    points.push({
      instant,
      queriesPerSecond: (rise('queries') * 1000) / elapsedMs,
      transactionsPerSecond: (rise('transactions') * 1000) / elapsedMs,
      meanWaitMs: rise('waitMs') / Math.max(rise('waits'), 1),
      longestWaitMs: pools.reduce((longest, pool) => Math.max(longest, pool.longestWaitMs), 0),
      clients: sumOf(pools, ({ clients }) => sumOf(Object.values(clients), Number)),
      servers: sumOf(pools, ({ servers }) => sumOf(Object.values(servers), Number)),
    });
    while (points[0]!.instant < instant - HISTORY_MS) points.shift();
  }

  get lookupFailedLately(): boolean {
    return this.last.instant - this.lookupFailedAt < LOOKUP_FAILURE_MS;
  }
}

function totalsOf({
  traffic,
  lookups,
}: Pick<Snapshot, 'traffic' | 'lookups'>): Record<
  'queries' | 'transactions' | 'waits' | 'waitMs' | 'failedLookups',
  number
> {
  const failed = lookups.filter(({ result }) => result === 'unreachable' || result === 'refused');
  return {
    queries: sumOf(traffic, ({ queries }) => queries.count),
    transactions: sumOf(traffic, ({ transactions }) => transactions.count),
    waits: sumOf(traffic, ({ waits }) => waits.count),
    waitMs: sumOf(traffic, ({ waits }) => waits.totalMs),
    failedLookups: sumOf(failed, ({ count }) => count),
  };
}

export function statusOf(scrape: Scrape, phase: ServicePhase, history: StatusHistory): ProxyStatus {
  const pools = poolsOf(scrape);
  const hosts = mergedHosts(scrape).sort((a, b) => a.host.localeCompare(b.host));
  const blocked = Math.max(0, ...scrape.blockedStatements);
  const problems = [
    phase === 'starting' && 'no worker is accepting clients',
    phase === 'draining' && 'scrampool is shutting down',
    describeHolds(scrape, 'paused'),
    describeHolds(scrape, 'disabled'),
    describeHosts(hosts, ({ up }) => up === false, 'down'),
    describeHosts(hosts, ({ conflict }) => conflict, 'claiming to be a second primary'),
    phase === 'lookup refused'
      ? 'PostgreSQL refuses the credential lookup'
      : history.lookupFailedLately && 'credential lookups have failed in the last minute',
    describeWaits(pools),
    blocked > 0 && `${plural(blocked, 'statement')} ${blocked === 1 ? 'is' : 'are'} blocked`,
    !scrape.lastReloadSuccessful && 'the last reload failed',
    scrape.restartRequired && 'a changed setting needs a restart',
  ].filter((problem) => problem !== false);
  return {
    healthy: problems.length === 0,
    sentence: problems.length === 0 ? 'All is well.' : sentenceOf(problems),
    pools: pools.slice(0, MAX_POOL_ROWS),
    poolsLeftOut: Math.max(pools.length - MAX_POOL_ROWS, 0),
    hosts,
    points: history.points,
  };
}

function poolsOf({ pools, holds, idleTransactions, labels }: Scrape): PoolStatus[] {
  const paused = new Set(holds.flatMap((each) => (each.hold === 'paused' ? [each.database] : [])));
  const named = (pool: PoolKey): PoolStatus => {
    const { database, user } = labels.pool(pool) as Partial<PoolKey>;
    const counts = { size: 0, inUse: 0, pinned: 0, idleInTransaction: 0, clients: 0, waiting: 0 };
    return { database, user, paused: paused.has(pool.database), longestWaitMs: 0, ...counts };
  };
  const rows = [
    ...pools.map((pool) => ({
      ...named(pool),
      size: pool.size || Infinity,
      inUse: serversInUse(pool),
      pinned: pool.pinnedServers,
      clients: sumOf(Object.values(pool.clients), Number),
      waiting: pool.clients.waiting,
      longestWaitMs: pool.longestWaitMs,
    })),
    ...idleTransactions.map((each) => ({ ...named(each), idleInTransaction: each.count })),
  ];
  const nameOf = ({ database, user }: PoolStatus): string => `${database}\0${user}`;
  const merged = combine(rows, nameOf, (a, b) => ({
    ...add(a, b),
    paused: a.paused && b.paused,
    longestWaitMs: Math.max(a.longestWaitMs, b.longestWaitMs),
  }));
  // The order changes only with the clients, so that rows do not jump about under load.
  const inTrouble = (pool: PoolStatus): number => Number(pool.longestWaitMs >= LONG_WAIT_MS);
  return merged.sort(
    (a, b) =>
      inTrouble(b) - inTrouble(a) || b.clients - a.clients || (nameOf(a) < nameOf(b) ? -1 : 1),
  );
}

function describeHolds({ holds, labels }: Scrape, kind: 'paused' | 'disabled'): string | false {
  const held = new Set(holds.flatMap(({ database, hold }) => (hold === kind ? [database] : [])));
  if (held.size === 0) return false;
  if (held.has(undefined)) return `all databases are ${kind}`;
  const names = new Set([...held].flatMap((name) => labels.database(name!).database ?? []));
  if (names.size === 0) return `a database is ${kind}`;
  return `${subject('database', [...names].map(String))} ${kind}`;
}

function describeHosts(
  hosts: readonly HostSnapshot[],
  affected: (host: HostSnapshot) => boolean,
  condition: string,
): string | false {
  const names = hosts.filter(affected).map(({ host }) => host);
  return names.length > 0 && `${subject('host', names)} ${condition}`;
}

function describeWaits(pools: readonly PoolStatus[]): string | false {
  const late = pools.filter(({ longestWaitMs }) => longestWaitMs >= LONG_WAIT_MS);
  if (late.length === 0) return false;
  const count = sumOf(late, ({ waiting }) => waiting);
  const longest = shortDuration(late.reduce((most, pool) => Math.max(most, pool.longestWaitMs), 0));
  return count === 1
    ? `1 client has been waiting ${longest} for a server connection`
    : `${plural(count, 'client')} have been waiting up to ${longest} for a server connection`;
}

/** `host a is`, `hosts a, b, c and 2 more are`. */
function subject(noun: string, names: readonly string[]): string {
  if (names.length === 1) return `${noun} ${names[0]} is`;
  const more = names.length > MAX_NAMED ? [`${names.length - MAX_NAMED} more`] : [];
  return `${noun}s ${listOf([...names.slice(0, MAX_NAMED), ...more])} are`;
}

function sentenceOf(clauses: readonly string[]): string {
  return `${listOf(clauses).replace(/^(?!scrampool)./, (first) => first.toUpperCase())}.`;
}

function listOf(items: readonly string[]): string {
  return new Intl.ListFormat('en').format(items);
}
