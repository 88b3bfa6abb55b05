// Makes a server look like the client's own, before the first request of a lease.
//
// `isReadyFor` is the ordinary case, with nothing to do. If only the settings differ, flight.ts sends them
// with the request. For all else, `restoreSession` runs while the request waits.

import { PgError } from '../base/errors.js';
import { Subject } from '../protocol/codes.js';
import { close } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import {
  applySettings,
  replaceSettings,
  resetSession,
  runMessages,
  runPlainly,
} from '../server/internal-queries.js';
import { IDENTITY_SETTINGS } from '../session/apply.js';
import { blanksOf, BUILT_IN_VALUES_SQL, fillBlanks } from '../session/login-defaults.js';
import { reseedingSql } from './marks.js';
import type { ClientSession } from './session.js';

/**
 * Who had a server before the client that now has it. `own-older` is that client too, but it has been on
 * another server since, so what it left here may be out of date.
 */
export type LastUser = 'nobody' | 'own' | 'own-older' | 'another';

/** For a client whose attention word is 0: whether the server needs nothing, whoever had it last. */
export function isReadyFor(session: ClientSession, server: ServerConnection): boolean {
  const { marks } = server;
  return (
    server.settings === session.state.settings &&
    !marks.any &&
    marks.leases > 1 &&
    !needsCleanUp(session, server, 'another')
  );
}

/** Whether the server needs more than the client's settings and marks. */
export function needsCleanUp(
  session: ClientSession,
  server: ServerConnection,
  lastUser: LastUser,
): boolean {
  if (session.catalog.mustCheckFirst || needsReset(session, server, lastUser)) return true;
  return lastUser !== 'own' && (server.ranOpaque || server.statements.sqlVisible.size > 0);
}

/** Returns false if the server turns out not to suit, and the client needs another. */
export async function restoreSession(
  session: ClientSession,
  server: ServerConnection,
  lastUser: LastUser,
): Promise<boolean> {
  const { marks, state } = session;
  if (!(await marks.confirm(server))) return false;
  try {
    await cleanUp(session, server, lastUser);
    await marks.replay(server);
    await restoreSettings(session, server, true).catch(async (error: unknown) => {
      if (server.closed || blanksOf(state).values.size === 0) throw error;
      fillBlanks(state, await runPlainly(server, BUILT_IN_VALUES_SQL));
      await restoreSettings(session, server, true);
    });
  } catch (error) {
    if (marks.blamesLibrary(server, error)) return false;
    throw error;
  }
  session.changes.know(server.parameters);
  return true;
}

/** `mayReset` says that the server holds nothing of this client's. */
export async function restoreSettings(
  { state: { settings }, config }: ClientSession,
  server: ServerConnection,
  mayReset = false,
): Promise<void> {
  if (server.settings.equals(settings)) return;
  try {
    if (mayReset) await replaceSettings(server, settings, config.reset_query);
    else await applySettings(server, settings);
  } catch (error) {
    if (server.closed || !(error instanceof PgError)) throw error;
    throw new PgError(error.code, `could not restore the session's settings: ${error.message}`, {
      hint: 'Reconnect.',
      operatorNote: "a server refused one of the session's settings, which it had accepted before",
    });
  }
}

/** Removes what earlier leases may have left. */
async function cleanUp(
  session: ClientSession,
  server: ServerConnection,
  lastUser: LastUser,
): Promise<void> {
  const { catalog, config } = session;
  if (catalog.mustCheckFirst) await catalog.check(server);
  if (lastUser === 'own') return;
  if (needsReset(session, server, lastUser)) {
    if (catalog.isOutdated(server)) server.setRanOpaque(true);
    await resetSession(server, config.reset_query);
  }
  catalog.accountFor(server);
  if (server.ranOpaque) await clearUnlisted(server, config.reset_query);
  const { sqlVisible } = server.statements;
  if (sqlVisible.size === 0) return;
  await runMessages(
    server,
    [...sqlVisible.keys()].map((name) => close(Subject.Statement, name)),
  );
  sqlVisible.clear();
}

function needsReset(session: ClientSession, server: ServerConnection, lastUser: LastUser): boolean {
  if (lastUser === 'own' || lastUser === 'nobody') return false;
  return (
    session.catalog.isOutdated(server) ||
    (lastUser === 'another' && session.config.session_state === 'reset')
  );
}

/**
 * Removes what unreadable code may have left and no probe can list: custom settings, and a seed.
 * Unlike DISCARD ALL, this spares the prepared statements that the pool's clients share.
 */
async function clearUnlisted(server: ServerConnection, resetQuery: string): Promise<void> {
  const statements = ['RESET ALL'];
  // The seed of a known `setseed` is replaced when its client has been displaced.
  if (server.marks.seededBy === 0) statements.push(reseedingSql());
  await runPlainly(server, statements.join('; ')).catch(async (error: unknown) => {
    if (server.closed) throw error;
    // The last client's `statement_timeout` may be too short for anything but a reset.
    await resetSession(server, resetQuery);
    await runPlainly(server, statements.join('; '));
  });
  server.noteSettings(server.settings.filter((name) => IDENTITY_SETTINGS.includes(name)));
  server.setRanOpaque(false);
}
