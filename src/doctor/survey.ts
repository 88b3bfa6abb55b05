// What any role can learn of a server (`survey`), which of its databases the entries serve
// (`servedBy`), and whether the entries' databases and targets exist.

import { CATALOG_SETTINGS } from '../auth/sources/query/catalog.js';
import type { Userlist } from '../auth/sources/userlist.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import { isPattern, resolveDatabase, wantsPrimary } from '../config/resolve.js';
import type { HostDirectory } from '../hosts/directory.js';
import type { HostRoute, Query } from './connect.js';
import { error, listNames, warning, type Finding } from './finding.js';

export interface DoctorContext {
  readonly config: Config;
  readonly hosts: HostDirectory;
  readonly userlist: Userlist;
  readonly lookupUsers: readonly string[];
  readonly severalServers: boolean;
}

export const MAX_ROLES = 1000;
const MAX_DATABASES = 1000;

/** What managed services keep for themselves. No application uses these, and no customer can change them. */
const PROVIDER_ROLES =
  /^(rds(admin|repladmin|proxyadmin|topmgr|writeforwarduser)|cloudsql(admin|agent|importexport|logical|observability|replica|superuser)|alloydb(admin|agent|export|importexport|metadata|replica|superuser)|azure_superuser|azuresu)$/;
const PROVIDER_DATABASES =
  /^(rdsadmin|cloudsqladmin|alloydb(admin|metadata)|azure_(maintenance|sys))$/;

export interface Role {
  readonly name: string;
  readonly superuser: boolean;
  /** -1 for none. */
  readonly connection_limit: number;
}

export interface Database {
  readonly name: string;
  readonly owner: string;
  /** Those that may connect. */
  readonly roles: readonly string[];
}

/** What any role may learn of a server. */
export interface Survey {
  readonly standby: boolean;
  /** `max_connections`, less those that are reserved. */
  readonly slots: number;
  /** Those that may log in. */
  readonly roles: readonly Role[];
  readonly databases: readonly Database[];
  readonly complete: boolean;
}

/** A host that answered. */
export interface ReachedHost {
  readonly route: HostRoute;
  /** Undefined where there is nobody to log in as. */
  readonly survey: Survey | undefined;
}

const ROLES_SQL = `SELECT oid, rolname AS name, rolsuper AS superuser, rolconnlimit AS connection_limit
  FROM pg_roles WHERE rolcanlogin ORDER BY rolname LIMIT ${MAX_ROLES + 1}`;

const DATABASES_SQL = `WITH logins AS (${ROLES_SQL})
  SELECT datname AS name, pg_get_userbyid(datdba) AS owner,
    ARRAY(SELECT name::text FROM logins WHERE has_database_privilege(logins.oid, d.oid, 'CONNECT')) AS roles
  FROM pg_database d WHERE datallowconn AND (NOT datistemplate OR datname = ANY($1))
  ORDER BY datname = ANY($1) DESC, datname LIMIT ${MAX_DATABASES + 1}`;

const SERVER_SQL = `SELECT pg_is_in_recovery() AS standby,
  current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
    - coalesce(current_setting('reserved_connections', true)::int, 0) AS slots`;

export async function survey(query: Query, entries: readonly ResolvedDatabase[]): Promise<Survey> {
  const [server] = await query<Pick<Survey, 'standby' | 'slots'>>(SERVER_SQL);
  await query(`SET client_encoding = ${CATALOG_SETTINGS.client_encoding}`);
  const roles = await query<Role>(ROLES_SQL);
  const databases = await query<Database>(DATABASES_SQL, [entries.map(({ dbname }) => dbname)]);
  const complete = roles.length <= MAX_ROLES && databases.length <= MAX_DATABASES;
  const named = new Set(entries.map(({ dbname }) => dbname));
  return {
    ...server!,
    roles: roles.filter(({ name }) => !PROVIDER_ROLES.test(name)),
    databases: databases.filter(({ name }) => named.has(name) || !PROVIDER_DATABASES.test(name)),
    complete,
  };
}

/** A name that clients can ask for, and the database that it leads to. */
export interface ServedDatabase {
  readonly resolved: ResolvedDatabase;
  readonly database: Database;
}

/** Works back from the server's databases to the names that the entries serve them under. */
export function servedBy(
  config: Config,
  entries: readonly ResolvedDatabase[],
  databases: readonly Database[],
): ServedDatabase[] {
  const byName = new Map(databases.map((database) => [database.name, database]));
  return entries.flatMap(({ entry }) => {
    const [prefix = '', suffix = ''] = config.databases[entry]!.dbname?.split('$1') ?? [];
    const candidates = isPattern(entry)
      ? databases.flatMap(({ name }) => [
          name,
          entry.replace('*', () => name.slice(prefix.length, name.length - suffix.length)),
        ])
      : [entry];
    const served = new Map<Database, ServedDatabase>();
    for (const name of candidates) {
      const resolved = resolveDatabase(config, name);
      const database = resolved?.entry === entry ? byName.get(resolved.dbname) : undefined;
      if (resolved && database) served.set(database, { resolved, database });
    }
    return [...served.values()];
  });
}

/** Whether the server has each database that an entry names. */
export function examineDatabases(
  server: string,
  entries: readonly ResolvedDatabase[],
  { complete }: Survey,
  served: readonly ServedDatabase[],
): Finding[] {
  if (!complete) {
    const message = `only its first ${MAX_ROLES} roles and ${MAX_DATABASES} databases were examined`;
    return [warning('not-examined', server, message, 'none is needed')];
  }
  const found = new Set(served.map(({ resolved }) => resolved.entry));
  return entries
    .filter(({ entry }) => !isPattern(entry) && !found.has(entry))
    .map(({ entry, dbname }) => {
      const message = `${server} has no database "${dbname}" that accepts connections`;
      return error(
        'database-missing',
        `database ${entry}`,
        message,
        'create it, or correct dbname',
      );
    });
}

/** Whether the hosts are what the entries' `target` asks for. */
export function examineTargets(
  server: string,
  entries: readonly ResolvedDatabase[],
  hosts: readonly ReachedHost[],
): Finding[] {
  const primaries = hosts
    .filter(({ survey }) => !survey?.standby)
    .map(({ route }) => route.endpoint.label);
  const targets = new Set(entries.map(({ target }) => target));
  const problems = [];
  if (entries.some(wantsPrimary) && primaries.length === 0) problems.push('no host is a primary');
  if (entries.some(wantsPrimary) && primaries.length > 1) {
    problems.push(`${listNames(primaries)} each claim to be the primary`);
  }
  if (targets.has('standby') && primaries.length === hosts.length) {
    problems.push('no host is a standby');
  }
  const fix = 'correct hosts or target, or repair the replication';
  return problems.map((message) => error('target-missing', server, message, fix));
}
