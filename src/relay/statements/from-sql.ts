// Follows what SQL's PREPARE and DEALLOCATE do to a client's statements.

import type { ByteString } from '../../base/bytes.js';
import { PgError } from '../../base/errors.js';
import { describeStatement } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import { runMessages } from '../../server/internal-queries.js';
import type { Outcome } from '../../session/outcome.js';
import { scanText } from '../../session/scan.js';
import { sourceOf, Statement } from '../../session/statement.js';
import { ReplyFlag } from '../../session/changes.js';
import type { ClientSession } from '../session.js';

/** Of a longer Query, pg_prepared_statements shows only the PREPARE itself. */
const MAX_SHOWN_QUERY_BYTES = 4096;
/** The signature of a statement whose result changed before it could be described. */
const OUTDATED = 'outdated';

/** Prepared statements are not transactional, so nothing undoes what a command tag confirms. */
export async function followStatements(
  session: ClientSession,
  server: ServerConnection,
  outcome: Outcome,
): Promise<void> {
  const { state, changes } = session;
  const { text, effects, statements } = outcome.scan;
  const { sqlVisible } = server.statements;
  const added = new Map<number, Statement>();
  if (effects.some(({ kind, nested }) => nested && kind === 'deallocate'))
    changes.suspect(ReplyFlag.UnknownStatement);
  for (const effect of outcome.confirmed) {
    if (effect.nested) continue;
    if (effect.kind === 'prepare') {
      if (text === undefined) {
        changes.suspect(ReplyFlag.UnknownStatement);
        continue;
      }
      const bytes = Buffer.from(text.slice(effect.start, effect.end), 'latin1');
      const scan = scanText(session.dialect, bytes, 0, bytes.length);
      const source = sourceOf(bytes.toString('latin1'), '', state.parseContext.parseSettings, scan);
      const shown = text.length <= MAX_SHOWN_QUERY_BYTES ? text : source.text;
      const statement = new Statement(effect.name, source, true, Date.now(), shown);
      state.statements.add(statement);
      sqlVisible.set(effect.name, statement);
      added.set(effect.statement, statement);
    } else if (effect.kind === 'deallocate' && effect.name === undefined) {
      state.statements.clear();
      server.statements.clear();
    } else if (effect.kind === 'deallocate' && effect.name !== undefined) {
      const statement = state.statements.get(effect.name);
      // What the client never prepared was one of the copies that all clients share.
      if (statement) state.statements.remove(statement);
      else server.statements.retireAll();
      sqlVisible.delete(effect.name);
    }
  }
  if (added.size === 0) return;
  if (server.atRest) return describe(server, [...added.values()]);
  // Behind any other statement, a DROP TABLE say, describing one could fail the client's transaction.
  const last: Statement[] = [];
  for (let at = statements - 1; added.has(at); at--) last.push(added.get(at)!);
  if (last.length < added.size) changes.suspect(ReplyFlag.LastPrepare);
  await describe(server, last);
}

/** Takes the names that a server at rest has from PREPARE. A body may have deallocated others. */
export async function reviewPrepared(
  { state }: ClientSession,
  server: ServerConnection,
  names: readonly ByteString[],
): Promise<void> {
  const { sqlVisible } = server.statements;
  const present = new Set(names);
  const undescribed: Statement[] = [];
  for (const [name, statement] of sqlVisible) {
    if (!statement?.fromSql) continue;
    if (!present.has(name)) {
      state.statements.remove(statement);
      sqlVisible.delete(name);
    } else if (statement.signature === undefined) {
      undescribed.push(statement);
    }
  }
  await describe(server, undescribed);
}

/** Learns what each returns, so that another server runs it only while it returns the same. */
async function describe(server: ServerConnection, statements: readonly Statement[]): Promise<void> {
  const tolerant = server.atRest;
  const described = statements.map(async (statement) => {
    try {
      const { description } = await runMessages(server, [describeStatement(statement.name)]);
      statement.describe(description);
    } catch (error) {
      if (!tolerant || server.closed || !(error instanceof PgError)) throw error;
      if (error.code === '0A000') statement.expectSignature(OUTDATED);
    }
  });
  await Promise.all(described);
}
