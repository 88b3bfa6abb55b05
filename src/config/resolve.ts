// Answers what applies to a name, after patterns, clusters and defaults. `resolveDatabase` does so
// for a database that a client asks for, `poolSettings` for a database and a role, and
// `resolveEntries` for every entry of the file.

import { MAX_NAME_BYTES } from '../base/bytes.js';
import { turns } from '../base/turns.js';
import { formatAddress, POSTGRES_PORT } from './address.js';
import type {
  AuthQueryConfig,
  Config,
  PoolSettings,
  ResolvedDatabase,
  SecretConfig,
  ServerTls,
  ServerTlsConfig,
  UserSettings,
} from './model.js';
import { authQuery } from './schema/auth.js';

export const CONSOLE_DATABASES: readonly string[] = ['scrampool', 'pgbouncer'];
export const SECRET_KEYS = ['password', 'password_file', 'scram_keys'] as const;

const MAX_RESOLVED_NAMES = 10_000;
const resolvedNames = new WeakMap<Config, Map<string, ResolvedDatabase>>();
const settledEntries = new WeakMap<Config, readonly ResolvedDatabase[]>();
const sortedPatterns = new WeakMap<Config, readonly string[]>();

const REPLAY_WAIT_MS = 10;
const QUERY_DEFAULTS = authQuery.omit({ user: true }).parse({});

export function entryOf<T>(entries: Record<string, T>, key: string | undefined): T | undefined {
  return key !== undefined && Object.hasOwn(entries, key) ? entries[key] : undefined;
}

export function isPattern(entry: string): boolean {
  return entry.includes('*');
}

/** What each `*` stands for. A client chooses the name, so this takes linear time, unlike a regular expression. */
function matchPattern(pattern: string, name: string): string[] | undefined {
  const [prefix = '', ...literals] = pattern.split('*');
  const suffix = literals.pop() ?? '';
  const end = name.length - suffix.length;
  if (end < prefix.length || !name.startsWith(prefix) || !name.endsWith(suffix)) return undefined;
  const captures = [];
  let from = prefix.length;
  for (const literal of literals) {
    const at = name.indexOf(literal, from);
    if (at < 0 || at + literal.length > end) return undefined;
    captures.push(name.slice(from, at));
    from = at + literal.length;
  }
  return [...captures, name.slice(from, end)];
}

/** Every login calls this. A name gives the same object each time, so that callers can cache by it. */
export function resolveDatabase(config: Config, name: string): ResolvedDatabase | undefined {
  let known = resolvedNames.get(config);
  if (!known) resolvedNames.set(config, (known = new Map<string, ResolvedDatabase>()));
  let database = known.get(name);
  if (database) return database;
  database = matchDatabase(config, name);
  if (known.size >= MAX_RESOLVED_NAMES) known.clear();
  if (database) known.set(name, database);
  return database;
}

/** The patterns, longest first. They are cached, or each new name would cost a pass over all the exact entries. */
function patternsOf(config: Config): readonly string[] {
  let patterns = sortedPatterns.get(config);
  if (!patterns) {
    patterns = Object.keys(config.databases)
      .filter(isPattern)
      .sort((a, b) => b.length - a.length);
    sortedPatterns.set(config, patterns);
  }
  return patterns;
}

function matchDatabase(config: Config, name: string): ResolvedDatabase | undefined {
  if (CONSOLE_DATABASES.includes(name)) return undefined;
  if (!isPattern(name) && Object.hasOwn(config.databases, name)) return resolveEntry(config, name);
  for (const pattern of patternsOf(config)) {
    const captures = matchPattern(pattern, name);
    if (!captures) continue;
    const dbname =
      config.databases[pattern]!.dbname?.replace(
        /\$([1-9])/g,
        (_, index: string) => captures[Number(index) - 1] ?? '',
      ) ?? name;
    // PostgreSQL would cut the name short, so many names would reach one database, past its rules.
    if (Buffer.byteLength(dbname) > MAX_NAME_BYTES) return undefined;
    // PostgreSQL would take an empty name to mean the role's own database.
    if (dbname !== '') return { ...resolveEntry(config, pattern), name, dbname };
  }
  return undefined;
}

/** The same for all databases on the same hosts, in whatever order those are listed. */
export function hostsIdOf({ hosts }: ResolvedDatabase): string {
  if (hosts.length === 1) return formatAddress(hosts[0]!);
  return [...new Set(hosts.map(formatAddress))].sort().join(',');
}

/** Every entry of `databases`. A pattern keeps its own text as `name`, and its `dbname` unexpanded. */
export function resolveEntries(config: Config): ResolvedDatabase[] {
  const settled = settledEntries.get(config);
  return (
    settled?.slice() ?? Object.keys(config.databases).map((entry) => resolveEntry(config, entry))
  );
}

/** For a configuration that will not change any more: works its entries out once, in turns. */
export async function settleEntries(config: Config): Promise<readonly ResolvedDatabase[]> {
  const entries = await turns.map(Object.keys(config.databases), (entry) =>
    resolveEntry(config, entry),
  );
  settledEntries.set(config, entries);
  return entries;
}

/**
 * The database whose server vouches for console users: the one named, or any if all share one server
 * and one lookup. A lookup inside one tenant's database must not speak for the console by chance.
 */
export function consoleAuthDatabase(config: Config): ResolvedDatabase | undefined {
  const named = config.admin.auth_database;
  if (named !== undefined) return resolveDatabase(config, named);
  // The console's SET copies a pattern's entry for one database, which must not come to vouch by that.
  const databases = resolveEntries(config).filter(
    ({ entry }) => !('copied' in config.databases[entry]!),
  );
  const servers = new Set(
    databases.map(({ hosts, auth_query: query }) =>
      JSON.stringify([hosts.map(formatAddress).sort(), query?.database, query?.sql]),
    ),
  );
  const database = databases.find(({ entry }) => !isPattern(entry)) ?? databases[0];
  if (!database || servers.size > 1) return undefined;
  if (!isPattern(database.entry)) return database;
  return { ...database, dbname: database.auth_query?.database ?? QUERY_DEFAULTS.database };
}

/** Whether the entry's writes, logins and lookups need the primary. */
export function wantsPrimary({ target }: ResolvedDatabase): boolean {
  return target === 'primary' || target === 'split';
}

/** Where a database's setting is written, for an error to point at. */
export function writtenAt(
  config: Config,
  { entry, cluster }: ResolvedDatabase,
  name: 'hosts' | 'tls' | 'auth_query',
): string[] {
  const own = ['databases', entry, name];
  if (config.databases[entry]![name]) return own;
  if (entryOf(config.clusters, cluster)?.[name]) return ['clusters', cluster!, name];
  return name === 'auth_query' ? ['auth', 'query'] : own;
}

function resolveEntry(config: Config, entry: string): ResolvedDatabase {
  const database = config.databases[entry]!;
  const cluster = entryOf(config.clusters, database.cluster);
  const { host, hosts } = cluster ?? database;
  const port = database.port ?? cluster?.port ?? POSTGRES_PORT;
  const tls = { ...cluster?.tls, ...database.tls };
  const query = [cluster?.auth_query, database.auth_query].reduce(overrideQuery, config.auth.query);
  return {
    name: entry,
    entry,
    dbname: database.dbname ?? entry,
    cluster: database.cluster,
    hosts: (hosts ?? (host === undefined ? [] : [{ host }])).map((each) => ({ port, ...each })),
    target: database.target ?? (hosts ? 'primary' : 'any'),
    tls: completeTls(tls),
    load_balance_hosts: database.load_balance_hosts ?? cluster?.load_balance_hosts ?? 'round-robin',
    max_lag: database.max_lag ?? cluster?.max_lag ?? 0,
    max_replay_wait: database.max_replay_wait ?? cluster?.max_replay_wait ?? REPLAY_WAIT_MS,
    auth_query:
      query?.user === undefined
        ? undefined
        : {
            ...QUERY_DEFAULTS,
            ...query,
            user: query.user,
            tls: completeTls({ ...tls, ...query.tls }),
          },
    max_server_connections: database.max_server_connections,
    cluster_max_server_connections: cluster?.max_server_connections ?? 0,
    max_clients: database.max_clients,
    paused: database.paused,
    parameters: database.parameters,
    force_user: database.force_user,
    ...secretOf(database),
    pool: database.pool,
    timeouts: database.timeouts,
  };
}

type QueryKeys = Partial<AuthQueryConfig> | undefined;

/** One role's secret and certificate are never sent in the name of another. */
function overrideQuery(base: QueryKeys, override: QueryKeys): QueryKeys {
  if (!base || !override) return override ?? base;
  const inherited = { ...base, tls: { ...base.tls } };
  const otherRole = override.user !== undefined && override.user !== base.user;
  if (otherRole || SECRET_KEYS.some((key) => key in override)) {
    for (const key of SECRET_KEYS) delete inherited[key];
  }
  if (otherRole) {
    delete inherited.tls.cert_file;
    delete inherited.tls.key_file;
  }
  return { ...inherited, ...override, tls: { ...inherited.tls, ...override.tls } };
}

export function completeTls(tls: ServerTlsConfig): ServerTls {
  const mode = tls.ca_file === undefined ? 'prefer' : 'verify-full';
  return { mode, channel_binding: 'prefer', min_version: 'TLSv1.2', ...tls };
}

function secretOf(entry: SecretConfig | undefined): SecretConfig {
  const key = SECRET_KEYS.find((each) => entry?.[each] !== undefined);
  return key === undefined ? {} : { [key]: entry?.[key] };
}

export function hasSecret(entry: SecretConfig | undefined): boolean {
  return SECRET_KEYS.some((key) => entry?.[key] !== undefined);
}

/** What logs in to a server as this role, for clients that bring no key or under `force_user`. */
export function serverSecret(
  config: Config,
  database: ResolvedDatabase,
  user: string,
): SecretConfig {
  const hasOwn = database.force_user !== undefined && hasSecret(database);
  return secretOf(hasOwn ? database : entryOf(config.users, user));
}

export function userSettings(config: Config, user: string): UserSettings {
  const own = entryOf(config.users, user);
  const everyone = entryOf(config.users, '*');
  return {
    max_server_connections: own?.max_server_connections ?? everyone?.max_server_connections ?? 0,
    max_clients: own?.max_clients ?? everyone?.max_clients ?? 0,
    ...secretOf(own),
  };
}

/** The top-level sections, then the database's keys, then the user's. */
export function poolSettings(
  config: Config,
  database: ResolvedDatabase,
  user: string,
): PoolSettings {
  const own = entryOf(config.users, user);
  return {
    pool: { ...config.pool, ...database.pool, ...own?.pool },
    timeouts: { ...config.timeouts, ...database.timeouts, ...own?.timeouts },
  };
}
