// Sends a client's message once `precondition` has let it go, and notes what has to be remembered of
// it. Nothing here waits or declines. Messages that name a prepared statement go on to `statements/`.

import { PgError } from '../base/errors.js';
import { Frontend, HEADER_SIZE } from '../protocol/codes.js';
import { errorResponse } from '../protocol/replies.js';
import { parse, query, SYNC, terminatorOf } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { Outcome } from '../session/outcome.js';
import { isLocalSet } from '../session/progress.js';
import { endsInReady } from '../session/replies.js';
import { nameAt, STATELESS, type ScanResult } from '../session/scan.js';
import { ScansByName } from '../session/scans-by-name.js';
import { INTERNAL_PREFIX } from '../session/statement.js';
import { StateFlag } from '../sql/findings.js';
import { Editor, mayNeedEditing, preliminaryPart } from './editor.js';
import { bindToSavedValues } from './last-insert-id.js';
import type { Lease } from './lease.js';
import { StreamingScan } from './long-text.js';
import { refusalOf } from './refusals.js';
import type { Request } from './request.js';
import type { ClientSession } from './session.js';
import { sendPlaceholders } from './statements/sql-visible.js';
import { DESCRIBE_UNNAMED, describeUnnamed, dropUnnamed } from './statements/unnamed.js';

/** A request that we refuse is replaced by a syntax error, so that its transaction fails as it should. */
const REFUSED_TEXT = 'scrampool refused this statement';
const REFUSED_QUERY = query(REFUSED_TEXT);
const REFUSED_PARSE = parse(`${INTERNAL_PREFIX}refused`, REFUSED_TEXT);
const REFUSED_UNNAMED = parse('', REFUSED_TEXT);

export class Sender {
  /** The portals of this transaction that may do something to the session when they run. */
  private portals: ScansByName | undefined = undefined;
  /** Scans the rest of the message that is streaming. */
  private streamingScan: StreamingScan | undefined = undefined;
  /** The last request was a Parse of the unnamed statement, whose result a migration may change. */
  private parsedUnnamed = false;

  constructor(
    private readonly session: ClientSession,
    private readonly lease: Lease,
  ) {}

  send(server: ServerConnection, request: Request): void {
    const { session } = this;
    const { replies } = server;
    const { type, buffer, start, end } = request;
    if (!request.expectsReply) return this.sendUnanswered(server, request);
    // After an error the server would ignore all up to the next Sync.
    if (replies.skipping && type !== Frontend.Sync) return;
    // After a Query or FunctionCall in a batch, PostgreSQL 18 can say that it is idle when it is not.
    if (replies.batchOpen && (type === Frontend.Query || type === Frontend.FunctionCall))
      server.requireReset();
    session.client.meter.startQuery();
    if (request.unusual || session.attention !== 0) this.beforeUnusual(server, request);
    if (request.runsStatement) this.noteStatement(server, request);

    // The statement's Bind comes in a later transaction, perhaps on a server that has to parse it again.
    if (this.parsedUnnamed && type === Frontend.Sync)
      server.sendMessage(DESCRIBE_UNNAMED, describeUnnamed(session.state, true));
    this.parsedUnnamed = false;
    if (type === Frontend.Query) this.query(server, request);
    else if (type === Frontend.Parse) this.parse(server, request);
    else if (type === Frontend.Bind) this.bind(server, request);
    else if (type === Frontend.Execute) this.execute(server, request);
    else if (request.namesStatement) session.statements.send(server, request);
    else server.send(buffer, start, end);

    if (!endsInReady(type)) return;
    session.client.meter.noteBatchSent();
    if (session.attention !== 0) session.noteBatchSent(server, request);
  }

  sendPiece(
    server: ServerConnection,
    buffer: Buffer,
    start: number,
    end: number,
    last: boolean,
  ): void {
    this.streamingScan?.feed(buffer, start, end, last);
    server.sendMore(buffer, start, end);
    if (last) this.streamingScan = undefined;
  }

  /** Has the server fail the message, and gives the client this error for the server's. */
  sendRefusal(server: ServerConnection, request: Request, cause: PgError): void {
    const { client, state, changes } = this.session;
    const refusal = client.timeouts.explain(cause);
    const ends = endsInReady(request.type);
    this.session.attend();
    this.lease.standby?.noteRefused(request);
    changes.noteRequest();
    client.meter.startQuery();
    if (ends) client.meter.noteBatchSent();
    const ifSkipped = request.replacesUnnamed ? dropUnnamed(state, server) : undefined;
    if (server.replies.skipping) {
      // One of our own statements has already failed the client's batch.
      changes.noteError();
      client.send(errorResponse('ERROR', refusal));
      // A Query has no Sync behind it, and this one finds nothing left to commit.
      if (ends) server.sendMessage(SYNC);
      return;
    }
    if (ends) server.statements.noteUnnamed(undefined);
    if (ends && server.replies.batchOpen) server.requireReset();
    const refusedParse = request.replacesUnnamed ? REFUSED_UNNAMED : REFUSED_PARSE;
    const handler = { ...ifSkipped, internal: false, onError: () => refusal };
    server.sendMessage(ends ? REFUSED_QUERY : refusedParse, handler);
  }

  endTransaction(): void {
    this.portals = undefined;
  }

  private sendUnanswered(server: ServerConnection, { type, buffer, start, end }: Request): void {
    if (type === Frontend.Terminate) return this.session.client.onTerminate();
    // The server's error would come behind the ReadyForQuery, when the server may be another client's.
    if (type === Frontend.Flush && end - start > HEADER_SIZE)
      throw new PgError('08P01', 'invalid message format');
    // With nothing outstanding, the server would ignore the message too.
    if (!server.replies.empty) server.send(buffer, start, end);
  }

  private beforeUnusual(server: ServerConnection, request: Request): void {
    const { session } = this;
    const { scan } = request;
    if (request.malformed) throw new PgError('08P01', 'invalid string in message');
    session.attend();
    this.lease.standby?.noteSent(request);
    session.changes.noteRequest();
    if (server.replies.atRest) session.changes.noteParseSettingsKnown();
    if (request.runsStatement && !(server.replies.failed && scan.statements === 1)) {
      session.marks.noteSent(server, scan);
      session.lastInsertId.noteSent(server, scan);
    }
    // The placeholders end in a Sync, so they must not come between the settings and the request.
    if (scan.flags & StateFlag.NamedStatement) sendPlaceholders(session, server, request);
    if (session.flight?.owesSettings) session.flight.sendSettings(server, request);
  }

  private noteStatement(server: ServerConnection, request: Request): void {
    const { found, scan, type } = request;
    const streams = type === Frontend.Query && !request.whole;
    this.lease.noteStatement(found, scan);
    this.session.client.meter.noteSent(request.shape, found.transaction !== undefined);
    if (scan.flags !== 0 && request.shape) this.session.noteMayPin(request.shape, scan.flags);
    if (found.endsBlock || streams) server.noteBlockMayEnd();
    if (!streams) this.session.catalog.note(scan);
    if (type === Frontend.FunctionCall && scan.flags !== 0) this.session.noteRunning(server, scan);
  }

  private query(server: ServerConnection, request: Request): void {
    const { session } = this;
    const { scan, buffer, start, end, statementsRun } = request;
    if (!request.whole) return this.streamingQuery(server, request);
    const ifSkipped = dropUnnamed(session.state, server);
    if (session.attention === 0) return server.send(buffer, start, end, ifSkipped);

    session.catalog.noteText(scan, buffer, start, end);
    const outcome = scan.flags === 0 ? undefined : session.noteRunning(server, scan);
    if (isLocalSet(scan)) session.progress.noteLocalSet(request.text);
    const readsSaved = session.lastInsertId.edits(server, scan);
    if (!readsSaved && statementsRun === 0 && !mayNeedEditing(session, scan))
      return server.send(buffer, start, end, outcome ?? ifSkipped);
    const { text } = request;
    const given = readsSaved ? session.lastInsertId.edit(text).edits : [];
    const editor = new Editor(session, server, scan, text, given);
    server.sendMessage(...editor.rest(statementsRun, outcome, ifSkipped));
  }

  private streamingQuery(server: ServerConnection, request: Request): void {
    const { session } = this;
    const { buffer, start, end } = request;
    const body = start + HEADER_SIZE;
    // Spaces in place of what has run keep the message's length, and the positions in its errors.
    if (request.statementsRun > 0)
      buffer.fill(' ', body, body + preliminaryPart(request.text, session.dialect).length);
    const outcome = new Outcome(STATELESS);
    dropUnnamed(session.state, server);
    server.send(buffer, start, end, outcome);
    this.scanRest(request, body, (found) => {
      const scan = session.resolve(found);
      session.catalog.note(scan);
      const refusal = refusalOf(session, scan);
      if (refusal) throw refusal;
      outcome.noteScan(scan);
      session.noteRunning(server, scan, outcome);
    });
  }

  private parse(server: ServerConnection, request: Request): void {
    const { session } = this;
    session.catalog.noteText(request.scan, request.buffer, request.start, request.end);
    session.statements.send(server, request);
    session.client.meter.traffic.clientParses++;
    const { unnamed } = session.state;
    if (request.name !== '' || !unnamed) return;
    this.parsedUnnamed = request.found.lead !== 'utility';
    if (!request.whole)
      this.scanRest(request, request.nameEnd + 1, (scan) => unnamed.noteScan(scan));
  }

  private bind(server: ServerConnection, request: Request): void {
    const { session } = this;
    const { scan, name, buffer, start, end } = request;
    server.noteBind();
    session.client.meter.traffic.binds++;
    if (name === '') session.state.keptUnnamed?.run();
    if (scan.flags !== 0 || this.portals) {
      const { portal } = request;
      if (!(this.portals ??= new ScansByName()).set(portal, scan))
        session.changes.suspect(StateFlag.Untraceable);
      // SQL's FETCH and MOVE run a named portal without an Execute, and planning can run a routine.
      if (portal !== '' || request.reachesStatefulCode) session.notePossible(server, scan);
      session.catalog.noteText(scan, buffer, start, end);
      if (isLocalSet(scan)) session.progress.noteLocalSet(session.state.sourceOf(name)?.text);
      const readsSaved = request.whole && session.lastInsertId.edits(server, scan);
      if (readsSaved && bindToSavedValues(session, server, request)) return;
    }
    session.statements.send(server, request);
  }

  private execute(server: ServerConnection, { buffer, start, end }: Request): void {
    this.lease.noteExecute(server);
    this.session.client.meter.noteExecute();
    if (!this.portals) return server.send(buffer, start, end);
    const nameEnd = terminatorOf(buffer, start + HEADER_SIZE, end);
    if (nameEnd < 0) throw new PgError('08P01', 'invalid string in message');
    const scan = this.portals.get(nameAt(buffer, start + HEADER_SIZE, nameEnd));
    server.send(buffer, start, end, scan && this.session.noteRunning(server, scan));
  }

  private scanRest(
    { buffer, end }: Request,
    from: number,
    onEnd: (scan: ScanResult) => void,
  ): void {
    this.streamingScan = new StreamingScan(this.session.dialect, onEnd);
    this.streamingScan.feed(buffer, from, end, false);
  }
}
