// The pool of one database and role: its partitions, and what happens to all of them together. `join`
// puts a client into the partition for its key.

import {
  adviceOn,
  countHolders,
  holderKindOf,
  PAUSED_ADVICE,
} from '../activity/client-activity.js';
import { now } from '../base/clock.js';
import type { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { Catalog } from '../catalog/catalog.js';
import type { CatalogHold, Catalogs } from '../catalog/catalogs.js';
import type { Login } from '../clients/client.js';
import type { PoolSettings, ResolvedDatabase } from '../config/model.js';
import { wantsPrimary } from '../config/resolve.js';
import type { ServerConnection } from '../server/connection.js';
import { SettingNames } from '../session/setting-names.js';
import { administered } from './errors.js';
import type { PoolEnvironment } from './generic/contract.js';
import { PoolHandle, type PoolInfo } from './handle.js';
import { RoleIdentity, RoleKey, type KeyRing, type SharedKey, type RoleFacts } from './identity.js';
import type { PartitionClient } from './login-check.js';
import { PoolPartition, type PartitionContext } from './partition.js';
import { Scope } from './scope.js';
import { ServerPool } from './server-pool.js';
import type { ReadCounts, Traffic } from './stats.js';
import type { SynchronousStandbys } from './synchronous-standbys.js';
import { isPermanent, sameServers, type PoolTarget } from './target.js';

const ADVICE_MS = 250;

/** As long as PostgreSQL waits for other sessions to leave a database that it drops or copies. */
const VACATE_MS = 5000;

/** What the `PoolManager` gives each pool. */
export interface PoolServices {
  readonly environment: PoolEnvironment;
  readonly log: Logger;
  readonly synchronousStandbys: SynchronousStandbys;
  countError(database: string, reason: string): void;
  refreshCredential(database: ResolvedDatabase, role: string): void;
  borrowKeys(ring: KeyRing): Promise<SharedKey[]>;
  serverGone(): void;
  serverTerminated(pool: RolePool): void;
  announceRoleChange(hostsId: string): Promise<void>;
  readonly catalogs: Catalogs;
  readsOf(database: string): ReadCounts;
  /** Tells the other workers that DDL has been committed. */
  noteDefinition(hostsId: string, dbname: string): Promise<void>;
}

export class RolePool implements PoolInfo, PartitionContext {
  readonly database: string;
  readonly user: string;
  readonly log: Logger;
  readonly partitions = new Map<string, PoolPartition>();
  readonly identity = new RoleIdentity();
  readonly scope = new Scope();
  readonly settingNames = new SettingNames();
  /** When the pool last had a client or a server. */
  usedAt = now();
  /** The pool is draining, and takes no new client. */
  removed = false;
  splits: boolean;
  private readCounts: ReadCounts | undefined;
  private advice: { readonly text: string | undefined; readonly at: number } | undefined;
  private vacateUntil: number | undefined;
  private unwatchHosts: () => void;
  private catalogHold: CatalogHold;

  constructor(
    public target: PoolTarget,
    public paused: boolean,
    readonly traffic: Traffic,
    private readonly services: PoolServices,
  ) {
    this.database = target.resolved.name;
    this.user = target.user;
    this.splits = target.resolved.target === 'split';
    this.log = services.log.child({ database: this.database, user: this.user });
    this.unwatchHosts = this.watchHosts();
    this.catalogHold = this.holdCatalog();
    this.warmUp();
  }

  get catalog(): Catalog {
    return this.catalogHold.catalog;
  }

  get reads(): ReadCounts {
    return (this.readCounts ??= this.services.readsOf(this.database));
  }

  get resolved(): ResolvedDatabase {
    return this.target.resolved;
  }

  get settings(): PoolSettings {
    return this.target.settings;
  }

  get environment(): PoolEnvironment {
    return this.services.environment;
  }

  get synchronousStandbys(): SynchronousStandbys {
    return this.services.synchronousStandbys;
  }

  get permanent(): boolean {
    return isPermanent(this.resolved, this.settings);
  }

  get vacating(): boolean {
    return this.removed || this.vacateUntil !== undefined;
  }

  /** The pool has no server, not even one that is opening or closing. */
  get empty(): boolean {
    return !this.some((partition) => !partition.empty);
  }

  *clients(): Iterable<PartitionClient> {
    for (const partition of this.partitions.values()) yield* partition.clients;
  }

  /** A whole queue may time out at once, so one look at the clients serves for a moment. */
  adviceOnWaits(): string | undefined {
    if (this.paused) return PAUSED_ADVICE;
    if (!this.advice || now() - this.advice.at > ADVICE_MS) {
      const kinds = [...this.clients()].map(({ client }) => {
        const state = client?.activity?.state;
        return state && holderKindOf(state, client.pins.size > 0);
      });
      this.advice = { text: adviceOn(countHolders(kinds)), at: now() };
    }
    return this.advice.text;
  }

  some(test: (partition: PoolPartition) => boolean): boolean {
    for (const partition of this.partitions.values()) if (test(partition)) return true;
    return false;
  }

  join({ user, proof }: Login): PoolHandle {
    this.observe(proof);
    const partition = this.forced
      ? this.partition(false)
      : this.partition(proof.secret !== undefined, proof.oid);
    const handle = new PoolHandle(this, partition, user, proof.oid, proof.secret && proof.identity);
    partition.add(handle, proof);
    return handle;
  }

  /** Takes note of what a lookup said about a role that logs in here. */
  observe(facts: RoleFacts): void {
    if (this.forced) return;
    const passedOn = this.identity.observe(facts);
    if (passedOn) this.log.info('the role or its verifier has changed: replacing its servers');
    for (const partition of this.partitions.values()) {
      if (partition.key?.isOutdatedBy(facts)) partition.dropUnusedKey();
      if (!passedOn) continue;
      partition.renew();
      partition.followContext();
    }
  }

  retarget(target: PoolTarget): void {
    const before = this.target;
    const { catalogHold } = this;
    this.target = target;
    this.splits = target.resolved.target === 'split';
    this.catalogHold = this.holdCatalog();
    catalogHold.release();
    if (target.hosts !== before.hosts) {
      this.unwatchHosts();
      this.unwatchHosts = this.watchHosts();
    }
    for (const partition of this.partitions.values()) partition.followTarget(before);
    if (!sameServers(before, target)) this.closeFast();
    this.warmUp();
  }

  setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    for (const partition of this.partitions.values()) partition.followPause();
  }

  reconnect(): void {
    for (const partition of this.partitions.values()) {
      partition.renew();
      partition.dedicated?.askAllToClose(administered('RECONNECT'));
    }
    this.closeFast();
  }

  kill(reason: PgError): void {
    for (const partition of this.partitions.values()) partition.kill(reason);
  }

  /** Closes its idle servers, and for a while each server that becomes idle. */
  vacate(): void {
    this.vacateUntil = now() + VACATE_MS;
    for (const partition of this.partitions.values()) {
      partition.followContext();
      partition.renew();
    }
  }

  /** Lets open transactions finish, and ends each client after that. */
  drain(reason: PgError): void {
    this.removed = true;
    for (const partition of this.partitions.values()) {
      partition.followContext();
      if (this.paused) partition.kill(reason);
      partition.dedicated?.askAllToClose(reason);
    }
    for (const { client } of this.clients()) client?.terminateWhenIdle(reason);
  }

  tick(instant: number): void {
    if (this.vacateUntil !== undefined && instant >= this.vacateUntil) {
      this.vacateUntil = undefined;
      for (const partition of this.partitions.values()) partition.followContext();
    }
    for (const [name, partition] of this.partitions) {
      this.usedAt = instant;
      partition.tick();
      if (partition.inUse || !partition.empty || (partition.warm && !this.removed)) continue;
      if (partition.logins.holdsRefusal && !this.removed) continue;
      partition.close();
      this.partitions.delete(name);
    }
  }

  close(): void {
    this.unwatchHosts();
    this.catalogHold.release();
  }

  countError(reason: string): void {
    this.services.countError(this.database, reason);
  }

  async keyRejected(key: RoleKey): Promise<void> {
    const { database, user, services } = this;
    services.refreshCredential(this.resolved, user);
    const partition = [...this.partitions.values()].find((each) => each.key === key);
    if (!partition?.inUse) return partition?.dropUnusedKey();
    const borrowed = await services.borrowKeys({ database, user, oid: partition.oid });
    for (const { ageMs, ...shared } of borrowed) {
      if (shared.identity === key.proof?.identity) continue;
      const proof = { ...shared, fetchedAt: now() - ageMs };
      this.observe(proof);
      partition.offerKey(proof);
    }
  }

  lendKey(oid: number | undefined): SharedKey | undefined {
    const proof = this.partitions.get(partitionName(true, oid))?.key?.proof;
    if (!proof) return undefined;
    return { secret: proof.secret, identity: proof.identity, oid, ageMs: now() - proof.fetchedAt };
  }

  serverGone(): void {
    this.services.serverGone();
  }

  /** `pool.fast_close`: a client that would keep an outdated server open goes, between transactions. */
  private closeFast(outdated: (server: ServerConnection) => boolean = () => true): void {
    if (!this.settings.pool.fast_close) return;
    for (const partition of this.partitions.values()) {
      const servers = partition.serverPools
        .flatMap((pool) => [...pool.entries()])
        .filter(({ resource }) => outdated(resource));
      const ids = new Set<number | undefined>(servers.map(({ resource }) => resource.id));
      for (const { client } of [...partition.clients]) {
        if (!client || !ids.has(client.serverId)) continue;
        if (client.holdsSession || client.pins.size > 0) {
          client.terminateWhenIdle(administered('its server connection is being replaced'));
        }
      }
    }
  }

  serverTerminated(): void {
    this.services.serverTerminated(this);
  }

  announceRoleChange(): Promise<void> {
    return this.services.announceRoleChange(this.target.hosts.id);
  }

  announceDefinition(isRead: boolean): Promise<void> {
    const { hosts, resolved } = this.target;
    this.services.catalogs.invalidate(hosts.id, resolved.dbname, isRead ? this.catalog : undefined);
    return this.services.noteDefinition(hosts.id, resolved.dbname);
  }

  private holdCatalog(): CatalogHold {
    const { hosts, resolved, settings } = this.target;
    return this.services.catalogs.hold({
      hostsId: hosts.id,
      dbname: resolved.dbname,
      target: wantsPrimary(resolved) ? 'primary' : resolved.target,
      statefulFunctions: settings.pool.stateful_functions,
    });
  }

  private get forced(): boolean {
    return this.resolved.force_user !== undefined;
  }

  /** With `force_user` a pool needs no client's key, so it need not wait for a client. */
  private warmUp(): void {
    if (this.forced && this.settings.pool.min_size > 0) this.partition(false);
  }

  private partition(withKey: boolean, oid?: number): PoolPartition {
    const name = partitionName(withKey, oid);
    let partition = this.partitions.get(name);
    if (!partition) {
      partition = new PoolPartition(this, oid, withKey ? new RoleKey() : undefined);
      this.partitions.set(name, partition);
      partition.followContext();
    }
    return partition;
  }

  private watchHosts(): () => void {
    const { hosts } = this.target;
    const unsubscribe = hosts.onChange(() => {
      for (const partition of this.partitions.values()) partition.followHosts();
      this.closeFast((server) => !ServerPool.of(server)!.connector.isCurrent(server.backend));
    });
    const unshare = hosts.shareLogin(async () => {
      const partition = [...this.partitions.values()].findLast(({ key }) => !key || key.secret);
      if (!partition) return undefined;
      const secret = await partition.connector.secret();
      return { user: this.user, database: this.resolved.dbname, secret };
    });
    return () => {
      unsubscribe();
      unshare();
    };
  }
}

function partitionName(withKey: boolean, oid: number | undefined): string {
  return `${withKey}/${oid}`;
}
