// A client's clock and counters: when its wait, query and transaction began, and which statement it
// runs. The timeouts read the instants, and each interval that ends goes to the figures of the pool,
// the application and the statement.

import type { ApplicationTimes } from '../activity/applications.js';
import type { ClientActivity } from '../activity/client-activity.js';
import type { ActivityLedger } from '../activity/ledger.js';
import type { QueryShape } from '../activity/query-shapes.js';
import type { QueryOwner } from '../activity/query-stats.js';
import type { ByteString } from '../base/bytes.js';
import { eventTime } from '../base/clock.js';
import type { Traffic } from '../pools/stats.js';

/** A request of a pipeline that is sent while an earlier one is unanswered. */
interface Pipelined {
  readonly shape: QueryShape | undefined;
  next: Pipelined | undefined;
}

/** `listen.application_name_add_host` would make each client an application of its own. */
const HOST_SUFFIX = / - (unix|[\da-f.:[\]]+:\d+)$/;

export class Meter {
  /** Each instant is 0 where the client has no such thing. */
  waitingSince = 0;
  querySince = 0;
  transactionSince = 0;
  /** Since when the client has been fully answered. It counts only while the client keeps its server. */
  holdingSince = 0;
  idleSince: number = eventTime();
  /** The client waits for its database's catalog, to which its own timeouts do not apply. */
  suspended = false;
  /** The statement that runs or waits, or else the last. */
  query: QueryShape | undefined = undefined;
  application: ApplicationTimes;
  /** `timeouts.query` has had the present query cancelled. */
  timedOut = false;

  private applicationName: ByteString = '';
  private waitedMs = 0;
  /** The part of that wait which was spent on a shared server. */
  private queuedMs = 0;
  private failed = false;
  /** Stands for what has been sent since the last Query or Sync. */
  private batch: QueryShape | undefined = undefined;
  /** Whether a Query or Sync is unanswered, the statement that it stands for, and those behind it. */
  private awaitsReady = false;
  private running: QueryShape | undefined = undefined;
  private firstBehind: Pipelined | undefined = undefined;
  private lastBehind: Pipelined | undefined = undefined;

  constructor(
    readonly traffic: Traffic,
    readonly ledger: ActivityLedger,
    private readonly owner: QueryOwner,
    applicationName: ByteString,
  ) {
    this.application = this.join(applicationName);
  }

  noteApplication(name: ByteString): void {
    if (name === this.applicationName) return;
    this.ledger.applications.leave(this.application);
    this.application = this.join(name);
  }

  private join(name: ByteString): ApplicationTimes {
    this.applicationName = name;
    return this.ledger.applications.join(name.replace(HOST_SUFFIX, ''));
  }

  startWait(): void {
    this.waitingSince = eventTime();
  }

  /** The client has a server, and its request is about to go there. */
  endWait(): void {
    const instant = eventTime();
    const { traffic } = this;
    const waitMs = instant - (this.waitingSince || instant);
    traffic.assignments++;
    traffic.waits.record(waitMs);
    this.application.addWait(waitMs);
    this.waitedMs += waitMs;
    this.waitingSince = this.holdingSince = 0;
    this.querySince = this.transactionSince = instant;
  }

  startQuery(): void {
    if (this.querySince !== 0) return;
    this.querySince = eventTime();
    if (this.transactionSince === 0) this.transactionSince = this.querySince;
    this.application.addIdle(this.querySince - (this.holdingSince || this.querySince));
    this.holdingSince = 0;
  }

  /** A message with this statement is at hand, and may have to wait. */
  noteAtHand(shape: QueryShape): void {
    if (!this.awaitsReady) this.query = shape;
  }

  /**
   * A statement has been sent. A server answers all before one Sync together, so their time cannot be
   * told apart. It goes to the last of them that is not `BEGIN`, `COMMIT` or the like.
   */
  noteSent(shape: QueryShape | undefined, controlsTransaction: boolean): void {
    if (!controlsTransaction || this.batch === undefined) this.batch = shape;
    if (!this.awaitsReady) this.query = this.batch;
  }

  /** An Execute with no Bind before it fetches more rows, most likely of the last statement. */
  noteExecute(): void {
    this.batch ??= this.query;
  }

  /** A Query, a Sync or a FunctionCall has been sent. */
  noteBatchSent(): void {
    const shape = this.batch;
    this.batch = undefined;
    if (!this.awaitsReady) {
      this.awaitsReady = true;
      this.running = shape;
      return;
    }
    const request = { shape, next: undefined };
    if (this.lastBehind) this.lastBehind.next = request;
    else this.firstBehind = request;
    this.lastBehind = request;
  }

  noteError(): void {
    this.failed = true;
  }

  noteTimedOut(): void {
    this.timedOut = true;
  }

  /** The query has been behind those of other clients on a shared server until this instant. */
  noteQueuedUntil(instant: number): void {
    const waitMs = Math.max(instant - this.querySince, 0);
    this.application.addWait(waitMs);
    this.waitedMs += waitMs;
    this.queuedMs = waitMs;
  }

  /** `more` says that the next request has been sent already. Returns the query's duration. */
  endQuery(inTransaction: boolean, more: boolean): number {
    const { traffic } = this;
    const instant = eventTime();
    const duration = instant - (this.querySince || instant);
    traffic.queries.record(duration);
    this.record(instant, duration - this.queuedMs);
    if (more) this.advancePipeline();
    else this.forgetSent();
    this.querySince = more ? instant : 0;
    this.holdingSince = more ? 0 : instant;
    this.idleSince = instant;
    if (!inTransaction) {
      traffic.transactions.record(instant - (this.transactionSince || instant));
      this.transactionSince = this.querySince;
    }
    return duration;
  }

  private record(instant: number, ms: number): void {
    const { running } = this;
    this.application.addQuery(ms);
    // With no statement, the wait stays for the next: `Parse, Sync` has waited for the Bind that follows.
    if (running !== undefined) {
      this.ledger.queries.record(this.owner, running, instant, ms, this.waitedMs, this.failed);
      this.waitedMs = 0;
    }
    this.queuedMs = 0;
    this.failed = this.timedOut = false;
  }

  private advancePipeline(): void {
    const next = this.firstBehind;
    this.awaitsReady = next !== undefined;
    this.running = next?.shape;
    this.query = (next ? next.shape : this.batch) ?? this.query;
    this.firstBehind = next?.next;
    if (!this.firstBehind) this.lastBehind = undefined;
  }

  /** All that was sent has been answered, or will be sent again. */
  forgetSent(): void {
    this.awaitsReady = false;
    this.batch = this.running = this.firstBehind = this.lastBehind = undefined;
  }

  /** The client is gone. A statement that it leaves running counts as failed, with its time so far. */
  leave(last: ClientActivity | undefined): void {
    const instant = eventTime();
    const state = last?.state;
    const ms = Math.max(instant - (last?.since ?? instant), 0);
    this.failed = true;
    if (state === 'running') this.record(instant, ms);
    else if (state === 'waiting') this.application.addWait(ms);
    else this.application.addIdle(ms);
    this.ledger.applications.leave(this.application);
  }

  /** For work between two transactions. The next one's time starts when it is done. */
  async suspend<Result>(work: Promise<Result>): Promise<Result> {
    this.suspended = true;
    try {
      return await work;
    } finally {
      this.suspended = false;
      this.restartIdle();
      if (this.querySince !== 0) this.querySince = this.transactionSince = this.idleSince;
    }
  }

  /** The time so far was the proxy's, and does not count as idle. */
  restartIdle(): void {
    this.idleSince = eventTime();
  }

  /** The client was answered without a server. */
  rest(): void {
    if (this.waitingSince !== 0) this.application.addWait(eventTime() - this.waitingSince);
    this.waitingSince = this.querySince = this.transactionSince = this.waitedMs = 0;
    this.failed = this.timedOut = false;
    this.forgetSent();
    this.restartIdle();
  }
}
