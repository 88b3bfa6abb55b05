// Finds a server for a question of the proxy's own, such as those of a login. `Borrower.borrow` takes
// one of the pool's servers or opens a temporary one outside `pool.size`, so that a login need not wait
// for other clients' transactions.

import { now } from '../base/clock.js';
import { asPgError, PgError } from '../base/errors.js';
import { ServerConnection } from '../server/connection.js';
import { connectionLost } from '../server/failure.js';
import { isLimitAfterProof, ServerFailure } from '../server/failure.js';
import type { Settings } from '../session/settings.js';
import type { PoolContext } from './connect.js';
import { DedicatedPool } from './dedicated.js';
import { isPassing } from './errors.js';
import { Ticket } from './generic/queue.js';
import type { LoginObserver, ServerPool, ServerRequest } from './server-pool.js';
import type { Traffic } from './stats.js';

/** After one round with no connection being opened, the other way is tried too. */
const ROUND_MS = 100;
/** An optional search is given up after this many rounds. */
const OPTIONAL_ROUNDS = 3;
/** A search that is not urgent goes beyond `pool.size` only after this many rounds. */
const STUCK_ROUNDS = 10;
const SILENT = "it did not answer a login's questions within timeouts.server_connect";

export interface BorrowOptions {
  readonly startupParameters: Settings;
  /** Only a server whose login began at this instant or later will do. */
  readonly openedSince?: number;
  /** In the pool, a server that is too old is replaced. Outside it, `max_server_connections` holds. */
  readonly where: 'idle' | 'pool' | 'pool-first' | 'outside-first';
  /**
   * The login is repeated with every TTL, so it must leave the pool no larger. Nor does it replace the
   * only server, which an outdated key could not open again for the clients that are connected.
   */
  readonly recurs?: boolean;
  /** The question is about the login itself: any failure is the answer, and `connect_query` is skipped. */
  readonly testsLogin?: boolean;
  /** The caller can do without a server, if the limits or an outage leave none. */
  readonly optional?: boolean;
  /** The question comes back with every TTL, so logins would be slow if it waited for the pool. */
  readonly urgent?: boolean;
}

export interface BorrowedServer {
  readonly server: ServerConnection;
  /** Releases a pooled server, and closes a temporary one. */
  end(): void;
}

export class Borrower {
  /** The temporary connections. They close within moments, so they are never asked to. */
  temporary: DedicatedPool | undefined;
  /** How many temporary servers are being opened for searches. */
  opening = 0;

  constructor(
    readonly context: PoolContext,
    readonly servers: ServerPool,
    readonly traffic: Traffic,
    private readonly observeLogin: LoginObserver,
  ) {}

  /** Resolves to undefined only under `where: 'idle'` or `optional`. */
  borrow(options: BorrowOptions, signal: AbortSignal): Promise<BorrowedServer | undefined> {
    return new Promise((resolve, reject) => {
      new Search(this, options, signal, resolve, reject).start();
    });
  }

  /** Opens a server outside `pool.size`, for the caller to close. `onLogin` runs before its set-up. */
  async openTemporary(
    { startupParameters, testsLogin }: Pick<BorrowOptions, 'startupParameters' | 'testsLogin'>,
    signal: AbortSignal,
    onLogin?: () => void,
  ): Promise<ServerConnection> {
    const { context } = this;
    const afterLogin = this.observeLogin();
    this.temporary ??= new DedicatedPool(context, this.servers.connector, 'login');
    context.log.info('opening a short-lived server connection outside pool.size');
    const backend = await this.temporary.connect(startupParameters, signal);
    const server = new ServerConnection(backend, startupParameters, context.log);
    const { connect_query, connect_query_required } = context.target.settings.pool;
    const timer = this.limitSilence(server);
    onLogin?.();
    try {
      await afterLogin(server);
      if (!testsLogin) await server.initialize(connect_query, connect_query_required);
      return server;
    } catch (error) {
      server.close();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  async countOpening<T>(opened: Promise<T>): Promise<T> {
    this.opening++;
    return opened.finally(() => this.opening--);
  }

  /** No client holds the server, so no client's timeout would free it if it fell silent. */
  limitSilence(server: ServerConnection): NodeJS.Timeout | undefined {
    const limit = this.context.target.settings.timeouts.server_connect;
    return limit > 0 ? setTimeout(() => server.fail(connectionLost(SILENT)), limit) : undefined;
  }
}

/** Tries the pool and the outside, the second only while the first makes no progress. */
class Search implements ServerRequest {
  readonly startupParameters: Settings;
  readonly testsLogin: boolean;
  readonly ticket: Ticket<ServerRequest> = new Ticket<ServerRequest>(this);
  sparesLast: boolean;
  private readonly servers: ServerPool;
  private readonly serversBefore: number;
  private readonly startedAt = now();
  private readonly onAbort = (): void => this.refused(asPgError(this.signal.reason));
  private outside: AbortController | undefined;
  /** The temporary server has logged in, and is being set up. */
  private settingUp = false;
  private timer: NodeJS.Timeout | undefined;
  private rounds = 0;
  private over = false;

  constructor(
    private readonly borrower: Borrower,
    private readonly options: BorrowOptions,
    private readonly signal: AbortSignal,
    private readonly resolve: (borrowed: BorrowedServer | undefined) => void,
    private readonly reject: (refusal: PgError) => void,
  ) {
    this.startupParameters = options.startupParameters;
    this.testsLogin = options.testsLogin ?? false;
    this.sparesLast = options.recurs ?? false;
    this.servers = borrower.servers;
    this.serversBefore = this.servers.usable;
  }

  start(): void {
    const { signal, servers } = this;
    const { where } = this.options;
    signal.throwIfAborted();
    const idle = where === 'outside-first' ? undefined : servers.tryAcquire(this);
    if (idle) return this.found(idle, true);
    if (where === 'idle') return this.resolve(undefined);
    signal.addEventListener('abort', this.onAbort);
    if (where !== 'pool') this.timer = setInterval(() => this.nextRound(), ROUND_MS);
    const { size } = this.borrower.context.target.settings.pool;
    const fillsPool = this.serversBefore === 1 && size === 1;
    if (where === 'outside-first' || (this.sparesLast && fillsPool)) this.goOutside();
    else servers.enqueue(this.ticket);
  }

  accepts({ startedWith, loginStartedAt }: ServerConnection): boolean {
    const { openedSince = -Infinity } = this.options;
    return loginStartedAt >= openedSince && startedWith.equals(this.startupParameters);
  }

  /** A host that is full before the proof says nothing of the key, and an idle server will give way. */
  wantsFailure(refusal: PgError): boolean {
    return this.testsLogin && (refusal.code !== '53300' || isLimitAfterProof(refusal));
  }

  prefers(): boolean {
    return true;
  }

  granted(server: ServerConnection): void {
    const { traffic } = this.borrower;
    traffic.assignments++;
    traffic.waits.record(now() - this.startedAt);
    this.found(server, true);
  }

  refused(refusal: PgError): void {
    this.finish();
    this.reject(refusal);
  }

  /** One connection at a time is opened for a partition's logins, however many of them wait. */
  private nextRound(): void {
    const [underWay] = this.servers.connector.logins();
    if (underWay || this.settingUp) return;
    // A server that is closing makes room in the pool.
    const urgent = this.options.urgent && this.servers.closing === 0;
    if (++this.rounds >= OPTIONAL_ROUNDS && this.options.optional) {
      this.finish();
      this.resolve(undefined);
    } else if (this.outside) {
      this.fallBack();
    } else if (this.borrower.opening === 0 && (urgent || this.rounds >= STUCK_ROUNDS)) {
      this.goOutside();
    }
  }

  /** There is no room outside the pool either, so even the pool's only server has to give way. */
  private fallBack(): void {
    this.sparesLast = false;
    this.servers.enqueue(this.ticket);
  }

  private goOutside(): void {
    const { borrower } = this;
    const { signal } = (this.outside = new AbortController());
    const opened = borrower.openTemporary(this, signal, () => (this.settingUp = true));
    borrower.countOpening(opened).then(
      (server) => (this.over ? server.close() : this.found(server, false)),
      (error: unknown) => {
        this.settingUp = false;
        if (this.over) return;
        const refusal = asPgError(error);
        // The proxy's own limits, a pause and the like are for the pool's queue to wait out.
        const fromHost = refusal instanceof ServerFailure || refusal.cause instanceof ServerFailure;
        if (fromHost && (this.wantsFailure(refusal) || !isPassing(refusal))) this.refused(refusal);
        else this.fallBack();
      },
    );
  }

  private found(server: ServerConnection, pooled: boolean): void {
    this.finish();
    const timer = this.borrower.limitSilence(server);
    const end = (): void => {
      clearTimeout(timer);
      server.setResetting(false);
      if (!pooled) server.close();
      else if (!server.closed) this.release(server);
    };
    this.resolve({ server, end });
  }

  private release(server: ServerConnection): void {
    const { servers } = this;
    const hasGrown = servers.usable > Math.max(this.serversBefore, 1);
    if (this.options.recurs && hasGrown && servers.waiting === 0) {
      servers.retire(({ resource }) => resource === server);
    }
    servers.release(server);
  }

  private finish(): void {
    this.over = true;
    clearInterval(this.timer);
    this.signal.removeEventListener('abort', this.onAbort);
    this.ticket.withdraw();
    this.outside?.abort(new PgError('57014', 'the connection is no longer needed'));
  }
}
