/*
 * A client's hold on a server, from the first request of a transaction to the moment when the server
 * may serve another client.
 *
 *   acquire → granted → take     get a server, and see that it has the client's session
 *   onRun, onReply → advance     relay its replies, and take the next step that they allow
 *   prepare, restore, capture    run statements of ours as a *task*, while the client's input waits
 *   endTransaction               give the server back, unless the client is pinned
 *
 * The client's last ReadyForQuery is withheld until its session has been captured, so that it cannot
 * act on a state that we do not know yet.
 */
import type { ByteString } from '../base/bytes.js';
import { asPgError, PgError } from '../base/errors.js';
import type { Diversion, ReadRequest } from '../pools/routes.js';
import { Reply, TransactionStatus } from '../protocol/codes.js';
import { readyForQuery } from '../protocol/replies.js';
import type { ServerConnection } from '../server/connection.js';
import { runInternal, runMessages } from '../server/internal-queries.js';
import type { ServerHolder } from '../server/reply-reader.js';
import { STATELESS, type ScanResult } from '../session/scan.js';
import type { Settings } from '../session/settings.js';
import { StateFlag } from '../sql/findings.js';
import { captureSession, needsCapture } from './capture.js';
import type { PooledClient } from './client.js';
import { closeEmptyBlock } from './marks.js';
import { CANCELED, type Task } from './obstacle.js';
import { Phase, RUNS_TASK, type ClientPhase } from './phase.js';
import { MAX_ATTEMPTS, releaseServer } from './release.js';
import type { Request } from './request.js';
import { isReadyFor, needsCleanUp, restoreSession, type LastUser } from './restore.js';
import type { ClientSession } from './session.js';
import type { ReadOnlyBlock } from './split/block.js';
import { StandbyVisit } from './split/visit.js';

/** A pipeline's replies are short and each is work, so they are read in steps that take little time. */
const MANY_REQUESTS = 500;
const PIPELINE_READ_BYTES = 16 << 10;
/** How long a server stays with a client for an unnamed statement that there is no room to keep. */
const BIND_WAIT_MS = 2000;

const NO_TRANSACTIONS = new PgError(
  '08P01',
  'transaction blocks not allowed in statement pooling mode',
);

const STATE_ON_STANDBY = new PgError('40001', 'a read has left state on a standby', {
  hint: 'Reconnect.',
});

interface MovingBlock {
  readonly opening: ByteString[];
  /** The block had failed on its last server. */
  readonly failed?: boolean;
  cancelled: boolean;
}

export class Lease implements ReadRequest, ServerHolder {
  server: ServerConnection | undefined = undefined;
  /** Present while `server` is a standby's, under `target: split`. */
  standby: StandbyVisit | undefined = undefined;
  /** How many statements the client has sent since its server was last at rest. */
  statementsSent = 0;
  /** The last of them, as the scanner found it and with all that it reaches. */
  lastFound: ScanResult = STATELESS;
  lastScan: ScanResult = STATELESS;
  /** The client has sent a cancel request since the running task began. */
  cancelWanted = false;

  /** The id of the server that has the client's seed or sequence values, or 0. */
  private home = 0;
  /** The first statement resets a startup value, which only a server started with it puts back. */
  private needsOwnDefaults = false;
  private lastUser: LastUser = 'nobody';
  /** How many servers have been lost while they were being restored for one request. */
  private attempts = 0;
  /** The running task waits as the client's request would, and a cancel request may hit it. */
  private interruptible = false;
  /** The running task has found that the request at hand needs another server. */
  private mustLeave = false;
  /** The BEGIN of a block that is between servers, and whether a cancel request has come since. */
  private moving: MovingBlock | undefined = undefined;
  /** The client's `requestedAt` when it asked for a standby, or 0 if it is not waiting for one. */
  private askedForStandbyAt = 0;
  private blockForStandby: ReadOnlyBlock | undefined = undefined;
  /** The client is owed a ReadyForQuery, which waits until its session has been captured. */
  private owesReady = false;
  /** Other clients were queued at the last sweep. */
  private othersWait = false;
  /** The server has the only lasting copy of the unnamed statement, which is yet to run. */
  private awaitsBind = false;
  /** The server is kept for a moment past the end of a transaction, for its sequence values. */
  private reserved = false;
  /** The batch whose first statement was a BEGIN. */
  private beganInBatch = -1;
  private bytesSentBefore = 0;

  constructor(
    private readonly client: PooledClient,
    private readonly session: ClientSession,
  ) {}

  // Getting a server

  /** Asks for a server on which to run this text. False means that the input resumes later. */
  acquire(found: ScanResult): boolean {
    const first = this.aimAt(found);
    this.statementsSent = 0;
    if (first.flags & StateFlag.Listen && !this.session.connectToListen(first)) return false;
    this.seek();
    return this.client.phase === Phase.Active;
  }

  /** Like `acquire`, for a transaction that may run on a standby. The input resumes later. */
  acquireStandby(found: ScanResult): void {
    this.aimAt(found);
    this.statementsSent = 0;
    this.seekStandby(undefined);
  }

  private seekStandby(block: ReadOnlyBlock | undefined): void {
    const { client } = this;
    this.blockForStandby = block;
    this.askedForStandbyAt = client.requestedAt;
    client.enter(Phase.Waiting);
    client.meter.startWait();
    this.session.handle.enqueueRead(this);
  }

  diverted(reason: Diversion): void {
    this.askedForStandbyAt = 0;
    this.session.handle.countRead(reason);
  }

  /** Makes `accepts`, `prefers` and `avoids` speak for this text. Returns what is known to lie behind it. */
  aimAt(found: ScanResult): ScanResult {
    const { session } = this;
    const first = session.catalog.expect(found);
    const { flags, effects, lead } = first;
    this.needsOwnDefaults = false;
    this.home = 0;
    if (flags === 0 && first.statements <= 1 && session.attention === 0) return first;
    session.attend();
    session.marks.aimAt(first);
    this.home =
      session.marks.home || (flags & StateFlag.SequenceValue ? session.lastInsertId.home : 0);
    // We cannot put a startup value back in the middle of `SELECT set_config('search_path', NULL, false)`.
    for (const effect of effects) {
      if (effect.kind !== 'reset' || (!effect.nested && lead === 'utility')) continue;
      this.needsOwnDefaults ||=
        effect.name === undefined || session.state.startup.values.has(effect.name);
    }
    return first;
  }

  private seek(): void {
    const { client } = this;
    const { handle } = this.session;
    const idle = handle.tryAcquire(this);
    if (idle) return this.take(idle);
    client.enter(Phase.Waiting);
    client.meter.startWait();
    handle.enqueue(this);
  }

  get startupParameters(): Settings {
    const { state } = this.session;
    return this.needsOwnDefaults ? state.startup : state.connectOnly;
  }

  accepts(server: ServerConnection): boolean {
    const { marks, state } = this.session;
    if (!marks.accepts(server)) return false;
    const { startedWith } = server;
    return startedWith.equals(this.startupParameters) || startedWith.equals(state.startup);
  }

  prefers(server: ServerConnection): boolean {
    const { session } = this;
    if (this.home !== 0) return server.id === this.home;
    if (session.config.session_state === 'reset') return server.lastClientId === this.client.id;
    return server.settings.equals(session.state.settings) && session.marks.prefers(server);
  }

  /** Away from home the client loses what is there, and on a seeded server another client does. */
  avoids(server: ServerConnection): boolean {
    return this.home !== 0 ? server.id !== this.home : server.marks.seededBy !== 0;
  }

  granted(server: ServerConnection): void {
    const { client } = this;
    if (!client.sharedRead?.lead(server)) {
      this.take(server);
      client.resumeInput();
    }
    client.flush();
  }

  /** Not a mere ERROR: what the client has sent behind a failed BEGIN must not run. */
  refused(refusal: PgError): void {
    this.client.terminate(refusal);
  }

  private take(server: ServerConnection): void {
    const { client, session } = this;
    client.enter(Phase.Active);
    client.meter.endWait();
    this.server = server;
    this.bytesSentBefore = client.bytesSent;
    this.lastUser = session.moveTo(server);
    server.passTo(this, client.id);
    if (this.askedForStandbyAt !== 0) this.visitStandby(server);
    if (session.attention === 0 && isReadyFor(session, server)) return;

    session.attend();
    const hasWork = session.marks.arriveAt(server) || this.moving !== undefined;
    if (hasWork || needsCleanUp(session, server, this.lastUser)) this.restore(server);
    else if (!server.settings.equals(session.state.settings))
      session.openFlight().oweSettings(server);
  }

  private visitStandby(server: ServerConnection): void {
    const { session, askedForStandbyAt } = this;
    this.askedForStandbyAt = 0;
    // A request that was cancelled while it waited is followed by one that may have asked for the primary.
    if (!session.handle.isOnStandby(server)) return;
    session.attend();
    this.standby = new StandbyVisit(session, server, askedForStandbyAt, this.blockForStandby);
  }

  // Tasks

  /** Makes the server look like the client's own, while the request at hand waits. */
  restore(server: ServerConnection, first?: Task): void {
    const { session, moving } = this;
    session.flight?.reset();
    this.runTask(Phase.Restoring, async () => {
      await first?.();
      this.mustLeave = !(await restoreSession(session, server, this.lastUser));
      if (moving && !this.mustLeave) {
        await runInternal(server, ...moving.opening);
        if (moving.failed) await runInternal(server, 'SELECT 1 / 0').catch(() => undefined);
        this.moving = undefined;
        if (moving.cancelled) this.client.request.refuse(CANCELED);
      }
      this.attempts = 0;
    });
  }

  /** Runs a task for the request at hand, which is then dispatched again, or fails if the task did. */
  prepare(task: Task): void {
    this.runTask(Phase.Preparing, () =>
      task().catch((error: unknown) => {
        if (error instanceof PgError && this.standby?.surviveError(error)) return;
        if (!(error instanceof PgError) || (error.code === 'XX000' && !error.fields)) throw error;
        this.client.request.refuse(error);
      }),
    );
  }

  /** Takes a transaction that is still movable to a server that suits the request at hand. */
  move(server: ServerConnection, request: Request): void {
    const { progress, marks, lastInsertId } = this.session;
    marks.noteMove(server, request.scan);
    lastInsertId.release();
    if (this.standby) return this.leaveStandby(this.standby, request);
    this.runTask(Phase.Preparing, async () => {
      if (progress.begun) {
        this.moving = { opening: await closeEmptyBlock(server, progress), cancelled: false };
      } else if (server.replies.batchOpen) {
        server.replies.closeBatch();
        await runMessages(server, []);
      }
      this.mustLeave = true;
    });
  }

  /** The transaction goes on elsewhere, which is the primary unless only this server is in the way. */
  private leaveStandby(standby: StandbyVisit, request?: Request): void {
    this.runTask(Phase.Preparing, async () => {
      const { opening, failed, staysOnStandby } = await standby.leave(request);
      this.session.flight?.reset();
      if (!staysOnStandby) this.standby = undefined;
      this.moving = opening && { opening, failed, cancelled: false };
      this.cancelWanted ||= standby.cancelled;
      this.beganInBatch = -1;
      this.mustLeave = true;
    });
  }

  private capture(server: ServerConnection): void {
    this.runTask(Phase.Capturing, async () => {
      await captureSession(this.session, server);
      if (!this.owesReady || this.server !== server) return;
      this.owesReady = false;
      const ready = readyForQuery(server.replies.status);
      this.session.relayReady(server, ready, 0, ready.length);
    });
  }

  /** For the part of a task that may wait for a lock, as the client's request would, and be cancelled. */
  async interruptibly<Result>(work: () => Promise<Result>): Promise<Result> {
    this.interruptible = true;
    try {
      return await work();
    } finally {
      this.interruptible = false;
    }
  }

  private runTask(phase: ClientPhase, task: Task): void {
    const { client } = this;
    const server = this.server!;
    client.enter(phase);
    this.session.attend();
    this.cancelWanted = false;
    task()
      .then(
        () => this.afterTask(server, undefined),
        (error: unknown) => this.afterTask(server, asPgError(error)),
      )
      .catch((error: unknown) => client.terminate(asPgError(error)));
  }

  private afterTask(server: ServerConnection, error: PgError | undefined): void {
    const { client } = this;
    const wasForRequest = client.phase !== Phase.Capturing;
    if (error && client.phase === Phase.Restoring && this.standby?.survive()) error = undefined;
    client.enter(Phase.Active);
    if (client.ended) releaseServer(server, this.session.handle);
    else if (error && this.server === server) client.terminate(error);
    else if (this.mustLeave || !this.server) this.changeServer();
    else if (wasForRequest) this.resumeRequest(server);
    if (!client.ended) this.advance();
    client.flush();
  }

  private changeServer(): void {
    const { server, standby, client, cancelWanted } = this;
    this.server = this.standby = undefined;
    this.mustLeave = this.reserved = false;
    this.home = 0;
    client.enter(Phase.Idle);
    if (server) releaseServer(server, this.session.handle);
    if (this.moving) this.moving.cancelled ||= cancelWanted;
    else if (cancelWanted) return client.failQueued(CANCELED);
    if (standby) this.seekStandby(standby.block);
    else this.seek();
    client.resumeInput();
  }

  private resumeRequest(server: ServerConnection): void {
    const { client } = this;
    if (this.cancelWanted && server.atRest) return client.failQueued(CANCELED);
    // Only the server can fail a transaction that has begun.
    if (this.cancelWanted) client.request.refuse(CANCELED);
    client.meter.restartIdle();
    client.resumeInput();
  }

  // What has been sent

  noteStatement(found: ScanResult, scan: ScanResult): void {
    this.statementsSent++;
    this.lastFound = found;
    this.lastScan = scan;
  }

  noteExecute(server: ServerConnection): void {
    if (this.statementsSent === 1 && this.lastFound.transaction?.kind === 'begin')
      this.beganInBatch = server.replies.batch;
  }

  /** Whether the next statement is sure to run inside a transaction block, or to be skipped. */
  isInBlock({ replies, mayLeaveBlock, needsReset }: ServerConnection): boolean {
    if (mayLeaveBlock || needsReset) return false;
    return replies.status === TransactionStatus.Open || this.beganInBatch === replies.batch;
  }

  /** Whether a pipeline has to stop at the end of a transaction, so that the server can go back. */
  isWantedBack(server: ServerConnection): boolean {
    const { mode, handle } = this.session;
    return (
      mode === 'statement' || this.client.dismissed || this.othersWait || !handle.mayKeep(server)
    );
  }

  // Replies

  get readsRows(): boolean {
    return this.session.state.misspellings !== undefined;
  }

  /** The client has been sent part of a message. */
  get midReply(): boolean {
    return this.server?.midMessage === true && !this.dropsReplies && !this.standby?.withholds;
  }

  /** The requests that these replies answer are about to be dispatched again. */
  private get dropsReplies(): boolean {
    return this.session.flight?.failure !== undefined;
  }

  onRun(buffer: Buffer, start: number, end: number): void {
    if (this.dropsReplies || this.standby?.takesRun(buffer, start, end)) return;
    this.client.send(buffer, start, end);
  }

  onCompletion(type: number, buffer: Buffer, start: number, end: number): void {
    if (!this.dropsReplies) this.session.noteCompletion(type, buffer, start, end);
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (this.dropsReplies || this.standby?.takesReply(type, buffer, start, end)) return;
    if (type === Reply.ReadyForQuery) this.onReady(this.server!, buffer, start, end);
    else this.session.relayReply(type, buffer, start, end);
  }

  private onReady(server: ServerConnection, buffer: Buffer, start: number, end: number): void {
    const { client, session } = this;
    const { replies } = server;
    const inTransaction = replies.status !== TransactionStatus.Idle;
    const probeFollows = session.flight?.probe !== undefined;
    const durationMs = client.meter.endQuery(inTransaction, !replies.empty && !probeFollows);
    if (this.statementsSent === 1 && !inTransaction)
      session.noteLoneStatement(
        this.lastFound,
        durationMs,
        client.bytesSent - this.bytesSentBefore,
      );
    if (session.attention !== 0) session.noteReady(server);
    if (inTransaction && session.mode === 'statement') client.terminate(NO_TRANSACTIONS);
    else if (probeFollows || (replies.atRest && needsCapture(session, server)))
      this.owesReady = true;
    else session.relayReady(server, buffer, start, end);
  }

  onRepliesEnd(): void {
    const { client, server } = this;
    if (!server) return;
    this.standby?.onRepliesEnd();
    client.flush();
    if (client.congested && !this.session.catalog.checking) server.pauseReplies();
    server.backend.link.readLimit =
      server.replies.length > MANY_REQUESTS ? PIPELINE_READ_BYTES : Infinity;
    this.advance();
  }

  onServerDrain(): void {
    this.client.resumeInput();
  }

  /** A read on a standby that has fallen silent need not wait until the host is given up. */
  get survivesLoss(): boolean {
    return this.client.phase !== Phase.Capturing && this.standby?.survivesLoss === true;
  }

  onServerLost(reason: PgError): void {
    if (this.survivesLoss && this.standby!.survive()) return this.advance();
    const { client, server } = this;
    const { flight } = this.session;
    const inFlight = client.phase === Phase.Active && flight?.endedAheadOfRequest(reason) === true;
    // A server that has yet to take the client's settings has run nothing of the client's, so another will do.
    if (!(inFlight || client.phase === Phase.Restoring) || ++this.attempts >= MAX_ATTEMPTS)
      return client.terminate(reason);
    this.server = undefined;
    if (!inFlight) return;
    server!.replies.skipAll();
    client.rewind();
    this.statementsSent = 0;
    this.cancelWanted = flight.cancelled;
    flight.reset();
    this.changeServer();
  }

  /** Takes the next step that the state of the server allows. */
  advance(): void {
    const { server, client, session } = this;
    if (client.phase & RUNS_TASK) return;
    if (this.standby?.mustLeave) return this.leaveStandby(this.standby);
    if (server?.replies.empty && server.unsent === 0 && !server.midMessage) {
      if (session.flight?.failure) return this.recover(server);
      if (this.owesReady || (server.atRest && needsCapture(session, server))) {
        // A probe would take the last client's settings for this one's.
        return session.flight?.owesSettings ? this.restore(server) : this.capture(server);
      }
      if (server.atRest && !this.keepsForNextMessage()) this.endTransaction(server);
    }
    client.resumeInput();
  }

  /** A check in the client's flight has failed, and the server has answered all that was sent behind it. */
  private recover(server: ServerConnection): void {
    const { client } = this;
    const flight = this.session.flight!;
    const { failure, cancelled } = flight;
    client.rewind();
    if (failure instanceof PgError) {
      flight.reset();
      client.request.refuse(failure);
      return client.resumeInput();
    }
    this.restore(server, () => flight.rollBack(server));
    this.cancelWanted = cancelled;
  }

  // Giving the server back

  /** Outside a transaction, with every request answered and no other about to follow. */
  get atRest(): boolean {
    return this.server!.atRest && !this.awaitsBind && !this.client.intake.tookServer;
  }

  private keepsForNextMessage(): boolean {
    if (this.standby) return false;
    const { keptUnnamed, unnamed, pins } = this.session.state;
    this.awaitsBind = keptUnnamed?.putAway(unnamed!.bytes) === false && pins.size === 0;
    return this.awaitsBind || this.client.intake.tookServer;
  }

  private endTransaction(server: ServerConnection): void {
    const { client, session } = this;
    server.noteTransactionEnd(client.meter.idleSince);
    this.statementsSent = this.attempts = 0;
    this.beganInBatch = -1;
    this.lastFound = this.lastScan = STATELESS;
    this.othersWait = false;
    client.sender.endTransaction();
    const keepsServer = session.endTransaction(server);
    this.reserved = keepsServer && session.lastInsertId.reserved;
    if (this.standby) this.endVisit(server, keepsServer);
    if (!keepsServer) {
      this.server = undefined;
      client.enter(Phase.Idle);
      session.catalog.release(server);
    }
    session.listening?.deliver();
    client.onTransactionEnd();
  }

  private endVisit(server: ServerConnection, keepsServer: boolean): void {
    this.standby = undefined;
    this.session.handle.countRead('fresh', server);
    // Only a probe that has failed pins a client here, and its next statement may be a write.
    if (keepsServer) this.client.terminate(STATE_ON_STANDBY);
  }

  sweep(instant: number): void {
    const { client, server } = this;
    const { state, handle, lastInsertId } = this.session;
    if (lastInsertId.reserved && server && !handle.mayKeep(server)) lastInsertId.release();
    else lastInsertId.expire(instant);
    if (this.reserved && !lastInsertId.reserved) {
      this.reserved = false;
      this.advance();
    } else if (this.awaitsBind && this.hasWaitedForBind(instant)) {
      state.setUnnamed(undefined);
      this.advance();
    }
    client.flush();
    if (this.server) this.othersWait = state.pins.size === 0 && handle.waiting > 0;
  }

  private hasWaitedForBind(instant: number): boolean {
    const { phase, input, requestedAt, meter } = this.client;
    if (phase !== Phase.Active || !this.server!.atRest || input.stalled) return false;
    return instant - Math.max(requestedAt, meter.idleSince) >= BIND_WAIT_MS;
  }

  /** Resolves when the cancel request has reached the server, if it had to. */
  cancel(): Promise<void> | undefined {
    const { server, client } = this;
    const { handle, flight } = this.session;
    if (client.phase & RUNS_TASK) {
      this.cancelWanted = true;
      if (!this.interruptible) return undefined;
      // Nothing tells which of our statements were left behind.
      server?.requireReset();
    }
    if (server && !server.replies.empty) {
      flight?.noteCancel();
      this.standby?.noteCancel();
      return server.cancel(handle.pool.settings.timeouts.cancel_wait);
    }
    if (this.moving) {
      // Only a server can fail the block, so the cancel request waits for one.
      this.moving.cancelled = true;
    } else if (client.waiting) {
      handle.withdraw(this);
      client.failQueued(CANCELED);
    }
    return undefined;
  }

  /** Gives up the place in the queue. False for a block between servers, which only a server can fail. */
  leaveQueue(): boolean {
    if (this.moving) return false;
    this.session.handle.withdraw(this);
    return true;
  }

  /** The client is gone. */
  leave(lastPhase: ClientPhase): void {
    const { server } = this;
    const { handle, catalog } = this.session;
    handle.withdraw(this);
    this.server = this.standby = undefined;
    if (!server) return;
    server.requireReset();
    catalog.leave(server);
    // A task that is between statements, or reads the catalog, goes on to use the server, and
    // releases it at its end.
    if (lastPhase & RUNS_TASK && (server.replies.empty || this.client.meter.suspended))
      server.setHolder(undefined);
    else releaseServer(server, handle);
  }
}
