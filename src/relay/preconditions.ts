// "May this message go to this server now?" `precondition` is the one place that answers, and
// `PooledClient.dispatch` the one place that acts on the answer. Nothing here changes any state, so it
// may be asked any number of times. A task changes state only when it is run.

import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { Frontend, TransactionStatus } from '../protocol/codes.js';
import type { ServerConnection } from '../server/connection.js';
import { runInternal } from '../server/internal-queries.js';
import { MAX_OUTSTANDING } from '../session/replies.js';
import { scanText, STATELESS, type ScanResult } from '../session/scan.js';
import { StateFlag } from '../sql/findings.js';
import { captureSession, learnParseSettings } from './capture.js';
import { Editor, listsStatements, preliminaryPart } from './editor.js';
import { listsChannelsInBody } from './listen/listening.js';
import { drained, type Obstacle, type Task } from './obstacle.js';
import { concernsOtherClients, OtherClients } from './other-clients.js';
import { refusalOf } from './refusals.js';
import type { Request } from './request.js';
import type { ClientSession } from './session.js';
import { missingStatements, prepareForSql, ridesAhead } from './statements/sql-visible.js';

/** Undefined means that the message may go. */
export function precondition(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): Obstacle | undefined {
  if (session.attention === 0 && !request.unusual && server.replies.takesMore)
    return request.namesStatement ? session.statements.obstacle(server, request) : undefined;

  const { flight } = session;
  if (flight?.holdsBack(request)) return 'drain';
  const obstacle = obstacleTo(session, server, request);
  // Only a request that needs nothing else can have the client's settings sent in its own write.
  if (flight?.owesSettings && (obstacle !== undefined || !flight.canCarry(request)))
    return 'restore';
  return obstacle;
}

function obstacleTo(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): Obstacle | undefined {
  const { replies } = server;
  const { type } = request;
  // A server that awaits COPY data answers nothing more until it gets some.
  if (type === Frontend.Terminate) return replies.awaitsCopyData ? undefined : drained(server);
  if (replies.full) {
    if (!replies.awaitsCopyData) return 'drain';
    throw new PgError('54000', 'too many unanswered requests during COPY', {
      detail: `scrampool follows at most ${MAX_OUTSTANDING} for one client.`,
    });
  }
  const onStandby = session.client.lease.standby?.obstacle(request);
  if (onStandby) return onStandby;
  if (!request.expectsReply || type === Frontend.Sync) return undefined;
  if (request.refusal) return request.refusal;
  if (replies.skipping || request.malformed) return undefined;
  if (request.firstFailure) return () => confirmHarmless(session, server, request);
  return (
    orderObstacle(session, server, request) ??
    (request.runsStatement ? statementObstacle(session, server, request) : undefined) ??
    (request.namesStatement ? session.statements.obstacle(server, request) : undefined)
  );
}

/** What the client's earlier requests, answered or not, demand of this one. */
function orderObstacle(
  session: ClientSession,
  server: ServerConnection,
  { type }: Request,
): Obstacle | undefined {
  const { changes } = session;
  const { replies } = server;
  if (replies.awaitsCopyData) return undefined;
  if (changes.awaited) return () => captureSession(session, server);
  if (replies.atRest) return undefined;
  // Behind `SET standard_conforming_strings = off`, a text cannot be scanned until we know that it ran.
  if (changes.dialectUnknown && (type === Frontend.Query || type === Frontend.Parse))
    return () => learnParseSettings(session, server);
  if (replies.batchOpen) return undefined;

  // The message may begin another transaction of a pipeline.
  if (changes.alteredRoles) return 'drain';
  if (!session.transactionPooled) return undefined;
  if (changes.dialectMayRevert) return 'drain';
  // What the last batch committed is heard before the next one can UNLISTEN.
  if (session.listening && changes.suspects(StateFlag.Listen | StateFlag.Notify)) return 'drain';
  // An endless pipeline must not keep its server for ever.
  return session.client.lease.isWantedBack(server) ? 'drain' : undefined;
}

/** For a Query, a Bind or a FunctionCall. */
function statementObstacle(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): Obstacle | undefined {
  const { state, transactionPooled } = session;
  const { scan, found, type } = request;
  const { misspellings } = state;
  if (type === Frontend.Bind && misspellings?.due && found.lead !== 'utility') {
    if (!server.replies.failed)
      return async () => void (await runInternal(server, ...misspellings.takeStatements()));
  }
  if (type === Frontend.Query && listsStatements(scan) && !server.replies.empty) return 'drain';
  if (request.prepared) return undefined;
  if (type === Frontend.Query && !request.whole)
    return (
      serverObstacle(session, server, request) ?? preparation(session, server, request, STATELESS)
    );
  if (server.replies.failed && scan.statements === 1) return undefined;
  if (scan.flags === 0 && !session.listening?.hasTentative)
    return serverObstacle(session, server, request);
  // A statement that is still being prepared or closed may or may not come to exist.
  if (transactionPooled && scan.flags & StateFlag.NamedStatement && !server.replies.empty)
    return 'drain';
  return (
    refusalOf(session, scan) ??
    serverObstacle(session, server, request) ??
    (needsPreparation(session, server, request)
      ? preparation(session, server, request, scan)
      : undefined)
  );
}

/** Sees that the statement meets no mark and no sequence value of another client's. */
function serverObstacle(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): Obstacle | undefined {
  const { scan } = request;
  const obstacle =
    session.marks.obstacle(server, scan) ?? session.lastInsertId.obstacle(server, scan);
  if (typeof obstacle !== 'function') return obstacle;
  const first = preliminaries(session, server, request);
  return () => first().then(obstacle);
}

function needsPreparation(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): boolean {
  const { scan } = request;
  const { listening } = session;
  if (concernsOtherClients(scan)) return true;
  if (scan.flags & StateFlag.Notify && listening && !listening.expectsOwnFrom(server)) return true;
  if (!session.transactionPooled) return false;
  if (scan.flags & StateFlag.Listen) return true;
  if (listening && (listening.hasTentative || scan.effects.some(listsChannelsInBody))) return true;
  const missing = missingStatements(session, server, scan);
  return missing.length > 0 && !ridesAhead(server, request, missing);
}

/** The task that runs once for a statement that signals clients, names prepared statements, or listens. */
function preparation(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
  scan: ScanResult,
): Task {
  const first = preliminaries(session, server, request);
  const { changes } = session;
  const { flags, effects } = scan;
  return async () => {
    if (flags & StateFlag.Signal) await first();
    const acts = concernsOtherClients(scan)
      ? await new OtherClients(session, server).prepareFor(scan)
      : undefined;
    if (session.transactionPooled && !session.client.ended) {
      if (missingStatements(session, server, scan).some(({ whole }) => whole)) await first();
      await prepareForSql(session, server, missingStatements(session, server, scan));
      if (flags & StateFlag.Listen) session.expectListen();
      await session.listening?.prepareFor(server, effects, changes);
      if (session.listening && (flags | changes.flags) & StateFlag.Notify) {
        // The end of the transaction has to be captured even if the statement never runs.
        changes.suspect(StateFlag.Notify);
        await session.listening.expectOwnFrom(server);
      }
    }
    request.notePrepared(acts);
  };
}

/** In `LOCK t; EXECUTE s`, the LOCK runs before `s` is prepared, since preparing takes the snapshot. */
function preliminaries(session: ClientSession, server: ServerConnection, request: Request): Task {
  const isScript =
    request.type === Frontend.Query && (!request.whole || request.found.statements > 1);
  // The message's bytes are gone by the time that a task runs.
  const text: ByteString = isScript ? request.text : '';
  return async () => {
    const { status, batchOpen } = server.replies;
    // In a batch, PostgreSQL 18 reports an implicit transaction as open, and a part could commit it.
    if (request.statementsRun > 0 || status === TransactionStatus.Idle || batchOpen) return;
    const part = preliminaryPart(text, session.dialect);
    if (part === '') return;
    const scan = scanText(session.dialect, Buffer.from(part, 'latin1'), 0, part.length);
    const refusal = refusalOf(session, scan);
    if (refusal) throw refusal;
    session.notePossible(server, scan);
    await session.runPartOfQuery(() => new Editor(session, server, scan, part).runApart());
    request.noteStatementsRun(scan.statements);
  };
}

/** The catalog that let a read share a server may have been a second old. */
async function confirmHarmless(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): Promise<void> {
  const { catalog } = session.handle.pool;
  const { found, firstFailure } = request;
  await catalog.confirm(server);
  if (!catalog.isHarmless(found)) await session.catalog.check(server, true);
  if (catalog.isHarmless(found)) return request.noteSentBefore(undefined);
  // A cancelled statement has committed nothing. What became of any other is not known.
  if (firstFailure!.code === '57014') request.refuse(firstFailure!);
  else session.client.terminate(firstFailure!);
}
