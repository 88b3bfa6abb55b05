/*
 * A lease on a standby. `obstacle` tests each message before it goes there, and `takesRun` and
 * `takesReply` hold the replies back for as long as the batch could still be run again.
 *
 * The visit ends with its transaction, or by `leave`, after which the lease goes on with the primary:
 *
 *   a message may not run here, or the standby has fallen behind     if the transaction can move; else 40001
 *   the standby fails a batch, or is lost                            if, besides, the batch is still held
 */
import type { ByteString } from '../../base/bytes.js';
import { PgError } from '../../base/errors.js';
import { READS_START_TIME } from '../../catalog/pure.js';
import { Frontend, HEADER_SIZE, Reply, TransactionStatus } from '../../protocol/codes.js';
import { errorResponse, parseError } from '../../protocol/replies.js';
import type { ServerConnection } from '../../server/connection.js';
import { runMessages, runQuery } from '../../server/internal-queries.js';
import { endsInReady } from '../../session/replies.js';
import type { Settings } from '../../session/settings.js';
import { Hazard, StateFlag } from '../../sql/findings.js';
import type { Obstacle } from '../obstacle.js';
import type { Request } from '../request.js';
import type { ClientSession } from '../session.js';
import { batchEnd, HeldBatch } from './batch.js';
import { ReadOnlyBlock, type BlockStatement } from './block.js';
import { isReadOnly, lastKnownObstacle, settingOf, type PrimaryReason } from './router.js';

/** A block that cannot move waits this long for its standby, since all else is an error. */
const LAST_RESORT_WAIT_MS = 1000;

/**
 * The errors that the primary might not give: a write, a recovery conflict, an unlogged table, an
 * outdated snapshot, and a lack of resources or a damaged file.
 */
const STANDBY_TROUBLE = /^(25006|40001|40P01|0A000|55000|72000|53...|58...|XX...)$/;

/** The routines in PostgreSQL that refuse a statement only because their host is a standby. */
const RECOVERY_REFUSALS = new Map<string, PrimaryReason>([
  ['get_relation_info', 'unlogged_table'],
  ['PreventCommandDuringRecovery', 'function'],
]);

/** The client keeps the values that it has from the primary. */
const HOST_PARAMETERS = ['in_hot_standby', 'default_transaction_read_only', 'server_version'];

/** How a transaction that has left goes on. */
export interface Departure {
  /** The statements that open its block again. Undefined outside a block. */
  readonly opening: ByteString[] | undefined;
  /** The block had failed, and must fail again. */
  readonly failed: boolean;
  /** Only the server is in the way, by another client's marks, so another standby's server will do. */
  readonly staysOnStandby: boolean;
}

export class StandbyVisit {
  /** The standby has failed the batch, or is gone. Its replies are dropped until the lease has left. */
  failed = false;
  /** The client has sent a cancel request for the batch. */
  cancelled = false;
  private held: HeldBatch | undefined = undefined;
  /** `open` until the batch's Sync or Query has been sent, and `sent` until that has been answered. */
  private batch: 'none' | 'open' | 'sent' = 'none';
  /** Outside a block, whether the standby has answered a batch or run a COMMIT. */
  private finished = false;
  private ranStatement = false;
  /** The client has been told that its block has failed. */
  private blockFailed = false;
  /** The standby was fresh for all that the client had sent by this `requestedAt`. */
  private freshFor: number;
  /** What has been found out for the message at hand. */
  private freshness: 'unasked' | 'fresh' | 'stale' = 'unasked';
  private catalogChecked = false;

  /** `block` is one that has come from another server. */
  constructor(
    private readonly session: ClientSession,
    private readonly server: ServerConnection,
    askedAt: number,
    public block: ReadOnlyBlock | undefined,
  ) {
    this.freshFor = askedAt;
  }

  /** Whether the transaction could go on with the primary if this server were gone now. */
  get survivesLoss(): boolean {
    if (this.held || this.failed) return true;
    if (this.batch !== 'none' || this.finished) return false;
    return !this.block || this.block.knownOpening !== undefined;
  }

  /** The server is gone, but nothing needs it until the client's next message. */
  private get isDormant(): boolean {
    return this.failed && !this.held && this.block !== undefined;
  }

  /** Whether the lease is to leave now, without waiting for a message. */
  get mustLeave(): boolean {
    const { server } = this;
    if (!this.failed || this.isDormant) return false;
    return server.closed || (server.replies.empty && !server.midMessage);
  }

  // Requests

  /** Changes nothing. `move` means that the lease is to call `leave`. */
  obstacle(request: Request): Obstacle | undefined {
    const { block, server } = this;
    if (this.failed) return this.isDormant ? 'move' : 'drain';
    if (!request.expectsReply) return undefined;
    // The next batch may have arrived after the standby was last known to be fresh.
    if (this.batch === 'sent' || (this.finished && !block)) return 'drain';
    if (server.replies.skipping || request.refusal || !carriesSql(request)) return undefined;
    if (block?.ending) return () => this.endBatch();
    if (
      block &&
      !this.catalogChecked &&
      this.session.handle.pool.catalog.standbyObstacle(request.found, true) === 'catalog'
    )
      return () => this.checkCatalog();
    const reason = this.reasonToLeave(request);
    if (reason) return this.mayLeaveFor(request) ? 'move' : cannotMove(reason);
    return this.needsFreshness(request) ? () => this.checkFreshness() : undefined;
  }

  noteSent(request: Request): void {
    const { type, buffer, start, end } = request;
    const { client } = this.session;
    if (this.batch === 'none') {
      const isAtHand = batchEnd(buffer, start, client.input.available) >= 0;
      const opening = this.server.replies.failed ? undefined : this.block?.knownOpening;
      if (isAtHand && (!this.block || opening)) this.held = new HeldBatch(client, opening);
      this.cancelled = false;
    }
    this.batch = endsInReady(type) ? 'sent' : 'open';
    this.held?.noteSent(request);
    this.freshness = 'unasked';
    this.catalogChecked = false;
    if (type === Frontend.Execute && buffer[start + HEADER_SIZE] === 0 && request.whole)
      this.block?.noteExecute(buffer.readInt32BE(end - 4));
    else if (type === Frontend.Parse) this.block?.noteParsed(this.statementOf(request));
    else if (request.runsStatement) this.noteRun(request);
  }

  /** The server is made to fail the message, with an error of ours. */
  noteRefused(request: Request): void {
    const reason = this.block && carriesSql(request) ? this.reasonToLeave(request) : undefined;
    if (reason && reason !== 'replay_wait' && reason !== 'catalog')
      this.session.keepBlocksOnPrimary();
    this.relayHeld();
    this.batch = endsInReady(request.type) ? 'sent' : 'open';
    this.freshness = 'unasked';
    this.catalogChecked = false;
  }

  noteCancel(): void {
    this.cancelled = true;
  }

  private noteRun(request: Request): void {
    const { transaction } = request.found;
    const { state } = this.session;
    if (this.block) {
      const portal = request.type === Frontend.Bind ? request.portal : undefined;
      this.block.noteRun(this.statementOf(request), portal);
    } else if (transaction) {
      const isolation = transaction.isolation ?? settingOf(state, 'default_transaction_isolation');
      this.block = new ReadOnlyBlock(this.statementOf(request).text, isolation ?? '');
    }
    this.ranStatement = true;
  }

  private reasonToLeave(request: Request): PrimaryReason | undefined {
    const { block, session } = this;
    const { type, found } = request;
    const { catalog } = session.handle.pool;
    if (type === Frontend.FunctionCall || (!request.whole && type !== Frontend.Bind))
      return 'statement';
    if (!block) {
      const { transaction } = found;
      const begins = transaction?.kind === 'begin' && isReadOnly(session.state, transaction);
      if (transaction && request.runsStatement && (!begins || this.ranStatement))
        return 'statement';
      return catalog.standbyObstacle(found);
    }
    // A failed block refuses all but a ROLLBACK by itself.
    if (this.server.replies.failed && found.statements <= 1) return undefined;
    const obstacle = lastKnownObstacle(catalog, found, true);
    if (obstacle) return obstacle;
    if (this.freshness === 'stale') return 'replay_wait';
    if (!request.runsStatement) return undefined;
    const statement = this.statementOf(request);
    return ReadOnlyBlock.setsMode(statement) || block.shouldMoveBefore(statement)
      ? 'transaction'
      : undefined;
  }

  private mayLeaveFor(request: Request): boolean {
    const { block, server } = this;
    if (this.held || (!block && this.batch === 'none')) return true;
    if (!block) return false;
    if (server.replies.failed ? block.knownOpening : block.movable) return true;
    return this.isOverWith(request);
  }

  /** The request ends the block, which has made no setting that its COMMIT would keep. */
  private isOverWith(request: Request): boolean {
    if (request.type !== Frontend.Query) return false;
    const keepsSettings =
      !this.server.replies.failed &&
      this.session.changes.suspects(StateFlag.Setting | StateFlag.Reset);
    return !keepsSettings && ReadOnlyBlock.isEndedBy(this.statementOf(request));
  }

  private needsFreshness(request: Request): boolean {
    const { block } = this;
    if (!block || this.freshness === 'fresh' || this.server.replies.failed) return false;
    if (this.freshFor === this.session.client.requestedAt) return false;
    return block.needsFreshness(this.statementOf(request));
  }

  private async checkFreshness(): Promise<void> {
    const { client, handle } = this.session;
    const { requestedAt } = client;
    const leastWaitMs = this.held || this.block?.movable ? 0 : LAST_RESORT_WAIT_MS;
    const isFresh = await handle.isFresh(this.server, leastWaitMs);
    this.freshness = isFresh ? 'fresh' : 'stale';
    if (isFresh) this.freshFor = requestedAt;
  }

  /** This server is inside the client's block, so the check needs another. */
  private async checkCatalog(): Promise<void> {
    const { handle, state, client } = this.session;
    const { catalog } = handle.pool;
    const options = {
      startupParameters: state.connectOnly,
      where: 'pool-first',
      optional: true,
    } as const;
    const check = async (): Promise<void> => {
      const borrowed = await handle.borrow(options);
      if (borrowed)
        await catalog.check(borrowed.server, catalog.trusted).finally(() => borrowed.end());
    };
    // Without a check, the last map decides.
    await client.meter.suspend(check()).catch(() => undefined);
    this.catalogChecked = true;
  }

  /** In `COMMIT, INSERT, Sync`, a Sync of ours shows whether the block has ended before the INSERT. */
  private async endBatch(): Promise<void> {
    this.server.replies.closeBatch();
    await runMessages(this.server, []);
    this.relayHeld();
    this.endOfBatch();
  }

  private statementOf(request: Request): BlockStatement {
    const { type, buffer, nameEnd, end, name, found } = request;
    const { state, handle } = this.session;
    const { flags, effects } = request.runsStatement ? request.scan : found;
    // The statement has passed the catalog's test, so only an expired catalog makes it opaque.
    const scan = { ...found, effects, flags: (found.flags | flags) & ~StateFlag.Opaque };
    let text: ByteString;
    if (type === Frontend.Query) text = request.text;
    else if (type === Frontend.Parse) text = buffer.toString('latin1', nameEnd + 1, end);
    else text = state.sourceOf(name)?.text ?? '';
    const hazards = handle.pool.catalog.map?.hazardsOf(found.mentions) ?? 0;
    const readsStartTime = (hazards & Hazard.StartTime) !== 0 || READS_START_TIME.test(text);
    return { scan, text, readsStartTime };
  }

  // Replies

  /** Returns true if the bytes are not to go to the client now. */
  takesRun(buffer: Buffer, start: number, end: number): boolean {
    if (this.failed || this.held?.hold(buffer, start, end)) return true;
    this.relayHeld();
    return false;
  }

  /** Like `takesRun`, for a ReadyForQuery, an error or a parameter. */
  takesReply(type: number, buffer: Buffer, start: number, end: number): boolean {
    const error = type === Reply.Error ? wholeError(buffer.subarray(start, end)) : undefined;
    if (error && this.held && STANDBY_TROUBLE.test(error.code)) this.failed = true;
    if (this.failed) return true;
    if (type === Reply.ParameterStatus) {
      const name = buffer.toString(
        'latin1',
        start + HEADER_SIZE,
        buffer.indexOf(0, start + HEADER_SIZE),
      );
      if (HOST_PARAMETERS.includes(name)) return true;
    }
    this.relayHeld();
    if (type === Reply.Error) this.block?.noteError();
    else if (type === Reply.ReadyForQuery) this.endOfBatch();
    return error !== undefined && this.replacesError(error);
  }

  /** DDL from elsewhere can make a statement need the primary before the catalog shows that. */
  private replacesError({ code, fields }: PgError): boolean {
    const reason = RECOVERY_REFUSALS.get(fields?.get('R') ?? '');
    if (!this.block || !reason || !STANDBY_TROUBLE.test(code)) return false;
    const reply = errorResponse('ERROR', cannotMove(reason));
    this.session.keepBlocksOnPrimary();
    this.session.relayReply(Reply.Error, reply, 0, reply.length);
    return true;
  }

  onRepliesEnd(): void {
    // A check in the client's flight has failed, and the primary will find out what is true.
    this.failed ||= this.held !== undefined && this.session.flight?.failure !== undefined;
    this.held?.copyReplies();
  }

  /** The server is lost, or has failed to take on the client's session. True if the lease can go on. */
  survive(): boolean {
    return (this.failed = this.survivesLoss);
  }

  /** Like `survive`, for the error of a task that the client's message was waiting for. */
  surviveError({ code }: PgError): boolean {
    return this.failed || (STANDBY_TROUBLE.test(code) && this.survive());
  }

  /** The client has been sent nothing of the replies that are coming in. */
  get withholds(): boolean {
    return this.failed || this.held !== undefined;
  }

  /** The server's parameters, as the client is to see them. */
  shownParameters(parameters: Settings): Settings {
    const { reported } = this.session.state;
    const isShown = ([name, value]: [string, string]): boolean =>
      HOST_PARAMETERS.includes(name) || reported.get(name) === value;
    if ([...parameters.values].every(isShown)) return reported;
    return parameters.with(reported.filter((name) => HOST_PARAMETERS.includes(name)).values);
  }

  private relayHeld(): void {
    this.held?.relayReplies();
    this.held = undefined;
  }

  private endOfBatch(): void {
    this.batch = 'none';
    this.blockFailed = this.server.replies.status === TransactionStatus.Failed;
    if (this.server.replies.status !== TransactionStatus.Idle) return this.block?.noteReady();
    this.block = undefined;
    this.finished = true;
  }

  // Leaving

  /**
   * Counts the read for the primary, and ends the transaction here. `request` is the message that cannot
   * run here, and must be looked at before anything is awaited.
   */
  async leave(request: Request | undefined): Promise<Departure> {
    const { session, server, block } = this;
    const reason = request && !this.failed ? this.reasonToLeave(request) : 'standby_failed';
    const isOver = request !== undefined && block !== undefined && this.isOverWith(request);
    const { held } = this;
    const failed = !held && this.blockFailed;
    if (reason) session.handle.countRead(reason);
    this.failed = true;
    // The client's input cannot be changed while it is being delivered.
    await Promise.resolve();
    held?.undo();
    let opening = held ? held.opening : block?.knownOpening;
    if (!held && block && !opening)
      opening = isOver
        ? ['BEGIN READ ONLY']
        : await block.askForOpening(server, session.state.settings);
    await this.rollBack().catch(() => server.close());
    if (!opening) {
      session.progress.noteRest();
      this.block = undefined;
    }
    return { opening, failed, staysOnStandby: !reason };
  }

  private async rollBack(): Promise<void> {
    const { server } = this;
    if (server.closed) return;
    if (server.replies.batchOpen) {
      server.replies.closeBatch();
      await runMessages(server, []);
    }
    if (server.replies.status !== TransactionStatus.Idle) await runQuery(server, 'ROLLBACK');
  }
}

function carriesSql({ type, namesStatement, runsStatement }: Request): boolean {
  return runsStatement || (namesStatement && type !== Frontend.Close);
}

/** Undefined for an error that is too long to be whole, which none of a standby's troubles is. */
function wholeError(reply: Buffer): PgError | undefined {
  if (reply.length - 1 !== reply.readInt32BE(1)) return undefined;
  return parseError(reply.subarray(HEADER_SIZE));
}

function cannotMove(reason: PrimaryReason): PgError {
  const cause =
    reason === 'replay_wait'
      ? 'the standby has fallen behind'
      : `the statement needs the primary (${reason})`;
  return new PgError('40001', `could not continue a read-only transaction on a standby: ${cause}`, {
    detail:
      'The transaction has state there, such as a snapshot, and so cannot move to the primary.',
    hint: 'Try the transaction again, or begin it with READ WRITE to run it on the primary.',
  });
}
