// Logs in to PostgreSQL for a pool. `Connector.connect` is the one way in which a pool gets a backend,
// whether that is to be pooled, dedicated or temporary.

import { now } from '../base/clock.js';
import { asPgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ResolvedDatabase, ServerTls } from '../config/model.js';
import type { HostGroup } from '../hosts/directory.js';
import type { Host } from '../hosts/host.js';
import { loadSecret, type ServerSecret } from '../server/secret.js';
import type { Backend } from '../server/backend.js';
import { openBackend } from '../server/connect.js';
import type { Endpoint } from '../server/endpoint.js';
import { isLimitAfterProof, keyMismatch, ServerFailure } from '../server/failure.js';
import type { Settings } from '../session/settings.js';
import { hostChanged, tooSlow } from './errors.js';
import type { PoolEnvironment, Slot } from './generic/contract.js';
import type { RoleIdentity, RoleKey } from './identity.js';
import { hostKeyOf, type SynchronousStandbys } from './synchronous-standbys.js';
import { ANY_HOST, type PoolTarget } from './target.js';

/** What the parts of a role's pool know of that pool. */
export interface PoolContext {
  readonly target: PoolTarget;
  readonly paused: boolean;
  /** Idle servers are to be closed: the database is being dropped or copied, or has been removed. */
  readonly vacating: boolean;
  readonly identity: RoleIdentity;
  readonly environment: PoolEnvironment;
  readonly log: Logger;
  readonly synchronousStandbys: SynchronousStandbys;
  countError(reason: string): void;
  /** What would free the pool, as far as its clients in this process tell. */
  adviceOnWaits(): string | undefined;
  /** A host refused a key that a client brought. Resolves once a newer key has been looked for. */
  keyRejected(key: RoleKey): Promise<void>;
  serverGone(): void;
  /** A pooled server was ended by `pg_terminate_backend`, or by a shutdown. */
  serverTerminated(): void;
}

/** What another process needs to cancel a backend's work and to see the backend exit. */
export interface BackendTrace {
  readonly database: string;
  readonly hostKey: string;
  readonly endpoint: Omit<Endpoint, 'report'>;
  readonly tls: ServerTls;
  readonly encrypted: boolean;
  readonly processId: number;
  readonly cancelKey: Buffer;
}

export interface ConnectOptions<T> {
  readonly slot: Slot;
  readonly parameters: Settings;
  readonly signal: AbortSignal;
  /** The connection tests a client's login, so a CONNECTION LIMIT is an answer and is not logged. */
  readonly testsLogin?: boolean | undefined;
  /** Runs within `server_connect`. If it fails, the backend has gone before `connect` rejects. */
  prepare(this: void, backend: Backend): Promise<T>;
}

interface Destination {
  readonly hosts: HostGroup;
  readonly endpoint: Endpoint;
}

interface LoginUnderWay extends Destination {
  readonly startedAt: number;
}

/** Logs in to a pool's hosts with one key, and remembers where each backend is. */
export class Connector {
  private readonly destinations = new WeakMap<Backend, Destination>();
  private readonly attempts = new Map<AbortController, LoginUnderWay>();

  /** Without a key, the configured secret is used. */
  constructor(
    private readonly context: PoolContext,
    readonly key: RoleKey | undefined,
  ) {}

  async secret(): Promise<ServerSecret> {
    if (!this.key) return loadSecret(this.context.target.secret);
    return this.key.secret ?? { kind: 'none' };
  }

  async connect<T>(options: ConnectOptions<T>): Promise<T> {
    const { signal } = options;
    const attempt = new AbortController();
    const giveUp = (): void => attempt.abort(signal.reason);
    const limit = this.context.target.settings.timeouts.server_connect;
    const timer = limit > 0 ? setTimeout(() => attempt.abort(tooSlow()), limit) : undefined;
    signal.addEventListener('abort', giveUp);
    let step = 'login';
    try {
      signal.throwIfAborted();
      const backend = await this.logIn(options, attempt);
      step = 'connect_query';
      return await prepareOrClose(backend, attempt.signal, options.prepare);
    } catch (error) {
      const expected = options.testsLogin && isLimitAfterProof(asPgError(error));
      if (!signal.aborted && !expected) await this.report(error, step);
      throw error;
    } finally {
      clearTimeout(timer);
      signal.removeEventListener('abort', giveUp);
      this.attempts.delete(attempt);
    }
  }

  logins(): Iterable<LoginUnderWay> {
    return this.attempts.values();
  }

  endpointOf(backend: Backend): Endpoint {
    return this.destinations.get(backend)!.endpoint;
  }

  hostOf(backend: Backend): Host {
    const { hosts, endpoint } = this.destinations.get(backend)!;
    return hosts.hostOf(endpoint);
  }

  /** Whether a new connection could go to this backend's host. */
  isCurrent(backend: Backend): boolean {
    const { hosts, endpoint } = this.destinations.get(backend)!;
    return hosts === this.context.target.hosts && hosts.isCurrent(endpoint);
  }

  /** A host that a reload has replaced is not lost: transactions there may finish. */
  isLost(backend: Backend): boolean {
    const { hosts, endpoint } = this.destinations.get(backend)!;
    return hosts === this.context.target.hosts && hosts.isLost(endpoint, backend.addresses.address);
  }

  /** A host that hangs would hold these attempts, and their slots, until `server_connect`. */
  abandonFormerHosts(): void {
    for (const [attempt, { hosts, endpoint }] of this.attempts) {
      if (!hosts.isCurrent(endpoint)) attempt.abort(hostChanged());
    }
  }

  private async logIn(
    { slot, parameters, testsLogin }: ConnectOptions<unknown>,
    attempt: AbortController,
  ): Promise<Backend> {
    const { hosts, resolved, user } = this.context.target;
    const { signal } = attempt;
    const endpoint =
      slot.host === ANY_HOST
        ? await hosts.pick(signal)
        : hosts.candidates().find(({ label }) => label === slot.host);
    // Under a limit for each host, a slot that was taken while no host was known counts toward none.
    const uncounted = slot.host === ANY_HOST && resolved.cluster_max_server_connections > 0;
    if (!endpoint || uncounted) throw hostChanged();
    // Under `trust`, PostgreSQL would let these clients in as the new role, whatever their key.
    if (this.key && this.context.identity.disowns(this.key)) {
      throw keyMismatch('these clients logged in as a role that no longer has this name');
    }
    this.attempts.set(attempt, { hosts, endpoint, startedAt: now() });
    const backend = await openBackend({
      endpoint,
      tls: resolved.tls,
      user,
      database: resolved.dbname,
      parameters: parameters.values,
      secret: await this.secret(),
      signal,
      trial: testsLogin ?? false,
    });
    this.destinations.set(backend, { hosts, endpoint });
    const vacate = slot.occupy(traceOf(backend, endpoint, resolved));
    if (vacate) backend.link.whenClosed(vacate);
    return backend;
  }

  private async report(error: unknown, step: string): Promise<void> {
    const { code, message, operatorNote } = asPgError(error);
    const reason = error instanceof ServerFailure ? error.kind : step;
    this.context.countError(reason);
    this.context.log.warn(
      { reason, code, error: message, note: operatorNote },
      'could not open a server connection',
    );
    if (reason === 'key-mismatch' && this.key) await this.context.keyRejected(this.key);
  }
}

async function prepareOrClose<T>(
  backend: Backend,
  signal: AbortSignal,
  prepare: (backend: Backend) => Promise<T>,
): Promise<T> {
  const { link } = backend;
  const destroy = (): void => link.destroy();
  signal.addEventListener('abort', destroy);
  try {
    signal.throwIfAborted();
    return await prepare(backend);
  } catch (error) {
    const cause: unknown = signal.aborted ? signal.reason : error;
    link.end();
    await new Promise((resolve) => link.whenClosed(resolve));
    throw cause;
  } finally {
    signal.removeEventListener('abort', destroy);
  }
}

function traceOf(
  { addresses, processId, cancelKey }: Backend,
  { host, port, label, keepAliveMs }: Endpoint,
  database: ResolvedDatabase,
): BackendTrace {
  const { name, tls } = database;
  const reached = addresses.address === 'unix' ? [] : [addresses.address];
  return {
    database: name,
    hostKey: hostKeyOf(database, { addresses }),
    endpoint: { host, port, label, keepAliveMs, addresses: reached },
    tls,
    encrypted: addresses.tls !== undefined,
    processId,
    cancelKey,
  };
}
