// The statements that the proxy refuses, because it could not keep what they would leave behind.

import { PgError } from '../base/errors.js';
import { MAX_WHOLE_PARSE } from '../protocol/requests.js';
import { pinningCause } from '../session/pins.js';
import type { ScanResult } from '../session/scan.js';
import { MAX_SETTINGS_BYTES } from '../session/state.js';
import { isOwnName, reservedName, unknownName } from '../session/statement.js';
import { MAX_SETTINGS } from '../session/changes.js';
import { StateFlag } from '../sql/findings.js';
import type { ClientSession } from './session.js';

/** Why the statement may not run at all. */
export function refusalOf(session: ClientSession, scan: ScanResult): PgError | undefined {
  if (!session.transactionPooled) return undefined;
  const cause = session.config.session_state === 'reject' && pinningCause(scan.flags);
  if (cause) {
    return new PgError('0A000', `${cause} would pin this session to a server connection`, {
      detail: 'pool.session_state is "reject".',
    });
  }
  for (const effect of scan.effects) {
    if (effect.kind === 'prepare' && isOwnName(effect.name)) return reservedName(effect.name);
    if (effect.kind === 'execute' && isOwnName(effect.name)) return unknownName(effect.name);
  }
  const prepared = scan.effects.filter((effect) => effect.kind === 'prepare');
  if (prepared.length > 0) {
    const bytes = prepared.reduce((sum, { start, end }) => sum + end - start, 0);
    const refusal = session.state.statements.refusalFor(prepared.length, bytes);
    if (refusal) return refusal;
  }
  return scan.flags & StateFlag.Setting ? tooManySettings(session, scan) : undefined;
}

export function tooLongToKeep(): PgError {
  return new PgError('54000', 'the prepared statement is too long', {
    detail: `scrampool keeps statements of up to ${MAX_WHOLE_PARSE >> 20} MiB. A longer one must be unnamed, and run in the batch that prepares it.`,
  });
}

function tooManySettings(
  { state, changes }: ClientSession,
  { effects }: ScanResult,
): PgError | undefined {
  const { values, key } = state.settings;
  const isNew = (name: string | number): boolean => typeof name === 'string' && !values.has(name);
  const added = new Set(
    effects.flatMap((effect) => (effect.kind === 'set' && isNew(effect.name) ? [effect.name] : [])),
  );
  for (const name of added.size > 0 ? (changes.names?.keys() ?? []) : [])
    if (isNew(name)) added.add(name);
  const few = added.size === 0 || values.size + added.size <= MAX_SETTINGS;
  if (few && key.length <= MAX_SETTINGS_BYTES) return undefined;
  return new PgError('54000', 'too many settings in this session', {
    detail: `scrampool keeps at most ${MAX_SETTINGS} settings, of ${MAX_SETTINGS_BYTES >> 20} MiB in all, for one client.`,
    hint: 'RESET those that are no longer needed.',
  });
}
