// The lookup role's connections to one server. `LookupConnections.use` lends one for a query, and
// `openLookupConnection` opens one for a caller that keeps it.

import pg from 'pg';
import { untilAborted } from '../../../base/abort.js';
import { now } from '../../../base/clock.js';
import { causeOf, messageOf } from '../../../base/errors.js';
import type { ResolvedAuthQuery } from '../../../config/model.js';
import type { HostGroup } from '../../../hosts/directory.js';
import { loadSecret } from '../../../server/secret.js';
import { closeDriver, connectDriver } from '../../../server/driver.js';
import { awaitAnswer, type Endpoint } from '../../../server/endpoint.js';
import { isFull, isTransient, TRANSIENT_CODES, unreachable } from '../../../server/failure.js';
import { SourceFailure } from '../source.js';
import { CATALOG_SETTINGS } from './catalog.js';

/** The idle time is short, because an idle lookup connection does not give way to a pool. */
const IDLE_MS = 2000;
/** A failure to connect answers for all lookups this long, so that they do not each try. */
const RECONNECT_MS = 250;

/** The messages of other errors can quote a row, and so a verifier. */
const SAFE_TO_QUOTE = /^(08|25|28|3D|3F|42|53|55|57)/;

export interface LookupTarget {
  readonly settings: ResolvedAuthQuery;
  /** Asked anew for each connection, since a reload can replace the group. */
  group(): HostGroup;
}

export interface LookupConnection {
  readonly client: pg.Client;
  readonly endpoint: Endpoint;
  readonly openedAt: number;
}

/** Whatever has cut a pool's link to the host has probably cut this one too. */
function mayBeCut({ endpoint, openedAt }: LookupConnection): boolean {
  return endpoint.lostLinkSince?.(openedAt) ?? false;
}

/** The server has no room for a lookup connection. */
export class ServerFull extends SourceFailure {
  constructor(operatorNote: string) {
    super('unreachable', operatorNote);
  }
}

/** If the server is full, a pool gives up a connection for the next try, unless this connection is `spare`. */
export async function openLookupConnection(
  target: LookupTarget,
  parameters: Readonly<Record<string, string>>,
  signal: AbortSignal,
  spare = false,
): Promise<LookupConnection> {
  const { tls, user, database } = target.settings;
  const secret = await loadSecret(target.settings).catch((error: unknown) => {
    throw new SourceFailure('refused', `auth.query: ${causeOf(error)}`);
  });
  // On Node 20, AbortSignal.any leaks on a long-lived signal, and can lose a timeout inside it.
  const attempt = new AbortController();
  const giveUp = (): void => attempt.abort(signal.reason);
  signal.addEventListener('abort', giveUp);
  let stopWatching: (() => void) | undefined;
  try {
    const group = target.group();
    const endpoint = await group.pick(signal);
    // A failover must not wait for a login on the old host to time out.
    stopWatching = group.onChange(() => {
      if (!group.isCurrent(endpoint)) attempt.abort(unreachable(`${endpoint.label} was left`));
    });
    if (signal.aborted) giveUp();
    const client = await connectDriver({
      endpoint: spare ? { ...endpoint, reportFull: undefined } : endpoint,
      tls,
      user,
      database,
      parameters: Object.entries(parameters),
      secret,
      signal: attempt.signal,
    });
    return { client, endpoint, openedAt: now() };
  } catch (error) {
    const note = `the lookup role "${user}" (auth.query) cannot connect to database "${database}": ${causeOf(error)}`;
    if (isFull(error)) throw new ServerFull(note);
    throw new SourceFailure(isTransient(error) ? 'unreachable' : 'refused', note);
  } finally {
    signal.removeEventListener('abort', giveUp);
    stopWatching?.();
  }
}

export function queryFailure(error: unknown): SourceFailure {
  if (error instanceof SourceFailure) return error;
  if (!(error instanceof pg.DatabaseError)) {
    return new SourceFailure('unreachable', `the lookup connection failed: ${messageOf(error)}`);
  }
  const code = error.code ?? '';
  return new SourceFailure(
    TRANSIENT_CODES.test(code) ? 'unreachable' : 'refused',
    `the lookup query failed with ${code}: ${SAFE_TO_QUOTE.test(code) ? error.message : "see the server's log"}`,
  );
}

interface IdleConnection extends LookupConnection {
  readonly timer: NodeJS.Timeout;
}

/** The lookup role's connections to one server. The lookup queue bounds how many are in use. */
export class LookupConnections {
  private keeper: (() => void) | undefined;
  private readonly idle = new Set<IdleConnection>();
  private readonly busy = new Set<LookupConnection>();
  /** One for each lookup that waits for a busy connection. */
  private readonly waiting = new Set<() => void>();
  private lastFailure: { readonly error: unknown; readonly at: number } | undefined;
  private closed = false;

  constructor(private readonly target: LookupTarget) {}

  /** Rejects only with a SourceFailure. */
  async use<T>(signal: AbortSignal, work: (client: pg.Client) => Promise<T>): Promise<T> {
    return this.workOn(await this.acquire(signal), signal, work);
  }

  /** Tests a connection, or opens the first. Its failure is not held against the lookups. */
  async ping(signal: AbortSignal): Promise<void> {
    if (this.busy.size > 0) return;
    const connection = this.takeIdle() ?? (await this.open(signal));
    await this.workOn(connection, signal, (client) => client.query('SELECT 1'));
  }

  /** While there is a listener, the last connection stays open, and each connection's end is reported. */
  keepOne(onEnd: (() => void) | undefined): void {
    this.keeper = onEnd;
  }

  closeIdle(): void {
    for (const connection of this.idle) this.discard(connection);
  }

  /** Lookups under way finish, on connections that are then closed. */
  retire(): void {
    this.closed = true;
    this.closeIdle();
  }

  close(): void {
    this.retire();
    for (const connection of this.busy) closeDriver(connection.client);
  }

  /** While the server is full, lookups take turns on the connections that there are. */
  private async acquire(signal: AbortSignal): Promise<LookupConnection> {
    for (;;) {
      try {
        return this.takeIdle() ?? (await this.openUnlessFailing(signal));
      } catch (error) {
        if (!(error instanceof ServerFull) || this.idle.size + this.busy.size === 0) throw error;
        if (this.idle.size > 0) continue;
        let wake!: () => void;
        await untilAborted(new Promise<void>((done) => this.waiting.add((wake = done))), signal)
          .catch(() => Promise.reject(error))
          .finally(() => this.waiting.delete(wake));
      }
    }
  }

  private async workOn<T>(
    connection: LookupConnection,
    signal: AbortSignal,
    work: (client: pg.Client) => Promise<T>,
  ): Promise<T> {
    const { client } = connection;
    const abort = (): void => closeDriver(client);
    // A failover must not wait for a lookup on the old host to time out.
    const group = this.target.group();
    const stopWatching = group.onChange(() => {
      if (group.isLost(connection.endpoint) || mayBeCut(connection)) abort();
    });
    signal.addEventListener('abort', abort);
    this.busy.add(connection);
    try {
      signal.throwIfAborted();
      const result = await awaitAnswer(connection.endpoint, work(client));
      this.keep(connection);
      return result;
    } catch (error) {
      const failure = signal.aborted
        ? new SourceFailure('unreachable', 'the lookup took longer than auth.query.timeout')
        : queryFailure(error);
      if (failure.kind === 'refused') this.keep(connection);
      else closeDriver(client);
      throw failure;
    } finally {
      this.busy.delete(connection);
      signal.removeEventListener('abort', abort);
      stopWatching();
      for (const wake of this.waiting) wake();
    }
  }

  private async openUnlessFailing(signal: AbortSignal): Promise<LookupConnection> {
    if (this.lastFailure && now() - this.lastFailure.at < RECONNECT_MS) {
      throw this.lastFailure.error;
    }
    try {
      return await this.open(signal);
    } catch (error) {
      this.lastFailure = { error, at: now() };
      throw error;
    }
  }

  private async open(signal: AbortSignal): Promise<LookupConnection> {
    const parameters = {
      application_name: 'scrampool lookup',
      ...(this.target.settings.sql === undefined && CATALOG_SETTINGS),
    };
    const spare = this.busy.size > 0;
    const connection = await openLookupConnection(this.target, parameters, signal, spare);
    connection.client.on('end', () => this.keeper?.());
    return connection;
  }

  /** Takes the most recently used connection, so that spare connections reach their idle time. */
  private takeIdle(): LookupConnection | undefined {
    for (const connection of [...this.idle].reverse()) {
      const { client, endpoint, openedAt, timer } = connection;
      const isSound = client.connection.stream.writable && !mayBeCut(connection);
      if (isSound && this.target.group().isCurrent(endpoint)) {
        this.idle.delete(connection);
        clearTimeout(timer);
        return { client, endpoint, openedAt };
      }
      this.discard(connection);
    }
    return undefined;
  }

  private keep(connection: LookupConnection): void {
    if (this.closed) return closeDriver(connection.client);
    const expire = (): void => {
      if (this.keeper && this.idle.size + this.busy.size === 1) idle.timer.refresh();
      else this.discard(idle);
    };
    const idle = { ...connection, timer: setTimeout(expire, IDLE_MS).unref() };
    this.idle.add(idle);
  }

  private discard(connection: IdleConnection): void {
    this.idle.delete(connection);
    clearTimeout(connection.timer);
    closeDriver(connection.client);
  }
}
