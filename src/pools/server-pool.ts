// The generic pool, filled with server connections. `ServerSource` opens and checks the servers, and
// `ServerPool` keeps them in step with the configuration, the hosts and the catalog.

import { asPgError, type PgError } from '../base/errors.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Backend } from '../server/backend.js';
import { ServerConnection } from '../server/connection.js';
import { resetSession } from '../server/internal-queries.js';
import { Settings } from '../session/settings.js';
import type { Connector, PoolContext } from './connect.js';
import { classifyFailure, hostChanged, waitTimedOut } from './errors.js';
import type { AcquireRequest, OpenFailure, ResourceSource, Slot } from './generic/contract.js';
import { Pool, type PoolEntry } from './generic/pool.js';
import type { Ticket } from './generic/queue.js';
import { SilenceWatch } from './silence.js';
import { pooledPolicy, waitLimitOf } from './target.js';

/** Says which servers can run a client's next transaction. A client has one request, and reuses it. */
export interface ServerRequest extends AcquireRequest<ServerConnection> {
  /** What a server opened for this request starts with. `accepts` must hold for such a server. */
  readonly startupParameters: Settings;
  /**
   * For a request that stands for several clients. With a ticket of its own it stays queued when the
   * client that enqueued it leaves, and any handle can withdraw it.
   */
  readonly ticket?: Ticket<ServerRequest>;
  /** A server that is opened for this request tests a login, and may find a CONNECTION LIMIT reached. */
  readonly testsLogin?: boolean;
  /** Whether this failure to open a server for the request refuses it at once, and it alone. */
  wantsFailure?(refusal: PgError): boolean;
}

/** Is called before a server logs in, and its result with the server afterwards. */
export type LoginObserver = () => (server: ServerConnection) => Promise<void>;

export class ServerPool extends Pool<ServerConnection, ServerRequest> {
  /** Its servers are on several hosts, so a session's reads have to be kept from going back in time. */
  spansHosts = false;
  private readonly silence: SilenceWatch;
  private catalogVersion = 0;

  constructor(
    private readonly context: PoolContext,
    readonly connector: Connector,
    observeLogin: LoginObserver,
  ) {
    const source = new ServerSource(context, connector, observeLogin);
    super(source, pooledPolicy(context.target, false), context.environment);
    this.silence = new SilenceWatch(context, connector, () => this.entries());
  }

  /** Undefined for a temporary server. */
  static of(server: ServerConnection): ServerPool | undefined {
    return (server.poolEntry as PoolEntry<ServerConnection> | undefined)?.pool as
      ServerPool | undefined;
  }

  /** An open server, which may be in use. */
  get anyServer(): ServerConnection | undefined {
    for (const { resource, retired } of this.entries()) {
      if (!retired && !resource.closed) return resource;
    }
    return undefined;
  }

  /** Takes up the pool's present target and state. `warm` is whether to keep `min_size` open. */
  followContext(warm: boolean): void {
    const { target, paused, vacating } = this.context;
    const policy = pooledPolicy(target, warm && !vacating);
    this.spansHosts = target.eachHost.size > 0 && target.resolved.target !== 'split';
    this.setPaused(paused);
    this.configure(vacating ? { ...policy, idleTimeout: 0 } : policy);
  }

  /** Retires the servers on hosts that no longer suit, and cuts off those on lost hosts. */
  leaveFormerHosts(): void {
    const { connector } = this;
    connector.abandonFormerHosts();
    this.retire(({ resource }) => !connector.isCurrent(resource.backend));
    for (const { resource } of this.entries()) {
      if (connector.isLost(resource.backend)) resource.backend.link.destroy(hostChanged());
    }
  }

  override tick(): void {
    super.tick();
    this.silence.tick();
  }

  /**
   * A routine that was changed from elsewhere runs unrecognised until the catalog's next check, and may
   * leave a lock on a server that then stays idle. The relay would reset that server before another
   * client gets it. This resets it without waiting for a client.
   */
  followCatalog({ version, changedSince }: Catalog): void {
    if (this.catalogVersion === version) return;
    this.catalogVersion = version;
    const outdated: ServerRequest = {
      startupParameters: Settings.NONE,
      accepts: ({ catalogVersion, usedAt, lastClientId }) =>
        catalogVersion !== version && usedAt >= changedSince && lastClientId !== undefined,
      prefers: () => true,
      granted() {},
      refused() {},
    };
    for (let server; (server = this.tryAcquire(outdated));) void this.reset(server);
  }

  private async reset(server: ServerConnection): Promise<void> {
    try {
      server.setResetting(true);
      await resetSession(server, this.context.target.settings.pool.reset_query);
      server.setResetting(false);
      server.noteClean();
      this.release(server);
    } catch (error) {
      server.failReset(error);
    }
  }
}

class ServerSource implements ResourceSource<ServerConnection, ServerRequest> {
  constructor(
    private readonly context: PoolContext,
    private readonly connector: Connector,
    private readonly observeLogin: LoginObserver,
  ) {}

  open(
    slot: Slot,
    request: ServerRequest | undefined,
    signal: AbortSignal,
  ): Promise<ServerConnection> {
    const { context } = this;
    const parameters = request?.startupParameters ?? Settings.NONE;
    const afterLogin = this.observeLogin();
    const prepare = async (backend: Backend): Promise<ServerConnection> => {
      const server = new ServerConnection(backend, parameters, context.log);
      const { connect_query, connect_query_required } = context.target.settings.pool;
      await afterLogin(server);
      await context.synchronousStandbys.learnFrom(server, context.target.resolved);
      await server.initialize(connect_query, connect_query_required);
      server.whenClosed((error) => {
        if (error) context.countError('lost');
        if (error?.code === '57P01') context.serverTerminated();
        context.serverGone();
      });
      return server;
    };
    const testsLogin = request?.testsLogin;
    return this.connector.connect({ slot, parameters, signal, testsLogin, prepare });
  }

  classify(error: unknown, request: ServerRequest | undefined): OpenFailure {
    const refusal = asPgError(error);
    if (request?.wantsFailure?.(refusal)) return { kind: 'request', refusal };
    return classifyFailure(error, {
      mode: this.context.target.settings.pool.mode,
      usedClientKey: this.connector.key !== undefined,
      hadParameters: request !== undefined && request.startupParameters.values.size > 0,
    });
  }

  async check(server: ServerConnection): Promise<void> {
    const { pool, timeouts } = this.context.target.settings;
    const limit = timeouts.server_connect;
    const timer = limit > 0 ? setTimeout(() => server.backend.link.destroy(), limit) : undefined;
    try {
      await server.check(pool.check_query);
    } catch (err) {
      this.context.countError('check_query');
      this.context.log.warn({ err, server: server.id }, 'a server connection failed check_query');
      throw err;
    } finally {
      clearTimeout(timer);
    }
  }

  timedOut(failure: PgError | undefined): PgError {
    this.context.countError('wait_timeout');
    const { key } = waitLimitOf(this.context.target.settings);
    return waitTimedOut(failure, key, this.context.adviceOnWaits());
  }
}
