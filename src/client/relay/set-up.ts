import { Refusal } from '../../base/refusal.js';
import { Subject } from '../../protocol/codes.js';
import { close } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import {
  applySettings,
  replaceSettings,
  resetSession,
  runMessages,
} from '../../server/own-statements.js';
import { discardsAhead, discardSequences } from './sequence-guard.js';
import type { ClientSession } from './session.js';

// `previousClient` had the server last. `wasLast` says that neither it nor this client has had
// another partner since they were last together.

export function needsSetUp(
  client: ClientSession,
  server: ServerConnection,
  previousClient: number | undefined,
  wasLast: boolean,
): boolean {
  return (
    !server.settings.equals(client.session.settings) ||
    (!wasLast && server.statements.literals.size > 0) ||
    needsCleaning(client, previousClient) ||
    discardsAhead(client, server)
  );
}

/** Makes a server look like the client's own. The client's request waits for the result. */
export async function setUp(
  client: ClientSession,
  server: ServerConnection,
  previousClient: number | undefined,
  wasLast: boolean,
): Promise<void> {
  if (needsCleaning(client, previousClient)) {
    await resetSession(server, client.membership.pool.settings.pool.reset_query);
  }
  const { literals } = server.statements;
  if (!wasLast && literals.size > 0) {
    await runMessages(
      server,
      [...literals.keys()].map((name) => close(Subject.Statement, name)),
    );
    literals.clear();
  }
  await restoreSettings(client, server, true);
  if (discardsAhead(client, server)) await discardSequences(client, server);
}

/** `mayReset` says that the server holds nothing of this client's. */
export async function restoreSettings(
  { session: { settings }, membership }: ClientSession,
  server: ServerConnection,
  mayReset = false,
): Promise<void> {
  if (server.settings.equals(settings)) return;
  try {
    if (mayReset)
      await replaceSettings(server, settings, membership.pool.settings.pool.reset_query);
    else await applySettings(server, settings);
  } catch (error) {
    if (server.closed || !(error instanceof Refusal)) throw error;
    throw new Refusal(error.code, `could not restore the session's settings: ${error.message}`, {
      hint: 'Reconnect.',
      operatorNote: "a server refused one of the session's settings, which it had accepted before",
    });
  }
}

function needsCleaning(client: ClientSession, previousClient: number | undefined): boolean {
  return (
    previousClient !== undefined &&
    previousClient !== client.id &&
    client.membership.pool.settings.pool.session_state === 'reset'
  );
}
