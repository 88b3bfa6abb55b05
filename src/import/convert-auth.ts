// Converts PgBouncer's authentication: `convertAuth` for the global settings and the console's
// users, and `convertLookup` for one database's auth_query.

import { isDeepStrictEqual } from 'node:util';
import { POSTGRES_PORT } from '../config/address.js';
import { valueAt } from '../config/tree.js';
import type { Draft } from './draft.js';
import type { Assignment, IniEntry } from './ini.js';

export function convertAuth(draft: Draft): void {
  const type = draft.take('auth_type') ?? {
    file: draft.ini.file,
    line: 1,
    name: 'auth_type',
    value: 'md5',
  };
  const method = type.value.toLowerCase();
  const [hba, ident] = [draft.take('auth_hba_file'), draft.take('auth_ident_file')];
  draft.copy(draft.take('auth_file'), ['auth', 'file']);
  switch (method) {
    case 'hba':
      if (!hba) draft.reject(type, 'hba needs auth_hba_file');
      draft.copy(hba, ['auth', 'hba_file']);
      draft.copy(ident, ['auth', 'ident_file']);
      break;
    case 'scram-sha-256':
    case 'md5':
    case 'cert':
    case 'trust':
      draft.set(['auth', 'method'], method);
      break;
    case 'plain':
      draft.set(['auth', 'method'], 'md5');
      draft.warn(type, 'passwords are never asked for in clear; clients now use SCRAM or MD5');
      break;
    case 'any':
    case 'pam':
    case 'ldap':
      draft.warn(
        type,
        `${method} has no equivalent; clients must now log in with SCRAM, as a role in auth.file or auth.query`,
      );
      break;
    default:
      draft.reject(
        type,
        'expected one of cert, md5, scram-sha-256, plain, trust, any, hba, pam, ldap',
      );
  }
  if (hba && method !== 'hba')
    draft.warn(hba, 'left out: PgBouncer ignores it unless auth_type is hba');

  const methods = method === 'hba' ? draft.referred.hbaMethods : new Set([method]);
  if (methods.has('trust') || methods.has('cert')) {
    draft.set(['auth', 'known_roles_only'], true);
    for (const role of draft.referred.userlist.keys()) {
      if (role !== '*') draft.lendPassword(role, ['users', role], type);
    }
  }
  convertGlobalLookup(draft);
  warnOfConsoleUsers(draft);
  noteSocketAdmin(draft);
}

/** Without admin_users, runbooks can only have used PgBouncer's built-in user. */
function noteSocketAdmin(draft: Draft): void {
  const { file, pgbouncer } = draft.ini;
  if (pgbouncer.get('admin_users')?.value || pgbouncer.get('unix_socket_dir')?.value === '') return;
  draft.note(
    { file, name: 'admin_users' },
    'not set, and the user pgbouncer has no way in over the unix socket here; to use the console, set admin.users',
  );
}

/** Without auth_dbname, PgBouncer's console admits only the roles of its auth_file. */
function warnOfConsoleUsers(draft: Draft): void {
  const { pgbouncer, databases } = draft.ini;
  const sections = [pgbouncer, ...[...databases.values()].map(({ parameters }) => parameters)];
  if (pgbouncer.get('auth_dbname')?.value || !sections.some((each) => each.has('auth_user')))
    return;
  for (const setting of [pgbouncer.get('admin_users'), pgbouncer.get('stats_users')]) {
    if (!setting) continue;
    const unlisted = draft.wordsOf(setting).filter((name) => !draft.referred.userlist.has(name));
    if (unlisted.length === 0) continue;
    draft.warn(
      setting,
      `${unlisted.join(', ')}: not in auth_file, but auth_query may now let them into the console`,
    );
  }
}

function convertGlobalLookup(draft: Draft): void {
  const key = ['auth', 'query'];
  const [user, sql, alias] = ['auth_user', 'auth_query', 'auth_dbname'].map((name) =>
    draft.take(name),
  );
  if (!user) return;
  setLookupUser(draft, user, key);
  draft.copy(sql, [...key, 'sql']);
  if (!alias) return;
  draft.set([...key, 'database'], realName(entryFor(draft, alias), alias.value));
  if (entryFor(draft, alias)) draft.set(['admin', 'auth_database'], alias.value);
}

/** Writes only what differs from the global lookup. */
export function convertLookup(draft: Draft, entry: IniEntry): void {
  const key = ['databases', entry.name, 'auth_query'];
  const setting = (name: string): Assignment | undefined =>
    draft.take(name, entry.parameters) ?? draft.take(name);
  const [user, sql, alias] = [setting('auth_user'), setting('auth_query'), setting('auth_dbname')];
  if (!user) return;
  const differs = (name: string, value: string): boolean =>
    valueAt(draft.keys, ['auth', 'query', name]) !== value;
  if (differs('user', user.value)) setLookupUser(draft, user, key);
  if (sql && differs('sql', sql.value)) draft.copy(sql, [...key, 'sql']);

  let database;
  if (alias) {
    const home = entryFor(draft, alias);
    database = realName(home, alias.value);
    if (home && !isDeepStrictEqual(serverOf(home), serverOf(entry))) {
      draft.warn(
        alias,
        `the clients of "${entry.name}" are now looked up on its own server, not on that of "${alias.value}"`,
      );
    }
  } else if (sql && entry.name === '*' && !entry.parameters.has('dbname')) {
    draft.warn(
      sql,
      'for "*" it now runs in the database postgres, not in each client\'s own: install its function there, or set auth.query.database',
    );
  } else if (sql) {
    database = realName(entry, entry.name);
  } else {
    draft.note(
      user,
      'lookups now run in the database postgres: let this role connect to it and read pg_authid there, or apply `scrampool setup-sql`',
    );
  }
  if (database !== undefined && differs('database', database))
    draft.set([...key, 'database'], database);
}

function setLookupUser(draft: Draft, user: Assignment, key: readonly string[]): void {
  draft.copy(user, [...key, 'user']);
  draft.lendPassword(user.value, key, user);
}

/** auth_dbname is a name that a client could ask for, not the server's. */
function entryFor({ ini }: Draft, alias: Assignment): IniEntry | undefined {
  return ini.databases.get(alias.value) ?? ini.databases.get('*');
}

function realName(entry: IniEntry | undefined, asked: string): string {
  return entry?.parameters.get('dbname')?.value || asked;
}

function serverOf({ parameters }: IniEntry): unknown {
  return [parameters.get('host')?.value, Number(parameters.get('port')?.value ?? POSTGRES_PORT)];
}
