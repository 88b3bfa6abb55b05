// `crossCheck` finds keys that are each valid and contradict one another.

import { MAX_NAME_BYTES } from '../base/bytes.js';
import { formatAddress } from './address.js';
import type { KeyPath, Problem } from './error.js';
import type {
  ClusterConfig,
  Config,
  DatabaseConfig,
  PoolConfig,
  ResolvedDatabase,
  SecretConfig,
  ServerTls,
} from './model.js';
import {
  CONSOLE_DATABASES,
  entryOf,
  resolveDatabase,
  resolveEntries,
  SECRET_KEYS,
  writtenAt,
} from './resolve.js';
import { MAX_PEER_ID } from './schema/root.js';
import { didYouMean } from './suggest.js';

type Problems = Generator<Problem, void>;

export function* crossCheck(config: Config): Problems {
  for (const [name, cluster] of Object.entries(config.clusters)) {
    yield* checkServers(['clusters', name], cluster, ['host', 'hosts']);
  }
  for (const database of resolveEntries(config)) yield* checkDatabase(config, database);
  yield* checkUsers(config);
  yield* checkPool(['pool'], config.pool, config.pool);
  yield* checkAuth(config);
  yield* checkListeners(config);
  yield* checkPeers(config);
}

function* checkOneSecret(key: KeyPath, entry: SecretConfig | undefined): Problems {
  const [first, second] = SECRET_KEYS.filter((name) => entry?.[name] !== undefined);
  if (second) yield { key: [...key, second], message: `conflicts with ${first}; keep one` };
}

function* checkServers(
  key: KeyPath,
  entry: Partial<ClusterConfig & DatabaseConfig>,
  ways: readonly ('host' | 'hosts' | 'cluster')[],
): Problems {
  const [first, second] = ways.filter((name) => entry[name] !== undefined);
  if (!first) yield { key, message: `expected one of ${ways.join(', ')}` };
  if (second) yield { key: [...key, second], message: `conflicts with ${first}; keep one` };
  if (entry.hosts?.length === 0) yield { key: [...key, 'hosts'], message: 'expected a host' };
  yield* checkOneSecret([...key, 'auth_query'], entry.auth_query);
}

function* checkDatabase(config: Config, resolved: ResolvedDatabase): Problems {
  const key = ['databases', resolved.entry];
  const written = config.databases[resolved.entry]!;
  const cluster = entryOf(config.clusters, written.cluster);
  const at = (name: string, message: string): Problem => ({ key: [...key, name], message });

  if (CONSOLE_DATABASES.includes(resolved.entry)) {
    yield { key, message: "this name is the console's; choose another and set dbname" };
  }
  if (Buffer.byteLength(resolved.entry) > MAX_NAME_BYTES) {
    yield { key, message: `expected a name of at most ${MAX_NAME_BYTES} bytes` };
  }
  yield* checkServers(key, written, ['host', 'hosts', 'cluster']);
  if (written.cluster !== undefined && !cluster) {
    const advice = didYouMean(written.cluster, Object.keys(config.clusters));
    yield at('cluster', `"${written.cluster}" is not an entry of clusters${advice}`);
  }
  if (new Set(resolved.hosts.map(formatAddress)).size < resolved.hosts.length) {
    yield { key: writtenAt(config, resolved, 'hosts'), message: 'a host is listed twice' };
  }
  const stars = resolved.entry.split('*').length - 1;
  const unmatched = written.dbname?.match(/\$[1-9]/g)?.find((each) => Number(each[1]) > stars);
  if (stars > 0 && unmatched) yield at('dbname', `the pattern has no * for ${unmatched}`);
  if (written.max_lag && resolved.target === 'primary') {
    yield at('max_lag', 'applies to standbys, but the target is primary');
  }

  yield* checkOneSecret(key, written);
  const secret = SECRET_KEYS.find((name) => written[name] !== undefined);
  if (secret && written.force_user === undefined) yield at(secret, 'needs force_user');
  if (!resolved.auth_query && (written.auth_query ?? cluster?.auth_query)) {
    yield {
      key: writtenAt(config, resolved, 'auth_query'),
      message: 'expected a user, here or in auth.query',
    };
  }

  const tlsProblems = [...checkTls(writtenAt(config, resolved, 'tls'), resolved.tls)];
  yield* tlsProblems;
  if (tlsProblems.length === 0) yield* checkLookup(config, resolved);
  yield* checkPool([...key, 'pool'], written.pool, config.pool);
}

function* checkLookup(config: Config, resolved: ResolvedDatabase): Problems {
  const query = resolved.auth_query;
  if (!query) return;
  const key = writtenAt(config, resolved, 'auth_query');
  yield* checkTls([...key, 'tls'], query.tls);
  const { file, http, learn } = config.auth;
  if (query.status_only && file === undefined && !http && !learn) {
    const message = 'needs auth.file, which holds the verifiers, or auth.learn';
    yield { key: [...key, 'status_only'], message };
  }
  if (learn && query.sql !== undefined) {
    const message =
      'conflicts with auth.learn, which would let in the roles that this query leaves out; keep one';
    yield { key: [...key, 'sql'], message };
  }
  if (query.status_only && query.sql !== undefined) {
    yield { key: [...key, 'sql'], message: 'conflicts with status_only; keep one' };
  }
}

function* checkTls(key: KeyPath, tls: ServerTls): Problems {
  if ((tls.cert_file === undefined) !== (tls.key_file === undefined)) {
    yield { key, message: 'expected both cert_file and key_file, or neither' };
  }
  if (tls.mode === 'verify-ca' && tls.ca_file === undefined) {
    yield { key: [...key, 'mode'], message: 'verify-ca needs a ca_file' };
  }
  if (tls.mode === 'disable' && tls.channel_binding === 'require') {
    yield { key: [...key, 'channel_binding'], message: 'needs TLS, but the mode is disable' };
  }
}

function* checkPool(
  key: KeyPath,
  own: Partial<PoolConfig> | undefined,
  base: PoolConfig,
): Problems {
  const { size, multiplexing, session_state } = { ...base, ...own };
  if (size > 0 && (own?.min_size ?? 0) > size) {
    yield { key: [...key, 'min_size'], message: `expected at most the pool's size, ${size}` };
  }
  if (
    multiplexing === true &&
    session_state === 'reset' &&
    (own?.multiplexing ?? own?.session_state)
  ) {
    const name = own?.multiplexing ? 'multiplexing' : 'session_state';
    yield { key: [...key, name], message: 'multiplexing conflicts with session_state: reset' };
  }
}

function* checkUsers(config: Config): Problems {
  for (const [name, user] of Object.entries(config.users)) {
    const key = ['users', name];
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) {
      yield { key, message: `expected a name of at most ${MAX_NAME_BYTES} bytes` };
    }
    yield* checkOneSecret(key, user);
    // The size that this role inherits depends on the database.
    yield* checkPool([...key, 'pool'], user.pool, { ...config.pool, size: 0 });
  }
  for (const name of Object.keys(entryOf(config.users, '*') ?? {})) {
    if (name.startsWith('max_')) continue;
    const message = '"*" takes only max_server_connections and max_clients';
    yield { key: ['users', '*', name], message };
  }
}

function* checkAuth(config: Config): Problems {
  const { auth, admin, listen } = config;
  yield* checkOneSecret(['auth', 'query'], auth.query);
  if (auth.method !== undefined && auth.hba_file !== undefined) {
    yield { key: ['auth', 'method'], message: 'conflicts with hba_file; keep one' };
  }
  if (auth.method === 'cert' && listen.tls?.ca_file === undefined) {
    yield { key: ['auth', 'method'], message: 'cert needs listen.tls.ca_file' };
  }
  if (auth.ident_file !== undefined && auth.hba_file === undefined) {
    yield { key: ['auth', 'ident_file'], message: 'needs hba_file, whose rules name the maps' };
  }
  if (auth.server_passwords_from_file && auth.file === undefined) {
    yield { key: ['auth', 'server_passwords_from_file'], message: 'needs auth.file' };
  }
  const queries = [...Object.values(config.clusters), ...Object.values(config.databases)];
  if (auth.cache.notify_channel && !auth.query && !queries.some((each) => each.auth_query)) {
    const message = 'needs auth.query, whose user listens';
    yield { key: ['auth', 'cache', 'notify_channel'], message };
  }
  if (admin.auth_database !== undefined && !resolveDatabase(config, admin.auth_database)) {
    yield { key: ['admin', 'auth_database'], message: 'expected a name that databases serves' };
  }
}

function* checkListeners({ listen, http }: Config): Problems {
  if (listen.host.length === 0 && listen.unix_socket_dir === undefined) {
    yield { key: ['listen', 'host'], message: 'expected an address, or a unix_socket_dir' };
  }
  if (listen.tls?.require_client_cert && (!listen.tls.ca_file || listen.tls.mode === 'allow')) {
    const message = 'needs ca_file and mode: require';
    yield { key: ['listen', 'tls', 'require_client_cert'], message };
  }
  if (listen.proxy_protocol?.trusted.length === 0) {
    yield { key: ['listen', 'proxy_protocol', 'trusted'], message: 'expected a network' };
  }
  if (!http || http.port !== listen.port) return;
  if (listen.host.some((host) => host === http.host || host === '*' || http.host === '*')) {
    yield { key: ['http', 'port'], message: 'expected another port than listen.port' };
  }
}

function* checkPeers({ peers }: Config): Problems {
  if (!peers) return;
  if (!peers.members === !peers.dns) {
    yield { key: ['peers'], message: 'expected either id and members, or dns' };
  }
  if (!peers.members) return;
  for (const id of Object.keys(peers.members)) {
    if (/^[1-9]\d*$/.test(id) && Number(id) <= MAX_PEER_ID) continue;
    yield { key: ['peers', 'members', id], message: `expected an id from 1 to ${MAX_PEER_ID}` };
  }
  if (peers.id === undefined) {
    yield { key: ['peers', 'id'], message: "missing; expected this replica's id" };
  }
}
