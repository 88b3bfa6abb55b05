// Whether the pools fit into each server's `max_connections` and each role's CONNECTION LIMIT.

import { formatKey } from '../config/error.js';
import {
  excessGuarantees,
  guaranteeOf,
  poolsInFile,
  type GuaranteedPool,
} from '../config/guarantees.js';
import type { Config } from '../config/model.js';
import { poolSettings, userSettings } from '../config/resolve.js';
import { listNames, warning, type Finding } from './finding.js';
import type { Role, ServedDatabase } from './survey.js';

/** What one group of entries can ask of one host. */
export interface HostLoad {
  readonly host: string;
  readonly slots: number;
  readonly served: readonly ServedDatabase[];
  /** The roles whose clients the proxy can admit, or that it logs in as. */
  readonly roles: readonly Role[];
}

interface Demand {
  readonly total: number;
  readonly byRole: ReadonlyMap<Role['name'], number>;
}

function capped(count: number, limit: number): number {
  return limit > 0 ? Math.min(count, limit) : count;
}

function sum(counts: Iterable<number>): number {
  return [...counts].reduce((total, count) => total + count, 0);
}

function poolRoles(
  { resolved, database }: ServedDatabase,
  admitted: ReadonlySet<string>,
): string[] {
  const { force_user } = resolved;
  return force_user ? [force_user] : database.roles.filter((role) => admitted.has(role));
}

/** Unlike `check`, this knows which roles may connect to which databases. */
function examineGuarantees(
  config: Config,
  loads: readonly HostLoad[],
  replicas: number,
): Finding[] {
  const pools = loads.flatMap(({ served, roles }) => {
    const admitted = new Set(roles.map(({ name }) => name));
    return served.flatMap((each) =>
      poolRoles(each, admitted).map((role): GuaranteedPool => ({ resolved: each.resolved, role })),
    );
  });
  const told = excessGuarantees(config, poolsInFile(config)).map(({ key }) => formatKey(key));
  const findings = excessGuarantees(config, [pools])
    .filter(({ key }) => !told.includes(formatKey(key)))
    .map(({ key, message, fix }) => warning('min-size', formatKey(key), message, fix));
  const { host, slots } = loads[0]!;
  const total = replicas * sum(pools.map((pool) => guaranteeOf(config, pool)));
  if (total <= slots) return findings;
  const message = `pool.min_size guarantees ${total} connections, but max_connections leaves room for ${slots}`;
  return [...findings, warning('min-size', host, message, 'lower min_size')];
}

/** The most connections that one replica can open to a host. Each kind of limit bounds it. */
function demandOf(config: Config, loads: readonly HostLoad[]): Demand {
  const byRole = new Map<string, number>();
  const byCluster = new Map<string | undefined, number>();
  for (const { served, roles } of loads) {
    const admitted = new Set(roles.map(({ name }) => name));
    for (const each of served) {
      const { resolved } = each;
      const { cluster, max_server_connections, cluster_max_server_connections } = resolved;
      let wanted = 0;
      for (const role of poolRoles(each, admitted)) {
        const { size, reserve_size } = poolSettings(config, resolved, role).pool;
        const pool = capped(size > 0 ? size + reserve_size : Infinity, max_server_connections);
        const limit = userSettings(config, role).max_server_connections;
        byRole.set(
          role,
          capped((byRole.get(role) ?? 0) + capped(pool, cluster_max_server_connections), limit),
        );
        wanted += pool;
      }
      const all = (byCluster.get(cluster) ?? 0) + capped(wanted, max_server_connections);
      byCluster.set(cluster, capped(all, cluster_max_server_connections));
    }
  }
  const total = Math.min(sum(byRole.values()), sum(byCluster.values()));
  return { total: capped(total, config.listen.max_clients), byRole };
}

export function examineCapacity(
  config: Config,
  loads: readonly HostLoad[],
): { findings: Finding[]; connections: number } {
  const replicas = Math.max(1, Object.keys(config.peers?.members ?? {}).length);
  const findings = [];
  let connections = 0;
  for (const host of new Set(loads.map((load) => load.host))) {
    const ofHost = loads.filter((load) => load.host === host);
    const { total, byRole } = demandOf(config, ofHost);
    const { slots } = ofHost[0]!;
    connections += total;
    findings.push(...examineGuarantees(config, ofHost, replicas));
    if (total * replicas > slots) {
      const who = replicas > 1 ? `the pools of ${replicas} replicas` : 'the pools';
      findings.push(
        warning(
          'max-connections',
          host,
          `${who} can open ${total * replicas} connections, but max_connections leaves room for ${slots}`,
          `put its databases in a cluster with max_server_connections below ${Math.floor(slots / replicas)}, or lower pool.size`,
        ),
      );
    }
    const limited = ofHost
      .flatMap(({ roles }) => roles)
      .filter(
        ({ name, connection_limit: limit }) =>
          limit >= 0 && (byRole.get(name) ?? 0) * replicas > limit,
      );
    if (limited.length > 0) {
      findings.push(
        warning(
          'max-connections',
          host,
          `the pools of ${listNames([...new Set(limited.map(({ name }) => name))])} can exceed the role's CONNECTION LIMIT`,
          'set users.NAME.max_server_connections',
        ),
      );
    }
  }
  return { findings, connections };
}
