// All that the relay sees of the pools: a `PoolHandle` for each client, from login to disconnect. A
// transaction calls `tryAcquire`, else `enqueue`, and then `release`. These go straight to the generic
// pool.

import { eventTime, now } from '../base/clock.js';
import type { PgError } from '../base/errors.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Client, Login } from '../clients/client.js';
import type { PoolSettings, ResolvedDatabase } from '../config/model.js';
import type { Backend } from '../server/backend.js';
import type { ServerConnection } from '../server/connection.js';
import type { SettingNames } from '../session/setting-names.js';
import type { Settings } from '../session/settings.js';
import type { BorrowedServer, BorrowOptions } from './borrow.js';
import { CLIENT_LEFT } from './errors.js';
import { Ticket } from './generic/queue.js';
import { HostPool } from './host-pool.js';
import type { PartitionClient } from './login-check.js';
import type { PoolPartition } from './partition.js';
import {
  hostOf,
  MonotonicRoute,
  SessionTrail,
  StandbyRoute,
  type ReadRequest,
  type Route,
} from './routes.js';
import type { Scope } from './scope.js';
import { ServerPool, type ServerRequest } from './server-pool.js';
import type { Traffic } from './stats.js';

export { Ticket, type ServerRequest };

/** The pool of one database and role, as its clients see it. A reload replaces the values. */
export interface PoolInfo {
  /** The name that clients ask for. */
  readonly database: string;
  /** The role on the server: the client's own, or `force_user`. */
  readonly user: string;
  readonly resolved: ResolvedDatabase;
  readonly settings: PoolSettings;
  readonly traffic: Traffic;
  readonly paused: boolean;
  readonly catalog: Catalog;
  /** Its target is `split`. */
  readonly splits: boolean;
  /** Unlike `PoolHandle.scope`, this one outlasts reloads and changes of host. */
  readonly scope: Scope;
  /** The custom settings that the pool's clients have mentioned. */
  readonly settingNames: SettingNames;
  /**
   * A client has committed DDL. Resolves once no worker trusts the catalog that it had read before.
   * `isRead` says that this pool's catalog has been read since.
   */
  announceDefinition(isRead: boolean): Promise<void>;
  announceRoleChange(): Promise<void>;
}

export class PoolHandle implements PartitionClient {
  /** The login may yet be refused, so the client gets no server. */
  provisional = false;
  private readonly servers: ServerPool;
  private ticket: Ticket<ServerRequest> | undefined = undefined;
  client: Client | undefined = undefined;
  /** What the client asked for while it was provisional. */
  private heldBack: { readonly request: ServerRequest; readonly since: number } | undefined;
  /** The latest request that depends on WAL positions. */
  private route: Route<ServerRequest> | undefined = undefined;
  private trail: SessionTrail | undefined = undefined;
  private borrowing: AbortController | undefined = undefined;

  /** `user` and `oid` are those of the login, which under `force_user` is not the pool's role. */
  constructor(
    readonly pool: PoolInfo,
    private readonly partition: PoolPartition,
    readonly user: string,
    readonly oid: number | undefined,
    readonly identity: string | undefined,
  ) {
    this.servers = partition.servers;
  }

  /** An idle server, unless none suits or other clients are queued. */
  tryAcquire(request: ServerRequest): ServerConnection | undefined {
    if (this.provisional) return undefined;
    if (!this.servers.spansHosts) return this.servers.tryAcquire(request);
    return this.monotonicRoute(request).tryAcquire(this.partition.hostPools.values());
  }

  /** Whether a request that `tryAcquire` could not serve has to wait for another client's server. */
  get exhausted(): boolean {
    return this.servers.exhausted;
  }

  /** Ends in one call of `granted` or `refused`, possibly before it returns, or in `withdraw`. */
  enqueue(request: ServerRequest): void {
    if (this.provisional) return void (this.heldBack = { request, since: now() });
    if (this.servers.spansHosts && !request.ticket)
      return this.follow(this.monotonicRoute(request));
    const ticket = request.ticket ?? (this.ticket ??= new Ticket(request));
    ticket.reuseFor(request);
    this.servers.enqueue(ticket, eventTime());
  }

  /** Like `enqueue`, for a read that may run on a standby that has every commit made before this call. */
  enqueueRead(request: ReadRequest): void {
    if (this.provisional) this.enqueue(request);
    else this.follow(new StandbyRoute(this.partition, request));
  }

  /** Resolves to whether the server's standby has, in time, every commit made before this call. */
  async isFresh(server: ServerConnection, leastWaitMs = 0): Promise<boolean> {
    const { hosts, resolved } = this.partition.context.target;
    const own = hostOf(server);
    const rank = (host: unknown): number => (host === own ? 0 : Infinity);
    const waitMs = Math.max(resolved.max_replay_wait, leastWaitMs);
    return typeof (await hosts.positions.standbyFor(waitMs, rank)) !== 'string';
  }

  /** `Catalog.check`. A standby of `target: split` will do for it while that standby is fresh. */
  async checkCatalog(server: ServerConnection, urgent = false): Promise<boolean> {
    const { catalog } = this.pool;
    if (!this.isOnStandby(server)) return catalog.check(server, urgent);
    const asOf = now();
    return (await this.isFresh(server)) && catalog.check(server, urgent, asOf);
  }

  /** Whether a read may run on another client's server without going back in time. */
  mayJoin(server: ServerConnection): boolean {
    const last = this.servers.spansHosts ? this.trail?.last : undefined;
    return !last || this.partition.context.target.hosts.positions.covers(hostOf(server), last);
  }

  /** The request is withdrawn, since it runs on another client's server. */
  join(request: ServerRequest, server: ServerConnection): void {
    this.withdraw(request);
    if (this.servers.spansHosts) (this.trail ??= new SessionTrail()).enter(server);
  }

  /** Whether the server is one that `enqueueRead` found on a standby. */
  isOnStandby(server: ServerConnection): boolean {
    const pool = ServerPool.of(server);
    return pool instanceof HostPool && pool.isStandby;
  }

  /** For the metrics and SHOW HOSTS, under `target: split`. Without a server, the read runs on the primary. */
  countRead(reason: string, standby?: ServerConnection): void {
    const { reads, target } = this.partition.context;
    reads.count(reason);
    (standby ? hostOf(standby) : target.hosts.primary)?.countRead();
  }

  /** Does nothing if the request is not queued. */
  withdraw(request: ServerRequest): void {
    if (this.heldBack?.request === request) this.heldBack = undefined;
    if (this.route?.request === request) this.route.cancel();
    const ticket = request.ticket ?? this.ticket;
    if (ticket?.request === request) ticket.withdraw();
  }

  /**
   * Takes back a clean, idle server, which may go to the next client before this returns. It works
   * after `leave`, and through any handle of the same partition.
   */
  release(server: ServerConnection): void {
    this.trail?.leave(server);
    this.servers.release(server);
  }

  /** False once the pool wants the server back: paused, marked to close, or over its share. */
  mayKeep(server: ServerConnection): boolean {
    return this.servers.mayKeep(server);
  }

  /** A server that no client holds checks the catalog until `back`, which must not reject. */
  noteCatalogCheck(server: ServerConnection, back: Promise<void>): void {
    if (this.isOnStandby(server)) return;
    const { catalog } = this.pool;
    this.servers.noteCheck(back);
    // Otherwise a lone client's next transaction would have a second server opened.
    if (!catalog.large) this.servers.expectBack(catalog.briefly(back));
  }

  /**
   * The same object for all clients that may share servers. It is replaced when the role, the host
   * or the configuration changes, so that whatever was learnt under it is forgotten.
   */
  get scope(): Scope {
    return this.partition.scope;
  }

  /** How many requests are queued for the servers that this client uses. */
  get waiting(): number {
    return this.servers.waiting;
  }

  /** One of the partition's servers, if any is open. It may be in use. */
  get anyServer(): ServerConnection | undefined {
    return this.partition.servers.anyServer;
  }

  /** Rejects if PostgreSQL would refuse this login. Afterwards `scope` is that of the present defaults. */
  checkLogin(login: Login): Promise<void> {
    return this.partition.logins.admit(this, login);
  }

  /** A server for the questions of this client's login. Rejects with `CLIENT_LEFT` on `leave`. */
  async borrow(options: BorrowOptions): Promise<BorrowedServer | undefined> {
    if (!this.partition.clients.has(this)) throw CLIENT_LEFT;
    this.borrowing = new AbortController();
    try {
      return await this.partition.borrower.borrow(options, this.borrowing.signal);
    } finally {
      this.borrowing = undefined;
    }
  }

  /** The client has altered a role or a database. Resolves once every worker's logins will notice. */
  announceRoleChange(): Promise<void> {
    return this.pool.announceRoleChange();
  }

  /**
   * Opens a connection outside `pool.size` and inside `max_server_connections`. It counts until its
   * link closes, and may outlive this handle. `onRetire` asks the caller to close it.
   */
  connectDedicated(
    parameters: Settings,
    signal: AbortSignal,
    onRetire: (reason: PgError) => void,
  ): Promise<Backend> {
    return this.partition.connectDedicated(parameters, signal, onRetire);
  }

  /** Opens a server outside `pool.size` and inside `max_server_connections`, for the caller to close. */
  openSpare(startupParameters: Settings, signal: AbortSignal): Promise<ServerConnection> {
    return this.partition.borrower.openTemporary({ startupParameters }, signal);
  }

  /** Asks the server's host, on another connection than the server. It works after `leave` too. */
  mayHaveSynchronousStandbys(server: ServerConnection): Promise<boolean> {
    return this.partition.mayHaveSynchronousStandbys(server);
  }

  /** Names the client to end on KILL, revocation, removal of its database or loss of its host. */
  attach(client: Client): void {
    this.client = client;
  }

  /** Withdraws the client's request too. Further calls do nothing. */
  leave(): void {
    this.borrowing?.abort(CLIENT_LEFT);
    this.heldBack = undefined;
    this.route?.cancel();
    this.ticket?.withdraw();
    this.partition.remove(this);
  }

  private monotonicRoute(request: ServerRequest): MonotonicRoute {
    return new MonotonicRoute(this.partition, request, (this.trail ??= new SessionTrail()));
  }

  private follow(route: MonotonicRoute | StandbyRoute): void {
    this.route?.cancel();
    this.route = route;
    void route.start();
  }

  // For `LoginCheck`

  setProvisional(provisional: boolean): void {
    this.provisional = provisional;
    const request = provisional ? undefined : this.takeHeldBack(Infinity);
    if (request) this.enqueue(request);
  }

  takeHeldBack(before: number): ServerRequest | undefined {
    const { heldBack } = this;
    if (!heldBack || heldBack.since >= before) return undefined;
    this.heldBack = undefined;
    return heldBack.request;
  }
}
