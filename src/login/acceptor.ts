// A login from top to bottom. `Acceptor.accept` takes a socket, and `logIn` runs the steps: the startup
// packet (handshake.ts), the proof (authenticate.ts), the refusals after it (authorize.ts), and the
// hand-over to a pool or the console.

import type { Socket } from 'node:net';
import type { Credentials } from '../auth/credentials.js';
import { Throttle } from '../auth/throttle.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { CancelKey } from '../clients/cancel-key.js';
import type { Authenticated, Login } from '../clients/client.js';
import { LocalLimits, tooManyClients, type ClientLimits } from '../clients/limits.js';
import { isPeerSignal } from '../clients/peer-signal.js';
import type { ClientRegistry } from '../clients/registry.js';
import { LinkClosedError } from '../net/reader.js';
import { SocketLink } from '../net/socket-link.js';
import type { Startup } from '../protocol/startup-packet.js';
import { Authentication } from './authenticate.js';
import {
  admit,
  CONSOLE_SLOTS,
  isConsole,
  noSlot,
  parametersOf,
  requestOf,
  slotKeys,
  slotsFor,
  type Admission,
} from './authorize.js';
import { LoginStats, shuttingDown, timedOut, type LoginCount } from './errors.js';
import { LoginAttempt, readBalancerHeader, readGreeting, takeTurnAfterWait } from './handshake.js';
import type { LoginSettings } from './settings.js';

/**
 * Connections that have not logged in, by the network that they came from. When there are too many,
 * the network with the most gives up its oldest, so that silent connections cannot keep others out.
 */
export class UnfinishedLogins<T> implements Iterable<T> {
  private readonly networks = new Map<T, string>();
  private readonly groups = new Map<string, Set<T>>();
  /** The largest group, as of each group's last addition. */
  private busiest = new Set<T>();

  constructor(private readonly limit: number) {}

  get size(): number {
    return this.networks.size;
  }

  [Symbol.iterator](): Iterator<T> {
    return this.networks.keys();
  }

  /** Adds or moves the item. Returns the item that was evicted to make room, if any. */
  set(item: T, network: string): T | undefined {
    this.delete(item);
    let group = this.groups.get(network);
    if (!group) this.groups.set(network, (group = new Set()));
    if (group.size > this.busiest.size) this.busiest = group;
    let evicted: T | undefined;
    if (this.size >= this.limit) [evicted] = this.busiest.size > 1 ? this.busiest : this;
    group.add(item);
    this.networks.set(item, network);
    if (evicted !== undefined) this.delete(evicted);
    return evicted;
  }

  delete(item: T): void {
    const network = this.networks.get(item);
    if (network === undefined) return;
    this.networks.delete(item);
    const group = this.groups.get(network)!;
    group.delete(item);
    if (group.size === 0) this.groups.delete(network);
  }
}

const MAX_UNFINISHED_LOGINS = 10_000;
const MAX_CANCELS_IN_FLIGHT = 5000;
const SWEEP_INTERVAL_MS = 100;

export interface AcceptorServices {
  readonly registry: ClientRegistry;
  readonly credentials: Credentials;
  readonly log: Logger;
  readonly limits?: ClientLimits;
  answerPeer?(signal: CancelKey): Promise<Buffer | undefined>;
  /** `onLogin` and `onConsole` take over the link. If they throw instead, the client is told why. */
  onLogin(login: Login): void;
  onConsole(login: Authenticated): void;
}

export interface AcceptorSnapshot {
  readonly logins: readonly LoginCount[];
  readonly unfinished: number;
}

/** The client slots that a connection gives back when it closes. Nothing else outlives the login. */
interface ConnectionRecord {
  readonly id: number;
  attempt: LoginAttempt | undefined;
  /** Whose slots it has taken. The keys are made again, since an idle client would keep a copy of each. */
  user: string | undefined;
  /** Undefined for the console. */
  database: string | undefined;
}

/** Takes each accepted socket as far as AuthenticationOk, or serves its cancel request. */
export class Acceptor {
  readonly throttle = new Throttle(now);

  private readonly unfinished = new UnfinishedLogins<LoginAttempt>(MAX_UNFINISHED_LOGINS);
  private readonly limits: ClientLimits;
  private readonly stats: LoginStats;
  private cancels = 0;
  private draining = false;
  private sweeper: NodeJS.Timeout | undefined;

  constructor(
    private settings: LoginSettings,
    private readonly services: AcceptorServices,
  ) {
    this.limits = services.limits ?? new LocalLimits();
    this.stats = new LoginStats(services.log);
  }

  reconfigure(settings: LoginSettings): void {
    this.settings.close();
    this.settings = settings;
  }

  /** From now on only cancel requests and the console are served. */
  drain(): void {
    this.draining = true;
  }

  close(): void {
    this.drain();
    this.settings.close();
    for (const attempt of this.unfinished) attempt.abort(shuttingDown());
  }

  snapshot(): AcceptorSnapshot {
    return { logins: this.stats.snapshot(), unfinished: this.unfinished.size };
  }

  accept(socket: Socket): void {
    const link = new SocketLink(socket);
    link.loggingIn = true;
    link.readLimit = 0;
    const attempt = new LoginAttempt(this.services.registry.nextId(), link, this.settings);
    const record: ConnectionRecord = {
      id: attempt.id,
      attempt,
      user: undefined,
      database: undefined,
    };
    link.whenClosed(this.closed.bind(this, record));
    this.track(attempt);
    void this.serve(attempt, record);
  }

  private async serve(attempt: LoginAttempt, record: ConnectionRecord): Promise<void> {
    try {
      let packet;
      if (attempt.settings.isBalancer(attempt.addresses.address)) {
        packet = await readBalancerHeader(attempt);
        this.track(attempt);
      }
      packet ??= await readGreeting(attempt);
      if (packet.kind === 'cancel') await this.cancel(attempt, packet);
      else await this.logIn(attempt, packet, record);
    } catch (error) {
      this.stats.failed(attempt, error);
    }
  }

  /** The sender takes the close to mean that the cancel can no longer hit its next statement. */
  private async cancel(attempt: LoginAttempt, key: CancelKey): Promise<void> {
    if (this.cancels >= MAX_CANCELS_IN_FLIGHT) {
      throw tooManyClients(`${MAX_CANCELS_IN_FLIGHT} cancel requests are in flight already`);
    }
    this.cancels++;
    this.unfinished.delete(attempt);
    try {
      if (isPeerSignal(key)) await this.answerPeer(attempt, key);
      else await this.services.registry.cancel(key);
    } finally {
      this.cancels--;
      // The connection counts as unfinished again for as long as its sender keeps it open.
      if (!attempt.link.closed) this.track(attempt);
      attempt.link.end();
    }
  }

  private async answerPeer(attempt: LoginAttempt, key: CancelKey): Promise<void> {
    const answer = await this.services.answerPeer?.(key);
    if (answer) attempt.send(Buffer.concat([Buffer.of(answer.length), answer]));
  }

  private async logIn(
    attempt: LoginAttempt,
    startup: Startup,
    record: ConnectionRecord,
  ): Promise<void> {
    const { credentials } = this.services;
    const request = requestOf(attempt, startup);
    const { user, database } = request;
    attempt.noteStartup(user, database, startup);
    if (startup.negotiation) attempt.queue(startup.negotiation);
    if (user === '') {
      throw new PgError('28000', 'no PostgreSQL user name specified in startup packet');
    }
    if (this.draining && !isConsole(request)) throw shuttingDown();

    const identity = await new Authentication(attempt, request, credentials, this.throttle).run();
    const { config } = this.settings;
    const askedAt = now();
    const admission = await admit(attempt, request, identity, credentials, config);
    await takeTurnAfterWait(askedAt);

    const slots =
      admission === 'console' ? CONSOLE_SLOTS : slotsFor(config, admission.resolved, user);
    const full = slots[await this.limits.take(slots)];
    if (full) throw noSlot(full);
    record.user = user;
    record.database = admission === 'console' ? undefined : admission.resolved.name;
    if (!record.attempt) this.limits.give(slotKeys(user, record.database));
    if (attempt.aborted) throw attempt.aborted;
    if (this.draining && !isConsole(request)) throw shuttingDown();

    this.handOver(attempt, startup, admission);
    record.attempt = undefined;
    this.unfinished.delete(attempt);
  }

  private handOver(attempt: LoginAttempt, startup: Startup, admission: Admission): void {
    const { id, link, addresses, connectedAt, deadline } = attempt;
    const { user, database } = attempt.names!;
    link.loggingIn = false;
    const login: Authenticated = {
      id,
      link,
      unread: attempt.reader.release(),
      unsent: attempt.takeUnsent(),
      addresses,
      user,
      database,
      parameters: parametersOf(attempt, startup, admission),
      replication: startup.replication,
      protocolMinor: startup.protocolMinor,
      method: attempt.method!,
      connectedAt,
      deadline,
      log: this.services.log,
    };
    try {
      if (admission === 'console') this.services.onConsole(login);
      else this.services.onLogin(Object.assign(login, admission));
    } catch (error) {
      attempt.queue(login.unsent);
      throw error;
    }
    this.stats.succeeded(attempt, login);
  }

  private closed(record: ConnectionRecord): void {
    const { id, user, database, attempt } = record;
    if (user !== undefined)
      this.services.registry.whenDone(id, () => this.limits.give(slotKeys(user, database)));
    if (!attempt) return;
    record.attempt = undefined;
    this.unfinished.delete(attempt);
    attempt.abort(new LinkClosedError());
  }

  private track(attempt: LoginAttempt): void {
    this.sweeper ??= setInterval(() => this.sweep(), SWEEP_INTERVAL_MS).unref();
    const evicted = this.unfinished.set(attempt, attempt.origin);
    if (!evicted) return;
    evicted.abort(tooManyClients(`${MAX_UNFINISHED_LOGINS} logins are unfinished`));
    // A graceful close would keep the evicted connection's descriptor, outside the bound.
    setImmediate(() => evicted.link.destroy());
  }

  private sweep(): void {
    if (this.unfinished.size === 0) {
      clearInterval(this.sweeper);
      this.sweeper = undefined;
    }
    const instant = now();
    for (const attempt of this.unfinished) {
      if (instant >= attempt.deadline && !attempt.aborted) attempt.abort(timedOut());
    }
  }
}
