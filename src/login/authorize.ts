// What follows the proof: `admit` applies the refusals that PostgreSQL would, `slotsFor` names the
// client limits, and `parametersOf` gives the session's startup parameters.

import { isUtf8 } from 'node:buffer';
import { isVouchedFor } from '../auth/credential.js';
import type { Credentials } from '../auth/credentials.js';
import { noSuchDatabase, passwordFailed } from '../auth/errors.js';
import { MAX_NAME_BYTES, toByteString, toText, type ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import type { Login } from '../clients/client.js';
import { tooManyClients, type ClientSlot } from '../clients/limits.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import { CONSOLE_DATABASES, resolveDatabase, userSettings } from '../config/resolve.js';
import type { LinkAddresses } from '../net/link.js';
import { startupSettings } from '../protocol/startup-options.js';
import type { Startup } from '../protocol/startup-packet.js';
import type { Identity, LoginRequest } from './authenticate.js';
import type { LoginAttempt } from './handshake.js';

const SLOW_LOGIN_MS = 1000;

export type Admission =
  Pick<Login, 'resolved' | 'proof' | 'freshness' | 'vouched' | 'access'> | 'console';

export function isConsole({ database }: LoginRequest): boolean {
  return CONSOLE_DATABASES.includes(database);
}

export function requestOf(attempt: LoginAttempt, startup: Startup): LoginRequest {
  const user = nameOf(startup.user);
  const database = nameOf(startup.database);
  return {
    address: attempt.addresses.address,
    tls: attempt.tls !== undefined,
    user,
    userIsText: user === startup.user || isText(startup.user),
    database,
    replication: startup.replication,
    physicalReplication: startup.replication === 'physical',
    resolved:
      database === startup.database || isText(startup.database)
        ? resolveDatabase(attempt.settings.config, database)
        : undefined,
  };
}

/** Nearly every name is ASCII, which needs no decoding. */
function nameOf(bytes: ByteString): string {
  return /[\x80-\xff]/.test(bytes) ? toText(bytes) : bytes;
}

function isText(name: ByteString): boolean {
  return isUtf8(Buffer.from(name, 'latin1'));
}

/** The refusals that come after the proof. `config` may be newer than the attempt's. */
export async function admit(
  attempt: LoginAttempt,
  request: LoginRequest,
  { credential, secret }: Identity,
  credentials: Credentials,
  config: Config,
): Promise<Admission> {
  const { user, database } = request;
  const reloaded = config !== attempt.settings.config;
  const resolved =
    request.resolved && reloaded ? resolveDatabase(config, database) : request.resolved;
  // A client may hold its login open, and must not get in on what was true when it began.
  const slow = now() - attempt.connectedAt > SLOW_LOGIN_MS;
  if ((reloaded || slow) && (resolved || isConsole(request))) {
    const { identity } = credential;
    credential = await credentials.lookup(resolved, user, attempt);
    if (secret && credential.identity !== identity) {
      throw passwordFailed(user, "the role's secret changed or expired during the login");
    }
  }
  const access = await credentials.admit(resolved, credential, attempt, request.replication);

  if (isConsole(request)) {
    const admission = admitToConsole(config, request);
    if (secret) await credentials.confirmForConsole(credential, secret, attempt);
    return admission;
  }
  if (!resolved) throw noSuchDatabase(database, 'no entry under databases matches this name');
  const { identity, oid, fetchedAt } = credential;
  return {
    resolved,
    proof: { secret, identity: identity || undefined, oid, fetchedAt },
    freshness: credentials.freshness(resolved, user),
    vouched: resolved.force_user === undefined && isVouchedFor(credential),
    access,
  };
}

function admitToConsole(
  { admin }: Config,
  { user, database, physicalReplication }: LoginRequest,
): 'console' {
  // Such a login was judged by the rules for replication, not by the console's.
  if (physicalReplication) throw new PgError('0A000', 'the console has no replication');
  if (admin.users.includes(user) || admin.stats_users.includes(user)) return 'console';
  throw new PgError('42501', `permission denied for database "${database}"`, {
    operatorNote: 'to use the console, a role must be in admin.users or admin.stats_users',
  });
}

/** From PostgreSQL 16 on, a byte of `application_name` that is not printable ASCII becomes `\xNN`. */
const ESCAPED_BYTES = 4;

/** The client's startup parameters, with what the configuration adds to them. */
export function parametersOf(
  attempt: LoginAttempt,
  startup: Startup,
  admission: Admission,
): Map<ByteString, ByteString> {
  const { listen } = attempt.settings.config;
  const ignored = listen.ignore_startup_parameters.map((name) => toByteString(name.toLowerCase()));
  const parameters = startupSettings(
    ignored.includes('options') ? { ...startup, options: '' } : startup,
  );
  for (const name of ignored) parameters.delete(name);
  const defaults = admission === 'console' ? undefined : admission.resolved.parameters;
  for (const [name, value] of Object.entries(defaults ?? {})) {
    if (!parameters.has(name)) parameters.set(name, toByteString(value));
  }
  if (listen.application_name_add_host) {
    const name = parameters.get('application_name') || 'app';
    parameters.set('application_name', withHost(name, attempt.addresses));
  }
  return parameters;
}

/** In PgBouncer's form. The name is cut so that the address survives PostgreSQL's own cut. */
function withHost(name: ByteString, { address, port }: LinkAddresses): ByteString {
  const host = address.includes(':') ? `[${address}]` : address;
  const suffix = address === 'unix' ? ' - unix' : ` - ${host}:${port}`;
  let length = 0;
  for (let room = MAX_NAME_BYTES - suffix.length; length < name.length; length++) {
    room -= /[ -~]/.test(name[length]!) ? 1 : ESCAPED_BYTES;
    if (room < 0) break;
  }
  while (length > 0 && isUtf8Continuation(name.charCodeAt(length))) length--;
  return name.slice(0, length) + suffix;
}

function isUtf8Continuation(byte: number): boolean {
  return (byte & 0xc0) === 0x80;
}

/** The console's own allowance, so that it can be reached while the proxy is full. */
const MAX_CONSOLE_CLIENTS = 100;

export const CONSOLE_SLOTS: readonly ClientSlot[] = [
  { key: 'console', limit: MAX_CONSOLE_CLIENTS },
];

export function slotsFor(config: Config, database: ResolvedDatabase, user: string): ClientSlot[] {
  const owners = [config.listen, userSettings(config, user), database];
  return slotKeys(user, database.name).map((key, at) => ({ key, limit: owners[at]!.max_clients }));
}

/** Without a database, the client is the console's. */
export function slotKeys(user: string, database: string | undefined): string[] {
  return database === undefined ? ['console'] : ['listen', `role:${user}`, `database:${database}`];
}

export function noSlot({ key, limit }: ClientSlot): PgError {
  if (key === 'listen') return tooManyClients(`listen.max_clients (${limit}) is reached; raise it`);
  if (key === 'console') return tooManyClients(`the console serves at most ${limit} clients`);
  const kind = key.slice(0, key.indexOf(':'));
  return new PgError('53300', `too many connections for ${kind} "${key.slice(kind.length + 1)}"`, {
    operatorNote: `max_clients (${limit}) of this ${kind} is reached; raise it`,
  });
}
