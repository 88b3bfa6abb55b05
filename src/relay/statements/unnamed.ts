// The unnamed statement outside session mode. Some drivers parse it in one round trip and bind it in the
// next, so it too follows its client from server to server.

import type { ByteString } from '../../base/bytes.js';
import { Frontend, HEADER_SIZE, Subject } from '../../protocol/codes.js';
import { close, describeStatement, parse } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import { runMessages } from '../../server/internal-queries.js';
import type { EditedText } from '../../session/edited-text.js';
import { UNSEEN, type ReplyHandler } from '../../session/replies.js';
import type { ScanResult } from '../../session/scan.js';
import { Description } from '../../session/signature.js';
import type { SessionState } from '../../session/state.js';
import { staleStatement } from '../../session/statement.js';
import { Unnamed } from '../../session/unnamed.js';
import { StateFlag } from '../../sql/findings.js';
import { editParse, editStatement } from '../editor.js';
import { canCheckResult } from '../flight.js';
import { drained, type Obstacle } from '../obstacle.js';
import { tooLongToKeep } from '../refusals.js';
import type { Request } from '../request.js';
import type { ClientSession } from '../session.js';

const CLOSE_UNNAMED = close(Subject.Statement, '');
export const DESCRIBE_UNNAMED: Buffer = describeStatement('');
/** In a Parse whose name is empty. */
const TEXT_START = HEADER_SIZE + 1;

/** What gives a server the client's unnamed statement again. */
interface Reparse {
  readonly message: Buffer;
  readonly edited: EditedText | undefined;
  /** The signature that the statement must still have, if the client has been told of a result. */
  readonly signature: string | undefined;
}

/** For a Parse, Bind or Describe. */
export function obstacleToUnnamed(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): Obstacle | undefined {
  const { state } = session;
  // Each text is kept until its answer, which a server holds back while the batch is open.
  if (request.type === Frontend.Parse)
    return state.unnamed?.burdensome ? drained(server) : undefined;
  const unnamed = state.unnamed?.inForce;
  if (!unnamed) return undefined;
  // If a Parse of an earlier batch is skipped, what the server has may be another client's.
  if (unnamed.pending) return unnamed.batch === server.replies.batch ? undefined : 'drain';
  if (unnamed.message === undefined)
    return server.statements.unnamed === unnamed.id ? undefined : tooLongToKeep();
  const again = reparseOf(session, server, unnamed);
  if (again?.signature === undefined || canCheckResult(session, server, request)) return undefined;
  // The request waits for the answer: were the result different now, it must not have run.
  return async () => {
    const { meter, lease } = session.client;
    meter.traffic.serverParses++;
    server.statements.noteUnnamed(undefined);
    const answer = await lease.interruptibly(() =>
      runMessages(server, [again.message, DESCRIBE_UNNAMED]),
    );
    if (answer.description.signature !== again.signature) throw staleStatement();
    server.statements.noteUnnamed(unnamed.id);
    unnamed.noteEdited(again.edited);
  };
}

export function sendUnnamed(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): void {
  const { state } = session;
  const { type, buffer, start, end } = request;
  if (type === Frontend.Close) return server.send(buffer, start, end, dropUnnamed(state, server));
  if (type === Frontend.Parse) {
    const message = request.whole ? buffer.toString('latin1', start, end) : undefined;
    const unnamed = noteParse(session, server, message, request.found, false);
    const edited = editParse(session, server, request);
    if (!edited) return server.send(buffer, start, end, unnamed);
    unnamed.noteEdited(edited.text);
    return server.sendMessage(edited.message, unnamed);
  }
  bringUnnamed(session, server, request);
  server.send(
    buffer,
    start,
    end,
    type === Frontend.Bind ? undefined : describeUnnamed(state, false),
  );
}

/** A Query or Close ends the unnamed statement. Returns the handler that undoes this if it is skipped. */
export function dropUnnamed(
  state: SessionState,
  server: ServerConnection,
): ReplyHandler | undefined {
  const last = state.unnamed;
  server.statements.noteUnnamed(undefined);
  if (!last) return undefined;
  state.setUnnamed(undefined);
  if (!server.replies.batchOpen && server.replies.empty) return undefined;
  return { internal: false, onSkipped: () => state.setUnnamed(state.unnamed ?? last) };
}

/** Returns the handler for a Describe of the unnamed statement, which keeps the first answer. */
export function describeUnnamed(state: SessionState, internal: boolean): ReplyHandler | undefined {
  const unnamed = state.unnamed?.inForce;
  if (!unnamed || unnamed.description?.signature !== undefined)
    return internal ? UNSEEN : undefined;
  const description = new Description();
  unnamed.describe(description);
  return {
    internal,
    onReply: (type, buffer, start, end) => description.add(type, buffer, start, end),
  };
}

/** Sees that the server's unnamed statement is the client's, or that it has none. */
function bringUnnamed(session: ClientSession, server: ServerConnection, request: Request): void {
  const unnamed = session.state.unnamed?.inForce;
  if (!unnamed) {
    server.statements.noteUnnamed(undefined);
    return server.sendMessage(CLOSE_UNNAMED, UNSEEN);
  }
  const again = unnamed.pending ? undefined : reparseOf(session, server, unnamed);
  if (!again) return;
  const parsed = noteParse(session, server, unnamed.message, unnamed.scan, true);
  if (unnamed.description?.signature !== undefined) parsed.describe(unnamed.description);
  parsed.noteEdited(again.edited);
  server.sendMessage(again.message, parsed);
  if (again.signature === undefined) return;

  const flight = session.openFlight();
  const description = new Description();
  flight.beginResultCheck(server, request);
  server.sendMessage(DESCRIBE_UNNAMED, {
    internal: true,
    onSkipped: () => flight.endCheck(undefined),
    onError: (error) => (flight.endCheck(undefined), error),
    onReply(type, buffer, start, end) {
      description.add(type, buffer, start, end);
      if (description.signature === undefined) return;
      const isStale = description.signature !== again.signature;
      if (isStale) server.statements.noteUnnamed(undefined);
      flight.endCheck(isStale ? staleStatement() : undefined);
    },
  });
}

/** Undefined if the server has the statement as it is needed now. */
function reparseOf(
  session: ClientSession,
  server: ServerConnection,
  { id, message, scan, description, edited }: Unnamed,
): Reparse | undefined {
  const isThere = server.statements.unnamed === id;
  if (message === undefined || (isThere && (scan.flags & StateFlag.Emulated) === 0))
    return undefined;
  const textEnd = message.indexOf('\0', TEXT_START);
  const text = message.slice(TEXT_START, textEnd);
  const editedNow = editStatement(session, server, scan, text);
  if (isThere && editedNow?.text === edited?.text) return undefined;
  const known = description?.signature === undefined ? undefined : description;
  const hasFixedResult = known?.resultTypes !== undefined && scan.lead !== 'utility';
  return {
    message: parse('', editedNow?.text ?? text, known?.types ?? message.slice(textEnd + 1)),
    edited: editedNow,
    signature: hasFixedResult ? known.signature : undefined,
  };
}

/** Returns the handler for a Parse that is about to be sent. */
function noteParse(
  { state, client }: ClientSession,
  server: ServerConnection,
  message: ByteString | undefined,
  scan: ScanResult,
  internal: boolean,
): Unnamed {
  const unnamed = new Unnamed(
    message,
    scan,
    state.unnamed?.inForce,
    server.replies.batch,
    internal,
  );
  server.statements.noteUnnamed(unnamed.id);
  state.setUnnamed(unnamed);
  client.meter.traffic.serverParses++;
  return unnamed;
}
