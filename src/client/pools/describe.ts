import { toText } from '../../base/bytes.js';
import { wallTime } from '../../base/clock.js';
import type { Lane } from './lane.js';
import type { ManagedPool } from './managed-pool.js';
import type { PoolSnapshot, ServerSnapshot, ServerState } from './snapshot.js';

export function describePool(pool: ManagedPool): PoolSnapshot {
  const lanes = [...pool.lanes.values()];
  const clients = { active: 0, waiting: 0, idle: 0 };
  const cancels = { active: 0, waiting: 0 };
  for (const { client } of pool.members()) {
    clients[client?.state ?? 'waiting']++;
    if (client?.cancelHeldBack) cancels.waiting++;
  }
  for (const lane of lanes) {
    for (const { resource } of lane.servers.entries()) cancels.active += resource.cancelsInFlight;
  }
  return {
    database: pool.database,
    user: pool.user,
    mode: pool.settings.pool.mode,
    size: pool.settings.pool.size,
    clients,
    cancels,
    longestWaitMs: Math.max(0, ...lanes.map((lane) => lane.servers.longestWait)),
    servers: lanes.flatMap((lane) => [
      ...pooledServers(lane),
      ...dedicatedServers(lane),
      ...logins(lane),
    ]),
    hostsId: pool.target.hosts.id,
    holdsKey: lanes.some((lane) => lane.key?.secret !== undefined),
  };
}

function* pooledServers(lane: Lane): Iterable<ServerSnapshot> {
  for (const { resource: server, state, retired, doubtful } of lane.servers.entries()) {
    if (state === 'closing') continue;
    const { activity } = server;
    const busy: ServerState =
      activity === 'resetting' || activity === 'cancelling' ? activity : 'active';
    yield {
      id: server.id,
      state: state === 'busy' ? busy : state === 'idle' && doubtful ? 'unchecked' : state,
      replication: 'none',
      addresses: server.backend.addresses,
      processId: server.backend.processId,
      applicationName: toText(server.parameters.get('application_name') ?? ''),
      connectedAt: wallTime(server.connectedAt),
      usedAt: wallTime(server.usedAt),
      clientId: state === 'busy' ? server.clientId : undefined,
      closeNeeded: retired,
      preparedStatements: server.preparedStatements,
    };
  }
}

function* dedicatedServers(lane: Lane): Iterable<ServerSnapshot> {
  for (const { resource, retired } of lane.dedicated?.permits.entries() ?? []) {
    if (!resource.use) continue;
    const { backend, parameters, connectedAt } = resource.use;
    const asked = parameters.get('replication');
    yield {
      id: undefined,
      state: 'dedicated',
      replication: asked === undefined ? 'none' : asked === 'database' ? 'logical' : 'physical',
      addresses: backend.addresses,
      processId: backend.processId,
      applicationName: toText(backend.parameters.get('application_name') ?? ''),
      connectedAt: wallTime(connectedAt),
      usedAt: wallTime(connectedAt),
      clientId: undefined,
      closeNeeded: retired,
      preparedStatements: 0,
    };
  }
}

function* logins(lane: Lane): Iterable<ServerSnapshot> {
  for (const { endpoint, startedAt } of lane.connector.logins()) {
    yield {
      id: undefined,
      state: 'login',
      replication: 'none',
      addresses: { address: endpoint.host, port: endpoint.port },
      processId: 0,
      applicationName: '',
      connectedAt: wallTime(startedAt),
      usedAt: wallTime(startedAt),
      clientId: undefined,
      closeNeeded: false,
      preparedStatements: 0,
    };
  }
}
