// The client's message at hand. One object for each client is filled in three steps, all of which are
// repeated whenever a waiting message is dispatched again:
//
//   locate   where its bytes are. They are valid only until `dispatch` returns
//   read     what the message says: the statement that it names, and what the scanner finds in its SQL
//   resolve  what that amounts to on this server: through the catalog, and with a Bind's values
//
// It also remembers what has been done for the message while it waited, until `finish`.

import type { QueryShape } from '../activity/query-shapes.js';
import { MAX_NAME_BYTES, NO_BYTES, type ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { FIRST_USER_OID, Frontend, HEADER_SIZE, Subject } from '../protocol/codes.js';
import { boundValues, MAX_SHORT_MESSAGE, terminatorOf } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { scanCall } from '../session/function-calls.js';
import { nameSetBy } from '../session/known-sets.js';
import { needsNoAnswer } from '../session/replies.js';
import {
  nameAt,
  scanText,
  STATELESS,
  withValues,
  type Acts,
  type ScanResult,
} from '../session/scan.js';
import type { ServerStatement } from '../session/server-statements.js';
import type { Statement } from '../session/statement.js';
import { StateFlag, type Dialect } from '../sql/findings.js';
import { ANY_PARAMETER_TYPE } from '../sql/mentions.js';
import { ScanInTurns } from './long-text.js';
import type { ClientSession } from './session.js';

/** A text that streams by may turn out to do anything, when it is too late to act. */
const UNSEEN_TEXT: ScanResult = {
  ...STATELESS,
  flags: StateFlag.Opaque,
  writes: true,
  statements: 2,
};

export class Request {
  type = 0;
  buffer = NO_BYTES;
  start = 0;
  /** The end of the message, or of its head if the rest is to stream. */
  end = 0;
  size = 0;
  /** False for Terminate, Flush and the messages of a COPY. */
  expectsReply = true;

  /** Whether it is a Parse, a Bind, or a Describe or Close of a statement. Then these describe the name. */
  namesStatement = false;
  name: ByteString = '';
  nameStart = 0;
  nameEnd = 0;
  /** A name has no terminator. */
  malformed = false;
  /** The client's named statement of that name. */
  statement: Statement | undefined = undefined;
  /** What the scanner found in the SQL that the message carries or names. */
  found: ScanResult = STATELESS;
  /** What stands for that SQL on the console. */
  shape: QueryShape | undefined = undefined;

  /** `found`, with all that the SQL reaches. */
  scan: ScanResult = STATELESS;
  /** The database's own code has added flags to `scan`. */
  reachesStatefulCode = false;
  /** The server's copy of `statement`, if it has one that will do. */
  copy: ServerStatement | undefined = undefined;
  /** The message needs more than the ordinary path, whatever the client's attention word says. */
  unusual = false;

  /** The error with which the message is to fail. */
  refusal: PgError | undefined = undefined;
  /** The task that has to run once for the message has run. */
  prepared = false;
  /** How many of a Query's first statements have run ahead of that task. */
  statementsRun = 0;
  /** The message begins a harmless read that has been sent to a shared server before. */
  sentBefore = false;
  /** How that first run ended, while the catalog has yet to confirm that the read is harmless. */
  firstFailure: PgError | undefined = undefined;

  private acts: Acts | undefined = undefined;
  private flushed = false;
  /** Any of the fields from `refusal` on has been set. */
  private delayed = false;
  /** The scan of the message's own text, and the dialect that it was read in. */
  private textScan: ScanResult | ScanInTurns | undefined = undefined;
  private dialect: Dialect | undefined = undefined;

  get whole(): boolean {
    return this.end - this.start === this.size;
  }

  /** A Bind counts, since its portal may run without a further look at it. */
  get runsStatement(): boolean {
    const { type } = this;
    return type === Frontend.Query || type === Frontend.Bind || type === Frontend.FunctionCall;
  }

  /** A Bind's portal. */
  get portal(): ByteString {
    return nameAt(this.buffer, this.start + HEADER_SIZE, this.nameStart - 1);
  }

  /** A Query's text, as far as it is at hand. */
  get text(): ByteString {
    const { buffer, start, end } = this;
    if (!this.whole) return buffer.toString('latin1', start + HEADER_SIZE, end);
    if (buffer.indexOf(0, start + HEADER_SIZE) !== end - 1)
      throw new PgError('08P01', 'invalid message format');
    return buffer.toString('latin1', start + HEADER_SIZE, end - 1);
  }

  /** The message ends the unnamed statement even if it fails. A later Bind must not repeat that statement. */
  get replacesUnnamed(): boolean {
    const { type, buffer, start } = this;
    return (
      type === Frontend.Query || (type === Frontend.Parse && buffer[start + HEADER_SIZE] === 0)
    );
  }

  locate(type: number, buffer: Buffer, start: number, end: number, size: number): void {
    this.type = type;
    this.buffer = buffer;
    this.start = start;
    this.end = end;
    this.size = size;
    this.expectsReply = type !== Frontend.Terminate && !needsNoAnswer(type);
  }

  /** Returns false if a long text is only partly scanned, and other clients must have their turn. */
  read(session: ClientSession): boolean {
    const { type, buffer, end } = this;
    const body = this.start + HEADER_SIZE;
    this.found = STATELESS;
    this.statement = undefined;
    this.namesStatement = this.malformed = false;
    switch (type) {
      case Frontend.Query:
        return !this.whole || this.scanText(session, body, Math.max(end - 1, body));
      case Frontend.Parse:
        return !this.readName(session, body) || !this.whole || this.readParse(session);
      case Frontend.Bind: {
        const portalEnd = terminatorOf(buffer, body, end);
        if (this.readName(session, portalEnd < 0 ? end : portalEnd + 1))
          this.found = session.statements.scanOf(this);
        return true;
      }
      case Frontend.Describe:
      case Frontend.Close:
        if (buffer[body] !== Subject.Statement || body === end || !session.transactionPooled)
          return true;
        if (this.readName(session, body + 1) && type === Frontend.Describe)
          this.found = session.statements.scanOf(this);
        return true;
      case Frontend.FunctionCall:
        if (end - body >= 4) this.found = scanCall(buffer.readUInt32BE(body));
    }
    return true;
  }

  resolve(session: ClientSession, server: ServerConnection): void {
    const { type, found } = this;
    let scan = STATELESS;
    if (type === Frontend.Query && !this.whole) {
      scan = UNSEEN_TEXT;
    } else if (this.runsStatement) {
      const bound =
        found.flags !== 0 && type === Frontend.Bind
          ? withValues(found, boundValues(this.buffer, this.nameEnd + 1, this.end))
          : found;
      scan = session.resolve(bound);
      this.reachesStatefulCode = scan.flags !== bound.flags;
      if (scan.flags !== 0 || session.listening?.hasTentative)
        scan = this.refine(session, server, scan);
    } else if (this.namesStatement) {
      scan = session.catalog.resolve(found);
    }
    this.scan = scan;
    this.copy = this.statement && session.statements.copyOf(server, this);
    this.unusual =
      scan.flags !== 0 ||
      scan.writes ||
      scan.presumed === true ||
      this.delayed ||
      this.malformed ||
      type === Frontend.Terminate;
  }

  /** In place of `resolve`, for a read that is known to be harmless. */
  resolveHarmless(session: ClientSession, server: ServerConnection): void {
    this.scan = STATELESS;
    this.reachesStatefulCode = this.unusual = false;
    this.copy = this.statement && session.statements.copyOf(server, this);
  }

  noteShape(shape: QueryShape | undefined): void {
    this.shape = shape;
  }

  /** True once: a server holds its replies back until a Sync or a Flush. */
  needsFlush(): boolean {
    const first = !this.flushed;
    this.flushed = this.delayed = true;
    return first;
  }

  /** The first reason stands. */
  refuse(reason: PgError): void {
    this.refusal ??= reason;
    this.delayed = true;
  }

  /** `acts` is what the statement will do to other clients. */
  notePrepared(acts?: Acts): void {
    this.acts = acts;
    this.prepared = this.delayed = true;
  }

  noteStatementsRun(count: number): void {
    this.statementsRun = count;
    this.delayed = true;
  }

  noteSentBefore(firstFailure: PgError | undefined): void {
    this.firstFailure = firstFailure;
    this.sentBefore = this.delayed = true;
  }

  /** The message has been dealt with. */
  finish(): void {
    this.buffer = NO_BYTES;
    this.found = this.scan = STATELESS;
    this.textScan = this.statement = this.copy = undefined;
    if (!this.delayed) return;
    this.refusal = this.firstFailure = this.acts = undefined;
    this.delayed = this.flushed = this.prepared = this.sentBefore = false;
    this.statementsRun = 0;
  }

  private refine(session: ClientSession, server: ServerConnection, scan: ScanResult): ScanResult {
    if (this.prepared) return this.acts ? { ...scan, acts: this.acts } : scan;
    // A failed transaction refuses every stateful statement, and says so best itself.
    if (server.replies.failed && scan.statements === 1) return STATELESS;
    const name = nameSetBy(scan);
    if (name === undefined || this.size > MAX_SHORT_MESSAGE) return scan;
    if (this.type === Frontend.Query) return session.judgeSet(scan, this.text, name);
    // A named portal may never run.
    const source = this.portal === '' ? session.state.sourceOf(this.name) : undefined;
    return source ? session.judgeSet(scan, source.text, name) : scan;
  }

  private readName(session: ClientSession, start: number): boolean {
    const { buffer } = this;
    const end = terminatorOf(buffer, start, this.end);
    this.malformed = end < 0;
    if (this.malformed) return false;
    this.namesStatement = true;
    this.nameStart = start;
    this.nameEnd = end;
    // Most Binds name what the last one did, and then no string is made or hashed.
    if (!spells(this.name, buffer, start, end)) this.name = nameAt(buffer, start, end);
    if (start < end) this.statement = session.state.statements.get(this.name);
    return true;
  }

  private readParse(session: ClientSession): boolean {
    const { buffer, end } = this;
    const textEnd = terminatorOf(buffer, this.nameEnd + 1, end);
    this.malformed = textEnd < 0 && this.name !== '';
    if (textEnd < 0) return true;
    if (!this.scanText(session, this.nameEnd + 1, textEnd)) return false;
    const { found } = this;
    if (hasUserType(buffer, textEnd + 1, end))
      this.found = { ...found, mentions: [...found.mentions, ANY_PARAMETER_TYPE] };
    return true;
  }

  private scanText({ dialect }: ClientSession, start: number, end: number): boolean {
    let scan = dialect === this.dialect ? this.textScan : undefined;
    this.dialect = dialect;
    if (end - start <= MAX_SHORT_MESSAGE) scan ??= scanText(dialect, this.buffer, start, end);
    else scan ??= new ScanInTurns(dialect);
    if (scan instanceof ScanInTurns) scan = scan.proceed(this.buffer, start, end) ?? scan;
    this.textScan = scan;
    if (scan instanceof ScanInTurns) return false;
    this.found = scan;
    return true;
  }
}

function spells(name: ByteString, buffer: Buffer, start: number, end: number): boolean {
  if (name.length !== Math.min(end - start, MAX_NAME_BYTES)) return false;
  for (let at = 0; at < name.length; at++)
    if (name.charCodeAt(at) !== buffer[start + at]) return false;
  return true;
}

/** Takes the parameter types of a Parse. The check of a domain runs when its value is bound. */
function hasUserType(buffer: Buffer, start: number, end: number): boolean {
  for (let at = start + 2; at + 4 <= end; at += 4)
    if (buffer.readUInt32BE(at) >= FIRST_USER_OID) return true;
  return false;
}
