// The SQL that gives a server a client's settings.

import type { ByteString } from '../base/bytes.js';
import type { Settings } from './settings.js';
import { asHex, fromHex, type TextRow, serverText, setConfig } from './sql.js';

/** In the order in which they can be set: a change of the first undoes the second. */
export const IDENTITY_SETTINGS: readonly ByteString[] = ['session_authorization', 'role'];

/** Follows every DISCARD ALL, in which older releases drop a default role. */
export const RESTORE_ROLE = 'RESET ROLE';

/**
 * Reset before the rest is set: a short timeout would hit our statements, and `ISO` alone would keep
 * the order of day and month that the last client chose.
 */
const RESET_FIRST: readonly ByteString[] = ['statement_timeout', 'datestyle'];

/** Statements that take a server from one set of settings to another. Run them as one transaction. */
export function transitionSql(from: Settings, to: Settings): string[] {
  const statements: string[] = [];
  const present = new Map(from.values);
  // Settings are made as the login role, whose rights they were first made with.
  for (const name of [...IDENTITY_SETTINGS, ...RESET_FIRST]) {
    const stays = RESET_FIRST.includes(name) && to.get(name) === present.get(name);
    if (!stays && present.delete(name)) statements.push(`RESET ${name}`);
  }
  const resets = [...present.keys()].filter((name) => !to.values.has(name));
  if (resets.length > 0) statements.push(select(resets.map((name) => setConfig(name, null))));
  const changes = [...to.values].filter(([name, value]) => present.get(name) !== value);
  if (changes.length > 0) statements.push(assignmentSql(changes));
  return statements;
}

/**
 * A number that is equal for all sets from which `transitionSql` to `to` is the same: a bit for each
 * value of `to` that has to be set. Undefined if the transition resets anything.
 */
export function transitionKind(from: Settings, to: Settings): number | undefined {
  let differing = 0;
  let common = 0;
  let bit = 1;
  for (const [name, value] of to.values) {
    const present = from.get(name);
    if (present !== undefined) {
      common++;
      if (IDENTITY_SETTINGS.includes(name) || (present !== value && RESET_FIRST.includes(name)))
        return undefined;
    }
    if (present !== value) differing += bit;
    bit *= 2;
  }
  return common === from.values.size && bit < Number.MAX_SAFE_INTEGER ? differing : undefined;
}

/** A statement that sets each of these for the session. */
export function assignmentSql(entries: readonly (readonly [ByteString, ByteString])[]): string {
  const rank = (name: ByteString): number => IDENTITY_SETTINGS.indexOf(name);
  const ordered = entries.toSorted(([one], [other]) => rank(one) - rank(other));
  return select(ordered.map(([name, value]) => setConfig(name, value)));
}

/** A statement whose row, given to `withSpelling`, has the server's spelling of these settings. */
export function spellingSql(names: readonly ByteString[]): string {
  return select(names.map((name) => asHex(`pg_catalog.current_setting(${serverText(name)})`)));
}

export function withSpelling(
  names: readonly ByteString[],
  row: TextRow = [],
): [ByteString, ByteString][] {
  return names.map((name, column) => [name, fromHex(row[column] ?? '')]);
}

function select(expressions: readonly string[]): string {
  return `SELECT ${expressions.join(', ')}`;
}
