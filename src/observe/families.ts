// Every metric: its name, its help text, and how its samples are read from a scrape.

import { performance } from 'node:perf_hooks';
import { VERSION } from '../base/version.js';
import type { Hold } from '../pools/pause.js';
import type { PoolSnapshot } from '../pools/snapshot.js';
import type { Durations, TrafficTotals } from '../pools/stats.js';
import type { Labelling, Labels } from './pool-labels.js';
import { type Snapshot, mergedHosts, serversInUse, sumOf } from './snapshot.js';

/** What only the process that owns the configuration knows. */
export interface ScrapeFacts {
  readonly maxClients: number;
  readonly lastReloadSuccessful: boolean;
  readonly restartRequired: boolean;
  readonly certificates: readonly { file: string; expiresAt: number }[];
}

/** `pools` has one entry for each pool. */
export type Scrape = Snapshot & ScrapeFacts & { readonly labels: Labelling };

export type Sample<Value = number> = readonly [Labels, Value];

/** Samples with equal labels are added, or with `largest` the largest is kept. */
export type Family = { readonly name: string; readonly help: string } & (
  | { readonly type: 'counter' | 'gauge'; readonly largest?: true; read: Read }
  | { readonly type: 'histogram'; read(scrape: Scrape): Iterable<Sample<Durations>> }
);

/** A metric with a sample for each pool makes its samples one by one, so that a scrape can yield. */
type Read = (scrape: Scrape) => Iterable<Sample>;

function gauge(name: string, help: string, read: Read, largest?: true): Family {
  return { name, help, type: 'gauge', read, largest };
}

function counter(name: string, help: string, read: Read): Family {
  return { name, help, type: 'counter', read };
}

function histogram(name: string, help: string, of: (traffic: TrafficTotals) => Durations): Family {
  function* read({ traffic, labels }: Scrape): Iterable<Sample<Durations>> {
    for (const each of traffic) yield [labels.database(each.database), of(each)];
  }
  return { name, help, type: 'histogram', read };
}

const only =
  (value: (scrape: Scrape) => number | boolean): Read =>
  (scrape) => [[{}, Number(value(scrape))]];

const perPool = (value: (pool: PoolSnapshot) => number): Read =>
  function* ({ pools, labels }) {
    for (const pool of pools) yield [labels.pool(pool), value(pool)];
  };

const perState = (states: (pool: PoolSnapshot) => Record<string, number>): Read =>
  function* ({ pools, labels }) {
    for (const pool of pools) {
      for (const [state, n] of Object.entries(states(pool)))
        yield [{ ...labels.pool(pool), state }, n];
    }
  };

const ofTraffic = (value: (traffic: TrafficTotals) => number): Read =>
  function* ({ traffic, labels }) {
    for (const each of traffic) yield [labels.pool(each), value(each)];
  };

/** Each pool has a sample, which is 0 unless one of its clients is idle in a transaction. */
const ofIdleTransactions = (figure: 'count' | 'longestMs', unit: number): Read =>
  function* ({ pools, idleTransactions, labels }) {
    for (const pool of pools) yield [labels.pool(pool), 0];
    for (const each of idleTransactions) yield [labels.pool(each), each[figure] / unit];
  };

/** Each database in use has a sample. A PAUSE of all comes with a hold for every database. */
const ofHolds = (kind: Hold['hold']): Read =>
  function* ({ pools, holds, labels }) {
    for (const { database } of pools) yield [labels.database(database), 0];
    for (const { database, hold } of holds) {
      if (hold === kind && database !== undefined) yield [labels.database(database), 1];
    }
  };

export const FAMILIES: readonly Family[] = [
  gauge(
    'client_connections',
    'Clients that hold a server (active), are queued for one (waiting) or need none (idle).',
    perState(({ clients }) => clients),
  ),
  gauge(
    'server_connections',
    'Connections to PostgreSQL. Dedicated ones serve LISTEN and replication, outside the pool size.',
    perState((pool) => ({
      active: serversInUse(pool),
      idle: pool.servers.idle + pool.servers.used,
      login: pool.servers.new,
      dedicated: pool.servers.dedicated,
    })),
  ),
  gauge(
    'pool_size',
    'The configured size of the pool.',
    perPool(({ size }) => size),
  ),
  gauge(
    'longest_wait_seconds',
    'How long the first client in the queue has waited.',
    perPool(({ longestWaitMs }) => longestWaitMs / 1000),
    true,
  ),
  gauge('pinned_clients', 'Clients that keep their server between transactions.', (scrape) =>
    scrape.pins.map((pin) => [{ ...scrape.labels.pool(pin), reason: pin.reason }, pin.count]),
  ),
  gauge(
    'pinned_servers',
    'Servers of the pool that pinned clients keep.',
    perPool(({ pinnedServers }) => pinnedServers),
  ),
  gauge(
    'idle_in_transaction_clients',
    'Clients that hold a server in an open transaction and run nothing.',
    ofIdleTransactions('count', 1),
  ),
  gauge(
    'longest_idle_in_transaction_seconds',
    'The longest that such a client has been idle.',
    ofIdleTransactions('longestMs', 1000),
    true,
  ),
  gauge('database_paused', 'Whether clients queue until RESUME.', ofHolds('paused'), true),
  gauge(
    'blocked_statements',
    'Fingerprints that are refused until UNBLOCK.',
    only(({ blockedStatements }) => Math.max(0, ...blockedStatements)),
  ),
  gauge('database_disabled', 'Whether new clients are refused.', ofHolds('disabled'), true),
  counter(
    'transactions_total',
    'Transactions that clients completed.',
    ofTraffic(({ transactions }) => transactions.count),
  ),
  counter(
    'queries_total',
    'Queries that clients completed.',
    ofTraffic(({ queries }) => queries.count),
  ),
  counter(
    'multiplexed_queries_total',
    'Queries that ran on a shared server.',
    ofTraffic(({ multiplexedQueries }) => multiplexedQueries),
  ),
  counter(
    'received_bytes_total',
    'Bytes received from clients.',
    ofTraffic(({ bytesReceived }) => bytesReceived),
  ),
  counter(
    'sent_bytes_total',
    'Bytes sent to clients.',
    ofTraffic(({ bytesSent }) => bytesSent),
  ),
  histogram('wait_duration_seconds', 'Time queued for a server.', ({ waits }) => waits),
  histogram('query_duration_seconds', 'Time that queries took.', ({ queries }) => queries),
  histogram(
    'transaction_duration_seconds',
    'Time that transactions took.',
    ({ transactions }) => transactions,
  ),

  counter('logins_total', 'Attempts to log in.', ({ logins }) =>
    logins.map(({ method, result, count }) => [{ method, result }, count]),
  ),
  gauge(
    'unfinished_logins',
    'Connections that have not yet logged in.',
    only(({ acceptors }) => sumOf(acceptors, ({ loggingIn }) => loggingIn)),
  ),
  counter('credential_lookups_total', 'Questions put to a credential source.', ({ lookups }) =>
    lookups.map(({ source, result, count }) => [{ source, result }, count]),
  ),
  counter('credential_cache_requests_total', 'Requests to the credential cache.', (scrape) =>
    scrape.cacheRequests.map(({ result, count }) => [{ result }, count]),
  ),

  counter('server_errors_total', 'Server connections that failed.', ({ serverErrors, labels }) =>
    serverErrors.map(({ database, reason, count }) => [
      { ...labels.database(database), reason },
      count,
    ]),
  ),
  counter('split_reads_total', 'Reads under target: split, by where they ran and why.', (scrape) =>
    scrape.splitReads.map(({ database, reason, count }) => [
      {
        ...scrape.labels.database(database),
        role: reason === 'fresh' ? 'standby' : 'primary',
        reason,
      },
      count,
    ]),
  ),
  gauge('host_up', 'Whether the last contact with a host succeeded.', (scrape) =>
    mergedHosts(scrape).flatMap(({ host, role, up }): Sample[] =>
      up === undefined ? [] : [[{ host, role }, Number(up)]],
    ),
  ),
  gauge('host_lag_seconds', 'How far a standby is behind.', (scrape) =>
    mergedHosts(scrape).flatMap(({ host, lagMs }): Sample[] =>
      lagMs === undefined ? [] : [[{ host }, lagMs / 1000]],
    ),
  ),
  gauge('host_conflict', 'Whether a host and another both claim to be the primary.', (scrape) =>
    mergedHosts(scrape).map(({ host, conflict }) => [{ host }, Number(conflict)]),
  ),

  gauge(
    'certificate_expiry_timestamp_seconds',
    'When a configured certificate expires.',
    ({ certificates }) => certificates.map(({ file, expiresAt }) => [{ file }, expiresAt / 1000]),
    true,
  ),
  gauge(
    'max_clients',
    'The limit on clients, or 0 for none.',
    only(({ maxClients }) => maxClients),
  ),
  gauge(
    'config_last_reload_successful',
    'Whether the last reload was applied.',
    only(({ lastReloadSuccessful }) => lastReloadSuccessful),
  ),
  gauge(
    'config_restart_required',
    'Whether the file has changes that only a restart applies.',
    only(({ restartRequired }) => restartRequired),
  ),
  gauge('build_info', 'The running versions.', () => [
    [{ version: VERSION, node_version: process.versions.node }, 1],
  ]),

  gauge(
    'process_start_time_seconds',
    'When the proxy started.',
    only(() => performance.timeOrigin / 1000),
  ),
  gauge('process_resident_memory_bytes', 'Resident memory.', ({ processes }) =>
    processes.map(({ worker, residentBytes }) => [{ worker }, residentBytes]),
  ),
  gauge('memory_budget_bytes', 'What a worker may hold for its clients.', ({ processes }) =>
    processes.flatMap(({ worker, budget }): Sample[] =>
      budget ? [[{ worker }, budget.limit]] : [],
    ),
  ),
  gauge(
    'memory_used_bytes',
    'What a worker holds for its clients, out of its budget.',
    ({ processes }) =>
      processes.flatMap(({ worker, budget }) =>
        Object.entries(budget?.uses ?? {}).map(([use, bytes]): Sample => [{ worker, use }, bytes]),
      ),
  ),
  counter('process_cpu_seconds_total', 'User and system CPU time.', ({ work }) =>
    work.map(({ worker, cpuMs }) => [{ worker }, cpuMs / 1000]),
  ),
  counter('event_loop_busy_seconds_total', 'Time that the event loop was not idle.', ({ work }) =>
    work.map(({ worker, busyMs }) => [{ worker }, busyMs / 1000]),
  ),
  counter('log_lines_dropped_total', 'Log lines that were not written.', ({ work }) =>
    work.flatMap((each): Sample[] => [
      [{ reason: 'stalled' }, each.logLinesDropped],
      [{ reason: 'repeated' }, each.logLinesSuppressed],
    ]),
  ),
];
