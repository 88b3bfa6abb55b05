// What ALTER ROLE ... SET and ALTER DATABASE ... SET gave a backend when it logged in, and how a
// session keeps the defaults that it began with on a backend that has others.

import type { ByteString } from '../base/bytes.js';
import { Settings } from './settings.js';
import { asHex, fromHex, type TextRow } from './sql.js';
import { connectOnlyPart } from './startup.js';

/** The part of `SessionState` that matters here. */
interface SessionDefaults {
  readonly startup: Settings;
  readonly defaults: Settings;
  readonly settings: Settings;
  readonly loginDefaults: LoginDefaults;
  editDefaults(edit: (settings: Settings) => Settings): void;
}

export interface LoginDefaults {
  /** Equal for backends that logged in under the same rows of pg_db_role_setting. */
  readonly digest: string | undefined;
  /** The values from those rows, as far as any role may SET them. */
  readonly assigned: Settings;
  /** The values of the other settings that any role may SET. */
  readonly unassigned: Settings;
  /** The extensions' settings that take a privilege. Their names look like custom ones. */
  readonly restricted: Settings;
}

/** For a server whose catalog the role cannot read. */
export const UNKNOWN_DEFAULTS: LoginDefaults = {
  digest: undefined,
  assigned: Settings.NONE,
  unassigned: Settings.NONE,
  restricted: Settings.NONE,
};

const ASSIGNED_SOURCES: ReadonlySet<unknown> = new Set([
  'global',
  'database',
  'user',
  'database user',
]);

const isDotted = (name: ByteString): boolean => name.includes('.');
const foldCase = (name: ByteString): ByteString => name.replace(/[A-Z]+/g, (s) => s.toLowerCase());

/** Must run before anything is SET on the backend. */
export const SETTINGS_SQL: string =
  `SELECT context, name, ${asHex('pg_catalog.current_setting(name)')}, source FROM pg_catalog.pg_settings ` +
  `WHERE context OPERATOR(pg_catalog.=) 'user' OR name OPERATOR(pg_catalog.~~) '%.%' ` +
  `UNION ALL SELECT 'role', 'role', ${asHex("pg_catalog.current_setting('role')")}, NULL`;

/**
 * Custom settings are missing from pg_settings, so they come from the catalog, the weakest row first.
 * Takes an expression for the role's name, and needs a safe `search_path`.
 */
export function customDefaultsSql(role: string): string {
  return `SELECT 'custom', ${asHex('setting')} FROM pg_db_role_setting, unnest(setconfig) AS setting
    WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
      AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = ${role}))
      AND split_part(setting, '=', 1) LIKE '%.%'
    ORDER BY setrole <> 0, setdatabase <> 0`;
}

/** Takes the rows of `SETTINGS_SQL` and then those of `customDefaultsSql`. */
export function readLoginDefaults(rows: readonly TextRow[], digest: string): LoginDefaults {
  const assigned = new Map<ByteString, ByteString>();
  const unassigned = new Map<ByteString, ByteString>();
  const restricted = new Map<ByteString, ByteString>();
  const listed = new Set<ByteString>();
  for (const [kind, label, hexValue, source] of rows) {
    if (kind === 'custom') {
      const setting = fromHex(label ?? '');
      const at = setting.indexOf('=');
      const name = foldCase(setting.slice(0, at));
      if (!listed.has(name)) assigned.set(name, setting.slice(at + 1));
      continue;
    }
    const name = foldCase(label ?? '');
    const value = fromHex(hexValue ?? '');
    listed.add(name);
    if (kind === 'role') (value === 'none' ? unassigned : assigned).set(name, value);
    else if (kind !== 'user') restricted.set(name, '');
    else if (ASSIGNED_SOURCES.has(source)) assigned.set(name, value);
    // A startup value would make the set differ from client to client, and so keep it from being shared.
    else unassigned.set(name, source === 'client' ? '' : value);
  }
  return {
    digest,
    assigned: Settings.of(assigned),
    unassigned: Settings.of(unassigned),
    restricted: Settings.of(restricted),
  };
}

/** Whether no REVOKE can take away the right to set this. */
export function anyoneMaySet(name: ByteString, defaults: LoginDefaults): boolean {
  if (isDotted(name)) return !defaults.restricted.values.has(name);
  return (
    name !== 'role' && (defaults.assigned.values.has(name) || defaults.unassigned.values.has(name))
  );
}

/**
 * Where the server's defaults are not those that the session began with, the session's become its
 * own, like startup values. A custom setting that did not exist then cannot be removed, and is blank.
 */
export function defaultsToKeep(
  session: SessionDefaults,
  server: LoginDefaults,
): (readonly [ByteString, ByteString])[] {
  const began = session.loginDefaults;
  if (began === UNKNOWN_DEFAULTS || server === UNKNOWN_DEFAULTS) return [];
  const changed = began.assigned
    .with(server.assigned.values)
    .filter((name) => began.assigned.get(name) !== server.assigned.get(name));
  const unsettable = connectOnlyPart(changed).filter((name) => name !== 'role');
  const others = [session.startup, session.defaults, unsettable, server.restricted];
  return [...changed.values.keys()]
    .filter((name) => !others.some(({ values }) => values.has(name)))
    .map((name) => [name, began.assigned.get(name) ?? began.unassigned.get(name) ?? ''] as const);
}

/** Selects the built-in values of extensions' settings, for `fillBlanks`. */
export const BUILT_IN_VALUES_SQL: string =
  `SELECT name, context, ${asHex('boot_val')} FROM pg_catalog.pg_settings ` +
  `WHERE name OPERATOR(pg_catalog.~~) '%.%'`;

/** The settings that `defaultsToKeep` has left blank. */
export function blanksOf({ defaults, settings, startup }: SessionDefaults): Settings {
  return defaults.filter(
    (name) =>
      isDotted(name) &&
      defaults.get(name) === '' &&
      settings.get(name) === '' &&
      !startup.values.has(name),
  );
}

/**
 * A blank may turn out to be an extension's setting, which refuses it once its library is loaded:
 * `ALTER ROLE app SET pg_trgm.similarity_threshold = 0.5`. The session began with its built-in value.
 */
export function fillBlanks(session: SessionDefaults, rows: readonly TextRow[]): void {
  const blanks = blanksOf(session);
  for (const [label, context, hexValue] of rows) {
    const name = foldCase(label ?? '');
    if (!blanks.values.has(name)) continue;
    const fill = (settings: Settings): Settings =>
      context === 'user'
        ? settings.with([[name, fromHex(hexValue ?? '')]])
        : settings.filter((each) => each !== name);
    session.editDefaults(fill);
  }
}
