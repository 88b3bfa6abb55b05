// SQL names a statement as the client does. So before PREPARE, EXECUTE or DEALLOCATE runs, the server gets
// the statement under that very name, and then gives every answer and error itself.

import type { ByteString } from '../../base/bytes.js';
import { PgError } from '../../base/errors.js';
import { Frontend, Subject } from '../../protocol/codes.js';
import { close, describeStatement, parse, SYNC } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import {
  internalMessages,
  verbatimMessages,
  runMessages,
  type InternalRequest,
} from '../../server/internal-queries.js';
import { UNSEEN } from '../../session/replies.js';
import type { ScanResult } from '../../session/scan.js';
import type { Settings } from '../../session/settings.js';
import { clientText, dollarTag, EQUALS, setConfig } from '../../session/sql.js';
import { staleStatement, unknownName, type Statement } from '../../session/statement.js';
import { StateFlag } from '../../sql/findings.js';
import { learnParseSettings } from '../capture.js';
import type { Obstacle } from '../obstacle.js';
import type { Request } from '../request.js';
import type { ClientSession } from '../session.js';

/** A statement that the server must have. Without `whole`, any statement of that name will do. */
export interface NeededStatement {
  readonly statement: Statement;
  readonly whole: boolean;
  /** Only a body may ask for it, so the request does not fail just because it cannot be prepared. */
  readonly optional?: boolean;
}

/** Code that cannot be read may execute any statement that was made with PREPARE. */
const UNREADABLE = StateFlag.Opaque | StateFlag.Untraceable | StateFlag.StatefulFunction;

/** The statements that this text may name, and that the server lacks. */
export function missingStatements(
  session: ClientSession,
  server: ServerConnection,
  { flags, effects }: ScanResult,
): NeededStatement[] {
  if ((flags & (StateFlag.NamedStatement | StateFlag.Emulated | UNREADABLE)) === 0) return [];
  const { statements } = session.state;
  const needed = new Map<Statement, NeededStatement>();
  /** By the time that the text executes one of these names, it stands for another statement. */
  const replaced = new Set<ByteString | undefined>();
  // DDL counts as unreadable too, but must not wait for the locks that preparing takes.
  const defines = effects.some(({ kind, nested }) => kind === 'definition' && !nested);
  let mayUseAny = (flags & UNREADABLE) !== 0 && (!defines || (flags & StateFlag.Procedure) !== 0);
  for (const effect of effects) {
    if (effect.kind === 'inspect')
      mayUseAny ||= effect.nested && effect.view === 'pg_prepared_statements';
    if (effect.kind !== 'prepare' && effect.kind !== 'execute' && effect.kind !== 'deallocate')
      continue;
    const { kind, name, nested } = effect;
    if (replaced.has(name) || replaced.has(undefined)) continue;
    if (kind !== 'execute' && !nested) replaced.add(name);
    const statement = name === undefined ? undefined : statements.get(name);
    if (statement && !needed.get(statement)?.whole)
      needed.set(statement, {
        statement,
        whole: kind === 'execute',
        optional: nested && statement.fromSql,
      });
  }
  for (const statement of mayUseAny && !server.replies.failed ? statements.all() : []) {
    if (statement.fromSql && !needed.get(statement)?.whole)
      needed.set(statement, { statement, whole: true, optional: true });
  }
  return [...needed.values()].filter((need) => !isOnServer(server, need));
}

/**
 * A statement whose result has changed is left out, and so is an optional one that cannot be prepared. The
 * request then fails only if it gets that far, and the session puts the real reason in the error.
 */
export async function prepareForSql(
  session: ClientSession,
  server: ServerConnection,
  wanted: readonly NeededStatement[],
): Promise<void> {
  const { sqlVisible } = server.statements;
  for (const need of wanted) {
    const { statement, whole } = need;
    const closing = close(Subject.Statement, statement.name);
    sqlVisible.delete(statement.name);
    let fault: PgError | undefined;
    // An empty statement can be prepared even in a failed transaction.
    if (!whole) await runMessages(server, [closing, parse(statement.name, '')]);
    else fault = await prepareWhole(session, server, need);
    session.noteUnprepared(statement, fault);
    if (fault) await runMessages(server, [closing]);
    else sqlVisible.set(statement.name, whole ? statement : undefined);
  }
}

/** Returns why the statement must not run. */
async function prepareWhole(
  session: ClientSession,
  server: ServerConnection,
  { statement, optional }: NeededStatement,
): Promise<PgError | undefined> {
  const { name, source, types, fromSql } = statement;
  const closing = close(Subject.Statement, name);
  const describing = describeStatement(name);
  const making = fromSql ? verbatimMessages(source.text) : [parse(name, source.text, types)];
  let answer: InternalRequest;
  if (optional && !server.atRest) {
    const { rows } = await prepareAsAtFirst(session, server, statement, [
      closing,
      ...tryToPrepare(statement),
    ]);
    if (!rows.some(([found]) => found === 'prepared')) return unknownName(name);
    answer = await runMessages(server, [describing]);
  } else {
    try {
      answer = await prepareAsAtFirst(session, server, statement, [closing, ...making, describing]);
    } catch (error) {
      if (!optional || server.closed || !(error instanceof PgError) || error.code === '57014')
        throw error;
      return error;
    }
  }
  // What a utility statement such as FETCH returns is not fixed when it is prepared.
  if (!fromSql && source.scan.lead === 'utility') return undefined;
  if (statement.signature === undefined) statement.describe(answer.description);
  return answer.description.signature === statement.signature ? undefined : staleStatement();
}

/** Runs messages that prepare a statement again, with its literals read as they were at first. */
export async function prepareAsAtFirst(
  session: ClientSession,
  server: ServerConnection,
  { source, fromSql }: Statement,
  messages: Buffer[],
): Promise<InternalRequest> {
  session.client.meter.traffic.serverParses++;
  const run = (all: Buffer[]): Promise<InternalRequest> =>
    session.client.lease.interruptibly(() => runMessages(server, all));
  // Other statements keep their constants as text until they run.
  if (source.scan.lead === 'utility' && !fromSql) return run(messages);
  await learnParseSettings(session, server);
  const present = session.state.parseContext.parseSettings;
  if (source.parseSettings.equals(present)) return run(messages);
  return run([...setLocally(source.parseSettings), ...messages, ...setLocally(present)]);
}

/** For a message that goes to the server as it is, and names a statement that must be there. */
export function obstacleToName(
  session: ClientSession,
  server: ServerConnection,
  need: NeededStatement,
): Obstacle | undefined {
  if (isOnServer(server, need)) return undefined;
  return async () => {
    await prepareForSql(session, server, [need]);
    const fault = session.unprepared?.get(need.statement);
    if (fault) throw fault;
  };
}

/** A Parse or Describe of `EXECUTE s` looks up `s`, for its result types. */
export function obstacleToDescribe(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): Obstacle | undefined {
  if (request.prepared) return undefined;
  const missing = missingStatements(session, server, request.scan);
  // A statement that only a body may execute is prepared now too: later, it could keep the body from committing.
  if (!missing.some(({ whole, optional }) => whole && (!optional || server.atRest)))
    return undefined;
  return async () => {
    await prepareForSql(session, server, missing);
    request.notePrepared();
  };
}

/** Whether these can go in the request's own write. `DEALLOCATE s` needs only a placeholder, which cannot fail. */
export function ridesAhead(
  server: ServerConnection,
  request: Request,
  missing: readonly NeededStatement[],
): boolean {
  if (request.type !== Frontend.Query || !server.replies.atRest || server.cancelling) return false;
  return missing.every(({ whole }) => !whole);
}

export function sendPlaceholders(
  session: ClientSession,
  server: ServerConnection,
  request: Request,
): void {
  if (request.prepared || !session.transactionPooled) return;
  const missing = missingStatements(session, server, request.scan);
  if (missing.length === 0 || !ridesAhead(server, request, missing)) return;
  const { sqlVisible } = server.statements;
  for (const {
    statement: { name },
  } of missing) {
    const forget = (): undefined => void sqlVisible.delete(name);
    const handler = { internal: true, onError: forget, onSkipped: forget };
    sqlVisible.set(name, undefined);
    server.sendMessage(close(Subject.Statement, name), handler);
    server.sendMessage(parse(name, ''), handler);
  }
  server.sendMessage(SYNC, UNSEEN);
}

function isOnServer(
  { statements }: ServerConnection,
  { statement, whole }: NeededStatement,
): boolean {
  return whole
    ? statements.sqlVisible.get(statement.name) === statement
    : statements.sqlVisible.has(statement.name);
}

/** Runs a PREPARE whose failure leaves the transaction alone. A batch allows no savepoint. */
function tryToPrepare({ name, source }: Statement): Buffer[] {
  const body = `BEGIN EXECUTE ${clientText(source.text)}; EXCEPTION WHEN OTHERS THEN NULL; END`;
  const tag = dollarTag('body', body);
  const found = `SELECT 'prepared' FROM pg_catalog.pg_prepared_statements WHERE name ${EQUALS} ${clientText(name)}`;
  return [`DO ${tag}${body}${tag}`, found].flatMap(internalMessages);
}

function setLocally(settings: Settings): Buffer[] {
  return internalMessages(
    `SELECT ${[...settings.values].map(([name, value]) => setConfig(name, value, true)).join(', ')}`,
  );
}
