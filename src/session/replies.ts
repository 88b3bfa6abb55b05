// Which request a server's next reply answers. `expect` takes each message as it is sent, and `accept`
// and `acceptError` each reply. A request may carry a `ReplyHandler`, which is told what becomes of it.

import { PgError } from '../base/errors.js';
import { Frontend, Reply, TransactionStatus } from '../protocol/codes.js';

/** Follows what becomes of one request. */
export interface ReplyHandler {
  /** The request is the proxy's, so its replies and notices are not for the client. */
  readonly internal: boolean;
  /** The reply that the handler has just been given is not for the client, though others are. */
  readonly withholds?: boolean;
  /** Gets each reply but an error. Only those to the proxy's requests are sure to be whole. */
  onReply?(type: number, buffer: Buffer, start: number, end: number): void;
  /** The handler is to get rows whole, up to `MAX_INTERNAL_BYTES`. */
  readonly wantsRows?: boolean;
  /** True keeps the notice from the client. */
  takesNotice?(buffer: Buffer, start: number, end: number): boolean;
  /** Returns the error that the client is to get, if any. Without this, it gets the server's. */
  onError?(error: PgError): PgError | undefined;
  /** The server ignored the request, after an error in its batch. */
  onSkipped?(): void;
  onLost?(reason: PgError): void;
}

/** For a request of the proxy's whose success nobody waits for. */
export const UNSEEN: ReplyHandler = { internal: true };

const MORE = 1;
const LAST = 2;

/** For each request and reply: whether it can come, and whether it is the last one. */
const ANSWERS = new Uint8Array(128 * 256);
function answers(request: number, last: number[], more: number[] = []): void {
  for (const reply of more) ANSWERS[(request << 8) | reply] = MORE;
  for (const reply of last) ANSWERS[(request << 8) | reply] = LAST;
}
const RESULTS = [Reply.DataRow, Reply.CopyIn, Reply.CopyOut, Reply.CopyData, Reply.CopyDone];
const RESULT_ENDS = [Reply.CommandComplete, Reply.EmptyQuery];
answers(Frontend.Parse, [Reply.ParseComplete]);
answers(Frontend.Bind, [Reply.BindComplete]);
answers(Frontend.Close, [Reply.CloseComplete]);
answers(Frontend.Describe, [Reply.RowDescription, Reply.NoData], [Reply.ParameterDescription]);
answers(Frontend.Execute, [...RESULT_ENDS, Reply.PortalSuspended], RESULTS);
answers(Frontend.Sync, [Reply.ReadyForQuery]);
answers(Frontend.Query, [Reply.ReadyForQuery], [Reply.RowDescription, ...RESULTS, ...RESULT_ENDS]);
answers(Frontend.FunctionCall, [Reply.ReadyForQuery], [Reply.FunctionResult]);

/** Stands in the queue for a CopyDone or CopyFail, which has no reply of its own. */
const COPY_END = Frontend.CopyDone;
const COMPACT_AFTER = 1024;
/** With this many requests unanswered, the next has to wait. */
export const MAX_OUTSTANDING = 100_000;

export function endsInReady(request: number): boolean {
  return (
    request === Frontend.Query || request === Frontend.Sync || request === Frontend.FunctionCall
  );
}

function runsStatement(request: number): boolean {
  return (
    request === Frontend.Query || request === Frontend.Execute || request === Frontend.FunctionCall
  );
}

export function needsNoAnswer(message: number): boolean {
  return (
    message === Frontend.CopyData ||
    message === Frontend.Flush ||
    message === Frontend.CopyDone ||
    message === Frontend.CopyFail
  );
}

/**
 * The requests that a server has yet to answer, and so whose reply comes next.
 *
 * Counting Syncs would not do. After an error in the extended protocol, the server skips all up to
 * the next Sync. During COPY FROM it ignores Syncs. And when that COPY fails, nothing tells whether
 * it had already read the Syncs sent during it, so each of those may or may not be answered. They
 * stay in the queue as doubtful, until a reply to some later request shows that none is left.
 */
export class ReplyQueue {
  /** From the latest ReadyForQuery. */
  status: number = TransactionStatus.Idle;
  /** The server ignores everything but Sync. */
  skipping = false;
  /**
   * Extended-protocol requests have been sent and their Sync has not. A Query ends their batch only if
   * its answer shows that: from PostgreSQL 18 on, their transaction can outlast it.
   */
  batchOpen = false;
  /** Changes with every Sync sent. Requests of one batch are skipped together. */
  batch = 0;

  private copyingIn = false;
  private doubtfulSyncs = 0;
  private readySinceDoubt = false;
  private readonly requests: number[] = [];
  private readonly handlers: (ReplyHandler | undefined)[] = [];
  private head = 0;
  private tail = 0;

  get empty(): boolean {
    return this.head === this.tail;
  }

  /** Nothing is outstanding or half done, though a transaction block may be open. */
  get atRest(): boolean {
    return this.head === this.tail && !this.batchOpen;
  }

  /** The next request is the first of a transaction, or belongs to the open batch, and nothing is amiss. */
  get takesMore(): boolean {
    return !this.skipping && (this.head === this.tail || (this.batchOpen && !this.full));
  }

  get length(): number {
    return this.tail - this.head;
  }

  get full(): boolean {
    return this.tail - this.head >= MAX_OUTSTANDING;
  }

  /** The transaction has failed for sure. In an open batch, a ROLLBACK may have ended it since. */
  get failed(): boolean {
    return this.status === TransactionStatus.Failed && this.atRest;
  }

  /** If the server fails what it is working on, it still goes on to a further statement. */
  get outlastsError(): boolean {
    const pending = this.requests.slice(this.head, this.tail);
    const recovery = pending.findIndex(endsInReady);
    return recovery >= 0 && pending.findLastIndex(runsStatement) > recovery;
  }

  /** How many of the outstanding requests end in a ReadyForQuery. */
  get readiesOwed(): number {
    return this.requests.slice(this.head, this.tail).filter(endsInReady).length;
  }

  /** The handler of the request that the server is working on. */
  get current(): ReplyHandler | undefined {
    return this.head === this.tail ? undefined : this.handlers[this.head];
  }

  /** The server will do nothing until the client ends its COPY. */
  get awaitsCopyData(): boolean {
    return this.copyingIn && this.find(COPY_END, this.head) === this.tail;
  }

  /** All that is left may never be answered. Only the reply to a further request can tell. */
  get onlyDoubtfulLeft(): boolean {
    return (
      this.doubtfulSyncs > 0 &&
      this.readySinceDoubt &&
      this.leadingSyncs(this.head, this.doubtfulSyncs) === this.tail - this.head
    );
  }

  noteStatus(status: number): void {
    this.status = status;
  }

  /** The open batch holds nothing that a Sync could commit, so the proxy may treat it as ended. */
  closeBatch(): void {
    this.batchOpen = false;
  }

  /** Notes a message that is being sent. */
  expect(request: number, handler?: ReplyHandler): void {
    if (request === Frontend.Flush || request === Frontend.CopyData) return;
    if (request === Frontend.CopyDone || request === Frontend.CopyFail) {
      if (!this.empty) this.push(COPY_END, undefined);
      return;
    }
    if (request === Frontend.Sync) {
      this.skipping = this.batchOpen = false;
      this.batch++;
    } else if (this.skipping) {
      handler?.onSkipped?.();
      return;
    }
    this.batchOpen ||= !endsInReady(request);
    this.push(request, handler);
  }

  /** Takes a reply other than an error, and returns the handler of the request that it answers. */
  accept(reply: number): ReplyHandler | undefined {
    if (this.doubtfulSyncs > 0) {
      if (reply === Reply.ReadyForQuery) this.readySinceDoubt = true;
      else this.dropDoubtfulSyncs();
    }
    const request = this.empty ? 0 : this.requests[this.head]!;
    const answer = ANSWERS[(request << 8) | reply];
    if (!answer) throw unasked(reply);
    const handler = this.handlers[this.head];
    if (reply === Reply.CopyIn) this.copyingIn = true;
    else if (this.copyingIn && reply === Reply.CommandComplete) this.endCopy(true);
    if (answer === LAST) this.shift();
    if (this.batchOpen && reply === Reply.ReadyForQuery && this.empty)
      this.batchOpen = this.status === TransactionStatus.Open;
    return handler;
  }

  /** Takes an error that the session survives, and returns what the client is to be told. */
  acceptError(error: PgError): PgError | undefined {
    if (this.doubtfulSyncs > 0) this.dropDoubtfulSyncs();
    if (this.empty) throw unasked(Reply.Error);
    const handler = this.handlers[this.head];
    const told = handler?.onError ? handler.onError(error) : error;
    if (this.copyingIn && error.fields?.get('R') === 'CopyGetData' && error.code === '08P01')
      this.dropSwallowed();
    const doubtful = this.copyingIn ? this.endCopy(false) : 0;
    if (!endsInReady(this.requests[this.head]!)) this.skipBatch();
    this.doubtfulSyncs = doubtful;
    this.readySinceDoubt = false;
    return told;
  }

  abandon(reason: PgError): void {
    for (let at = this.head; at < this.tail; at++) this.handlers[at]?.onLost?.(reason);
  }

  /** For a server that was lost before it had read any of these requests. */
  skipAll(): void {
    for (let at = this.head; at < this.tail; at++) this.handlers[at]?.onSkipped?.();
  }

  private skipBatch(): void {
    this.shift();
    while (!this.empty && this.requests[this.head] !== Frontend.Sync) {
      const skipped = this.handlers[this.head];
      this.shift();
      skipped?.onSkipped?.();
    }
    if (this.empty) this.skipping = this.batchOpen = true;
  }

  /** Returns how many Syncs were sent during a COPY that failed. */
  private endCopy(succeeded: boolean): number {
    this.copyingIn = false;
    const first = this.head + 1;
    const syncs = this.leadingSyncs(first, Infinity);
    const hasEnd = first + syncs < this.tail && this.requests[first + syncs] === COPY_END;
    if (hasEnd) this.remove(first + syncs, 1);
    if (!succeeded) return syncs;
    this.remove(first, syncs);
    if (first === this.tail) this.batchOpen ||= this.requests[this.head] === Frontend.Execute;
    return 0;
  }

  /** A request that came in place of COPY data has no answer. From PostgreSQL 14 on, a FATAL follows. */
  private dropSwallowed(): void {
    const first = this.head + 1;
    const at = first + this.leadingSyncs(first, Infinity);
    if (at === this.tail || this.requests[at] === COPY_END) return;
    const swallowed = this.handlers[at];
    this.remove(first, at + 1 - first);
    this.copyingIn = false;
    swallowed?.onSkipped?.();
  }

  private dropDoubtfulSyncs(): void {
    for (let count = this.leadingSyncs(this.head, this.doubtfulSyncs); count > 0; count--)
      this.shift();
    this.doubtfulSyncs = 0;
  }

  private leadingSyncs(from: number, most: number): number {
    let at = from;
    while (at < this.tail && at - from < most && this.requests[at] === Frontend.Sync) at++;
    return at - from;
  }

  private find(request: number, from: number): number {
    let at = from;
    while (at < this.tail && this.requests[at] !== request) at++;
    return at;
  }

  private push(request: number, handler: ReplyHandler | undefined): void {
    this.requests[this.tail] = request;
    this.handlers[this.tail++] = handler;
  }

  private shift(): void {
    do this.handlers[this.head++] = undefined;
    while (this.head < this.tail && this.requests[this.head] === COPY_END);
    if (this.empty) {
      this.head = this.tail = this.doubtfulSyncs = 0;
    } else if (this.head > COMPACT_AFTER && this.head * 2 > this.tail) {
      this.remove(0, this.head);
      this.head = 0;
    }
  }

  private remove(from: number, count: number): void {
    this.requests.splice(from, count);
    this.handlers.splice(from, count);
    this.tail -= count;
  }
}

function unasked(reply: number): PgError {
  return new PgError('08P01', `the server sent a message of type ${reply} that nothing asked for`);
}
