import { now } from '../../base/clock.js';
import { asRefusal, Refusal } from '../../base/refusal.js';
import { outbox } from '../../net/outbox.js';
import { HEADER_SIZE, Reply, TransactionStatus } from '../../protocol/codes.js';
import { FieldReader } from '../../protocol/message.js';
import { readyForQuery } from '../../protocol/replies.js';
import { FLUSH } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import type { ServerHolder } from '../../server/reply-reader.js';
import type { Outcome } from '../../session/outcome.js';
import { Mark } from '../../session/scanner/findings.js';
import { Settings } from '../../session/settings.js';
import type { Suspect } from '../../session/suspect.js';
import { Suspicions } from '../../session/suspicions.js';
import { parameterChanges } from './greeting.js';
import { Listening } from './listening.js';
import { MAX_ATTEMPTS, recycle } from './recycle.js';
import { ServerWish } from './server-wish.js';
import type { ClientSession } from './session.js';
import { needsSettling, settle } from './settlement.js';
import { needsSetUp, setUp } from './set-up.js';

export const CANCELED = new Refusal('57014', 'canceling statement due to user request');

const NO_TRANSACTIONS = new Refusal(
  '08P01',
  'transaction blocks not allowed in statement pooling mode',
);

/**
 * A client's hold on a server: from the first request of a transaction, through the replies, to the
 * moment when the server may serve another.
 *
 * The proxy's own statements run in interludes. An interlude starts only when all the client's
 * requests have been answered, and its further input waits until the interlude is over.
 */
export class Lease implements ServerHolder {
  server: ServerConnection | undefined;
  /** An interlude is running. */
  busy = false;
  /** The error with which the client's next request is to fail. */
  verdict: Refusal | undefined;
  /** A request whose effects must be taken in before the next one is sent. */
  unsettled: Outcome | undefined;
  readonly suspicions = new Suspicions();
  /** The server's parameters when it was last known to be in the client's state. */
  knownParameters = Settings.NONE;
  /** All that `currval` could return is this client's. */
  ownsSequences = false;
  /** The server must be reset before another client gets it. */
  dirty = false;
  /** The server could not say what its session holds, and is asked again after the next request. */
  probeFailed = false;
  /** The server that it had last, by id. */
  lastServerId = 0;
  /** A Flush has been sent for the sake of the request that is waiting. */
  flushed = false;

  private readonly wish: ServerWish;
  /** The client is owed a ReadyForQuery, which waits until its state is known. */
  private owesReady = false;
  private cancelPending = false;
  private interruptible = false;
  private settingUp = false;
  private attempts = 0;

  constructor(private readonly client: ClientSession) {
    this.wish = new ServerWish(client);
  }

  get running(): boolean {
    return this.busy || (this.server !== undefined && !this.server.replies.empty);
  }

  get midReply(): boolean {
    return this.server?.midMessage ?? false;
  }

  /** Asks for a server on which to run `first`. False means that the input resumes later. */
  acquire(first: Suspect): boolean {
    const { meter, membership } = this.client;
    if (meter.waitingSince !== 0) return false;
    if (first.marks & Mark.Listen && !Listening.connectAhead(this.client, first)) return false;
    this.wish.aimAt(first);
    const idle = membership.tryAcquire(this.wish);
    if (idle) {
      this.take(idle);
    } else {
      meter.startWait();
      membership.enqueue(this.wish);
    }
    return this.server !== undefined && !this.busy;
  }

  take(server: ServerConnection): void {
    const { client } = this;
    client.meter.endWait(client.membership.pool.traffic);
    this.server = server;
    this.ownsSequences = false;
    this.dirty = client.mode === 'session';
    this.knownParameters = server.parameters;
    server.holder = this;
    const previousClient = server.lastClientId;
    const wasLast = previousClient === client.id && this.lastServerId === server.id;
    if (previousClient !== undefined && previousClient !== client.id) server.mixedSequences = true;
    server.lastClientId = client.id;
    this.lastServerId = server.id;
    this.settingUp = needsSetUp(client, server, previousClient, wasLast);
    if (!this.settingUp) return;
    this.attempts++;
    this.interlude(async () => {
      await setUp(client, server, previousClient, wasLast);
      this.knownParameters = server.parameters;
      this.settingUp = false;
      this.attempts = 0;
    });
  }

  /** Whether all requests have been answered. If not, the input resumes when they have. */
  quiet(server: ServerConnection): boolean {
    if (server.replies.empty) return true;
    if (!this.flushed) server.sendMessage(FLUSH);
    this.flushed = true;
    return false;
  }

  /** Runs the task before the client's next request, which fails if the task does. */
  before(server: ServerConnection, task: () => Promise<void>): false {
    if (!this.quiet(server)) return false;
    this.interlude(() =>
      task().catch((error: unknown) => {
        if (!(error instanceof Refusal) || (error.code === 'XX000' && !error.fields)) throw error;
        this.verdict = error;
      }),
    );
    return false;
  }

  /** Part of an interlude that may wait for a lock, as the client's request would, and be cancelled. */
  async interruptibly<Result>(work: () => Promise<Result>): Promise<Result> {
    this.interruptible = true;
    try {
      return await work();
    } finally {
      this.interruptible = false;
    }
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    const { client } = this;
    switch (type) {
      case Reply.ReadyForQuery:
        return this.onReady(this.server!, buffer, start, end);
      case Reply.CommandComplete:
        this.suspicions.addTag(buffer, start, end);
        break;
      case Reply.Error:
        this.suspicions.disturbed = true;
        break;
      case Reply.Notification:
        if (client.mode !== 'session') return;
        break;
      case Reply.ParameterStatus: {
        // After a RESET the server's default stands only until the client's own is put back.
        if (this.unsettled && this.unsettled.suspect.marks & Mark.Reset) return;
        const reader = new FieldReader(buffer, start + HEADER_SIZE, end);
        client.session.reported = client.session.reported.with([
          [reader.string(), reader.string()],
        ]);
      }
    }
    client.send(buffer, start, end);
  }

  onReplyPiece(buffer: Buffer, start: number, end: number): void {
    this.client.send(buffer, start, end);
  }

  onRepliesEnd(): void {
    const { client, server } = this;
    if (!server) return;
    outbox.flush();
    if (client.link.congested && !client.link.closed) server.backend.link.pause();
    this.advance();
  }

  onServerDrain(): void {
    this.client.resumeInput();
  }

  onServerLost(reason: Refusal): void {
    // While it is being set up, a server holds nothing of the client's, so another will do.
    if (!this.settingUp || this.attempts >= MAX_ATTEMPTS) return this.client.terminate(reason);
    this.server = undefined;
  }

  /** Takes the next step that the state of the server allows. */
  advance(): void {
    const { client, server } = this;
    if (this.busy) return;
    if (server?.replies.empty && server.unsent === 0 && !server.midMessage) {
      if (this.owesReady || (server.atRest && needsSettling(client, server)))
        return this.settle(server);
      if (server.atRest) this.endTransaction(server);
    }
    client.resumeInput();
  }

  /** Resolves when the request has reached the server, if it had to. */
  cancel(): Promise<void> | undefined {
    const { client, server } = this;
    if (this.busy) {
      this.cancelPending = true;
      if (!this.interruptible) return undefined;
      // Nothing tells which of our statements were left behind.
      this.dirty = true;
    }
    if (server && !server.replies.empty) {
      return server.cancel(client.membership.pool.settings.timeouts.cancel_wait);
    } else if (client.meter.waitingSince !== 0) {
      client.membership.withdraw(this.wish);
      client.forwarder.declineQueued(CANCELED);
    }
    return undefined;
  }

  /** The client is gone. */
  leave(): void {
    const { server } = this;
    this.client.membership.withdraw(this.wish);
    this.server = undefined;
    if (!server) return;
    // An interlude that is between statements goes on to use the server, and recycles it at its end.
    if (this.busy && server.replies.empty) server.holder = undefined;
    else recycle(server, this.client.membership, true);
  }

  private onReady(server: ServerConnection, buffer: Buffer, start: number, end: number): void {
    const { client } = this;
    const { replies } = server;
    const inTransaction = replies.status !== TransactionStatus.Idle;
    const duration = client.meter.endQuery(
      client.membership.pool.traffic,
      inTransaction,
      !replies.empty,
    );
    client.rider?.ranAlone(duration, server.parameters !== this.knownParameters);
    client.session.unreported = undefined;
    if (inTransaction && client.mode === 'statement') client.terminate(NO_TRANSACTIONS);
    else if (replies.atRest && needsSettling(client, server)) this.owesReady = true;
    else this.sendReady(server, buffer, start, end);
  }

  private sendReady(server: ServerConnection, buffer: Buffer, start: number, end: number): void {
    const { client } = this;
    const { session } = client;
    if (session.reported !== server.parameters) {
      for (const change of parameterChanges(session.reported, server.parameters))
        client.send(change);
      session.reported = server.parameters;
    }
    if (buffer[end - 1] === TransactionStatus.Idle) client.listening?.deliver();
    client.send(buffer, start, end);
  }

  private settle(server: ServerConnection): void {
    this.interlude(async () => {
      await settle(this.client, server);
      if (!this.owesReady || this.server !== server) return;
      this.owesReady = false;
      const ready = readyForQuery(server.replies.status);
      this.sendReady(server, ready, 0, ready.length);
    }, false);
  }

  private endTransaction(server: ServerConnection): void {
    const { client } = this;
    const pinned = client.session.pins.size > 0;
    this.dirty ||= pinned;
    client.forwarder.endTransaction();
    if (!pinned && client.mode !== 'session') {
      this.server = undefined;
      this.suspicions.clear();

      server.usedAt = client.meter.idleSince;
      recycle(server, client.membership, this.dirty);
    }
    client.listening?.deliver();
    if (client.dismissal) client.terminate(client.dismissal);
  }

  /** `forRequest` says that the task prepares the server for the request that is waiting. */
  private interlude(task: () => Promise<void>, forRequest = true): void {
    const { client } = this;
    const server = this.server!;
    this.busy = true;
    const finish = (error?: Refusal): void => {
      const cancelled = this.cancelPending;
      this.busy = this.cancelPending = false;
      if (client.phase === 'ended') recycle(server, client.membership, true);
      else if (error && this.server === server) client.terminate(error);
      else if (forRequest) this.resumeRequest(cancelled);
      if (client.phase !== 'ended') this.advance();
      outbox.flush();
    };
    task()
      .then(
        () => finish(),
        (error: unknown) => finish(asRefusal(error)),
      )
      .catch((error: unknown) => client.terminate(asRefusal(error)));
  }

  private resumeRequest(cancelled: boolean): void {
    const { client } = this;
    if (cancelled && (this.server?.atRest ?? true)) return client.forwarder.declineQueued(CANCELED);
    if (cancelled) this.verdict ??= CANCELED;
    client.meter.idleSince = now();
    client.resumeInput();
  }
}
