/** Finds the `max_server_connections` under which the pools' `min_size` cannot all be kept. */
import { formatKey, type KeyPath, type Warning } from './error.js';
import type { Config, ResolvedDatabase } from './model.js';
import { entryOf, poolSettings, resolveEntries, userSettings, wantsPrimary } from './resolve.js';

export interface GuaranteedPool {
  readonly resolved: ResolvedDatabase;
  /** Undefined stands for a role that `users` does not name. */
  readonly role: string | undefined;
}

interface Cap {
  readonly key: KeyPath;
  /** Tells apart the databases of one pattern and the roles of `"*"`, which have a cap each. */
  readonly name: string;
  readonly max: number;
}

export function guaranteeOf(config: Config, { resolved, role = '' }: GuaranteedPool): number {
  const { min_size, size } = poolSettings(config, resolved, role).pool;
  return Math.min(min_size, size || Infinity);
}

/** One warning for each cap that some group of pools exceeds together. */
export function excessGuarantees(
  config: Config,
  groups: Iterable<readonly GuaranteedPool[]>,
): Warning[] {
  const slips = new Map<string, Warning>();
  for (const pools of groups) {
    const totals = new Map<string, { cap: Cap; total: number }>();
    for (const pool of pools) {
      const guarantee = guaranteeOf(config, pool);
      for (const cap of guarantee > 0 ? capsOf(config, pool) : []) {
        const id = `${cap.key[0]}\0${cap.name}`;
        totals.set(id, { cap, total: (totals.get(id)?.total ?? 0) + guarantee });
      }
    }
    for (const { cap, total } of totals.values()) {
      if (cap.max === 0 || total <= cap.max) continue;
      const key = [...cap.key, 'max_server_connections'];
      slips.set(formatKey(key), {
        key,
        message: `pool.min_size guarantees ${total} connections under it, but it allows ${cap.max}`,
        fix: 'raise it, or lower min_size',
      });
    }
  }
  return [...slips.values()];
}

/**
 * The file does not say which roles use which databases. So it is taken to mean only that every
 * entry has one pool, and that the roles with a `min_size` of their own may meet in one entry.
 */
export function* poolsInFile(config: Config): Generator<GuaranteedPool[]> {
  const entries = resolveEntries(config);
  yield entries.map((resolved) => ({ resolved, role: resolved.force_user }));
  const roles = Object.keys(config.users).filter((role) => config.users[role]!.pool?.min_size);
  const seen = new Set<string>();
  for (const resolved of entries) {
    // Entries under the same caps give the same sums.
    const caps = `${resolved.max_server_connections} ${resolved.cluster}`;
    if (resolved.force_user !== undefined || seen.has(caps)) continue;
    seen.add(caps);
    yield roles.map((role) => ({ resolved, role }));
  }
}

function* capsOf(config: Config, { resolved, role }: GuaranteedPool): Generator<Cap> {
  const { entry, name, cluster, hosts, load_balance_hosts } = resolved;
  yield { key: ['databases', entry], name, max: resolved.max_server_connections };
  if (cluster !== undefined) {
    // The cap is for each host, and a guarantee for all the hosts that its pool is spread over.
    const spread = wantsPrimary(resolved) || load_balance_hosts === 'disable' ? 1 : hosts.length;
    const max = resolved.cluster_max_server_connections * spread;
    yield { key: ['clusters', cluster], name: `${cluster}\0${spread}`, max };
  }
  if (role !== undefined) {
    const hasOwn = entryOf(config.users, role)?.max_server_connections !== undefined;
    const max = userSettings(config, role).max_server_connections;
    yield { key: ['users', hasOwn ? role : '*'], name: role, max };
  }
}
