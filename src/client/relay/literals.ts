import type { ByteString } from '../../base/bytes.js';
import { Subject } from '../../protocol/codes.js';
import { close, parse } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import { aside, runAside, runMessages } from '../../server/own-statements.js';
import type { OwnRequest } from '../../server/own-request.js';
import { Mark } from '../../session/scanner/findings.js';
import type { Settings } from '../../session/settings.js';
import { setConfig } from '../../session/sql.js';
import { READING_SETTINGS } from '../../session/parse-context.js';
import type { Statement } from '../../session/statement.js';
import type { Suspect } from '../../session/suspect.js';
import type { ClientSession } from './session.js';

// SQL names a statement as the client does. So before PREPARE, EXECUTE or DEALLOCATE runs, the
// server gets the statement under that very name, and then gives every answer and error itself.

/** A statement that the server must have. Without `whole`, any statement of that name will do. */
export interface Literal {
  readonly statement: Statement;
  readonly whole: boolean;
}

export function missingLiterals(
  client: ClientSession,
  server: ServerConnection,
  suspect: Suspect,
): Literal[] {
  if ((suspect.marks & Mark.NamedStatement) === 0) return [];
  const missing = new Map<Statement, Literal>();
  for (const effect of suspect.effects) {
    if (effect.kind !== 'prepare' && effect.kind !== 'execute' && effect.kind !== 'deallocate')
      continue;
    const statement =
      effect.name === undefined ? undefined : client.session.statements.get(effect.name);
    if (!statement || missing.get(statement)?.whole) continue;
    const literal = { statement, whole: effect.kind === 'execute' };
    if (!hasLiteral(server, literal)) missing.set(statement, literal);
  }
  return [...missing.values()];
}

export function hasLiteral(
  { statements }: ServerConnection,
  { statement, whole }: Literal,
): boolean {
  return whole
    ? statements.literals.get(statement.name) === statement
    : statements.literals.has(statement.name);
}

export async function prepareLiterals(
  client: ClientSession,
  server: ServerConnection,
  wanted: readonly Literal[],
): Promise<void> {
  const { literals } = server.statements;
  for (const { statement, whole } of wanted) {
    const { name, source, types } = statement;
    const closing = close(Subject.Statement, name);
    literals.delete(name);
    // An empty statement can be prepared even in a failed transaction.
    if (!whole) await runMessages(server, [closing, parse(name, '')]);
    else {
      const making = statement.fromSql ? aside(source.text) : [parse(name, source.text, types)];
      await prepareAsOnce(client, server, statement, [closing, ...making]);
    }
    literals.set(name, whole ? statement : undefined);
  }
}

/** Runs messages that prepare a statement again, with its literals read as they were at first. */
export async function prepareAsOnce(
  client: ClientSession,
  server: ServerConnection,
  { source, fromSql }: Statement,
  messages: Buffer[],
): Promise<OwnRequest> {
  client.membership.pool.traffic.serverParses++;
  const run = (all: Buffer[]): Promise<OwnRequest> =>
    client.lease.interruptibly(() => runMessages(server, all));
  // Other statements keep their literals as text until they run.
  if (source.suspect.lead === 'utility' && !fromSql) return run(messages);
  await learnReading(client, server);
  const present = client.session.parseContext.reading;
  if (source.reading.equals(present)) return run(messages);
  return run([...setLocally(source.reading), ...messages, ...setLocally(present)]);
}

function setLocally(settings: Settings): Buffer[] {
  return aside(
    `SELECT ${[...settings.values].map(([name, value]) => setConfig(name, value, true)).join(', ')}`,
  );
}

/** Finds out how the server reads text now, which it reports only at the end of a batch. */
export async function learnReading(
  { session, forwarder }: ClientSession,
  server: ServerConnection,
): Promise<void> {
  if (forwarder.readingInDoubt && server.replies.batchOpen) {
    // SHOW takes no snapshot, so SET TRANSACTION may still follow.
    const rows = await runAside(server, ...READING_SETTINGS.map((name) => `SHOW ${name}`));
    const values = READING_SETTINGS.map((name, at): [ByteString, ByteString] => [
      name,
      rows[at]?.[0] ?? '',
    ]);
    session.unreported = session.reported.with(values);
  }
  forwarder.readingInDoubt = forwarder.dialectInDoubt = false;
}
