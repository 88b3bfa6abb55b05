// `convertIni` turns PgBouncer's settings into our keys, and `toYaml` prints them. This file has
// the global settings and the defaults that differ. The convert-* files have the rest, and all
// write into one `Draft`.

import { isDeepStrictEqual } from 'node:util';
import { stringify } from 'yaml';
import { POSTGRES_PORT } from '../config/address.js';
import { ConfigError, distinct, type Problem } from '../config/error.js';
import {
  adviceFor,
  bearsOnSecurity,
  PER_DATABASE_SETTINGS,
  SHARED_SETTINGS,
} from '../config/pgbouncer-names.js';
import { cluster } from '../config/schema/databases.js';
import { poolShape } from '../config/schema/pool.js';
import { configSchema } from '../config/schema/root.js';
import { duration, splitList } from '../config/schema/values.js';
import { didYouMean } from '../config/suggest.js';
import type { Tree } from '../config/tree.js';
import { escapeVariables } from '../config/variables.js';
import { convertAuth } from './convert-auth.js';
import {
  convertDatabase,
  convertPeers,
  convertUser,
  DEFAULT_SOCKET_DIR,
} from './convert-entries.js';
import { convertClientTls } from './convert-tls.js';
import { Draft, type Note, type Referred } from './draft.js';
import type { Ini } from './ini.js';

export interface Conversion {
  readonly keys: Tree;
  readonly notes: readonly Note[];
}

/** PgBouncer's defaults, where ours differ. */
const DEFAULTS = {
  listen_addr: [],
  max_client_conn: 100,
  listen_backlog: 128,
  unix_socket_dir: DEFAULT_SOCKET_DIR,
  pool_mode: 'session',
  max_prepared_statements: 200,
  server_check_query: 'SELECT 1',
  server_login_retry: '15s',
};

const OFF_WHEN_EMPTY = ['unix_socket_dir', 'server_check_query'];

/** What PgBouncer does whatever its ini says, and scrampool only when told to. */
const FIXED_BEHAVIOUR = {
  'timeouts.client_idle_with_server': false,
  'timeouts.query_limits_wait': true,
  'pool.connect_query_required': false,
  'shutdown.timeout': 0,
};

/** PgBouncer applies these startup parameters even where `ignore_startup_parameters` lists them. */
const TRACKED_PARAMETERS = [
  'application_name',
  'client_encoding',
  'datestyle',
  'standard_conforming_strings',
  'timezone',
];

export function convertIni(ini: Ini, referred: Referred): Conversion {
  const draft = new Draft(ini, referred);
  for (const [name, value] of Object.entries(DEFAULTS)) {
    const written = ini.pgbouncer.get(name)?.value;
    if (written !== '' || !OFF_WHEN_EMPTY.includes(name)) draft.set(keyOf(name), value);
  }
  convertSpecialSettings(draft);
  convertIgnoredParameters(draft);
  convertClientTls(draft);
  convertAuth(draft);
  convertPeers(draft);
  for (const entry of ini.users.values()) convertUser(draft, entry);
  draft.set(['databases'], {});
  for (const entry of ini.databases.values()) convertDatabase(draft, entry);
  convertPlainSettings(draft);
  fitPools(draft);
  confineResetQuery(draft);
  limitIdleTransactions(draft);
  for (const [key, value] of Object.entries(FIXED_BEHAVIOUR)) draft.set(key.split('.'), value);

  if (draft.problems.length > 0) throw new ConfigError(distinct(draft.problems).sort(byPlace));
  groupIntoClusters(draft.keys);
  return { keys: draft.keys, notes: distinct(draft.notes).sort(byPlace) };
}

function byPlace(a: Problem, b: Problem): number {
  return (a.file ?? '').localeCompare(b.file ?? '') || (a.line ?? 0) - (b.line ?? 0);
}

function keyOf(name: string): string[] {
  return SHARED_SETTINGS.get(name)!.split('.');
}

/** Settings with a value that means something else here. */
function convertSpecialSettings(draft: Draft): void {
  const socketDir = draft.take('unix_socket_dir');
  if (socketDir?.value.startsWith('@')) {
    draft.note(socketDir, 'abstract sockets are not supported');
    draft.set(keyOf('unix_socket_dir'), undefined);
  } else {
    draft.copy(socketDir, keyOf('unix_socket_dir'));
  }

  const statements = draft.take('max_prepared_statements');
  if (statements?.value === '0')
    draft.note(statements, 'prepared statements always follow their client');
  else draft.copy(statements, keyOf('max_prepared_statements'));

  const check = draft.take('server_check_query');
  draft.copy(
    check?.value === '<empty>' ? { ...check, value: DEFAULTS.server_check_query } : check,
    keyOf('server_check_query'),
  );

  const reset = draft.ini.pgbouncer.get('server_reset_query');
  draft.take('server_reset_query');
  if (reset && !/^discard\s+all\s*;?$/i.test(reset.value)) {
    const more = reset.value && ', and then these statements run one by one';
    draft.note(reset, `a connection that a client may have changed is always reset in full${more}`);
    if (reset.value) draft.copy(reset, keyOf('server_reset_query'));
  }
  if (draft.takeSwitch('server_reset_query_always')) draft.set(['pool', 'session_state'], 'reset');

  const idle = draft.take('tcp_keepidle');
  if (draft.takeSwitch('tcp_keepalive') === false) draft.set(keyOf('tcp_keepidle'), 0);
  else if (idle?.value !== '0') draft.copy(idle, keyOf('tcp_keepidle'));

  const reuse = draft.take('so_reuseport');
  draft.copy(reuse, keyOf('so_reuseport'));
  if (reuse && Number(reuse.value) !== 0) {
    draft.note(reuse, 'to use several cores, run one scrampool and set workers');
  }

  if (draft.takeSwitch('verbose')) draft.set(['log', 'level'], 'debug');
}

function convertIgnoredParameters(draft: Draft): void {
  const setting = draft.take('ignore_startup_parameters');
  if (!setting) return;
  const extra = draft.ini.pgbouncer.get('track_extra_parameters');
  const tracked = [...TRACKED_PARAMETERS, ...splitList(extra?.value.toLowerCase() ?? '')];
  const ignored = draft.wordsOf(setting).filter((name) => !tracked.includes(name.toLowerCase()));
  if (ignored.length > 0) draft.set(keyOf(setting.name), ignored);
  if (extra?.value && ignored.includes('options')) {
    draft.note(
      setting,
      'tracked parameters that come inside options are ignored too; to apply them, take options off the list',
    );
  }
}

function convertPlainSettings(draft: Draft): void {
  for (const assignment of draft.leftOf(draft.ini.pgbouncer)) {
    const { name } = assignment;
    const advice = adviceFor(name);
    if (SHARED_SETTINGS.has(name)) {
      draft.copy(draft.take(name), keyOf(name));
    } else if (advice) {
      draft.note(assignment, `no equivalent: ${advice}`, bearsOnSecurity(name));
    } else if (PER_DATABASE_SETTINGS.has(name) || name.startsWith('server_tls')) {
      draft.note(assignment, 'left out: it applies to none of the databases');
    } else {
      const message = `not a setting that scrampool knows${didYouMean(name, SHARED_SETTINGS.keys())}`;
      draft.note(assignment, message, bearsOnSecurity(name));
    }
  }
}

/** What PgBouncer does silently has to be written out. */
function fitPools({ keys }: Draft): void {
  const top = keys.pool as Tree;
  for (const pool of [top, ...overridingPools(keys)]) {
    const size = poolShape.size.parse(pool.size ?? top.size);
    if (size > 0 && Number(pool.min_size) > size) pool.min_size = size;
    // In PgBouncer, a reserve_pool_timeout of 0 turns the reserve off.
    if (top.reserve_after === 0) delete pool.reserve_size;
  }
}

/** PgBouncer runs its reset query only in session mode, unless `server_reset_query_always` is on. */
function confineResetQuery({ keys }: Draft): void {
  const top = keys.pool as Tree;
  const { reset_query: sql, session_state } = top;
  if (sql === undefined || session_state === 'reset') return;
  const runsIt = ({ mode }: Tree): boolean => poolShape.mode.parse(mode) === 'session';
  for (const pool of overridingPools(keys)) {
    if (pool.mode !== undefined) pool.reset_query = runsIt(pool) ? sql : '';
  }
  if (!runsIt(top)) delete top.reset_query;
}

/** PgBouncer counts `query_timeout` from a client's last request until its transaction ends. */
function limitIdleTransactions(draft: Draft): void {
  const setting = draft.ini.pgbouncer.get('query_timeout');
  const timeouts = (draft.keys.timeouts ?? {}) as Tree;
  const [query, idle] = [timeouts.query, timeouts.idle_in_transaction].map(
    (value) => duration.parse(value ?? 0) || Infinity,
  );
  if (!setting || query! >= idle!) return;
  timeouts.idle_in_transaction = timeouts.query;
  draft.note(
    setting,
    'it also ends idle transactions, so timeouts.idle_in_transaction gets its value',
  );
}

function overridingPools(keys: Tree): Tree[] {
  return ['databases', 'users']
    .flatMap((name) => Object.values(keys[name] ?? {}) as Tree[])
    .map((entry) => (entry.pool ?? {}) as Tree);
}

export function toYaml(keys: Tree): string {
  const escape = (_: unknown, value: unknown): unknown =>
    typeof value === 'string' ? escapeVariables(value) : value;
  return Object.keys(configSchema.shape)
    .filter((name) => name in keys)
    .map((name) =>
      stringify({ [name]: keys[name] }, escape, { lineWidth: 0, aliasDuplicateObjects: false }),
    )
    .join('\n');
}

/** A cluster's limit is for the host as a whole, and means something else than a database's. */
const SHAREABLE = Object.keys(cluster.shape).filter((key) => key !== 'max_server_connections');

/** Groups the databases of one server into a cluster, so that what they share is written once. */
function groupIntoClusters(keys: Tree): void {
  const databases = keys.databases as Record<string, Tree>;
  const servers = new Map<string, string[]>();
  for (const [name, database] of Object.entries(databases)) {
    const server = JSON.stringify([database.host ?? database.hosts, portOf(database)]);
    if (servers.has(server)) servers.get(server)!.push(name);
    else servers.set(server, [name]);
  }

  const clusters = new Map<string, Tree>();
  for (const names of servers.values()) {
    if (names.length < 2) continue;
    const members = names.map((name) => databases[name]!);
    const stem = nameOf(members[0]!);
    let name = stem;
    for (let count = 2; clusters.has(name); count++) name = `${stem}-${count}`;
    clusters.set(name, takeShared(members));
    for (const member of names) databases[member] = { cluster: name, ...databases[member] };
  }
  if (clusters.size > 0) keys.clusters = Object.fromEntries(clusters);
}

/** Removes from the databases what all of them say alike, and returns it. */
function takeShared(members: readonly Tree[]): Tree {
  const first = members[0]!;
  for (const member of members) if (portOf(member) === POSTGRES_PORT) delete member.port;
  const shared: Tree = {};
  for (const key of SHAREABLE) {
    const value = first[key];
    if (value === undefined || !members.every((each) => isDeepStrictEqual(each[key], value)))
      continue;
    shared[key] = value;
    for (const member of members) delete member[key];
  }
  return shared;
}

function portOf(database: Tree): number {
  return Number(database.port ?? POSTGRES_PORT);
}

function nameOf(database: Tree): string {
  const [host] = [database.host ?? database.hosts].flat() as string[];
  const port = portOf(database);
  const name = host?.startsWith('/') ? 'local' : host?.replace(/[^a-z\d.]+/gi, '-');
  return port === POSTGRES_PORT ? `${name}` : `${name}-${port}`;
}
