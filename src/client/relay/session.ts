import type { ByteString } from '../../base/bytes.js';
import { now } from '../../base/clock.js';
import { asRefusal, Refusal } from '../../base/refusal.js';
import type { PoolConfig } from '../../config/model.js';
import type { LinkHandler } from '../../net/link.js';
import { outbox } from '../../net/outbox.js';
import { Framer } from '../../protocol/framer.js';
import { errorResponse } from '../../protocol/replies.js';
import { TERMINATE } from '../../protocol/requests.js';
import { Settings } from '../../session/settings.js';
import { SessionState } from '../../session/state.js';
import type { Client, ClientState } from '../client.js';
import type { Login } from '../login/login.js';
import type { Membership } from '../pools/membership.js';
import { ConnectedClient } from './connected-client.js';
import { Forwarder } from './forwarder.js';
import { allParameters, greet } from './greeting.js';
import { Lease } from './lease.js';
import type { Listening } from './listening.js';
import { Meter, timeout } from './meter.js';
import type { Rider } from './multiplex/rider.js';
import type { RelayServices } from './serve.js';

/** How much is read ahead of a message that has to wait. */
const MAX_READ_AHEAD = 64 << 10;
/** How long the requests of a client that said goodbye without waiting for them may still run. */
const FAREWELL_MS = 1000;

const QUEUED = new Refusal('00000', 'no server connection is free; the request is queued');

/** A pooled client: its link, its session's state, and the parts that serve it. */
export class ClientSession extends ConnectedClient implements Client, LinkHandler {
  /** A reload does not change it: the modes keep different things. */
  readonly mode: PoolConfig['mode'];
  readonly session: SessionState;
  readonly meter = new Meter();
  readonly lease: Lease;
  readonly forwarder: Forwarder;
  readonly input: Framer;
  listening: Listening | undefined;
  rider: Rider | undefined;
  bytesSent = 0;
  /** Why it is to be closed once it is between transactions. */
  dismissal: Refusal | undefined;

  private farewellUntil = 0;
  private notifiedOfWait = 0;
  private timedOutQuery = 0;

  constructor(login: Login, membership: Membership, services: RelayServices) {
    super(login, membership, services);
    this.mode = membership.pool.settings.pool.mode;
    this.session = new SessionState(Settings.of(login.parameters), Settings.NONE);
    this.lease = new Lease(this);
    this.forwarder = new Forwarder(this);
    this.input = new Framer(this.forwarder);
  }

  async start(login: Login): Promise<void> {
    const keyData = this.enrol(login);
    this.link.handler = this;
    this.link.resume();
    this.onData(login.unread, 0, login.unread.length);
    const { session } = this;
    const greeting = await greet(this.membership, session.startup);
    if (this.phase !== 'starting') return;
    session.connectOnly = greeting.connectOnly;
    session.settings = session.defaults = greeting.defaults;
    session.reported = greeting.reported;
    this.finishLogin(...greeting.notices, allParameters(session.reported), keyData);
    this.meter.rest();
    this.resumeInput();
    outbox.flush();
  }

  get state(): ClientState {
    if (this.phase === 'starting' || this.meter.waitingSince !== 0) return 'waiting';
    return this.lease.server || this.rider?.riding ? 'active' : 'idle';
  }

  get cancelHeldBack(): boolean {
    return this.rider?.wantsCancel ?? false;
  }

  get applicationName(): ByteString {
    const { reported, startup } = this.session;
    return (this.phase === 'starting' ? startup : reported).get('application_name') ?? '';
  }

  get serverId(): number | undefined {
    return (this.lease.server ?? this.rider?.convoy?.server)?.id;
  }

  get preparedStatements(): number {
    return this.session.statements.size;
  }

  get pins(): ReadonlyMap<string, number> {
    return this.session.pins;
  }

  get betweenTransactions(): boolean {
    return !this.lease.busy && (this.lease.server?.atRest ?? this.state === 'idle');
  }

  get readAheadFull(): boolean {
    return this.input.stalled && this.input.heldBytes > MAX_READ_AHEAD;
  }

  protected get midReply(): boolean {
    return this.rider?.convoy?.interrupts(this.rider) ?? this.lease.midReply;
  }

  protected get asClient(): Client {
    return this;
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.requestedAt = now();
    this.membership.pool.traffic.bytesReceived += end - start;
    try {
      this.input.feed(buffer, start, end);
    } catch (error) {
      this.terminate(asRefusal(error));
    }
    outbox.flush();
    this.regulateInput();
  }

  onDrain(): void {
    this.lease.server?.backend.link.resume();
    this.resumeInput();
    outbox.flush();
  }

  onClose(): void {
    // PostgreSQL runs what was sent before a Terminate, though nobody waits for the answers.
    const saidGoodbye = this.phase === 'serving' && this.input.heldEndsWith(TERMINATE);
    if (!saidGoodbye) return this.end();
    this.farewellUntil = now() + FAREWELL_MS;
    this.onDrain();
  }

  /** Queues bytes for the client in the outbox. */
  send(buffer: Buffer, start = 0, end = buffer.length): void {
    this.bytesSent += end - start;
    this.membership.pool.traffic.bytesSent += end - start;
    outbox.send(this.link, buffer, start, end);
  }

  /** Offers the forwarder the message that it last turned down. */
  resumeInput(): void {
    if (this.phase !== 'serving') return;
    try {
      this.input.resume();
    } catch (error) {
      this.terminate(asRefusal(error));
    }
    this.regulateInput();
  }

  async cancel(): Promise<void> {
    if (this.phase !== 'serving') return;
    const delivered = this.rider?.convoy ? this.rider.cancel() : this.lease.cancel();
    outbox.flush();
    await delivered;
  }

  terminateWhenIdle(reason: Refusal): void {
    this.dismissal = reason;
    if (this.betweenTransactions) this.terminate(reason);
  }

  sweep(instant: number): void {
    if (this.phase === 'starting') return this.checkLoginDeadline(instant);
    if (this.farewellUntil !== 0 && instant > this.farewellUntil) return this.end();
    const { meter, lease, rider } = this;
    rider?.convoy?.sweep(instant);
    if (lease.server) this.forwarder.yields = this.pins.size === 0 && this.membership.waiting > 0;
    const running = lease.running || rider?.riding === true;
    const { pool, timeouts } = this.membership.pool.settings;
    const lastActive = Math.max(this.requestedAt, meter.idleSince);
    const overdue = meter.overdue(timeouts, instant, lastActive, running);
    if (overdue) return this.terminate(overdue);
    if (meter.waitingSince !== 0) this.noteLongWait(instant, pool.wait_notify);
    else if (timeouts.query > 0 && running)
      this.limitQuery(instant - timeouts.query, timeouts.cancel_wait);
  }

  protected leaveServer(): void {
    this.listening?.clear();
    this.rider?.leave();
    this.lease.leave();
  }

  private regulateInput(): void {
    const { link } = this;
    if (this.readAheadFull || this.lease.server?.backend.link.congested) link.pause();
    else link.resume();
  }

  private noteLongWait(instant: number, afterMs: number): void {
    const since = this.meter.waitingSince;
    if (afterMs === 0 || instant - since < afterMs || this.notifiedOfWait === since) return;
    this.notifiedOfWait = since;
    this.link.write(errorResponse('NOTICE', QUEUED));
  }

  /** Cancels a query that began before `cutoff`, and gives up on a server that does not react. */
  private limitQuery(cutoff: number, graceMs: number): void {
    const since = this.meter.querySince || this.meter.idleSince;
    if (since > cutoff) return;
    if (this.timedOutQuery !== since) {
      this.timedOutQuery = since;
      this.log.warn('cancelling a query that has passed timeouts.query');
      void this.cancel();
    } else if (graceMs > 0 && cutoff - since > graceMs) {
      this.terminate(timeout('57014', 'query', 'query'));
    }
  }
}
