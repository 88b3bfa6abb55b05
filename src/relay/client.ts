/*
 * The relay: theory of operation.
 *
 * A client believes that it has a backend of its own. In truth it leases one of its pool's servers for
 * each transaction, and its session (settings, prepared statements, channels) lives here in between.
 * Five files tell the story of a query:
 *
 *   client.ts         cuts the input into messages, and `dispatch` decides what becomes of each
 *   request.ts        the message at hand, and what its SQL may do to the session
 *   preconditions.ts  whether that message may go to this server now. It changes nothing
 *   send.ts           sends it, and notes what has to be remembered. It cannot decline
 *   lease.ts          gets the server, relays its replies, and gives it back
 *
 * A message that cannot go yet stays in the input. Whatever ends the wait calls `resumeInput`, and the
 * message is dispatched again from the start. So there are no continuations: a client's `phase`
 * (phase.ts) and its input say all that remains to be done.
 *
 * The scanner suspects, and PostgreSQL confirms. We never model what a statement does. A text that may
 * change the session is noted as it is sent; when its transaction has ended, capture.ts asks the server
 * what the session holds. restore.ts gives that to the next server, and what cannot be moved pins the
 * client. Where it can, flight.ts sends those statements in the same write as the client's.
 *
 * Most queries need none of this. Whatever makes a client unusual sets a bit in its session's
 * `attention` word, and each step above returns early while that word is 0.
 */
import type { ClientActivity } from '../activity/client-activity.js';
import type { ByteString } from '../base/bytes.js';
import { eventTime } from '../base/clock.js';
import { asPgError, PgError } from '../base/errors.js';
import { turns } from '../base/turns.js';
import type { Client, ClientState, Login } from '../clients/client.js';
import type { LinkHandler } from '../net/link.js';
import { outbox } from '../net/outbox.js';
import type { PoolHandle } from '../pools/handle.js';
import { Frontend, HEADER_SIZE } from '../protocol/codes.js';
import { Framer, type FrameSink } from '../protocol/framer.js';
import { FLUSH, MAX_SHORT_MESSAGE, requestHeadSize, TERMINATE } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { Settings } from '../session/settings.js';
import { blockedIn, describeActivity, shapeOf } from './activity.js';
import { ConnectedClient, type RelayServices } from './connected-client.js';
import { Intake } from './intake.js';
import { Lease } from './lease.js';
import { Meter } from './meter.js';
import { SharedRead } from './multiplex/read.js';
import { onlySignals } from './other-clients.js';
import { allParameters } from './parameter-reports.js';
import { Phase, RUNS_TASK, TAKES_INPUT, WAITS, type ClientPhase } from './phase.js';
import { precondition } from './preconditions.js';
import { mayCancel } from './release.js';
import { Request } from './request.js';
import { Sender } from './send.js';
import { ClientSession } from './session.js';
import { fromSiblings } from './sibling-values.js';
import { SkipUntilSync } from './skip-until-sync.js';
import { wantsStandby } from './split/router.js';
import { tryStartupValues } from './startup-values.js';
import { ClientTimeouts } from './timeouts.js';

/** So many messages are taken in one go without a look at the clock. */
const MESSAGES_PER_STEP = 16;
/** A request's type, and whether its statement has a name. */
const SKIPPED_HEAD = HEADER_SIZE + 1;

export class PooledClient extends ConnectedClient implements Client, LinkHandler, FrameSink {
  readonly input = new Framer(this);
  readonly request = new Request();
  readonly session: ClientSession;
  readonly lease: Lease;
  readonly sender: Sender;
  readonly intake: Intake;
  readonly meter: Meter;
  readonly timeouts = new ClientTimeouts(this);
  /** Made when the client's first read finds no idle server. */
  sharedRead: SharedRead | undefined = undefined;
  bytesSent = 0;

  /** Present while requests are failed here, after a cancel request that no server has seen. */
  private skipping: SkipUntilSync | undefined = undefined;
  private takenInARow = 0;
  /** The registry's next sweep is sure to visit this client. */
  private awake = false;
  /** The reason with which to close the client once it is between transactions. */
  private dismissal: PgError | undefined = undefined;
  /** The connection has closed behind a Terminate, and what came before that is still being run. */
  private hungUp = false;
  /** How many cancels of ours are under way. The input waits: one could hit a COMMIT sent meanwhile. */
  private ownCancels = 0;

  constructor(
    login: Login,
    handle: PoolHandle,
    readonly services: RelayServices,
  ) {
    super(login, handle, services.registry);
    this.meter = new Meter(
      handle.pool.traffic,
      services.ledger,
      this,
      login.parameters.get('application_name') ?? '',
    );
    this.session = new ClientSession(this, handle, Settings.of(login.parameters));
    this.lease = new Lease(this, this.session);
    this.sender = new Sender(this.session, this.lease);
    this.intake = new Intake(this);
  }

  /** Finishes the login. */
  async start(login: Login): Promise<void> {
    const { session, handle } = this;
    const keyData = this.enrol(login);
    this.link.handler = this;
    this.link.resume();
    this.onData(login.unread, 0, login.unread.length);
    await handle.checkLogin(login);
    // A burst of logins may all have waited for the same server.
    if (turns.over) await turns.next('logins');
    if (this.ended) return;
    const { askSiblings } = this.services;
    const elsewhere = askSiblings && ((key: string) => fromSiblings(askSiblings, login, key));
    const values = await tryStartupValues(
      handle,
      session.state.startup,
      login.freshness,
      elsewhere,
    );
    if (this.ended) return;
    session.begin(values);
    this.finishLogin(...values.notices, allParameters(values.reported), keyData);
    this.meter.rest();
    this.resumeInput();
    outbox.flush();
  }

  // The way of a message

  onData(buffer: Buffer, start: number, end: number): void {
    this.wake();
    this.requestedAt = eventTime();
    this.meter.traffic.bytesReceived += end - start;
    this.takenInARow = 0;
    try {
      this.input.feed(buffer, start, end);
      if (this.skipping?.endRead()) {
        this.skipping = undefined;
        // A server may have been taken for a long message that was then skipped.
        this.lease.advance();
      }
    } catch (error) {
      this.terminate(asPgError(error));
    }
    outbox.flush();
    this.regulateInput();
  }

  /** Has the message that was last turned down dispatched again. The caller flushes. */
  resumeInput(): void {
    if ((this.phase & (Phase.Starting | Phase.Ended)) === 0 && this.ownCancels === 0)
      this.redispatch();
  }

  private redispatch(): void {
    this.wake();
    this.takenInARow = 0;
    try {
      this.input.resume();
    } catch (error) {
      this.terminate(asPgError(error));
    }
    this.regulateInput();
  }

  headSize(type: number, size: number): number {
    const head = requestHeadSize(type, size);
    if (head <= MAX_SHORT_MESSAGE) return head;
    return this.skipping?.active ? SKIPPED_HEAD : this.intake.headSize(type, head);
  }

  gathers(headSize: number, atHand: number): boolean {
    return headSize <= MAX_SHORT_MESSAGE || atHand < SKIPPED_HEAD || this.intake.admits(headSize);
  }

  onFrame(type: number, buffer: Buffer, start: number, end: number, size: number): boolean {
    if ((this.phase & TAKES_INPUT) === 0) return false;
    if (++this.takenInARow > MESSAGES_PER_STEP && this.mustYield()) return this.intake.takeTurn();
    const { request } = this;
    request.locate(type, buffer, start, end, size);
    if (!this.dispatch(request)) return false;
    request.finish();
    if (size > MAX_SHORT_MESSAGE) this.intake.next();
    return true;
  }

  /** The rest of a long message follows its head, or is dropped if that was. */
  onPiece(buffer: Buffer, start: number, end: number, last: boolean): void {
    const { server } = this.lease;
    if (!server || server.unsent === 0) return;
    this.sender.sendPiece(server, buffer, start, end, last);
    // The answer may have come while the message was still streaming.
    if (last && server.replies.empty) this.lease.advance();
  }

  /** Returns false if the message has to wait. */
  private dispatch(request: Request): boolean {
    const { session, lease } = this;
    if (!request.expectsReply) {
      if (this.phase === Phase.Idle) return this.takeWithoutServer(request);
    } else if (this.skipping?.take(request)) {
      return true;
    }
    // A client that does not read must not pile up the answers to further transactions.
    if (this.phase === Phase.Idle && this.congested) return false;
    if (!request.read(session)) return this.intake.takeTurn();
    const { shapes, blocked } = this.meter.ledger;
    request.noteShape(shapeOf(shapes, session, request));
    if (request.shape) this.meter.noteAtHand(request.shape);
    if (this.phase === Phase.Joining) return this.sharedRead!.send(request);
    if (blocked.size !== 0 && this.refuseIfBlocked(request)) return true;
    if (this.intake.tookServer && !this.intake.keepsServerFor(request)) return false;
    if (this.phase === Phase.Idle && !this.findServer(request)) return false;

    const server = lease.server!;
    request.resolve(session, server);
    const obstacle = precondition(session, server, request);
    if (obstacle === undefined) {
      this.sender.send(server, request);
      return true;
    }
    if (obstacle instanceof PgError) {
      this.sender.sendRefusal(server, request, obstacle);
      return true;
    }
    // Our own statements run only when the server has answered all of the client's.
    if (obstacle === 'drain' || !server.replies.empty) {
      if (request.needsFlush()) server.sendMessage(FLUSH);
    } else if (obstacle === 'move') {
      lease.move(server, request);
    } else if (obstacle === 'restore') {
      lease.restore(server);
    } else {
      lease.prepare(obstacle);
    }
    return false;
  }

  /** True if the message has been failed here, so that a blocked statement never waits for a server. */
  private refuseIfBlocked(request: Request): boolean {
    const { blocked } = this.meter.ledger;
    if (request.refusal || this.lease.server?.replies.skipping) return false;
    const fingerprint = blockedIn(blocked, this.session, request);
    if (fingerprint === undefined) return false;
    const refusal = blocked.refuse(fingerprint);
    // Only the server can fail a transaction that has begun.
    if (this.phase !== Phase.Idle) {
      request.refuse(refusal);
      return false;
    }
    (this.skipping ??= new SkipUntilSync(this)).failOne(request, refusal);
    this.meter.rest();
    return true;
  }

  refuseQueuedIfBlocked(): void {
    const { shape } = this.request;
    if (this.phase !== Phase.Waiting || this.intake.tookServer) return;
    if (!shape || !this.meter.ledger.blocked.has(shape.fingerprint)) return;
    if (!this.lease.leaveQueue()) return;
    this.enter(Phase.Idle);
    this.sharedRead?.leave();
    // `dispatch` now refuses it, like one that has just arrived.
    this.resumeInput();
    outbox.flush();
  }

  /** An idle backend would ignore a Flush, and the rest of a COPY that has failed. */
  private takeWithoutServer(request: Request): true {
    if (request.type === Frontend.Terminate) this.onTerminate();
    return true;
  }

  /** False means that the input resumes when there is a server. */
  private findServer(request: Request): boolean {
    const { multiplexing } = this.session.config;
    if (this.handle.pool.splits && wantsStandby(this.session, request)) {
      this.lease.acquireStandby(request.found);
      return false;
    }
    if (multiplexing === true && this.offerToShare(request, true)) return false;
    if (this.lease.acquire(request.found)) return true;
    if (this.phase !== Phase.Waiting) return false;
    if (onlySignals(request.found)) this.session.shared.spareServers.offerTo(this);
    else if (multiplexing === 'queued') this.offerToShare(request, false);
    return false;
  }

  private offerToShare(request: Request, eagerly: boolean): boolean {
    if (request.found.writes) return false;
    return (this.sharedRead ??= new SharedRead(this)).offer(request, eagerly);
  }

  /** Requests that are skipped, or that join a shared pipeline, must go in one piece. */
  private mustYield(): boolean {
    if (this.skipping?.active || this.phase === Phase.Joining) return false;
    this.takenInARow = 0;
    return turns.over;
  }

  /** Has the messages that the input has retained dispatched again, as if they were new. */
  rewind(): void {
    this.input.rewind();
    this.meter.forgetSent();
    this.request.finish();
  }

  /** Fails all that the client has sent and no server has seen. */
  failQueued(cause: PgError): void {
    const reason = this.timeouts.explain(cause);
    if (this.phase & WAITS) this.enter(Phase.Idle);
    this.meter.rest();
    this.sharedRead?.leave();
    this.session.listening?.leaveIfUnused();
    const skipping = (this.skipping ??= new SkipUntilSync(this));
    skipping.begin(reason, this.intake.full);
    this.redispatch();
    if (skipping.endRead()) this.skipping = undefined;
  }

  private regulateInput(): void {
    const { link, intake } = this;
    intake.count();
    link.readLimit = intake.appetite;
    if (intake.full || this.lease.server?.congested || this.ownCancels > 0) link.pause();
    else link.resume();
  }

  // Output

  /** Queues bytes, which must stay as they are until `flush`. */
  send(buffer: Buffer, start = 0, end = buffer.length): void {
    this.bytesSent += end - start;
    this.meter.traffic.bytesSent += end - start;
    outbox.send(this.link, buffer, start, end);
  }

  /** Writes what is queued, for the client or for a server. */
  flush(): void {
    outbox.flush();
    if (this.link.congested) this.wake();
  }

  /** The client is slow to read. Its input resumes when it has caught up. */
  get congested(): boolean {
    return this.link.congested && !this.link.closed;
  }

  get unreadBytes(): number {
    return this.link.queuedBytes;
  }

  onDrain(): void {
    this.server?.resumeReplies();
    this.session.listening?.deliverIfIdle();
    this.flush();
    this.resumeInput();
    outbox.flush();
  }

  // Cancelling and ending

  async cancel(): Promise<void> {
    if (this.phase & (Phase.Starting | Phase.Ended)) return;
    const delivered =
      this.phase === Phase.Sharing ? this.sharedRead!.cancel() : this.lease.cancel();
    outbox.flush();
    await delivered;
  }

  /** Cancels the query, if that is `stillRunning` by then. False if it may not be cancelled. */
  async cancelOverdue(stillRunning: () => boolean): Promise<boolean> {
    const { server } = this;
    this.ownCancels++;
    this.regulateInput();
    const allowed = !server || (await mayCancel(server, this.handle));
    const overdue = this.running && stillRunning();
    if (allowed && overdue) {
      this.log.warn(this.logFields, 'cancelling a query that has passed timeouts.query');
      this.meter.noteTimedOut();
      await this.cancel();
    }
    this.ownCancels--;
    if (overdue && !allowed) return false;
    this.resumeInput();
    outbox.flush();
    return true;
  }

  terminateWhenIdle(reason: PgError): void {
    this.dismissal = reason;
    if (this.betweenTransactions) this.onTransactionEnd();
  }

  /** The client has had every answer. */
  onTransactionEnd(): void {
    if (this.dismissal && !this.hungUp) this.terminate(this.dismissal);
  }

  /** The client has sent Terminate, and has had every answer. */
  onTerminate(): void {
    // The client sends nothing more, so there is no close of its own to wait for.
    outbox.flush();
    if (this.link.queuedBytes === 0) this.link.destroy();
    this.end();
  }

  onClose(): void {
    // PostgreSQL runs what was sent before a Terminate, though nobody waits for the answers.
    if (this.ended || !this.holdsTerminate) return this.end();
    this.hungUp = true;
    this.registry.outlastLink(this);
    this.onDrain();
  }

  /** Closes at once, and drops what is queued for the client. */
  drop(reason: PgError): void {
    this.terminate(reason);
    this.link.destroy();
  }

  override end(): void {
    if (!this.ended) this.meter.leave(this.activity);
    super.end();
  }

  protected leaveServer(lastPhase: ClientPhase): void {
    this.session.listening?.clear();
    this.sharedRead?.leave();
    this.lease.leave(lastPhase);
    this.intake.leave();
    this.session.state.close();
  }

  sweep(instant: number): void {
    if (this.phase === Phase.Starting) {
      this.checkLoginDeadline(instant);
    } else if (this.hungUp && !this.holdsTerminate) {
      // What looked like a Terminate was the end of half a message.
      this.end();
    } else {
      this.lease.sweep(instant);
      this.intake.sweep(instant);
      if (!this.ended) this.timeouts.check(instant);
    }
    // The registry may now leave the client alone until `quietUntil`.
    this.awake = false;
  }

  private wake(): void {
    if (this.awake) return;
    this.awake = true;
    this.registry.wake(this);
  }

  // What others may ask

  /** The server that the client holds or shares. */
  get server(): ServerConnection | undefined {
    return this.lease.server ?? this.sharedRead?.pipeline?.server;
  }

  get waiting(): boolean {
    return (this.phase & WAITS) !== 0;
  }

  /** A server is at work for the client. */
  get running(): boolean {
    if (this.phase !== Phase.Active) return (this.phase & (RUNS_TASK | Phase.Sharing)) !== 0;
    return !this.lease.server!.replies.empty || this.intake.tookServer;
  }

  /** Outside a transaction, with every request answered. */
  get betweenTransactions(): boolean {
    return this.phase === Phase.Active ? this.lease.atRest : this.phase === Phase.Idle;
  }

  /** The client is to be closed once it is between transactions. */
  get dismissed(): boolean {
    return this.dismissal !== undefined;
  }

  get state(): ClientState {
    if (this.phase & (Phase.Starting | WAITS)) return 'waiting';
    return this.server ? 'active' : 'idle';
  }

  get applicationName(): ByteString {
    const { reported, startup } = this.session.state;
    return (this.phase === Phase.Starting ? startup : reported).get('application_name') ?? '';
  }

  get activity(): ClientActivity | undefined {
    return describeActivity(this);
  }

  get serverId(): number | undefined {
    return this.server?.id;
  }

  get holdsSession(): boolean {
    return !this.session.transactionPooled && this.server !== undefined;
  }

  get preparedStatements(): number {
    return this.session.state.statements.size;
  }

  get pins(): ReadonlyMap<string, number> {
    return this.session.state.pins;
  }

  get quietUntil(): number {
    if (this.hungUp || !this.betweenTransactions || this.congested) return 0;
    return this.session.lastInsertId.reserved ? 0 : this.timeouts.idleDeadline;
  }

  /** The input that is waiting ends in a Terminate. */
  private get holdsTerminate(): boolean {
    return this.input.stalled && this.input.heldEndsWith(TERMINATE);
  }

  protected get midReply(): boolean {
    return this.sharedRead?.midReply || this.lease.midReply;
  }

  protected get ownServer(): ServerConnection | undefined {
    return this.lease.server;
  }

  protected get asClient(): Client {
    return this;
  }
}
