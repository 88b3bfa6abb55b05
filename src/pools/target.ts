// Turns the configuration into one pool's `PoolTarget`, and that into policies for the generic pool.

import { PgError } from '../base/errors.js';
import type { Limit } from '../budget/budget.js';
import type { Config, PoolSettings, ResolvedDatabase, SecretConfig } from '../config/model.js';
import {
  isPattern,
  poolSettings,
  resolveDatabase,
  serverSecret,
  userSettings,
} from '../config/resolve.js';
import type { HostDirectory, HostGroup } from '../hosts/directory.js';
import { serverLimits } from '../server/failure.js';
import type { PoolPolicy } from './generic/contract.js';

/** The host of a slot in a pool whose hosts have no limit of their own, or that is waiting for a host. */
export const ANY_HOST = '';

/** `dedicated` is for LISTEN and replication, and `login` for a login's temporary server. */
export type DedicatedKind = 'dedicated' | 'login';

/** All that one configuration says about the pool of one database and role. */
export interface PoolTarget {
  readonly user: string;
  readonly resolved: ResolvedDatabase;
  readonly settings: PoolSettings;
  readonly hosts: HostGroup;
  /** See `HostDirectory.eachHost`. */
  readonly eachHost: ReadonlyMap<string, HostGroup>;
  /** Set for a standby's pool, which has a `pool.size` of its own. */
  readonly standby?: string;
  /** What logs in to the server for clients that bring no key, or under `force_user`. */
  readonly secret: SecretConfig;
  readonly roleLimit: number;
}

export function knownDatabase(config: Config, name: string): ResolvedDatabase {
  const database = resolveDatabase(config, name);
  if (!database) throw new PgError('3D000', `database "${name}" does not exist`);
  return database;
}

export function targetOf(
  config: Config,
  directory: HostDirectory,
  resolved: ResolvedDatabase,
  user: string,
): PoolTarget {
  return {
    user,
    resolved,
    settings: poolSettings(config, resolved, user),
    hosts: directory.group(resolved),
    eachHost: directory.eachHost(resolved),
    secret: serverSecret(config, resolved, user),
    roleLimit: userSettings(config, user).max_server_connections,
  };
}

/** The target of a pool on one host. Undefined if the pool can have none there. */
export function targetOn(target: PoolTarget, label: string): PoolTarget | undefined {
  const hosts = target.eachHost.get(label);
  if (!hosts) return undefined;
  const standby = target.resolved.target === 'split' && { standby: label };
  return { ...target, hosts, eachHost: new Map(), ...standby };
}

/** The configuration keeps the pool's servers open, whether or not any client comes. */
export function isPermanent(resolved: ResolvedDatabase, { pool }: PoolSettings): boolean {
  return resolved.force_user !== undefined && pool.min_size > 0 && !isPattern(resolved.entry);
}

export function hasMoved(a: PoolTarget, b: PoolTarget): boolean {
  return a.hosts !== b.hosts || a.resolved.dbname !== b.resolved.dbname;
}

/** Whether a server opened for `a` is as good as a server opened for `b`. */
export function sameServers(a: PoolTarget, b: PoolTarget): boolean {
  return !hasMoved(a, b) && a.settings.pool.connect_query === b.settings.pool.connect_query;
}

export function pooledPolicy(target: PoolTarget, warm: boolean): PoolPolicy {
  const { pool, timeouts } = target.settings;
  const size = { key: keyOf('pool', target), max: orNone(pool.size), reserve: pool.reserve_size };
  return {
    hosts: limitsByHost(target, size, true),
    minimum: warm ? Math.min(pool.min_size, size.max) : 0,
    reserveAfter: pool.reserve_size > 0 ? pool.reserve_after : Infinity,
    waitTimeout: waitLimitOf(target.settings).ms,
    idleTimeout: orNone(timeouts.server_idle),
    lifetime: orNone(timeouts.server_lifetime),
    checkAfter: pool.check_query === '' ? Infinity : pool.check_delay,
    retryAfter: timeouts.server_login_retry,
  };
}

/** The longest wait for a server, and the key that sets it. */
export function waitLimitOf({ pool, timeouts }: PoolSettings): { key: string; ms: number } {
  const wait = orNone(pool.wait_timeout);
  return timeouts.query_limits_wait && orNone(timeouts.query) < wait
    ? { key: 'timeouts.query', ms: timeouts.query }
    : { key: 'pool.wait_timeout', ms: wait };
}

/**
 * For connections that are outside `pool.size` and never reused. `serverDecides` leaves PostgreSQL's own
 * limits out of the budget: which of them counts a WAL sender depends on the version, and to a login's
 * temporary server a refusal is an answer.
 */
export function dedicatedPolicy(
  target: PoolTarget,
  serverDecides: boolean,
  kind: DedicatedKind,
): PoolPolicy {
  const size = { key: keyOf(kind, target), max: Infinity, reserve: 0, auxiliary: kind === 'login' };
  return {
    ...pooledPolicy(target, false),
    hosts: limitsByHost(target, size, !serverDecides),
    reserveAfter: Infinity,
    idleTimeout: 0,
    lifetime: Infinity,
    checkAfter: Infinity,
  };
}

function limitsByHost(target: PoolTarget, size: Limit, learns: boolean): PoolPolicy['hosts'] {
  const { resolved, user, roleLimit, hosts } = target;
  const learnedAt = (host: string): Limit[] =>
    (learns ? serverLimits({ host, user, database: resolved.dbname }) : []).map((key) => ({
      key,
      max: Infinity,
      reserve: 0,
      learned: true,
    }));
  const limits = [
    size,
    ...limit(`database\0${resolved.name}`, resolved.max_server_connections),
    ...limit(`role\0${user}`, roleLimit),
  ];
  const perHost = resolved.cluster_max_server_connections;
  const candidates = perHost === 0 ? [] : hosts.candidates();
  // A slot that may be used on any of several hosts counts against each.
  if (candidates.length === 0) {
    return new Map([[ANY_HOST, [...limits, ...hosts.labels.flatMap(learnedAt)]]]);
  }
  return new Map(
    candidates.map(({ label }) => [
      label,
      [...limits, ...limit(`host\0${resolved.cluster}\0${label}`, perHost), ...learnedAt(label)],
    ]),
  );
}

function limit(key: string, max: number): Limit[] {
  return max > 0 ? [{ key, max, reserve: 0 }] : [];
}

function keyOf(kind: string, { resolved, user, standby = '' }: PoolTarget): string {
  return `${kind}\0${resolved.name}\0${user}\0${standby}`;
}

function orNone(value: number): number {
  return value === 0 ? Infinity : value;
}
