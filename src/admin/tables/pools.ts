// SHOW POOLS, DATABASES, USERS and LISTS, with PgBouncer's columns first.

import type { Config, ResolvedDatabase } from '../../config/model.js';
import { entryOf, resolveDatabase, resolveEntries, userSettings } from '../../config/resolve.js';
import { type Snapshot, add, combine, mergedPools, poolId, sumOf } from '../../observe/snapshot.js';
import type { PoolSnapshot } from '../../pools/snapshot.js';
import {
  type Table,
  type View,
  microsecondPart,
  pairs,
  sortedBy,
  table,
  wholeSeconds,
} from './table.js';

function count(byState: Readonly<Record<string, number>>): number {
  return sumOf(Object.values(byState), Number);
}

/** Adds up the values that share a name. */
function tally(values: readonly (readonly [string, number])[]): (name: string) => number {
  const sums = new Map(combine(values, ([name]) => name, add));
  return (name) => sums.get(name) ?? 0;
}

/** The configured entries, and the names that a pattern has matched and that are in use or held. */
function databasesOf(config: Config, { pools, holds }: Snapshot): ResolvedDatabase[] {
  const names = new Set([...pools, ...holds].flatMap(({ database }) => database ?? []));
  const inUse = [...names].flatMap((name) => resolveDatabase(config, name) ?? []);
  const byName = ({ name }: ResolvedDatabase): string => name;
  return sortedBy(
    combine([...resolveEntries(config), ...inUse], byName, (first) => first),
    byName,
  );
}

function usersOf(config: Config, { pools, users }: Snapshot): string[] {
  const configured = Object.keys(config.users).filter((name) => name !== '*');
  return [...new Set([...configured, ...[...pools, ...users].map(({ user }) => user)])].sort();
}

async function poolEntries(
  view: View,
): Promise<(PoolSnapshot & { balance: string | undefined })[]> {
  return sortedBy(mergedPools(await view.snapshot()), poolId).map((pool) => {
    const database = resolveDatabase(view.config, pool.database);
    return { ...pool, balance: database && balanceOf(database) };
  });
}

function balanceOf({ hosts, load_balance_hosts }: ResolvedDatabase): string | undefined {
  return hosts.length > 1 ? load_balance_hosts : undefined;
}

const pools = table('clients and servers of each database and role', poolEntries, [
  ['database', 'text', ({ database }) => database],
  ['user', 'text', ({ user }) => user],
  ['cl_active', 'int4', ({ clients }) => clients.active + clients.idle],
  ['cl_waiting', 'int4', ({ clients }) => clients.waiting],
  ['cl_active_cancel_req', 'int4', ({ cancels }) => cancels],
  ['cl_waiting_cancel_req', 'int4', () => 0],
  ['sv_active', 'int4', ({ servers }) => servers.active],
  // Each cancel request has a connection of its own.
  ['sv_active_cancel', 'int4', ({ cancels }) => cancels],
  ['sv_being_canceled', 'int4', ({ servers }) => servers.being_canceled],
  ['sv_idle', 'int4', ({ servers }) => servers.idle],
  ['sv_used', 'int4', ({ servers }) => servers.used],
  ['sv_tested', 'int4', ({ servers }) => servers.tested],
  ['sv_login', 'int4', ({ servers }) => servers.new],
  ['maxwait', 'int4', ({ longestWaitMs }) => wholeSeconds(longestWaitMs)],
  ['maxwait_us', 'int4', ({ longestWaitMs }) => microsecondPart(longestWaitMs)],
  ['pool_mode', 'text', ({ mode }) => mode],
  ['load_balance_hosts', 'text', ({ balance }) => balance],
  ['cl_idle', 'int4', ({ clients }) => clients.idle],
  ['sv_dedicated', 'int4', ({ servers }) => servers.dedicated],
  ['pool_size', 'int4', ({ size }) => size],
]);

const databases = table(
  'configured databases, and those that a pattern has matched',
  async (view: View) => {
    const { config } = view;
    const snapshot = await view.snapshot();
    const servers = tally(snapshot.pools.map((pool) => [pool.database, count(pool.servers)]));
    const clients = tally(snapshot.pools.map((pool) => [pool.database, count(pool.clients)]));
    const held = (name: string, kind: string): boolean =>
      snapshot.holds.some(({ database, hold }) => database === name && hold === kind);
    return databasesOf(config, snapshot).map((database) => ({
      ...database,
      pool: { ...config.pool, ...database.pool },
      timeouts: { ...config.timeouts, ...database.timeouts },
      servers: servers(database.name),
      clients: clients(database.name),
      paused: held(database.name, 'paused'),
      disabled: held(database.name, 'disabled'),
    }));
  },
  [
    ['name', 'text', ({ name }) => name],
    ['host', 'text', ({ hosts }) => hosts.map(({ host }) => host).join()],
    ['port', 'int4', ({ hosts }) => hosts[0]?.port],
    ['database', 'text', ({ dbname }) => dbname],
    ['force_user', 'text', ({ force_user }) => force_user],
    ['pool_size', 'int4', ({ pool }) => pool.size],
    ['min_pool_size', 'int4', ({ pool }) => pool.min_size],
    ['reserve_pool_size', 'int4', ({ pool }) => pool.reserve_size],
    ['server_lifetime', 'int4', ({ timeouts }) => timeouts.server_lifetime / 1000],
    ['pool_mode', 'text', ({ pool }) => pool.mode],
    ['load_balance_hosts', 'text', balanceOf],
    ['max_connections', 'int4', ({ max_server_connections }) => max_server_connections],
    ['current_connections', 'int4', ({ servers }) => servers],
    ['max_client_connections', 'int4', ({ max_clients }) => max_clients],
    ['current_client_connections', 'int4', ({ clients }) => clients],
    ['paused', 'int4', ({ paused }) => Number(paused)],
    ['disabled', 'int4', ({ disabled }) => Number(disabled)],
    // The name before PgBouncer 1.24, which exporters of that time read.
    ['reserve_pool', 'int4', ({ pool }) => pool.reserve_size],
  ],
);

const users = table(
  'configured roles, and those that are connected',
  async (view: View) => {
    const snapshot = await view.snapshot();
    const servers = tally(snapshot.pools.map((pool) => [pool.user, count(pool.servers)]));
    const clients = tally(snapshot.users.map((each) => [each.user, each.count]));
    return usersOf(view.config, snapshot).map((name) => {
      const { max_server_connections, max_clients } = userSettings(view.config, name);
      const { pool } = entryOf(view.config.users, name) ?? {};
      const current = { servers: servers(name), clients: clients(name) };
      return { name, pool, max_server_connections, max_clients, ...current };
    });
  },
  [
    ['name', 'text', ({ name }) => name],
    ['pool_size', 'int4', ({ pool }) => pool?.size],
    ['reserve_pool_size', 'int4', ({ pool }) => pool?.reserve_size],
    ['pool_mode', 'text', ({ pool }) => pool?.mode],
    ['max_user_connections', 'int4', ({ max_server_connections }) => max_server_connections],
    ['current_connections', 'int4', ({ servers }) => servers],
    ['max_user_client_connections', 'int4', ({ max_clients }) => max_clients],
    ['current_client_connections', 'int4', ({ clients }) => clients],
  ],
);

const lists = pairs('how many there are of each thing', ['list', 'items', 'int4'], async (view) => {
  const [snapshot, peers] = await Promise.all([view.snapshot(), view.list('peers')]);
  const { acceptors } = snapshot;
  // The zeros count free lists, peer pools, DNS zones and queued lookups, of which there are none here.
  return {
    databases: databasesOf(view.config, snapshot).length,
    users: usersOf(view.config, snapshot).length,
    peers: new Set(peers.map(({ host, port }) => `${host}:${port}`)).size,
    pools: mergedPools(snapshot).length,
    peer_pools: 0,
    free_clients: 0,
    used_clients:
      sumOf(snapshot.pools, ({ clients }) => count(clients)) +
      sumOf(acceptors, ({ consoles }) => consoles),
    login_clients: sumOf(acceptors, ({ loggingIn }) => loggingIn),
    free_servers: 0,
    used_servers: sumOf(snapshot.pools, ({ servers }) => count(servers)),
    dns_names: new Set(snapshot.dns.map(({ name }) => name)).size,
    dns_zones: 0,
    dns_queries: snapshot.dns.filter(({ pending }) => pending).length,
    dns_pending: 0,
  };
});

export const POOL_TABLES: Record<string, Table> = { pools, databases, users, lists };
