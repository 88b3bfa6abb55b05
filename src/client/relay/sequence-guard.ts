import type { ServerConnection } from '../../server/connection.js';
import { runAside } from '../../server/own-statements.js';
import { Mark } from '../../session/scanner/findings.js';
import { drawnHereSql } from '../../session/sequences.js';
import type { Suspect } from '../../session/suspect.js';
import { perScope } from './per-scope.js';
import type { ClientSession } from './session.js';

// A server remembers the last value of each sequence, whoever drew it. Discarding those on every
// change of client would waste cached values, so it is done only when someone is about to ask.

/** A pool whose clients ask in ways that the locks cannot vouch for has to pay that price. */
const habitsOf = perScope(() => ({ discardsAhead: false }));

/** Whether the server is to forget its sequences before this client's transaction begins. */
export function discardsAhead({ membership }: ClientSession, server: ServerConnection): boolean {
  return server.mixedSequences && habitsOf(membership).discardsAhead;
}

export async function discardSequences(
  client: ClientSession,
  server: ServerConnection,
): Promise<void> {
  await runAside(server, 'DISCARD SEQUENCES');
  server.mixedSequences = false;
  client.lease.ownsSequences = true;
}

/** Sees that `currval` and `lastval` fail rather than return what another client drew. */
export async function guardSequences(
  client: ClientSession,
  server: ServerConnection,
  { effects }: Suspect,
): Promise<void> {
  if (!server.atRest) {
    const [row] = await runAside(server, drawnHereSql(effects));
    if (row?.[0] === 't') {
      const lockedOtherwise = (client.lease.suspicions.marks & Mark.SequenceLock) !== 0;
      const unproven = effects.some(
        (effect) => effect.kind === 'currval' && (lockedOtherwise || effect.operands.length === 0),
      );
      if (unproven) habitsOf(client.membership).discardsAhead = true;
      if (!unproven || !server.mixedSequences) return;
    }
  }
  await discardSequences(client, server);
}
