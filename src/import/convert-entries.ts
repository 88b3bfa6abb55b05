// Converts the lines of [databases], [users] and [peers].

import { formatAddress, isSocketDirectory } from '../config/address.js';
import { overrideKeyOf, PER_DATABASE_SETTINGS } from '../config/pgbouncer-names.js';
import { CONSOLE_DATABASES, isPattern } from '../config/resolve.js';
import { LISTEN_PORT, MAX_PEER_ID } from '../config/schema/root.js';
import { splitList } from '../config/schema/values.js';
import { convertLookup } from './convert-auth.js';
import { convertServerTls } from './convert-tls.js';
import type { Draft } from './draft.js';
import type { Assignment, IniEntry } from './ini.js';

export const DEFAULT_SOCKET_DIR = '/tmp';

const STARTUP_PARAMETERS = ['application_name', 'client_encoding', 'datestyle', 'timezone'];

/** In an entry, PgBouncer reads 0 for these as "use the global value". Here 0 would mean none. */
const INHERITS_AT_ZERO = /^max_|^server_lifetime$|_timeout$/;

export function convertDatabase(draft: Draft, entry: IniEntry): void {
  const key = ['databases', entry.name];
  const take = (name: string): Assignment | undefined => draft.take(name, entry.parameters);
  const host = take('host');
  const socketDir = draft.take('unix_socket_dir')?.value ?? DEFAULT_SOCKET_DIR;
  const hosts = splitList(host?.value ?? socketDir);
  const obstacle = obstacleTo(entry.name, hosts);
  if (obstacle) return draft.note(entry, `left out: ${obstacle}`);

  const source = host ?? { ...entry, name: 'host', value: socketDir };
  draft.copy(source, [...key, hosts.length > 1 ? 'hosts' : 'host']);
  if (hosts.length > 1) {
    draft.set([...key, 'hosts'], [...new Set(hosts)]);
    draft.set([...key, 'target'], 'any');
  }
  draft.copy(take('port'), [...key, 'port']);
  draft.copy(take('dbname'), [...key, 'dbname']);
  draft.copy(take('load_balance_hosts') ?? draft.take('load_balance_hosts'), [
    ...key,
    'load_balance_hosts',
  ]);
  if (!hosts.every(isSocketDirectory)) convertServerTls(draft, [...key, 'tls']);

  const [user, password] = [take('user'), take('password')];
  draft.copy(user, [...key, 'force_user']);
  if (user && password) draft.copy(password, [...key, 'password']);
  else if (user) draft.lendPassword(user.value, key, user);
  convertLookup(draft, entry);

  for (const [name, ours] of PER_DATABASE_SETTINGS) {
    const global = draft.take(name);
    draft.copy(takeOverride(draft, entry, name) ?? global, [...key, ours]);
  }
  for (const name of STARTUP_PARAMETERS) draft.copy(take(name), [...key, 'parameters', name]);
  convertOverrides(draft, entry, key);
}

function obstacleTo(name: string, hosts: readonly string[]): string | undefined {
  if (CONSOLE_DATABASES.includes(name)) return "the name is the console's";
  if (name !== '*' && isPattern(name)) return 'a * in a name would match other names';
  if (hosts.some((host) => host.startsWith('@'))) return 'abstract sockets are not supported';
  return undefined;
}

export function convertUser(draft: Draft, entry: IniEntry): void {
  if (entry.name === '*') return draft.note(entry, 'left out: "*" would stand for every role');
  convertOverrides(draft, entry, ['users', entry.name]);
}

function convertOverrides(draft: Draft, entry: IniEntry, key: readonly string[]): void {
  for (const assignment of draft.leftOf(entry.parameters)) {
    const ours = overrideKeyOf(assignment.name);
    if (ours) {
      draft.copy(takeOverride(draft, entry, assignment.name), [...key, ...ours.split('.')]);
    } else {
      draft.note(assignment, 'not a parameter that scrampool knows');
    }
  }
}

/** An entry's own value, unless it is one of PgBouncer's ways to ask for the global one. */
function takeOverride(draft: Draft, entry: IniEntry, name: string): Assignment | undefined {
  const assignment = draft.take(name, entry.parameters);
  const number = Number(assignment?.value);
  return number < 0 || (number === 0 && INHERITS_AT_ZERO.test(name)) ? undefined : assignment;
}

export function convertPeers(draft: Draft): void {
  const id = draft.take('peer_id');
  const members: Record<string, string> = {};
  for (const entry of draft.ini.peers.values()) {
    const host = entry.parameters.get('host')?.value ?? '';
    const port = Number(entry.parameters.get('port')?.value ?? LISTEN_PORT);
    if (/^($|[/@])/.test(host)) {
      draft.note(entry, 'left out: for several processes on one machine, set workers');
    } else if (!(Number(entry.name) <= MAX_PEER_ID)) {
      draft.note(entry, `left out: peer ids end at ${MAX_PEER_ID}`);
    } else {
      members[entry.name] = formatAddress({ host, port });
    }
  }
  if (!id || id.value === '0' || Object.keys(members).length === 0) return;
  draft.copy(id, ['peers', 'id']);
  draft.set(['peers', 'members'], members);
}
