/*
 * The reads of several clients on one server. Each ends in exactly one ReadyForQuery, so all up to the
 * next one is for the read in *front*. Nobody joins once the reads have been sent.
 *
 * A reply is held until it is complete, so a read that goes wrong can still be run again. A read that
 * leaves is not taken off the server: it runs there too, and its reply is dropped.
 *
 *   the front is slow or large   it is relayed as on a lease. Those behind it leave, once another server
 *                                has confirmed that the catalog still calls them harmless
 *   they find no other server    after `multiplexing_cancel_after` the front is cancelled and run again
 *   a cancel request             the front is cancelled on the server, and any other read is failed here.
 *                                A read that is hit by another's cancel runs again
 *   the server is lost           the front is disconnected, as on a lease. The others run again
 */
import { NO_BYTES } from '../../base/bytes.js';
import { eventTime } from '../../base/clock.js';
import { PgError } from '../../base/errors.js';
import { outbox } from '../../net/outbox.js';
import { Ticket, type PoolHandle, type ServerRequest } from '../../pools/handle.js';
import { Reply, TransactionStatus } from '../../protocol/codes.js';
import type { ServerConnection } from '../../server/connection.js';
import type { ServerHolder } from '../../server/reply-reader.js';
import type { Settings } from '../../session/settings.js';
import { CANCELED } from '../obstacle.js';
import { checkAndRelease, mayCancel, releaseServer } from '../release.js';
import { SMALL_REPLY_BYTES } from './history.js';
import type { Multiplexer } from './multiplexer.js';
import type { SharedRead } from './read.js';

/** Stands for several clients, so that no one of them is taken for a server's last. */
const SEVERAL_CLIENTS = 0;
const SLOW_MS = 10;
/** How long a read that nobody waits for may hold up the server. */
const ABANDONED_MS = 100;

const SESSION_CHANGED = new PgError('08006', 'a multiplexed query may have changed its session', {
  detail: 'A routine that it calls had just been changed from elsewhere.',
});

export class SharedPipeline implements ServerHolder {
  readonly readsRows = false;

  /** In the order in which they were sent. Undefined stands for a read that has left. */
  private readonly reads: (SharedRead | undefined)[] = [];
  private front = 0;
  private frontSince = eventTime();
  private frontBytes = 0;
  private frontTicks = 0;
  /** The front's reply goes to its client as it comes, so that read cannot be run again. */
  private relaying = false;
  /** Who has had the front cancelled. */
  private frontCancelledBy: 'client' | 'proxy' | undefined = undefined;
  /** A cancel that the front's client did not ask for has hit it. */
  private frontInterrupted = false;
  private cancelSent = false;
  /** The front's reply so far: copies from earlier events, and a range of this one's buffer. */
  private heldCopies: Buffer[] | undefined = undefined;
  private held = NO_BYTES;
  private heldStart = 0;
  private heldEnd = 0;
  private evacuation: Evacuation | undefined = undefined;
  private readonly parameters: Settings;
  private ended = false;

  constructor(
    private readonly multiplexer: Multiplexer,
    private readonly handle: PoolHandle,
    readonly server: ServerConnection,
  ) {
    this.parameters = server.parameters;
  }

  start(reads: readonly SharedRead[]): void {
    this.server.passTo(this, SEVERAL_CLIENTS);
    for (const read of reads) {
      if (this.ended) return;
      this.reads.push(read);
      read.join(this);
    }
  }

  isRunning(read: SharedRead): boolean {
    return this.reads[this.front] === read;
  }

  isInsideReplyTo(read: SharedRead): boolean {
    return this.relaying && this.isRunning(read) && this.server.midMessage;
  }

  remove(read: SharedRead): void {
    if (this.isRunning(read)) {
      this.dropHeld();
      this.relaying = false;
      this.server.resumeReplies();
    }
    const at = this.reads.indexOf(read, this.front);
    if (at >= 0) this.reads[at] = undefined;
  }

  cancelForClient(): Promise<void> {
    this.frontCancelledBy = 'client';
    return this.sendCancel();
  }

  // Replies

  onRun(buffer: Buffer, start: number, end: number): void {
    const read = this.reads[this.front];
    this.frontBytes += end - start;
    if (!read) return;
    if (this.relaying) return read.client.send(buffer, start, end);
    if (buffer !== this.held || start !== this.heldEnd) {
      this.copyHeld();
      this.held = buffer;
      this.heldStart = start;
    }
    this.heldEnd = end;
    if (this.frontBytes <= SMALL_REPLY_BYTES) return;
    // Another's cancel may yet hit this read, and by then it must still be able to run again.
    if (this.cancelSent && this.frontCancelledBy !== 'client') read.runAgain(SESSION_CHANGED);
    else this.startRelaying(read);
    this.evacuate();
  }

  onCompletion(): void {}

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type === Reply.ReadyForQuery) return this.onReady(buffer, start, end);
    if (type !== Reply.Error) return;
    if (this.cancelSent && this.frontCancelledBy !== 'client')
      this.frontInterrupted ||= buffer.subarray(start, end).includes('\0C57014\0');
    const client = this.reads[this.front]?.client;
    client?.meter.noteError();
    const error = client?.timeouts.explainReply(buffer.subarray(start, end));
    if (error) this.onRun(error, 0, error.length);
  }

  private onReady(buffer: Buffer, start: number, end: number): void {
    const { server } = this;
    // A reload of PostgreSQL's configuration can change a parameter too, so nobody is blamed.
    if (buffer[end - 1] !== TransactionStatus.Idle || !server.parameters.equals(this.parameters)) {
      server.requireReset();
      this.runAllAgain(this.relaying ? this.front + 1 : this.front, SESSION_CHANGED);
    }
    const read = this.reads[this.front];
    const runsAgain = this.frontInterrupted && !this.relaying;
    const instant = eventTime();
    if (read) {
      this.multiplexer.history.record(
        read.scan.fingerprint,
        instant - this.frontSince,
        this.frontBytes,
        this.front > 0,
      );
      if (!runsAgain) this.startRelaying(read);
      if (!runsAgain && this.front > 0) read.client.meter.noteQueuedUntil(this.frontSince);
    }
    this.dropHeld();
    this.reads[this.front++] = undefined;
    this.frontSince = instant;
    this.frontBytes = this.frontTicks = 0;
    this.relaying = this.frontInterrupted = false;
    this.frontCancelledBy = undefined;
    this.callOffEvacuation();
    if (runsAgain) read?.runAgain(CANCELED);
    else read?.finish(buffer, start, end);
  }

  onRepliesEnd(): void {
    if (this.front === this.reads.length) return this.release();
    this.copyHeld();
    if (!this.relaying) return;
    const { client } = this.reads[this.front]!;
    client.flush();
    if (client.congested) this.server.pauseReplies();
  }

  onServerDrain(): void {}

  onServerLost(reason: PgError): void {
    this.end();
    this.reads[this.front]?.client.terminate(reason);
    this.runAllAgain(this.front + 1, reason);
  }

  private startRelaying({ client }: SharedRead): void {
    if (this.heldCopies) for (const copy of this.heldCopies) client.send(copy);
    if (this.held !== NO_BYTES) client.send(this.held, this.heldStart, this.heldEnd);
    this.dropHeld();
    this.relaying = true;
  }

  /** The buffer that a server's bytes lie in is used again by the next event. */
  private copyHeld(): void {
    if (this.held === NO_BYTES) return;
    (this.heldCopies ??= []).push(Buffer.from(this.held.subarray(this.heldStart, this.heldEnd)));
    this.held = NO_BYTES;
  }

  private dropHeld(): void {
    this.heldCopies = undefined;
    this.held = NO_BYTES;
  }

  // Trouble

  tick(instant: number): void {
    const stuckMs = instant - this.frontSince;
    // After a pause of our own, the first tick comes before the replies have been read.
    if (++this.frontTicks < 2 || stuckMs < SLOW_MS) return;
    const read = this.reads[this.front];
    if (read && this.frontTicks % 2 === 0)
      this.multiplexer.history.record(read.scan.fingerprint, stuckMs, this.frontBytes);
    if (this.followers.length === 0) {
      // A notice of a slow read is for now, unless a cancel may hit the read, which must then run again.
      if (read && !this.cancelSent && !this.frontCancelledBy) this.startRelayingNotices(read);
      if (!read && stuckMs >= ABANDONED_MS) this.release();
      return;
    }
    this.evacuate();
    const limit = read ? this.handle.pool.settings.pool.multiplexing_cancel_after : ABANDONED_MS;
    if (limit > 0 && stuckMs >= limit && !this.relaying && !this.frontCancelledBy)
      void this.cancelForOthers();
  }

  private startRelayingNotices(read: SharedRead): void {
    if (!this.heldCopies) return;
    this.startRelaying(read);
    read.client.flush();
  }

  private get followers(): SharedRead[] {
    return this.reads.slice(this.front + 1).filter((read) => read !== undefined);
  }

  private evacuate(): void {
    if (this.evacuation || this.followers.length === 0) return;
    this.evacuation = new Evacuation(this.handle, this.server.startedWith, () => {
      for (const read of this.followers) if (read.isHarmless) read.runAgain(undefined);
    });
    this.evacuation.begin();
  }

  private callOffEvacuation(): void {
    this.evacuation?.callOff();
    this.evacuation = undefined;
  }

  private runAllAgain(from: number, failure: PgError): void {
    for (const read of this.reads.slice(from)) read?.runAgain(failure);
  }

  private async cancelForOthers(): Promise<void> {
    const { front } = this;
    this.frontCancelledBy = 'proxy';
    if (!(await mayCancel(this.server, this.handle))) return;
    if (this.front === front && !this.ended && !this.relaying) await this.sendCancel();
  }

  private sendCancel(): Promise<void> {
    this.cancelSent = true;
    return this.server.cancel(this.handle.pool.settings.timeouts.cancel_wait);
  }

  /** A server that still has reads to answer is closed. */
  private release(): void {
    this.end();
    this.server.noteTransactionEnd(this.frontSince);
    checkAndRelease(this.server, this.handle);
  }

  private end(): void {
    this.ended = true;
    this.callOffEvacuation();
    this.multiplexer.onPipelineEnd(this);
  }
}

/** Waits for another server, confirms the catalog on it, and then gives it up for the reads that leave. */
class Evacuation implements ServerRequest {
  readonly ticket: Ticket<ServerRequest> = new Ticket<ServerRequest>(this);
  private wanted = true;

  constructor(
    private readonly handle: PoolHandle,
    readonly startupParameters: Settings,
    private readonly onConfirmed: () => void,
  ) {}

  begin(): void {
    this.handle.enqueue(this);
  }

  callOff(): void {
    this.wanted = false;
    this.handle.withdraw(this);
  }

  accepts(server: ServerConnection): boolean {
    return server.startedWith.equals(this.startupParameters);
  }

  prefers(): boolean {
    return true;
  }

  granted(server: ServerConnection): void {
    void this.handle.pool.catalog.confirm(server).then(() => {
      const { catalog } = this.handle.pool;
      // The reads that leave find this server idle, or queue for it.
      const leaves = this.wanted && catalog.trusted && !server.closed;
      releaseServer(server, this.handle);
      if (leaves && this.wanted) this.onConfirmed();
      outbox.flush();
    });
  }

  /** The reads stay where they are. */
  refused(): void {}
}
