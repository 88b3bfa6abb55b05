// The clients of a pool that may share servers, and those servers. A pool has a partition for clients
// that bring a key and one for those that do not, and new ones when its role's name passes to another
// role. No key or server crosses between partitions; only `pool.size` is common to them.
//
// `RolePool` calls the `follow…` methods when the configuration, a pause or the hosts change.

import { isDeepStrictEqual } from 'node:util';
import { now } from '../base/clock.js';
import type { PgError } from '../base/errors.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Proof } from '../clients/client.js';
import { isPattern } from '../config/resolve.js';
import type { Backend } from '../server/backend.js';
import type { ServerConnection } from '../server/connection.js';
import { Settings } from '../session/settings.js';
import { Borrower } from './borrow.js';
import { Connector, type PoolContext } from './connect.js';
import { DedicatedPool } from './dedicated.js';
import { administered } from './errors.js';
import { HostPool } from './host-pool.js';
import type { RoleKey } from './identity.js';
import { LoginCheck, type PartitionClient } from './login-check.js';
import { Scope } from './scope.js';
import { ServerPool, type LoginObserver } from './server-pool.js';
import type { ReadCounts, Traffic } from './stats.js';
import { hasMoved, sameServers, type PoolTarget } from './target.js';

/** Under a pattern, `min_size` holds for this long after the last client has left. */
const LINGER_MS = 600_000;

export interface PartitionContext extends PoolContext {
  readonly traffic: Traffic;
  readonly reads: ReadCounts;
  readonly catalog: Catalog;
}

export class PoolPartition {
  /** See `PoolHandle.scope`. */
  scope = new Scope();
  readonly connector: Connector;
  readonly servers: ServerPool;
  /** By the label of their host, made on first use. */
  readonly hostPools = new Map<string, HostPool>();
  readonly borrower: Borrower;
  readonly logins: LoginCheck;
  /** For LISTEN and replication. */
  dedicated: DedicatedPool | undefined;
  private readonly joined = new Set<PartitionClient>();
  readonly clients: ReadonlySet<PartitionClient> = this.joined;
  /** Questions under way that may need a login after their client has left. */
  private keyUsers = 0;
  private leftAt = now();
  private keptWarm = false;

  constructor(
    readonly context: PartitionContext,
    readonly oid: number | undefined,
    readonly key: RoleKey | undefined,
  ) {
    const observeLogin: LoginObserver = () => this.logins.observeLogin();
    this.connector = new Connector(context, key);
    this.servers = new ServerPool(context, this.connector, observeLogin);
    this.borrower = new Borrower(context, this.servers, context.traffic, observeLogin);
    this.logins = new LoginCheck(context, this);
  }

  get serverPools(): ServerPool[] {
    return [this.servers, ...this.hostPools.values()];
  }

  /** It has no connection, not even one that is opening or closing. */
  get empty(): boolean {
    return [...this.serverPools, ...this.unpooled()].every((pool) => pool.empty);
  }

  get inUse(): boolean {
    return this.joined.size > 0 || this.keyUsers > 0;
  }

  get retiring(): boolean {
    return this.serverPools.some((pool) => pool.retiring) || (this.dedicated?.retiring ?? false);
  }

  /** It can and should keep `min_size` servers open. */
  get warm(): boolean {
    const { context, key } = this;
    const { settings, resolved } = context.target;
    if (settings.pool.min_size === 0 || context.identity.isFormer(this.oid)) return false;
    if (key && !key.secret) return false;
    return this.inUse || !isPattern(resolved.entry) || now() - this.leftAt < LINGER_MS;
  }

  add(client: PartitionClient, proof: Proof): void {
    this.joined.add(client);
    this.offerKey(proof);
  }

  remove(client: PartitionClient): void {
    this.joined.delete(client);
    this.logins.onLeft(client);
    this.leftAt = now();
    if (!this.warm) this.dropUnusedKey();
  }

  /** A fresh key ends the back-off that an old key may have caused. */
  offerKey(proof: Proof): void {
    const isFresh = this.key?.offer(proof);
    this.followWarmth();
    if (isFresh) for (const pool of this.serverPools) pool.retryNow();
  }

  dropUnusedKey(): void {
    if (!this.inUse) this.key?.drop();
    this.followWarmth();
  }

  poolOn(label: string): HostPool | undefined {
    let pool = this.hostPools.get(label);
    if (!pool && this.context.target.eachHost.has(label)) {
      // A standby learns late that a role has lost its rights, so a login there confirms nothing.
      pool = new HostPool(this.context, label, this.key, () => this.logins.observeLogin(false));
      this.hostPools.set(label, pool);
    }
    return pool;
  }

  connectDedicated(
    parameters: Settings,
    signal: AbortSignal,
    onRetire: (reason: PgError) => void,
  ): Promise<Backend> {
    this.dedicated ??= new DedicatedPool(this.context, this.connector, 'dedicated');
    return this.dedicated.connect(parameters, signal, onRetire);
  }

  async mayHaveSynchronousStandbys(server: ServerConnection): Promise<boolean> {
    const { backend } = server;
    const pool = ServerPool.of(server);
    if (pool instanceof HostPool && pool.isStandby) return false;
    const { synchronousStandbys, target } = this.context;
    const startupParameters = Settings.NONE;
    this.keyUsers++;
    try {
      return await synchronousStandbys.mayExist(backend, target.resolved, {
        isCurrent: !(pool instanceof HostPool) && this.connector.isCurrent(backend),
        borrow: (signal) =>
          this.borrower.borrow({ startupParameters, where: 'pool-first', urgent: true }, signal),
      });
    } finally {
      this.keyUsers--;
      if (!this.warm) this.dropUnusedKey();
    }
  }

  /** Replaces each pooled server when it is next free. */
  renew(): void {
    this.scope = new Scope();
    for (const pool of this.serverPools) pool.retireAll();
  }

  /** Takes up the pool's present target and state. */
  followContext(): void {
    this.keptWarm = this.warm;
    this.servers.followContext(this.keptWarm);
    for (const pool of [...this.hostPools.values(), ...this.unpooled()]) pool.followContext();
  }

  followTarget(before: PoolTarget): void {
    const { target } = this.context;
    if (!isDeepStrictEqual(target.settings, before.settings)) this.scope = new Scope();
    if (!sameServers(before, target)) this.renew();
    this.logins.forget();
    if (hasMoved(before, target)) {
      for (const pool of this.serverPools) pool.abortOpenings();
      this.dedicated?.askAllToClose(administered('the database has moved'));
    }
    this.followContext();
    this.servers.retryNow();
  }

  followPause(): void {
    // PostgreSQL may be another version by the time of RESUME.
    this.scope = new Scope();
    if (this.context.paused) this.dedicated?.askAllToClose(administered('the database is paused'));
    this.followContext();
  }

  followHosts(): void {
    this.scope = new Scope();
    this.servers.leaveFormerHosts();
    this.dedicated?.leaveFormerHosts();
    this.followContext();
    this.servers.retryNow();
  }

  /** Ends the clients and gives up the servers, now. */
  kill(reason: PgError): void {
    this.renew();
    for (const pool of this.serverPools) pool.abortOpenings();
    for (const { client } of this.joined) client?.terminate(reason);
    // A read that a standby's pool refuses joins the primary's queue, so that queue is emptied last.
    for (const pool of this.serverPools.reverse()) pool.refuseAll(reason);
    this.dedicated?.askAllToClose(reason);
    this.dedicated?.refuseAll(reason);
  }

  tick(): void {
    if (!this.warm) this.dropUnusedKey();
    this.servers.tick();
    this.logins.tick();
    this.servers.followCatalog(this.context.catalog);
    for (const [label, pool] of this.hostPools) {
      pool.tick();
      pool.followCatalog(this.context.catalog);
      if (!pool.removed || !pool.empty) continue;
      pool.close();
      this.hostPools.delete(label);
    }
    this.dedicated?.tick();
    this.borrower.temporary?.tick();
  }

  close(): void {
    this.key?.drop();
    for (const pool of [...this.serverPools, ...this.unpooled()]) pool.close();
  }

  private unpooled(): DedicatedPool[] {
    return [this.dedicated, this.borrower.temporary].filter((pool) => pool !== undefined);
  }

  private followWarmth(): void {
    if (this.warm !== this.keptWarm) this.followContext();
  }
}
