/*
 * Statements of ours that go in the same write as the client's request, and so cost no round trip.
 *
 * Settings. `BEGIN`, the settings and `COMMIT` go ahead of the request, by the extended protocol and with
 * no Sync. If they succeed they are committed, so the client's ROLLBACK cannot undo them and its VACUUM
 * still works. If they fail, the server skips the client's request, even a Query.
 *
 * A statement that the server lacks. Parse and Describe go ahead of the client's Bind. If the result
 * types are not those that the client saw, the statement must not have run. So this is done only where
 * running it commits nothing: inside a block, and for a harmless read.
 *
 * Both are *checks*. Until they are answered, the client's input is retained, and nothing is sent that
 * could outlive their failure. If one fails, the lease drops the replies, rewinds the input, and does the
 * same work the slow way.
 *
 * The probe. It follows a lone SET, and capture.ts uses its rows if nothing else has happened.
 */
import type { PgError } from '../base/errors.js';
import { Frontend, HEADER_SIZE, Reply, Subject, TransactionStatus } from '../protocol/codes.js';
import { bind, execute, FLUSH, MAX_SHORT_MESSAGE, parse } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { queuePlainly, runMessages, runQuery } from '../server/internal-queries.js';
import { labelled } from '../server/label.js';
import { transitionKind, transitionSql } from '../session/apply.js';
import { SessionProbe } from '../session/probe.js';
import type { ReplyHandler } from '../session/replies.js';
import type { ScanResult } from '../session/scan.js';
import { Settings } from '../session/settings.js';
import type { TextRow } from '../session/sql.js';
import { StateFlag } from '../sql/findings.js';
import type { Request } from './request.js';
import type { ClientSession } from './session.js';

const MAX_RETAINED_BYTES = 64 << 10;
const COMMIT_TAG = 'C'.charCodeAt(0);
const RUN_UNNAMED = [bind('', ''), execute('')];
const ONLY_SETS = StateFlag.Setting | StateFlag.LocalSetting | StateFlag.CustomSetting;

/** A probe that was sent behind a lone SET. */
export interface EarlyProbe {
  readonly question: SessionProbe;
  /** The suspicions that it asks about. */
  readonly flags: number;
  /** Undefined if it failed. */
  readonly rows: Promise<TextRow[] | undefined>;
}

export class Flight implements ReplyHandler {
  readonly internal = true;
  /** The server has another client's settings, and gets this one's with the first request. */
  owesSettings = false;
  /** What a check has found: that the settings were refused, or the error of a stale statement. */
  failure: 'settings' | PgError | undefined = undefined;
  /** The client has sent a cancel request, which may be what failed a check. */
  cancelled = false;
  probe: EarlyProbe | undefined = undefined;

  /** How many are unanswered. */
  checks = 0;

  /** The settings, or a check of result types, are among them. */
  private checksSettings = false;
  private checksResult = false;
  /** A Sync or Query has followed the checks. The server would run what comes behind that. */
  private batchEnded = false;
  private server: ServerConnection | undefined = undefined;
  /** The last messages that restored `settings`, from any set of this `transitionKind`. */
  private restoring = { settings: Settings.NONE, kind: -1, messages: FLUSH };

  constructor(private readonly session: ClientSession) {}

  /** Whether the message has to wait for the answers to ours. */
  holdsBack(request: Request): boolean {
    if (this.failure !== undefined) return true;
    if (this.probe) return !this.server!.replies.empty;
    if (this.checks === 0) return false;
    if (this.batchEnded || !isRetainable(request)) return true;
    if (this.session.client.input.retainedBytes > MAX_RETAINED_BYTES) return true;
    // Any other statement could be a COMMIT.
    return this.checksResult && !onlyFinishesPortal(request);
  }

  noteBatchSent(): void {
    this.batchEnded = this.checks > 0;
  }

  noteCancel(): void {
    this.cancelled = this.checks > 0 || this.failure !== undefined;
  }

  reset(): void {
    this.owesSettings = this.cancelled = this.checksResult = this.batchEnded = false;
    this.checksSettings = false;
    this.failure = this.probe = this.server = undefined;
    this.checks = 0;
  }

  // Settings

  oweSettings(server: ServerConnection): void {
    this.owesSettings = true;
    this.server = server;
    // Our statements will replace the unnamed one.
    server.statements.noteUnnamed(undefined);
  }

  /** Whether the settings can go in this request's write. */
  canCarry(request: Request): boolean {
    const { state, transactionPooled } = this.session;
    // Were the settings refused, the server would report that in the last client's encoding.
    const sameEncoding =
      this.server!.parameters.get('client_encoding') === state.reported.get('client_encoding');
    return transactionPooled && sameEncoding && request.expectsReply && isRetainable(request);
  }

  sendSettings(server: ServerConnection, request: Request): void {
    const { state, changes } = this.session;
    this.owesSettings = false;
    this.checksSettings = true;
    this.beginCheck(server, request);
    server.marks.noteSettings(state.settings, false);
    server.sendAll(this.restoringMessages(server.settings, state.settings), this);
    // Our COMMIT ends the batch, as far as the client's request can tell.
    server.replies.closeBatch();
    changes.know(state.reported);
  }

  /** Takes the replies to the messages of `sendSettings`. */
  onReply(type: number, buffer: Buffer, start: number): void {
    if (type !== Reply.CommandComplete || buffer[start + HEADER_SIZE] !== COMMIT_TAG) return;
    const { settings } = this.restoring;
    this.checksSettings = false;
    this.server!.noteSettings(settings);
    this.server!.marks.noteSettings(settings, true);
    this.endCheck(undefined);
  }

  onError(): undefined {
    this.failure = 'settings';
  }

  /**
   * Whether a server that was lost for this reason never began the client's request. A FATAL in place of
   * our COMMIT's answer shows that, as after the last client's `SET idle_session_timeout = '1s'`. A link
   * that just breaks shows nothing.
   */
  endedAheadOfRequest(reason: PgError): boolean {
    return this.checksSettings && reason.fields !== undefined;
  }

  /** After the settings were refused: brings the server to rest, as it was before. */
  async rollBack(server: ServerConnection): Promise<void> {
    if (server.replies.batchOpen) {
      server.replies.closeBatch();
      await runMessages(server, []);
    }
    if (server.replies.status !== TransactionStatus.Idle) await runQuery(server, 'ROLLBACK');
  }

  private restoringMessages(from: Settings, to: Settings): Buffer {
    const kind = transitionKind(from, to) ?? -1;
    const last = this.restoring;
    if (kind >= 0 && kind === last.kind && to === last.settings) return last.messages;
    // A deferrable snapshot would wait for other transactions, and a standby refuses a serializable one.
    const statements = [
      'BEGIN ISOLATION LEVEL READ COMMITTED',
      ...transitionSql(from, to),
      'COMMIT',
    ];
    const joined = Buffer.concat(
      statements.flatMap((sql) => [parse('', labelled(sql)), ...RUN_UNNAMED]),
    );
    // A slice of Node's shared pool would keep all 8 KiB of it.
    this.restoring = { settings: to, kind, messages: Buffer.alloc(joined.length, joined) };
    return this.restoring.messages;
  }

  // A statement's result types

  /** The answer to a Describe that goes ahead of this Bind is to be given to `endCheck`. */
  beginResultCheck(server: ServerConnection, request: Request): void {
    this.checksResult = true;
    this.beginCheck(server, request);
  }

  endCheck(failure: PgError | undefined): void {
    if (this.failure !== undefined || this.session.client.ended) return;
    if (failure) {
      this.failure = failure;
      this.server!.sendMessage(FLUSH);
    } else if (--this.checks === 0) {
      this.checksResult = this.batchEnded = this.cancelled = false;
      this.session.client.input.release();
    }
  }

  private beginCheck(server: ServerConnection, request: Request): void {
    this.server = server;
    this.checks++;
    this.session.client.input.retain(request.start);
  }

  // The probe

  sendProbe(server: ServerConnection): void {
    const { changes, state } = this.session;
    const question = new SessionProbe(changes, state.pins, state.settings);
    const rows = queuePlainly(server, question.sql).catch(() => undefined);
    this.server = server;
    this.probe = { question, flags: changes.flags, rows };
  }

  takeProbe(): EarlyProbe | undefined {
    const { probe } = this;
    this.probe = undefined;
    return probe;
  }
}

/** Whether this Bind may run before the server has said that its statement's result is unchanged. */
export function canCheckResult(
  { client, flight, state, handle }: ClientSession,
  server: ServerConnection,
  request: Request,
): boolean {
  if (request.type !== Frontend.Bind || !isRetainable(request) || request.portal !== '')
    return false;
  // The input can be rewound only to the first message that it has retained.
  if (flight?.checks || request.scan.flags & ~StateFlag.CustomSetting) return false;
  if (client.lease.isInBlock(server)) return true;
  const isAlone = client.lease.statementsSent === 0 && state.pins.size === 0;
  return isAlone && handle.pool.catalog.isHarmless(request.found);
}

/** Whether this request ends a transaction that only set something, so that the probe can follow at once. */
export function mayProbeBehind(
  { client, changes, state, listening, transactionPooled }: ClientSession,
  server: ServerConnection,
  request: Request,
): boolean {
  if (!changes.suspects(StateFlag.Setting) || changes.suspects(~ONLY_SETS) || changes.awaited)
    return false;
  if (!transactionPooled || state.pins.size > 0 || listening) return false;
  // With more requests at hand, one probe at the end of them all is cheaper.
  if (request.end !== client.input.available || server.replies.batchOpen) return false;
  if (client.lease.statementsSent !== 1 || !opensNoBlock(client.lease.lastScan)) return false;
  // The lease withholds the next ReadyForQuery for the probe. In `Parse, Sync, SET` that is the Sync's.
  return server.replies.readiesOwed === 1;
}

/** True for `SELECT set_tenant(1)` and `SET a = 1; SET b = 2`, and not for `SET a = 1; BEGIN`. */
function opensNoBlock({ statements, lead, effects, writes, presumed }: ScanResult): boolean {
  if (writes || presumed) return false;
  if (statements === 1 && lead === 'select') return true;
  const setting = effects.filter(({ kind, nested }) => kind === 'set' && !nested);
  return new Set(setting.map(({ statement }) => statement)).size === statements;
}

function isRetainable({ type, size }: Request): boolean {
  return size <= MAX_SHORT_MESSAGE && type !== Frontend.CopyData && type !== Frontend.Terminate;
}

/** A Describe or Execute of the unnamed portal, a Flush or a Sync. */
function onlyFinishesPortal({ type, buffer, start }: Request): boolean {
  const body = start + HEADER_SIZE;
  if (type === Frontend.Describe) return buffer[body] === Subject.Portal;
  return type === Frontend.Execute
    ? buffer[body] === 0
    : type === Frontend.Sync || type === Frontend.Flush;
}
