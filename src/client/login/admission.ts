import { isUtf8 } from 'node:buffer';
import type { Credentials } from '../../auth/credentials.js';
import { type ByteString, toByteString, toText } from '../../base/bytes.js';
import { now } from '../../base/clock.js';
import { Refusal } from '../../base/refusal.js';
import type { Config } from '../../config/model.js';
import { CONSOLE_DATABASES, resolveDatabase } from '../../config/resolve.js';
import type { LinkAddresses } from '../../net/link.js';
import { MAX_NAME_BYTES } from '../../base/names.js';
import { startupSettings } from '../../protocol/startup-options.js';
import type { Startup } from '../../protocol/startup-packet.js';
import type { Attempt } from './attempt.js';
import type { Identity, Request } from './authentication.js';
import type { ConsoleLogin, Login } from './login.js';
import { passwordFailed } from './refusals.js';

const SLOW_LOGIN_MS = 1000;

export type Admission = Pick<Login, 'resolved' | 'proof'> | Pick<ConsoleLogin, 'access'>;

export function isConsole({ database }: Request): boolean {
  return CONSOLE_DATABASES.includes(database);
}

export function requestOf(attempt: Attempt, startup: Startup): Request {
  const user = toText(startup.user);
  const database = toText(startup.database);
  return {
    address: attempt.addresses.address,
    tls: attempt.tls !== undefined,
    user,
    userIsText: user === startup.user || isText(startup.user),
    database,
    physicalReplication: startup.replication === 'physical',
    resolved:
      database === startup.database || isText(startup.database)
        ? resolveDatabase(attempt.settings.config, database)
        : undefined,
  };
}

function isText(name: ByteString): boolean {
  return isUtf8(Buffer.from(name, 'latin1'));
}

/** The refusals that come after the proof. `config` may be newer than the attempt's. */
export async function admit(
  attempt: Attempt,
  request: Request,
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
  await credentials.admit(resolved, credential, attempt, request.physicalReplication);

  if (isConsole(request)) return { access: consoleAccess(config, request) };
  if (!resolved) throw unknownDatabase(database);
  const { identity, oid, fetchedAt } = credential;
  return { resolved, proof: { secret, identity: identity || undefined, oid, fetchedAt } };
}

function consoleAccess({ admin }: Config, request: Request): ConsoleLogin['access'] {
  // Such a login was judged by the rules for replication, not by the console's.
  if (request.physicalReplication) throw new Refusal('0A000', 'the console has no replication');
  if (admin.users.includes(request.user)) return 'admin';
  if (admin.stats_users.includes(request.user)) return 'stats';
  throw new Refusal('42501', `permission denied for database "${request.database}"`, {
    operatorNote: 'to use the console, a role must be in admin.users or admin.stats_users',
  });
}

function unknownDatabase(name: string): Refusal {
  return new Refusal('3D000', `database "${name}" does not exist`, {
    operatorNote: 'no entry under databases matches this name',
  });
}

export function parametersOf(
  attempt: Attempt,
  startup: Startup,
  admission: Admission,
): Map<ByteString, ByteString> {
  const parameters = startupSettings(startup);
  const defaults = 'resolved' in admission ? admission.resolved.parameters : undefined;
  for (const [name, value] of Object.entries(defaults ?? {})) {
    if (!parameters.has(name)) parameters.set(name, toByteString(value));
  }
  if (attempt.settings.config.listen.application_name_add_host) {
    const name = parameters.get('application_name') || 'app';
    parameters.set('application_name', withHost(name, attempt.addresses));
  }
  return parameters;
}

/** In PgBouncer's form. The name is cut so that the address survives PostgreSQL's own cut. */
function withHost(name: ByteString, { address, port }: LinkAddresses): ByteString {
  const host = address.includes(':') ? `[${address}]` : address;
  const suffix = address === 'unix' ? ' - unix' : ` - ${host}:${port}`;
  let length = Math.max(0, MAX_NAME_BYTES - suffix.length);
  while (length > 0 && (name.charCodeAt(length) & 0xc0) === 0x80) length--;
  return name.slice(0, length) + suffix;
}
