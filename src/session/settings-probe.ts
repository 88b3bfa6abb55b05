// The part of the probe that asks a server which settings its session has. `statements` is the question,
// and `read` turns the rows into `Settings`.

import type { ByteString } from '../base/bytes.js';
import { StateFlag } from '../sql/findings.js';
import { outrunsShow, withAllDigits } from '../sql/quantities.js';
import { IDENTITY_SETTINGS } from './apply.js';
import { Settings } from './settings.js';
import { asHex, EQUALS, fromHex, serverText, type TextRow } from './sql.js';
import { ReplyFlag, type PendingChanges } from './changes.js';

/** Anyone may set these, so their value alone says all there is to know. */
const EVERYDAY: ReadonlySet<ByteString> = new Set([
  'application_name',
  'client_encoding',
  'client_min_messages',
  'datestyle',
  'extra_float_digits',
  'intervalstyle',
  'lock_timeout',
  'search_path',
  'statement_timeout',
  'timezone',
  'work_mem',
]);

const PER_TRANSACTION = /^transaction_(isolation|read_only|deferrable)$/;
const ANY_SETTING =
  StateFlag.Opaque | StateFlag.Untraceable | StateFlag.StatefulFunction | ReplyFlag.UnnamedSetting;

/** A dotted name is a custom setting or an extension's. Until that loads, pg_settings lacks it. */
const isDotted = (name: ByteString): boolean => name.includes('.');
const isUnlisted = (name: ByteString): boolean =>
  isDotted(name) || IDENTITY_SETTINGS.includes(name);

/**
 * Asks a server which settings its session has. Reading pg_settings takes about a millisecond, so
 * where every name is known and nothing failed, the settings are asked for by name instead.
 */
export class SettingsProbe {
  static readonly FLAGS: number = StateFlag.Setting | StateFlag.Reset | ANY_SETTING;

  private readonly lists: boolean;
  private readonly names: ByteString[];

  constructor(
    private readonly changes: PendingChanges,
    private readonly before: Settings,
    /** Custom settings that unreadable code may have made. */
    mentioned: readonly ByteString[] = [],
  ) {
    const named = [...(changes.names ?? [])];
    this.lists =
      named.length === 0 ||
      changes.resetAll ||
      changes.disturbed ||
      // Only the list tells an extension's fractional setting from a custom one, which is text.
      [...(changes.numbers ?? [])].some(
        ([name, it]) => isDotted(name) && /[.e]/i.test(it) && outrunsShow(it),
      ) ||
      (changes.flags & (ANY_SETTING | StateFlag.Procedure)) !== 0 ||
      named.some(([name, isReset]) => !isUnlisted(name) && (isReset || !EVERYDAY.has(name)));
    const names = new Set([...named.map(([name]) => name), ...mentioned]);
    if (this.lists)
      for (const name of [...before.values.keys(), ...IDENTITY_SETTINGS]) names.add(name);
    if (names.has('session_authorization')) names.add('role');
    // Listed names are asked for too. pg_settings hides a few from most roles, and asking for one
    // of those fails the probe, where its absence would pass for a reset.
    this.names = [...names];
  }

  /** Their rows have a kind, a name and a value; listed ones a type too. */
  get statements(): string[] {
    const names = `ARRAY[${this.names.map(serverText).join(', ')}]::pg_catalog.text[]`;
    const value = (name: string): string => asHex(`pg_catalog.current_setting(${name}, true)`);
    const byName = `SELECT 'named', ${asHex('n')}, ${value('n')} FROM pg_catalog.unnest(${names}) n`;
    const listed =
      `SELECT CASE WHEN NOT source ${EQUALS} 'session' THEN 'default' ` +
      `WHEN context ${EQUALS} 'user' THEN 'listed' ELSE 'privileged' END, ` +
      `${asHex('pg_catalog.lower(name COLLATE pg_catalog."C")')}, ${value('name')}, vartype ` +
      `FROM pg_catalog.pg_settings WHERE source ${EQUALS} 'session' OR name ${EQUALS} ANY (${names})`;
    // A role's or database's default may be another role. This changes it until the probe ends.
    const defaultRole = `SELECT 'default role', pg_catalog.set_config('role', NULL, true) ${EQUALS} 'none'`;
    return [
      byName,
      ...(this.lists ? [listed] : []),
      ...(this.names.includes('role') ? [defaultRole] : []),
    ];
  }

  /** `privileged` names the settings that not everyone may make, if this probe could tell. */
  read(
    rows: readonly TextRow[],
    loginRole: ByteString,
  ): { settings: Settings; privileged?: ByteString[] } {
    const found = new Map(this.lists ? [] : this.before.values);
    const privileged: ByteString[] = [];
    const hasDefaultRole = rows.some(([kind, isNone]) => kind === 'default role' && isNone !== 't');
    for (const [kind, hexName, hexValue, type] of rows) {
      if (kind !== 'named' && kind !== 'listed' && kind !== 'privileged' && kind !== 'default')
        continue;
      const name = fromHex(hexName ?? '');
      if (kind === 'named' && this.lists && !isUnlisted(name)) continue;
      const value = typeof hexValue === 'string' ? fromHex(hexValue) : undefined;
      const unset =
        value === undefined ||
        kind === 'default' ||
        PER_TRANSACTION.test(name) ||
        (kind === 'named' &&
          !(name === 'role' && hasDefaultRole) &&
          this.isAtDefault(name, value, loginRole));
      if (unset) found.delete(name);
      else found.set(name, type === 'real' ? this.withAllDigits(name, value) : value);
      if (kind === 'privileged') privileged.push(name);
    }
    const settings = Settings.of(found);
    return this.lists ? { settings, privileged } : { settings };
  }

  /** Whether any of these may have been made just now with rights that the login role lacks. */
  madeAsAnother(names: readonly ByteString[], settings: Settings): boolean {
    const { before, changes } = this;
    const changedRole =
      (changes.flags & (ANY_SETTING | StateFlag.Procedure | StateFlag.LocalSetting)) !== 0 ||
      IDENTITY_SETTINGS.some((name) => before.values.has(name) || changes.names?.has(name));
    return changedRole && names.some((name) => before.get(name) !== settings.get(name));
  }

  private withAllDigits(name: ByteString, shown: ByteString): ByteString {
    return withAllDigits(shown, this.changes.numbers?.get(name), this.before.get(name));
  }

  /** Wrongly keeping a value is harmless, and wrongly dropping one would leave it to the next client. */
  private isAtDefault(name: ByteString, value: ByteString, loginRole: ByteString): boolean {
    if (name === 'session_authorization') return value === loginRole;
    if (value !== (name === 'role' ? 'none' : '') || !isUnlisted(name)) return false;
    const { names, resetAll, disturbed } = this.changes;
    const isReset = names?.get(name);
    if (isReset === undefined && !this.before.values.has(name)) return true;
    // A RESET that was undone or never ran may have left '' where the role's default is another value.
    return !disturbed && (isReset ?? (resetAll && name !== 'role'));
  }
}
