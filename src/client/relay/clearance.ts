import { toText } from '../../base/bytes.js';
import { Refusal } from '../../base/refusal.js';
import type { ServerConnection } from '../../server/connection.js';
import { pinningCause } from '../../session/pins.js';
import { Mark } from '../../session/scanner/findings.js';
import { MAX_SETTINGS_BYTES } from '../../session/state.js';
import { isOwnName, reservedName, unknownName } from '../../session/statement.js';
import type { Suspect } from '../../session/suspect.js';
import { MAX_SETTINGS } from '../../session/suspicions.js';
import { Listening } from './listening.js';
import { missingLiterals, prepareLiterals } from './literals.js';
import { guardSequences } from './sequence-guard.js';
import type { ClientSession } from './session.js';

// What has to be checked or done before a marked statement may run.

/** Why the statement may not run at all. */
export function objection(client: ClientSession, suspect: Suspect): Refusal | undefined {
  const { session, membership } = client;
  const cause =
    membership.pool.settings.pool.session_state === 'reject' && pinningCause(suspect.marks);
  if (cause) {
    return new Refusal('0A000', `${cause} would pin this session to a server connection`, {
      detail: 'pool.session_state is "reject".',
    });
  }
  for (const effect of suspect.effects) {
    if (effect.kind === 'prepare' && isOwnName(effect.name)) return reservedName(effect.name);
    if (effect.kind === 'execute' && isOwnName(effect.name)) return unknownName(effect.name);
  }
  const prepared = suspect.effects.filter((effect) => effect.kind === 'prepare');
  if (prepared.length > 0) {
    const bytes = prepared.reduce((sum, { start, end }) => sum + end - start, 0);
    const refusal = session.statements.refusalFor(prepared.length, bytes);
    if (refusal) return refusal;
  }
  return suspect.marks & Mark.Setting ? tooManySettings(client, suspect) : undefined;
}

function tooManySettings(
  { session, lease }: ClientSession,
  { effects }: Suspect,
): Refusal | undefined {
  const { values, key } = session.settings;
  const isNew = (name: string | number): boolean => typeof name === 'string' && !values.has(name);
  const added = new Set(
    effects.flatMap((effect) => (effect.kind === 'set' && isNew(effect.name) ? [effect.name] : [])),
  );
  for (const name of added.size > 0 ? (lease.suspicions.names?.keys() ?? []) : [])
    if (isNew(name)) added.add(name);
  const few = added.size === 0 || values.size + added.size <= MAX_SETTINGS;
  if (few && key.length <= MAX_SETTINGS_BYTES) return undefined;
  return new Refusal('54000', 'too many settings in this session', {
    detail: `scrampool keeps at most ${MAX_SETTINGS} settings, of ${MAX_SETTINGS_BYTES >> 20} MiB in all, for one client.`,
    hint: 'RESET those that are no longer needed.',
  });
}

export function needsGroundwork(
  client: ClientSession,
  server: ServerConnection,
  suspect: Suspect,
): boolean {
  const { marks } = suspect;
  return (
    (marks & (Mark.NeedsDatabase | Mark.Listen)) !== 0 ||
    ((marks & Mark.SequenceValue) !== 0 && !client.lease.ownsSequences) ||
    missingLiterals(client, server, suspect).length > 0 ||
    client.listening?.hasTentative === true
  );
}

export async function doGroundwork(
  client: ClientSession,
  server: ServerConnection,
  suspect: Suspect,
): Promise<void> {
  const { marks, effects } = suspect;
  for (const effect of effects) {
    if (effect.kind === 'needs-database') {
      await client.services.closeIdleServers(client.membership, toText(effect.name));
    }
  }
  if (client.mode === 'session' || client.phase === 'ended') return;
  await prepareLiterals(client, server, missingLiterals(client, server, suspect));
  if (marks & Mark.SequenceValue && !client.lease.ownsSequences)
    await guardSequences(client, server, suspect);
  if (marks & Mark.Listen) {
    client.listening ??= new Listening(client);
    // What is prepared here has to be settled even if the statement never runs.
    client.lease.suspicions.marks |= Mark.Listen;
  }
  await client.listening?.prepareFor(server, effects);
}
