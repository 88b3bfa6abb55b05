// A pool's state as plain data, in the form that the console and the metrics show and that can cross
// from a worker to its parent. `describePool` counts; `describeServers` lists.

import { toText } from '../base/bytes.js';
import { wallTime } from '../base/clock.js';
import type { Client } from '../clients/client.js';
import type { PoolMode } from '../config/model.js';
import type { LinkAddresses } from '../net/link.js';
import type { ServerConnection } from '../server/connection.js';
import type { PoolEntry } from './generic/pool.js';
import type { RolePool } from './role-pool.js';
import type { PoolKey } from './stats.js';

/**
 * PgBouncer's names: `new` is logging in, `used` is idle and due for `check_query`, and `tested` is
 * being checked or reset. `dedicated` is ours, and serves LISTEN or replication outside `pool.size`.
 */
export type ServerState =
  'new' | 'active' | 'idle' | 'used' | 'tested' | 'being_canceled' | 'dedicated';

export interface PoolSnapshot extends PoolKey {
  readonly mode: PoolMode;
  /** The limit for all workers together. Under `target: split`, for all hosts that are up. */
  readonly size: number;
  readonly clients: Readonly<Record<'active' | 'waiting' | 'idle', number>>;
  readonly servers: Readonly<Record<ServerState, number>>;
  /** How many of the active servers are kept by a pinned client. */
  readonly pinnedServers: number;
  /** Cancel requests that are on their way to a server, and cancel requests that are held back. */
  /** Cancel requests that are on their way to a server. */
  readonly cancels: number;
  readonly longestWaitMs: number;
}

/** A row of SHOW CLIENTS or SHOW SERVERS. Times are milliseconds since 1970. */
export interface ConnectionSnapshot extends PoolKey {
  /** A server that is dedicated or still logging in has no id. */
  readonly id: number | undefined;
  readonly worker: number;
  readonly state: string;
  readonly replication: Client['replication'];
  /** During a server's login, only the configured host and port. */
  readonly addresses: Partial<LinkAddresses>;
  readonly connectedAt: number;
  readonly requestedAt: number;
  readonly waitMs: number;
  readonly closeNeeded: boolean;
  /** The id of the connection on the other side of the proxy. */
  readonly linkedId: number | undefined;
  readonly processId: number | undefined;
  readonly applicationName: string;
  readonly preparedStatements: number;
}

export function describePool(pool: RolePool): PoolSnapshot {
  const clients = { active: 0, waiting: 0, idle: 0 };
  const servers = {
    new: 0,
    active: 0,
    idle: 0,
    used: 0,
    tested: 0,
    being_canceled: 0,
    dedicated: 0,
  };
  let cancels = 0;
  let pinnedServers = 0;
  let longestWaitMs = 0;
  for (const { client } of pool.clients()) {
    clients[client?.state ?? 'waiting']++;
    if (client?.serverId !== undefined && client.pins.size > 0) pinnedServers++;
  }
  for (const partition of pool.partitions.values()) {
    for (const serverPool of partition.serverPools) {
      for (const entry of serverPool.entries()) {
        const state = stateOf(entry);
        if (state) servers[state]++;
        cancels += entry.resource.cancelsInFlight;
      }
      servers.new += [...serverPool.connector.logins()].length;
      longestWaitMs = Math.max(longestWaitMs, serverPool.longestWait);
    }
    servers.dedicated += partition.dedicated?.usable ?? 0;
  }
  const { database, user } = pool;
  const { mode } = pool.settings.pool;
  const standbys = pool.splits ? [...pool.target.eachHost.values()] : [];
  const size = pool.settings.pool.size * (1 + standbys.filter((each) => each.available).length);
  return { database, user, mode, size, clients, servers, pinnedServers, cancels, longestWaitMs };
}

export function* describeServers(pool: RolePool, worker: number): Iterable<ConnectionSnapshot> {
  const unlinked = {
    database: pool.database,
    user: pool.user,
    worker,
    id: undefined,
    linkedId: undefined,
    replication: 'none',
    waitMs: 0,
    preparedStatements: 0,
  } as const;
  for (const partition of pool.partitions.values()) {
    for (const entry of partition.serverPools.flatMap((each) => [...each.entries()])) {
      const { resource: server } = entry;
      const state = stateOf(entry);
      if (!state) continue;
      yield {
        ...unlinked,
        id: server.id,
        state,
        addresses: server.backend.addresses,
        processId: server.backend.processId,
        applicationName: toText(server.parameters.get('application_name') ?? ''),
        connectedAt: wallTime(server.connectedAt),
        requestedAt: wallTime(server.usedAt),
        linkedId: entry.state === 'busy' ? server.clientId : undefined,
        closeNeeded: entry.retired,
        preparedStatements: server.preparedStatements,
      };
    }
    for (const { resource, retired } of partition.dedicated?.entries() ?? []) {
      const { backend, request, connectedAt } = resource;
      const asked = request.parameters.get('replication');
      yield {
        ...unlinked,
        state: 'dedicated',
        replication: asked === undefined ? 'none' : asked === 'database' ? 'logical' : 'physical',
        addresses: backend.addresses,
        processId: backend.processId,
        applicationName: toText(backend.parameters.get('application_name') ?? ''),
        connectedAt: wallTime(connectedAt),
        requestedAt: wallTime(connectedAt),
        closeNeeded: retired,
      };
    }
    const logins = partition.serverPools.flatMap(({ connector }) => [...connector.logins()]);
    for (const { endpoint, startedAt } of logins) {
      yield {
        ...unlinked,
        state: 'new',
        addresses: { address: endpoint.host, port: endpoint.port },
        processId: 0,
        applicationName: '',
        connectedAt: wallTime(startedAt),
        requestedAt: wallTime(startedAt),
        closeNeeded: false,
      };
    }
  }
}

/** Whether the pool holds a key that a client brought. */
export function holdsKey(pool: RolePool): boolean {
  return pool.some((partition) => partition.key?.secret !== undefined);
}

/** A server that is closing has no state, and is not shown. */
function stateOf({
  resource,
  state,
  needsCheck,
}: PoolEntry<ServerConnection>): ServerState | undefined {
  if (state === 'closing') return undefined;
  if (state === 'idle') return needsCheck ? 'used' : 'idle';
  if (state === 'checking' || resource.activity === 'resetting') return 'tested';
  return resource.activity === 'cancelling' ? 'being_canceled' : 'active';
}
