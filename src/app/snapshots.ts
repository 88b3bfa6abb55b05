// Reads one process's parts for the console, the metrics and the status page. `snapshotOf` gives the
// counts that all of them use, and `LISTERS` the long lists that only a console table asks for.

import type { ActivityLedger } from '../activity/ledger.js';
import type { Listings } from '../admin/service.js';
import { ConsoleSession } from '../admin/session.js';
import type { Credentials } from '../auth/credentials.js';
import { toText } from '../base/bytes.js';
import { now, wallTime } from '../base/clock.js';
import { turns } from '../base/turns.js';
import type { ClientRegistry } from '../clients/registry.js';
import type { Peers } from '../cluster/peers.js';
import type { Config } from '../config/model.js';
import type { HostDirectory } from '../hosts/directory.js';
import type { Acceptor } from '../login/acceptor.js';
import type { Logging } from '../observe/logger.js';
import { processSnapshot } from '../observe/process.js';
import { add, combine, poolId, type Snapshot } from '../observe/snapshot.js';
import type { PoolManager } from '../pools/manager.js';
import { describeServers, holdsKey, type ConnectionSnapshot } from '../pools/snapshot.js';
import { listActivity, listApplications, listOverdue, poolUserOf } from './activity.js';

/** What one process's snapshots and listings are read from. */
export interface Parts {
  readonly config: Config;
  readonly ledger: ActivityLedger;
  readonly peers: Peers;
  readonly registry: ClientRegistry;
  readonly acceptor: Acceptor;
  readonly credentials: Credentials;
  readonly pools: PoolManager;
  readonly hosts: HostDirectory;
  readonly logging: Logging;
}

export async function snapshotOf(parts: Parts): Promise<Snapshot> {
  const pools = await parts.pools.snapshot();
  const { logins, unfinished } = parts.acceptor.snapshot();
  const credentials = parts.credentials.counters();
  const { consoles, ...clients } = await tallyClients(parts.registry);
  return {
    ...pools,
    ...clients,
    blockedStatements: [parts.ledger.blocked.size],
    logins,
    acceptors: [{ loggingIn: unfinished, consoles }],
    lookups: credentials.lookups,
    cacheRequests: Object.entries({ ...credentials.cache }).map(([result, count]) => ({
      result,
      count,
    })),
    hosts: parts.hosts.snapshot(),
    dns: parts.hosts.dnsSnapshot(),
    ...processSnapshot(parts.registry.origin.worker, parts.logging.counts()),
  };
}

async function tallyClients(
  registry: ClientRegistry,
): Promise<Pick<Snapshot, 'users' | 'pins' | 'idleTransactions'> & { consoles: number }> {
  const users = new Map<string, number>();
  const pins: Snapshot['pins'][number][] = [];
  const idle: Snapshot['idleTransactions'][number][] = [];
  let consoles = 0;
  await turns.each([...registry], (client) => {
    if (client instanceof ConsoleSession) {
      consoles++;
      return;
    }
    const { database, user } = client;
    users.set(user, (users.get(user) ?? 0) + 1);
    for (const reason of client.pins.keys()) pins.push({ database, user, reason, count: 1 });
    const { activity } = client;
    if (activity?.state !== 'idle in transaction') return;
    idle.push({ database, user: poolUserOf(client), count: 1, longestMs: now() - activity.since });
  });
  return {
    users: [...users].map(([user, count]) => ({ user, count })),
    pins: combine(pins, (pin) => `${poolId(pin)}\0${pin.reason}`, add),
    idleTransactions: idle,
    consoles,
  };
}

type Lister<Entry> = (parts: Parts) => Entry[] | Promise<Entry[]>;

export const LISTERS: { readonly [Kind in keyof Listings]: Lister<Listings[Kind]> } = {
  activity: ({ registry }) => listActivity(registry),
  overdue: ({ registry, config }) => listOverdue(registry, config),
  applications: ({ registry, ledger }) => listApplications(registry, ledger.applications),
  queries: ({ ledger }) => turns.map(ledger.queries.list(), (entry) => entry),
  blocked: ({ ledger }) => ledger.blocked.list(),

  clients: ({ registry }) =>
    [...registry].map((client) => ({
      id: client.id,
      worker: registry.origin.worker,
      user: client.user,
      database: client.database,
      state: client.state,
      replication: client.replication,
      addresses: client.addresses,
      connectedAt: wallTime(client.connectedAt),
      requestedAt: wallTime(client.requestedAt),
      waitMs: client.state === 'waiting' ? now() - client.requestedAt : 0,
      closeNeeded: false,
      linkedId: client.serverId,
      processId: undefined,
      applicationName: toText(client.applicationName),
      preparedStatements: client.preparedStatements,
    })),

  servers: listServers,

  pins(parts) {
    const processIds = new Map(listServers(parts).map((each) => [each.linkedId, each.processId]));
    return [...parts.registry].flatMap((client) =>
      [...client.pins].map(([reason, since]) => {
        const cause = client.activity?.pinnedBy?.get(reason);
        return {
          clientId: client.id,
          user: client.user,
          database: client.database,
          applicationName: toText(client.applicationName),
          reason,
          since: wallTime(since),
          serverProcessId: processIds.get(client.id),
          fingerprint: cause?.fingerprint,
          query: cause?.text,
        };
      }),
    );
  },

  credentials({ credentials, pools }) {
    const keyed = [...pools].filter(holdsKey);
    const held = new Set(keyed.map(({ target, user }) => `${target.hosts.id}\0${user}`));
    return credentials
      .snapshot()
      .map((entry) => ({ ...entry, keyHeld: held.has(`${entry.server}\0${entry.role}`) }));
  },

  peers: ({ peers }) => peers.list(),
};

function listServers({ pools, registry }: Parts): ConnectionSnapshot[] {
  return [...pools].flatMap((pool) => [...describeServers(pool, registry.origin.worker)]);
}
