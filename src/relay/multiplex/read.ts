// One client's part in sharing a server: whether its request may share (`offer`), and its way through
// the phases Waiting, Joining and Sharing. See multiplexer.ts.

import { PgError } from '../../base/errors.js';
import { memory } from '../../base/memory.js';
import { Frontend, HEADER_SIZE, Subject } from '../../protocol/codes.js';
import { sizeAt } from '../../protocol/framer.js';
import { MAX_SHORT_MESSAGE, terminatorOf } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import { endsInReady } from '../../session/replies.js';
import { STATELESS, type ScanResult } from '../../session/scan.js';
import type { Statement } from '../../session/statement.js';
import type { PooledClient } from '../client.js';
import { CANCELED } from '../obstacle.js';
import { Phase } from '../phase.js';
import type { Request } from '../request.js';
import type { Multiplexer } from './multiplexer.js';
import type { SharedPipeline } from './pipeline.js';

/** The unnamed portal, and a row limit. */
const PLAIN_EXECUTE_SIZE = HEADER_SIZE + 5;
const PLAIN_DESCRIBE_SIZE = HEADER_SIZE + 2;

export class SharedRead {
  /** The pipeline to which the read has been sent. */
  pipeline: SharedPipeline | undefined = undefined;
  scan: ScanResult = STATELESS;
  costMs = 0;
  /** The pool has `multiplexing: true`. */
  eager = false;
  /** The read has not asked the pool for a server yet. */
  gathering = false;

  /** Where the read is listed as waiting. */
  private multiplexer: Multiplexer | undefined = undefined;
  private statement: Statement | undefined = undefined;
  /** The request at hand was offered, so its duration is wanted even if it runs alone. */
  private offered = false;

  constructor(readonly client: PooledClient) {}

  /** The client has been sent part of a message. */
  get midReply(): boolean {
    return this.pipeline?.isInsideReplyTo(this) === true;
  }

  get isHarmless(): boolean {
    return this.client.session.handle.pool.catalog.isHarmless(this.scan);
  }

  /** Takes the first message of a transaction, and returns whether it is now listed as a waiting read. */
  offer(request: Request, eagerly: boolean): boolean {
    const { client } = this;
    const { session } = client;
    const { found } = request;
    // A read is not sent a third time.
    if (request.sentBefore || !session.mayShareServer || memory.tight) return false;
    if (!session.handle.pool.catalog.isHarmless(found)) return false;
    if (!isLoneRequest(request.buffer, request.start, client.input.available)) return false;
    const { multiplexer } = session.shared;
    const costMs = multiplexer.history.costOf(found.fingerprint);
    this.offered = true;
    if (costMs === undefined) return false;
    this.costMs = costMs;
    this.scan = found;
    this.statement = request.statement;
    this.gathering = this.eager = eagerly;
    if (eagerly) {
      client.lease.aimAt(found);
      client.enter(Phase.Waiting);
      client.meter.startWait();
    }
    (this.multiplexer = multiplexer).add(this);
    return true;
  }

  takeOffered(): boolean {
    const { offered } = this;
    this.offered = false;
    return offered;
  }

  askPool(): void {
    const { lease, session } = this.client;
    this.gathering = false;
    const idle = session.handle.tryAcquire(lease);
    if (idle) lease.granted(idle);
    else session.handle.enqueue(lease);
  }

  /** The client has been granted this server. True if a shared pipeline has taken it. */
  lead(server: ServerConnection): boolean {
    if (!this.multiplexer) return false;
    if (this.multiplexer.share(this, server)) return true;
    this.unlist();
    return false;
  }

  /** Whether the read can run on the server as that is, with nothing restored and nothing captured. */
  canRunOn(server: ServerConnection): boolean {
    const { statement } = this;
    const { session, lease } = this.client;
    const { state, catalog, marks } = session;
    if (!server.settings.equals(state.settings) || !server.parameters.equals(state.reported))
      return false;
    if (!server.loginDefaults.assigned.equals(state.defaultsKeptFor) || !lease.accepts(server))
      return false;
    if (!session.handle.mayJoin(server)) return false;
    if (this.client.meter.ledger.blocked.has(this.scan.fingerprint)) return false;
    // The catalog may have aged, or changed, while the read was waiting.
    if (catalog.isOutdated(server) || !this.isHarmless) return false;
    if (!marks.suits(server, catalog.lookUp(this.scan))) return false;
    return !statement || !!server.statements.find(statement.keyIn(state.parseContext), statement);
  }

  /** Writes the read to the pipeline's server. */
  join(pipeline: SharedPipeline): void {
    const { client } = this;
    this.unlist();
    client.session.handle.join(client.lease, pipeline.server);
    this.pipeline = pipeline;
    this.offered = false;
    client.enter(Phase.Joining);
    client.meter.endWait();
    client.meter.traffic.multiplexedQueries++;
    client.resumeInput();
    // Half a request would be completed by the next client's.
    if (client.phase !== Phase.Sharing)
      pipeline.server.fail(new PgError('08P01', 'a multiplexed request was malformed'));
  }

  /** Takes each message of the read, in the phase Joining. */
  send(request: Request): true {
    const { client } = this;
    const { server } = this.pipeline!;
    client.input.retain(request.start);
    request.resolveHarmless(client.session, server);
    client.sender.send(server, request);
    if (endsInReady(request.type)) client.enter(Phase.Sharing);
    return true;
  }

  /** Takes the read's ReadyForQuery. */
  finish(buffer: Buffer, start: number, end: number): void {
    const { client } = this;
    const { state, listening } = client.session;
    this.pipeline = undefined;
    client.input.release();
    client.meter.endQuery(false, false);
    state.keptUnnamed?.putAway(state.unnamed!.bytes);
    listening?.deliver();
    client.send(buffer, start, end);
    client.enter(Phase.Idle);
    client.onTransactionEnd();
    client.resumeInput();
  }

  /**
   * Has the read run elsewhere, by itself. The client has had none of its answer. With `failure`, the
   * catalog has yet to confirm that the read is harmless, and the client gets this error if it is not.
   */
  runAgain(failure: PgError | undefined): void {
    const { client } = this;
    this.takeBack();
    client.request.noteSentBefore(failure);
    client.resumeInput();
  }

  /** For a cancel request in the phase Sharing. Resolves when that has reached the server, if it had to. */
  cancel(): Promise<void> | undefined {
    const pipeline = this.pipeline!;
    if (pipeline.isRunning(this)) return pipeline.cancelForClient();
    this.takeBack();
    this.client.failQueued(CANCELED);
    return undefined;
  }

  /** The read is no longer wanted. */
  leave(): void {
    const { pipeline } = this;
    this.unlist();
    this.pipeline = undefined;
    pipeline?.remove(this);
  }

  private takeBack(): void {
    const { client } = this;
    this.leave();
    client.rewind();
    client.enter(Phase.Idle);
    client.meter.rest();
  }

  private unlist(): void {
    this.multiplexer?.remove(this);
    this.multiplexer = undefined;
    this.gathering = false;
  }
}

/**
 * Whether a whole, short transaction is at hand: a Query, or a Bind, Execute and Sync with or without a
 * Describe, of a named statement or of an unnamed one that is parsed before them.
 */
export function isLoneRequest(buffer: Buffer, start: number, available: number): boolean {
  const type = buffer[start];
  const end = Math.min(available, start + MAX_SHORT_MESSAGE);
  if (type === Frontend.Query) return after(buffer, start, end, Frontend.Query) >= 0;
  const parses = type === Frontend.Parse;
  if (parses && buffer[start + HEADER_SIZE] !== 0) return false;
  const bind = parses ? after(buffer, start, end, Frontend.Parse) : start;
  const bindEnd = after(buffer, bind, end, Frontend.Bind);
  if (bindEnd < 0 || buffer[bind + HEADER_SIZE] !== 0) return false;
  const name = bind + HEADER_SIZE + 1;
  const nameEnd = terminatorOf(buffer, name, bindEnd);
  if (nameEnd < 0 || (nameEnd === name) !== parses) return false;

  const describes =
    buffer[bindEnd] === Frontend.Describe &&
    sizeAt(buffer, bindEnd) === PLAIN_DESCRIBE_SIZE &&
    buffer[bindEnd + HEADER_SIZE] === Subject.Portal;
  const execute = describes ? after(buffer, bindEnd, end, Frontend.Describe) : bindEnd;
  const sync = after(buffer, execute, end, Frontend.Execute);
  return (
    sync - execute === PLAIN_EXECUTE_SIZE &&
    after(buffer, sync, end, Frontend.Sync) === sync + HEADER_SIZE
  );
}

/** The end of the message at `at`, or -1 unless it is whole and of this type. */
function after(buffer: Buffer, at: number, end: number, type: number): number {
  if (at < 0 || at + HEADER_SIZE > end || buffer[at] !== type) return -1;
  const size = sizeAt(buffer, at);
  return size >= HEADER_SIZE && at + size <= end ? at + size : -1;
}
