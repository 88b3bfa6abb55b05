import type { ByteString } from '../../base/bytes.js';
import { Refusal } from '../../base/refusal.js';
import { Subject } from '../../protocol/codes.js';
import * as request from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import { UNSEEN, type Watcher } from '../../session/replies.js';
import type { Copy } from '../../session/server-statements.js';
import { Description } from '../../session/signature.js';
import {
  isOwnName,
  reservedName,
  sourceOf,
  staleStatement,
  Statement,
  unknownName,
} from '../../session/statement.js';
import type { Suspect } from '../../session/suspect.js';
import { Unnamed } from '../../session/unnamed.js';
import { hasLiteral, learnReading, prepareAsOnce, prepareLiterals } from './literals.js';
import type { ClientSession } from './session.js';

// A client's named statement is a copy on each server that it has been used on, under a name of
// ours. Every Parse of a client's really goes to a server, so its errors and its result types are
// those of that moment. A copy serves a client only while its signature is the one that client saw.

const CLOSE_UNNAMED = request.close(Subject.Statement, '');

/** Where a request that names a statement goes: to a copy, to that name, or, if false, not yet. */
export type Route = Copy | 'as-named' | false;

export function tooLongToKeep(): Refusal {
  return new Refusal('54000', 'the prepared statement is too long', {
    detail: `scrampool keeps statements of up to ${request.MAX_WHOLE_PARSE >> 20} MiB. A longer one must be unnamed, and run in the batch that prepares it.`,
  });
}

/** Sends a client's Parse of a named statement, or returns `as-named` for the server to refuse it. */
export function parseNamed(
  client: ClientSession,
  server: ServerConnection,
  parsed: { name: ByteString; text: ByteString; types: ByteString; suspect: Suspect },
): 'sent' | 'as-named' | false {
  const { session, lease, forwarder } = client;
  const { name, text, types, suspect } = parsed;
  const existing = session.statements.get(name);
  if (existing) {
    if (!lease.quiet(server)) return false;
    const literal = { statement: existing, whole: false };
    if (hasLiteral(server, literal)) return 'as-named';
    return lease.before(server, () => prepareLiterals(client, server, [literal]));
  }
  if (forwarder.readingInDoubt && suspect.lead !== 'utility') {
    return lease.before(server, () => learnReading(client, server));
  }
  lease.verdict = isOwnName(name)
    ? reservedName(name)
    : session.statements.refusalFor(1, text.length + types.length);
  if (lease.verdict) return false;

  const statement = new Statement(
    name,
    sourceOf(text, types, session.parseContext.reading, suspect),
    false,
  );
  session.statements.add(statement);
  const copy = addCopy(client, server, statement);
  const description = new Description();
  const undo = (): void => {
    session.statements.remove(statement);
    server.statements.retire(copy);
  };
  client.membership.pool.traffic.serverParses++;
  server.sendMessage(request.parse(copy.name, text, types), {
    own: false,
    onSkipped: undo,
    onError: (error) => (undo(), statement.onError(error)),
  });
  server.sendMessage(request.describeStatement(copy.name), {
    own: true,
    onReply(type, buffer, start, end) {
      description.add(type, buffer, start, end);
      statement.types = description.types;
      statement.signature = copy.signature = description.signature;
    },
  });
  return 'sent';
}

/** Sees that the server has the client's statement. */
export function routeNamed(
  client: ClientSession,
  server: ServerConnection,
  statement: Statement,
): Route {
  const { session, lease } = client;
  if (statement.closing) {
    if (!lease.quiet(server)) return false;
  } else if (!statement.fromSql) {
    const copy = server.statements.find(session.parseContext.keyOf(statement), statement);
    if (copy) return copy;
    return lease.before(server, () => prepareAgain(client, server, statement));
  }
  const literal = { statement, whole: true };
  if (hasLiteral(server, literal)) return 'as-named';
  return lease.before(server, () => prepareLiterals(client, server, [literal]));
}

/** The server says so itself for any other name, but ours would lead to another client's statement. */
export function refuseOwnName({ lease }: ClientSession, name: ByteString): Route {
  if (!isOwnName(name)) return 'as-named';
  lease.verdict = unknownName(name);
  return false;
}

/** The request waits for the answer: were the result different now, it must not have run. */
async function prepareAgain(
  client: ClientSession,
  server: ServerConnection,
  statement: Statement,
): Promise<void> {
  await learnReading(client, server);
  const copy = addCopy(client, server, statement, false);
  const garbage = server.statements
    .takeGarbage()
    .map((name) => request.close(Subject.Statement, name));
  const making = [
    request.parse(copy.name, statement.source.text, statement.types),
    request.describeStatement(copy.name),
  ];
  try {
    const { description } = await prepareAsOnce(client, server, statement, [...garbage, ...making]);
    copy.signature = description.signature;
  } catch (error) {
    server.statements.retire(copy);
    throw error instanceof Refusal ? statement.onError(error) : error;
  }
  statement.signature ??= copy.signature;
  if (copy.signature !== statement.signature) throw staleStatement();
}

function addCopy(
  client: ClientSession,
  server: ServerConnection,
  statement: Statement,
  closeGarbage = true,
): Copy {
  const { statements } = server;
  const limit = client.membership.pool.settings.pool.max_prepared_statements;
  const copy = statements.add(client.session.parseContext.keyOf(statement), statement, limit);
  for (const name of closeGarbage ? statements.takeGarbage() : []) {
    const watcher = { own: true, onSkipped: () => statements.keepGarbage(name) };
    server.sendMessage(request.close(Subject.Statement, name), watcher);
  }
  return copy;
}

/** Returns the watcher for a client's Close of a statement, which goes to the server as it is. */
export function closeStatement(
  { session }: ClientSession,
  server: ServerConnection,
  name: ByteString,
): Watcher | undefined {
  const statement = session.statements.get(name);
  if (name === '') {
    server.statements.unnamed = undefined;
    return dropUnnamed(session, server);
  }
  if (isOwnName(name)) server.statements.retireAll();
  if (!statement) return undefined;
  statement.closing = true;
  return {
    own: false,
    onReply() {
      session.statements.remove(statement);
      server.statements.literals.delete(name);
    },
    onSkipped: () => (statement.closing = false),
  };
}

/** A Query or Close ends the unnamed statement, unless it is skipped. */
export function dropUnnamed(
  session: ClientSession['session'],
  server: ServerConnection,
): Watcher | undefined {
  const last = session.unnamed;
  server.statements.unnamed = session.unnamed = undefined;
  if (!last || !server.replies.batchOpen) return undefined;
  return { own: false, onSkipped: () => (session.unnamed ??= last) };
}

/** Returns the watcher for a Parse of the unnamed statement that is about to be sent. */
export function parseUnnamed(
  { session }: ClientSession,
  server: ServerConnection,
  message: ByteString | undefined,
  suspect: Suspect,
  own = false,
): Unnamed {
  const unnamed = new Unnamed(
    message,
    suspect,
    session.unnamed?.inForce,
    server.replies.batch,
    own,
  );
  return (server.statements.unnamed = session.unnamed = unnamed);
}

/** Sees that the server's unnamed statement is the client's, or that it has none. */
export function routeUnnamed(client: ClientSession, server: ServerConnection): boolean {
  const { session, lease } = client;
  const unnamed = session.unnamed?.inForce;
  if (!unnamed) {
    server.statements.unnamed = undefined;
    server.sendMessage(CLOSE_UNNAMED, UNSEEN);
    return true;
  }
  // If a Parse of an earlier batch is skipped, what the server has may be another client's.
  if (unnamed.pending) return unnamed.batch === server.replies.batch || lease.quiet(server);
  if (server.statements.unnamed === unnamed) return true;
  if (unnamed.message === undefined) {
    lease.verdict = tooLongToKeep();
    return false;
  }
  client.membership.pool.traffic.serverParses++;
  const watcher = parseUnnamed(client, server, unnamed.message, unnamed.suspect, true);
  server.sendMessage(Buffer.from(unnamed.message, 'latin1'), watcher);
  return true;
}
