import { isDeepStrictEqual } from 'node:util';
import type { Credentials, WatchedSession } from '../../auth/credentials.js';
import { now } from '../../base/clock.js';
import type { Logger } from '../../base/log.js';
import { Refusal } from '../../base/refusal.js';
import type { Config, ResolvedDatabase } from '../../config/model.js';
import { isPattern, poolSettings, resolveDatabase, resolveEntries } from '../../config/resolve.js';
import { LocalBudget } from '../../pool/local-budget.js';
import type { Budget } from '../../pool/budget.js';
import { TICK_MS } from '../../pool/pool.js';
import type { HostDirectory } from '../../server/hosts.js';
import type { Login } from '../login/login.js';
import { TrafficLedger } from '../traffic-ledger.js';
import { Conditions } from './conditions.js';
import { describePool } from './describe.js';
import { ErrorCounts } from './error-counts.js';
import { Gates, type GateState } from './gates.js';
import type { KeyRing, SharedKey } from './identity.js';
import { administered, ManagedPool, type PoolServices } from './managed-pool.js';
import type { Membership } from './membership.js';
import type { PoolsSnapshot } from './snapshot.js';
import { knownDatabase, targetOf } from './target.js';

/** In one process. Past it, a new pool takes the place of one without clients, or is refused. */
export const MAX_POOLS = 20_000;
/** A pool under a pattern is dropped when it has had no client and no server for this long. */
const UNUSED_POOL_MS = 60_000;

/** The pools of the other workers. */
export interface Siblings {
  vacate(hostsId: string, dbname: string): Promise<void>;
  lendKeys(ring: KeyRing): Promise<SharedKey[]>;
}

export interface PoolsOptions {
  readonly config: Config;
  readonly hosts: HostDirectory;
  readonly credentials: Pick<Credentials, 'onChange' | 'refresh'>;
  readonly log: Logger;
  /** Without it, this process is the only one to count against the limits. */
  readonly budget?: Budget;
  /** For a worker that starts after the others. */
  readonly gates?: GateState;
  readonly siblings?: Siblings;
  readonly maxPools?: number;
}

/** Every pool of this process. */
export class Pools {
  private config: Config;
  /** Those that new clients may join. */
  private readonly joinable = new Map<string, ManagedPool>();
  /** These too, and those that are draining. */
  private readonly all = new Set<ManagedPool>();
  private readonly gates: Gates;
  private readonly errors = new ErrorCounts();
  private readonly ledger = new TrafficLedger();
  private readonly conditions = new Conditions();
  private readonly services: PoolServices;
  private readonly timer = setInterval(() => this.tick(), TICK_MS).unref();

  constructor(private readonly options: PoolsOptions) {
    const { config, credentials, log, budget = new LocalBudget() } = options;
    this.config = config;
    this.gates = new Gates(config, options.gates);
    this.services = {
      environment: { budget, now, random: Math.random },
      log,
      countError: (database, reason) => this.errors.count(database, reason),
      refreshCredential: (database, role) => void credentials.refresh(database, role),
      borrowKeys: async (ring) => (await options.siblings?.lendKeys(ring)) ?? [],
      serverGone: () => this.conditions.review(),
    };
    credentials.onChange(({ server, role, credential }) => {
      for (const pool of this.all) {
        if (pool.user === role && pool.target.hosts.id === server) pool.observe(credential);
      }
    });
    this.createWarmPools();
  }

  join(login: Login): Membership {
    // The file may have been reloaded during the login, and a proof holds only for its own server.
    const database = knownDatabase(this.config, login.database);
    const { hosts, dbname } = login.resolved;
    if (database.dbname !== dbname || !isDeepStrictEqual(database.hosts, hosts)) {
      throw new Refusal('57P03', `database "${login.database}" has just moved: reconnect`);
    }
    if (this.gates.isDisabled(database.name)) {
      throw new Refusal('57P03', `database "${database.name}" is disabled`);
    }
    return this.poolFor(database, database.force_user ?? login.user).join(login);
  }

  /** Gets idle servers out of the way of DROP DATABASE and the like, on this member's server. */
  async closeIdleServers({ pool }: Membership, dbname: string): Promise<void> {
    const { id } = this.options.hosts.group(pool.resolved);
    await Promise.all([this.vacate(id, dbname), this.options.siblings?.vacate(id, dbname)]);
  }

  vacate(hostsId: string, dbname: string): Promise<void> {
    const pools = [...this.all].filter(
      ({ target }) => target.hosts.id === hostsId && target.resolved.dbname === dbname,
    );
    for (const pool of pools) pool.vacate();
    return this.conditions.until(() =>
      pools.every((pool) => !pool.some((lane) => lane.servers.closing > 0)),
    );
  }

  lendKey({ database, user, oid }: KeyRing): SharedKey | undefined {
    return this.joinable.get(keyOf(database, user))?.lendKey(oid);
  }

  /** Resolves when every server has gone, and rejects if RESUME comes first. */
  async pause(name?: string): Promise<void> {
    this.closeGate(name);
    const busy = (): ManagedPool[] =>
      this.poolsOf(name).filter((pool) => pool.some((lane) => !lane.empty));
    await this.conditions.until(() => !busy().some((pool) => pool.paused));
    if (busy().length > 0) throw new Refusal('57014', 'PAUSE was ended by RESUME');
  }

  resume(name?: string): void {
    this.gates.resume(name);
    this.applyGates();
  }

  kill(name?: string): void {
    this.closeGate(name);
    for (const pool of this.poolsOf(name)) pool.kill(administered('KILL'));
  }

  reconnect(name?: string): void {
    if (name !== undefined) knownDatabase(this.config, name);
    for (const pool of this.poolsOf(name)) pool.reconnect();
  }

  async waitClose(name?: string): Promise<void> {
    if (name !== undefined) knownDatabase(this.config, name);
    await this.conditions.until(() =>
      this.poolsOf(name).every((pool) => !pool.some((lane) => lane.retiring)),
    );
  }

  disable(name: string): void {
    this.gates.disable(name);
  }

  enable(name: string): void {
    this.gates.enable(name);
  }

  /** The host directory must have the new configuration already. */
  reconfigure(config: Config): void {
    this.config = config;
    this.gates.reconfigure(config);
    for (const pool of this.joinable.values()) {
      const database = resolveDatabase(config, pool.database);
      if (!database) {
        this.drain(pool, administered('the database was removed from the configuration'));
      } else if (database.force_user !== pool.resolved.force_user) {
        this.drain(pool, administered('force_user has changed'));
      } else {
        pool.retarget(targetOf(config, this.options.hosts, database, pool.user));
      }
    }
    this.applyGates();
    this.createWarmPools();
  }

  *sessions(): Iterable<WatchedSession> {
    for (const pool of this.all) {
      for (const { user, oid, byPassword, client } of pool.members()) {
        if (!client) continue;
        const end = (refusal: Refusal): void => client.terminate(refusal);
        const physicalReplication = client.replication === 'physical';
        yield { database: pool.resolved, user, oid, byPassword, physicalReplication, end };
      }
    }
  }

  snapshot(): PoolsSnapshot {
    const { config, gates } = this;
    const pools = [...this.all].map(describePool);
    const entries = new Map(resolveEntries(config).map((entry) => [entry.name, entry]));
    const names = new Set([...entries.keys(), ...gates.names, ...pools.map((it) => it.database)]);
    const databases = [...names].map((name) => {
      const database = entries.get(name) ?? resolveDatabase(config, name);
      const paused = database !== undefined && gates.isPaused(database);
      return { name, paused, disabled: gates.isDisabled(name) };
    });
    return {
      pools,
      databases,
      paused: gates.state.allPaused,
      serverErrors: this.errors.entries(),
      traffic: this.ledger.entries(),
    };
  }

  /** Ends the clients that remain, and resolves when every server has gone. */
  async close(): Promise<void> {
    this.closeGate(undefined);
    for (const pool of this.all) pool.kill(administered('shutdown'));
    await this.conditions.until(() => [...this.all].every((pool) => !pool.some((l) => !l.empty)));
    clearInterval(this.timer);
    for (const pool of this.all) pool.close();
  }

  private poolsOf(name: string | undefined): ManagedPool[] {
    return [...this.all].filter((pool) => name === undefined || pool.database === name);
  }

  private poolFor(database: ResolvedDatabase, user: string): ManagedPool {
    let pool = this.joinable.get(keyOf(database.name, user));
    if (!pool) {
      this.makeRoom();
      const target = targetOf(this.config, this.options.hosts, database, user);
      const traffic = this.ledger.of(database.name, user);
      pool = new ManagedPool(target, this.gates.isPaused(database), traffic, this.services);
      this.joinable.set(keyOf(database.name, user), pool);
      this.all.add(pool);
    }
    return pool;
  }

  private makeRoom(): void {
    const { maxPools = MAX_POOLS } = this.options;
    if (this.joinable.size < maxPools) return;
    for (const pool of this.joinable.values()) {
      if (pool.some((lane) => lane.members.size > 0)) continue;
      return this.drain(pool, administered('the pool is unused'));
    }
    throw new Refusal('53300', 'too many pools', {
      operatorNote: `one process serves at most ${maxPools} pairs of database and role at once`,
    });
  }

  private createWarmPools(): void {
    for (const database of resolveEntries(this.config)) {
      const user = database.force_user;
      if (user === undefined || isPattern(database.entry)) continue;
      if (poolSettings(this.config, database, user).pool.min_size > 0) this.poolFor(database, user);
    }
  }

  private closeGate(name: string | undefined): void {
    this.gates.pause(name);
    this.applyGates();
  }

  private applyGates(): void {
    for (const pool of this.all) pool.setPaused(this.gates.isPaused(pool.resolved));
    this.conditions.review();
  }

  private drain(pool: ManagedPool, reason: Refusal): void {
    this.joinable.delete(keyOf(pool.database, pool.user));
    pool.drain(reason);
  }

  private tick(): void {
    const instant = now();
    for (const pool of this.all) {
      pool.tick(instant);
      if (pool.lanes.size > 0) continue;
      const key = keyOf(pool.database, pool.user);
      if (this.joinable.get(key) === pool) {
        if (!isPattern(pool.resolved.entry) || instant - pool.usedAt < UNUSED_POOL_MS) continue;
        this.joinable.delete(key);
      }
      this.all.delete(pool);
      pool.close();
    }
    this.conditions.review();
  }
}

function keyOf(database: string, user: string): string {
  return `${database}\0${user}`;
}
