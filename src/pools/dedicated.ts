// Connections outside `pool.size` that have one user for life: for LISTEN and replication, or for a
// moment of a login. They are never reused. The generic pool gives them a queue and their share of
// `max_server_connections`.

import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../base/clock.js';
import { asPgError, type PgError } from '../base/errors.js';
import type { Backend } from '../server/backend.js';
import { isFull } from '../server/failure.js';
import type { Settings } from '../session/settings.js';
import type { Connector, PoolContext } from './connect.js';
import { classifyFailure, hostChanged, noRoomForDedicated, waitTimedOut } from './errors.js';
import type { AcquireRequest, Resource, ResourceSource } from './generic/contract.js';
import { Pool } from './generic/pool.js';
import { Ticket } from './generic/queue.js';
import { dedicatedPolicy, type DedicatedKind } from './target.js';

/** Each login that finds the host full makes an idle server give way to the next login. */
const MAX_LOGINS = 4;
/** Lets the refused login's slot go back to the budget first. */
const RETRY_MS = 20;

/** A backend that was opened for one request. */
class DedicatedConnection implements Resource {
  readonly connectedAt: number = now();
  poolEntry: unknown = undefined;
  private askedToClose = false;

  constructor(
    readonly backend: Backend,
    readonly request: DedicatedRequest,
  ) {}

  get closed(): boolean {
    return this.backend.link.closed;
  }

  joinPool(entry: unknown): void {
    this.poolEntry = entry;
  }

  /** Only for a connection that its request never got. Otherwise the user closes the link. */
  close(): void {
    this.backend.link.end();
  }

  askToClose(reason: PgError): void {
    if (this.askedToClose) return;
    this.askedToClose = true;
    this.request.onRetire(reason);
  }

  whenClosed(listener: () => void): void {
    this.backend.link.whenClosed(() => queueMicrotask(listener));
  }
}

interface DedicatedRequest extends AcquireRequest<DedicatedConnection> {
  readonly parameters: Settings;
  /** Aborts when the request is refused or withdrawn, which ends its login. */
  readonly signal: AbortSignal;
  onRetire(reason: PgError): void;
}

export class DedicatedPool extends Pool<DedicatedConnection, DedicatedRequest> {
  private replicationOnly = true;
  /** The requests whose login is under way. */
  private readonly opening: Set<DedicatedRequest>;

  constructor(
    private readonly context: PoolContext,
    private readonly connector: Connector,
    private readonly kind: DedicatedKind,
  ) {
    const opening = new Set<DedicatedRequest>();
    const source = sourceOf(context, connector, kind, opening);
    super(source, dedicatedPolicy(context.target, true, kind), context.environment);
    this.opening = opening;
    this.setPaused(context.paused);
  }

  /** Takes up the pool's present target and state. */
  followContext(): void {
    this.setPaused(this.context.paused);
    this.configure(dedicatedPolicy(this.context.target, this.replicationOnly, this.kind));
  }

  /** The connection counts until its link closes. `onRetire` asks the caller to close it. */
  async connect(
    parameters: Settings,
    signal: AbortSignal,
    onRetire: (reason: PgError) => void = () => {},
  ): Promise<Backend> {
    if (this.kind === 'login') return this.connectOnce(parameters, signal, onRetire);
    if (this.replicationOnly && parameters.get('replication') === undefined) {
      this.replicationOnly = false;
      this.followContext();
    }
    for (let logins = 1; ; logins++) {
      try {
        return await this.connectOnce(parameters, signal, onRetire);
      } catch (error) {
        if (!isFull(error) || logins >= MAX_LOGINS) throw error;
        await sleep(RETRY_MS);
      }
    }
  }

  /** Asks every user to close, and fails the logins under way. */
  askAllToClose(reason: PgError): void {
    for (const request of this.opening) request.refused(reason);
    this.askToClose(reason, () => true);
  }

  leaveFormerHosts(): void {
    const { connector } = this;
    this.askToClose(hostChanged(), (backend) => !connector.isCurrent(backend));
    for (const { resource } of this.entries()) {
      if (connector.isLost(resource.backend)) resource.backend.link.destroy(hostChanged());
    }
  }

  private askToClose(reason: PgError, chosen: (backend: Backend) => boolean): void {
    this.retire(({ resource, state }) => {
      if (!chosen(resource.backend)) return false;
      if (state === 'busy') resource.askToClose(reason);
      return true;
    });
  }

  private connectOnce(
    parameters: Settings,
    signal: AbortSignal,
    onRetire: (reason: PgError) => void,
  ): Promise<Backend> {
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      const login = new AbortController();
      const abort = (): void => request.refused(asPgError(signal.reason));
      const request: DedicatedRequest = {
        parameters,
        signal: login.signal,
        onRetire,
        accepts: (connection) => connection.request === request,
        prefers: () => true,
        granted({ backend }) {
          signal.removeEventListener('abort', abort);
          resolve(backend);
        },
        refused(refusal) {
          signal.removeEventListener('abort', abort);
          ticket.withdraw();
          login.abort(refusal);
          reject(refusal);
        },
      };
      const ticket = new Ticket(request);
      signal.addEventListener('abort', abort);
      this.enqueue(ticket);
    });
  }
}

function sourceOf(
  context: PoolContext,
  connector: Connector,
  kind: DedicatedKind,
  opening: Set<DedicatedRequest>,
): ResourceSource<DedicatedConnection, DedicatedRequest> {
  const usedClientKey = connector.key !== undefined;
  return {
    async open(slot, request, abandoned) {
      // The policy has no minimum, so there is always a request.
      const { parameters, signal } = request!;
      abandoned.addEventListener('abort', () => request!.refused(hostChanged()));
      opening.add(request!);
      try {
        const backend = await connector.connect({
          slot,
          parameters,
          signal,
          testsLogin: kind === 'login',
          prepare: (opened) => Promise.resolve(opened),
        });
        backend.link.whenClosed(() => context.serverGone());
        return new DedicatedConnection(backend, request!);
      } finally {
        opening.delete(request!);
      }
    },
    classify(error) {
      const attempt = { mode: 'session', usedClientKey, hadParameters: true } as const;
      return { kind: 'request', refusal: classifyFailure(error, attempt).refusal };
    },
    check: () => Promise.resolve(),
    timedOut: waitTimedOut,
    // LISTEN and replication may hold a connection for ever, so they must leave room for queries.
    overQuota:
      kind === 'login'
        ? undefined
        : {
            refusal: noRoomForDedicated,
            revoke: (connection) => connection.askToClose(noRoomForDedicated()),
          },
  };
}
