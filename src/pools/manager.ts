// Every pool of this process. A login calls `PoolManager.join` for its `PoolHandle`, a reload calls
// `reconfigure`, and the console uses `controls`.

import { isDeepStrictEqual } from 'node:util';
import type { Credentials, WatchedSession } from '../auth/credentials.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { turns } from '../base/turns.js';
import { LocalBudget } from '../budget/allocator.js';
import { TICK_MS, type Budget } from '../budget/budget.js';
import { Catalogs } from '../catalog/catalogs.js';
import type { Login } from '../clients/client.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import {
  hostsIdOf,
  isPattern,
  poolSettings,
  resolveDatabase,
  resolveEntries,
} from '../config/resolve.js';
import type { HostDirectory } from '../hosts/directory.js';
import type { PoolHandle } from './handle.js';
import { Conditions, PoolControls } from './controls.js';
import { administered, tooManyPools } from './errors.js';
import type { KeyRing, SharedKey } from './identity.js';
import { OutdatedClients } from './outdated-clients.js';
import { PauseStates, type Hold, type PauseState } from './pause.js';
import { RolePool, type PoolServices } from './role-pool.js';
import type { Scope } from './scope.js';
import { describePool, type PoolSnapshot } from './snapshot.js';
import {
  ErrorCounts,
  ReadLedger,
  TrafficLedger,
  trafficTotals,
  type ServerErrorCount,
  type SplitReadCount,
  type TrafficTotals,
} from './stats.js';
import { SynchronousStandbys } from './synchronous-standbys.js';
import { isPermanent, knownDatabase, targetOf } from './target.js';

/** In one process. Past it, a new pool takes the place of a pool without clients, or is refused. */
export const MAX_POOLS = 20_000;
/** A pool under a pattern is dropped when it has had no client and no server for this long. */
const UNUSED_POOL_MS = 60_000;

/** Which pools exist: those that new clients may join, and those that are draining. */
class PoolTable implements Iterable<RolePool> {
  private readonly byName = new Map<string, RolePool>();
  private readonly all = new Set<RolePool>();

  constructor(readonly limit: number = MAX_POOLS) {}

  [Symbol.iterator](): Iterator<RolePool> {
    return this.all.values();
  }

  joinable(): Iterable<RolePool> {
    return this.byName.values();
  }

  find(database: string, user: string): RolePool | undefined {
    return this.byName.get(keyOf({ database, user }));
  }

  /** False if the table is full, and none of its pools can go. */
  makeRoom(): boolean {
    if (this.byName.size < this.limit) return true;
    for (const pool of this.byName.values()) {
      if (pool.permanent || pool.some((partition) => partition.inUse)) continue;
      this.drain(pool, administered('the pool is unused'));
      return true;
    }
    return false;
  }

  add(pool: RolePool): void {
    this.byName.set(keyOf(pool), pool);
    this.all.add(pool);
  }

  drain(pool: RolePool, reason: PgError): void {
    this.byName.delete(keyOf(pool));
    pool.drain(reason);
  }

  tick(pool: RolePool, instant: number): void {
    pool.tick(instant);
    if (pool.partitions.size > 0) return;
    if (!pool.removed) {
      if (instant - pool.usedAt < UNUSED_POOL_MS || !isPattern(pool.resolved.entry)) return;
      this.byName.delete(keyOf(pool));
    }
    this.all.delete(pool);
    pool.close();
  }
}

function keyOf({ database, user }: Pick<RolePool, 'database' | 'user'>): string {
  return `${database}\0${user}`;
}

/** The pools of the other workers. */
export interface Siblings {
  vacate(hostsId: string, dbname: string): Promise<void>;
  /** Tells the parent, which cancels what a dead worker's backends run. */
  noteStandbys(hostKey: string, synchronous: boolean): void;
  lendKeys(ring: KeyRing): Promise<SharedKey[]>;
  noteRoleChange(hostsId: string): Promise<void>;
  noteDefinition(hostsId: string, dbname: string): Promise<void>;
  disconnectOutdated(database: string, user: string): void;
}

export interface PoolManagerOptions {
  readonly config: Config;
  readonly hosts: HostDirectory;
  readonly credentials: Pick<
    Credentials,
    | 'onChange'
    | 'queryAsLookupRole'
    | 'refresh'
    | 'lookupAfresh'
    | 'noteRoleChange'
    | 'noteTermination'
    | 'vacate'
  >;
  readonly log: Logger;
  /** Without a budget, only this process counts against the limits. */
  readonly budget?: Budget;
  /** For a worker that starts after the others. */
  readonly pauses?: PauseState;
  readonly siblings?: Siblings;
  readonly maxPools?: number;
}

export interface PoolsSnapshot {
  readonly pools: readonly PoolSnapshot[];
  readonly holds: readonly Hold[];
  readonly splitReads: readonly SplitReadCount[];
  readonly serverErrors: readonly ServerErrorCount[];
  /** Of dropped pools too. */
  readonly traffic: readonly TrafficTotals[];
}

export class PoolManager implements Iterable<RolePool> {
  readonly controls: PoolControls;
  readonly catalogs: Catalogs;
  private config: Config;
  private readonly table: PoolTable;
  private readonly pauses: PauseStates;
  private readonly errors = new ErrorCounts();
  private readonly reads = new ReadLedger();
  private readonly ledger = new TrafficLedger();
  private readonly conditions = new Conditions();
  private readonly outdated: OutdatedClients;
  private readonly services: PoolServices;
  /** The pools that a reload has yet to reach. */
  private unreloaded = new Set<RolePool>();
  private ticking = false;
  private readonly timer = setInterval(() => void this.tick(), TICK_MS).unref();

  constructor(private readonly options: PoolManagerOptions) {
    const { config, credentials, log, budget = new LocalBudget() } = options;
    options.hosts.onFull((limit) => budget.refused(limit));
    this.config = config;
    this.pauses = new PauseStates(config, options.pauses);
    this.table = new PoolTable(options.maxPools);
    this.controls = new PoolControls(this.table, this.pauses, this.conditions);
    this.outdated = new OutdatedClients(credentials, this.table);
    this.catalogs = new Catalogs(log);
    this.services = {
      catalogs: this.catalogs,
      noteDefinition: async (hostsId, dbname) => options.siblings?.noteDefinition(hostsId, dbname),
      environment: { budget, now, random: Math.random },
      log,
      synchronousStandbys: new SynchronousStandbys(
        (database, sql, signal) => credentials.queryAsLookupRole(database, sql, signal),
        log,
        (hostKey, synchronous) => options.siblings?.noteStandbys(hostKey, synchronous),
      ),
      readsOf: (database) => this.reads.of(database),
      countError: (database, reason) => this.errors.count(database, reason),
      refreshCredential: (database, role) => void credentials.refresh(database, role),
      borrowKeys: async (ring) => (await options.siblings?.lendKeys(ring)) ?? [],
      serverGone: () => this.conditions.review(),
      serverTerminated: (pool) => {
        credentials.noteTermination(pool.user);
        void this.outdated.disconnect(pool);
        void this.outdated.disconnectUnwatched(hostsIdOf(pool.resolved), pool.user);
        options.siblings?.disconnectOutdated(pool.database, pool.user);
      },
      announceRoleChange: async (hostsId) => {
        credentials.noteRoleChange(hostsId);
        await options.siblings?.noteRoleChange(hostsId);
      },
    };
    credentials.onChange(({ server, role, credential }) => {
      for (const pool of this.table) {
        if (pool.user === role && pool.target.hosts.id === server) pool.observe(credential);
      }
    });
    for (const database of resolveEntries(config)) this.createIfPermanent(database);
  }

  join(login: Login): PoolHandle {
    // The file may have been reloaded during the login, and a proof holds only for its own server.
    const database = knownDatabase(this.config, login.database);
    const { hosts, dbname } = login.resolved;
    if (database.dbname !== dbname || !isDeepStrictEqual(database.hosts, hosts)) {
      throw new PgError('57P03', `database "${login.database}" has just moved: reconnect`);
    }
    if (this.pauses.isDisabled(database.name)) {
      throw new PgError('57P03', `database "${database.name}" is disabled`);
    }
    const pool = this.poolFor(database, database.force_user ?? login.user);
    if (!pool) throw tooManyPools(this.table.limit);
    return pool.join(login);
  }

  /** Gets idle servers out of the way of DROP DATABASE and the like, on this client's hosts. */
  async closeIdleServers({ pool }: PoolHandle, dbname: string): Promise<void> {
    const { id } = this.options.hosts.group(pool.resolved);
    await Promise.all([this.vacate(id, dbname), this.options.siblings?.vacate(id, dbname)]);
  }

  vacate(hostsId: string, dbname: string): Promise<void> {
    const pools = [...this.table].filter(
      ({ target }) => target.hosts.id === hostsId && target.resolved.dbname === dbname,
    );
    this.options.credentials.vacate(hostsId, dbname);
    for (const pool of pools) pool.vacate();
    return this.conditions.until(() =>
      pools.every(
        (pool) =>
          !pool.some((partition) => partition.serverPools.some(({ closing }) => closing > 0)),
      ),
    );
  }

  /** A server of this pool was terminated in another worker. */
  disconnectOutdated(database: string, user: string): void {
    this.options.credentials.noteTermination(user);
    const pool = this.table.find(database, user);
    if (pool) void this.outdated.disconnect(pool);
    const resolved = resolveDatabase(this.config, database);
    if (resolved) void this.outdated.disconnectUnwatched(hostsIdOf(resolved), user);
  }

  /** The scopes of the partitions that serve this role. */
  scopes({ database, user, oid }: KeyRing): Scope[] {
    const partitions = [...(this.table.find(database, user)?.partitions.values() ?? [])];
    return partitions.filter((partition) => partition.oid === oid).map(({ scope }) => scope);
  }

  lendKey({ database, user, oid }: KeyRing): SharedKey | undefined {
    return this.table.find(database, user)?.lendKey(oid);
  }

  /** The host directory must have the new configuration already. */
  async reconfigure(config: Config): Promise<void> {
    this.config = config;
    this.pauses.reconfigure(config);
    this.unreloaded = new Set(this.table.joinable());
    await turns.each(this.unreloaded, (pool) => this.update(pool));
    this.controls.applyPauses();
    await turns.each(resolveEntries(config), (database) => this.createIfPermanent(database));
  }

  *sessions(): Iterable<WatchedSession> {
    for (const pool of this.table) {
      for (const { user, oid, identity, client } of pool.clients()) {
        if (!client) continue;
        const end = (refusal: PgError): void => client.terminate(refusal);
        const byPassword = identity !== undefined;
        const physicalReplication = client.replication === 'physical';
        yield { database: pool.resolved, user, oid, byPassword, physicalReplication, end };
      }
    }
  }

  [Symbol.iterator](): Iterator<RolePool> {
    return this.table[Symbol.iterator]();
  }

  async snapshot(): Promise<PoolsSnapshot> {
    const pools = await turns.map([...this.table], describePool);
    return {
      pools,
      holds: this.pauses.holds(pools.map(({ database }) => database)),
      splitReads: this.reads.entries(),
      serverErrors: this.errors.entries(),
      traffic: await turns.map(this.ledger.entries(), trafficTotals),
    };
  }

  /** Ends the clients that remain, and resolves when every server has gone. */
  async close(): Promise<void> {
    this.controls.kill(undefined, 'shutdown');
    await this.conditions.until(() => [...this.table].every((pool) => pool.empty));
    clearInterval(this.timer);
    for (const pool of this.table) pool.close();
  }

  /** Undefined if the pool does not exist yet, and there is no room for it. */
  private poolFor(database: ResolvedDatabase, user: string): RolePool | undefined {
    // A proof holds only for its own server, so nobody may join a pool that still leads to another.
    this.update(this.table.find(database.name, user));
    const known = this.table.find(database.name, user);
    if (known || !this.table.makeRoom()) return known;
    const target = targetOf(this.config, this.options.hosts, database, user);
    const traffic = this.ledger.of(database.name, user);
    const pool = new RolePool(target, this.pauses.isPaused(database), traffic, this.services);
    this.table.add(pool);
    return pool;
  }

  private update(pool: RolePool | undefined): void {
    if (!pool || !this.unreloaded.delete(pool)) return;
    if (this.table.find(pool.database, pool.user) !== pool) return;
    const database = resolveDatabase(this.config, pool.database);
    if (!database) {
      this.table.drain(pool, administered('the database was removed from the configuration'));
    } else if (database.force_user !== pool.resolved.force_user) {
      this.table.drain(pool, administered('force_user has changed'));
    } else {
      pool.retarget(targetOf(this.config, this.options.hosts, database, pool.user));
    }
  }

  private createIfPermanent(database: ResolvedDatabase): void {
    const user = database.force_user;
    if (user === undefined || !isPermanent(database, poolSettings(this.config, database, user)))
      return;
    if (this.poolFor(database, user)) return;
    const reason = tooManyPools(this.table.limit).operatorNote;
    this.options.log.warn({ database: database.name, user, reason }, 'cannot keep pool.min_size');
  }

  private async tick(): Promise<void> {
    if (this.ticking) return;
    this.ticking = true;
    await turns.each(this.table, (pool) => this.table.tick(pool, now()));
    this.ticking = false;
    this.conditions.review();
  }
}
