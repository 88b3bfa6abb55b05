// How doctor reaches a host. `withSession` logs in for read-only queries, `readChallenge` only reads what the server
// asks of a role, and `explain` turns a failure of either into a finding.

import type pg from 'pg';
import { SAFE_SEARCH_PATH } from '../auth/sources/query/catalog.js';
import { untilAborted } from '../base/abort.js';
import { causeOf } from '../base/errors.js';
import { isSocketDirectory } from '../config/address.js';
import type { ServerTls } from '../config/model.js';
import { AuthRequest, Frontend, Reply } from '../protocol/codes.js';
import { FieldReader, int32, message } from '../protocol/message.js';
import { startupPacket } from '../protocol/startup-packet.js';
import { SCRAM_SHA_256, type Salting } from '../scram/index.js';
import { mechanismsIn } from '../server/authentication.js';
import { closeDriver, connectDriver } from '../server/driver.js';
import type { Endpoint } from '../server/endpoint.js';
import { asFailure, ServerFailure, violation } from '../server/failure.js';
import type { ServerSecret } from '../server/secret.js';
import { Transport, type Encryption } from '../server/transport.js';
import { error, type Finding } from './finding.js';

const QUERY_LIMIT_MS = 15_000;

/** A host, and how the proxy reaches it. */
export interface HostRoute {
  readonly endpoint: Endpoint;
  readonly tls: ServerTls;
  readonly connectMs: number;
}

export interface DoctorLogin {
  readonly user: string;
  readonly database: string;
  readonly secret: ServerSecret;
}

/** How doctor gets in to read a server's catalogs. */
export interface CatalogAccess {
  readonly route: HostRoute;
  readonly account: DoctorLogin;
}

export type Query = <Row extends object>(
  sql: string | pg.QueryArrayConfig,
  values?: unknown[],
) => Promise<Row[]>;

/** Logs in, lends a connection on which nothing can be changed, and closes it. */
export async function withSession<T>(
  { endpoint, tls, connectMs }: HostRoute,
  account: DoctorLogin,
  work: (query: Query) => Promise<T>,
): Promise<T> {
  const parameters = Object.entries({
    application_name: 'scrampool doctor',
    search_path: SAFE_SEARCH_PATH,
    default_transaction_read_only: 'on',
    default_transaction_isolation: 'read committed',
  });
  const signal = AbortSignal.timeout(connectMs);
  const client = await connectDriver({ endpoint, tls, ...account, parameters, signal });
  const query: Query = async <Row extends object>(
    sql: string | pg.QueryArrayConfig,
    values?: unknown[],
  ) => {
    const result = client.query<Row & pg.QueryResultRow>(sql, values);
    return (await untilAborted(result, AbortSignal.timeout(QUERY_LIMIT_MS))).rows;
  };
  try {
    return await work(query);
  } finally {
    closeDriver(client);
  }
}

/** No rule admits us, or its method is one that we cannot pass, such as ident, peer or cert. */
export function isHbaRefusal(failure: unknown): boolean {
  if (!(failure instanceof ServerFailure) || failure.code !== '28000') return false;
  // The routine and the file's name are the same in every language that the server speaks.
  const routine = failure.fields?.get('R');
  return (
    routine === 'ClientAuthentication' ||
    routine === 'auth_failed' ||
    failure.message.includes('pg_hba.conf')
  );
}

export const HBA_FIX =
  "add a scram-sha-256 line for the proxy's address to the server's pg_hba.conf and reload it; a hostssl line also needs tls.mode prefer or stronger";

export const LEARN_FIX =
  "use scram-sha-256 for the proxy's address in the server's pg_hba.conf, and set any MD5 password again with password_encryption = scram-sha-256";

/** Turns a failed login into a finding. */
export function explain(failure: unknown, { endpoint }: HostRoute, user: string): Finding {
  const { label } = endpoint;
  const cause = causeOf(failure).replace(`${label}: `, '');
  const kind = failure instanceof ServerFailure ? failure.kind : undefined;
  if (kind === 'unreachable' || kind === 'protocol') {
    const fix = "check the host and port, the server's listen_addresses, and any firewall between";
    return error('host-unreachable', label, cause, fix);
  }
  if (kind === 'tls') {
    const fix =
      "make tls.mode, tls.ca_file and tls.server_name agree with the server's ssl settings and certificate";
    return error('tls-mismatch', label, cause, fix);
  }
  if (isHbaRefusal(failure)) return error('hba-refuses', label, cause, HBA_FIX);
  const fix =
    'check that the role and the database exist, that the role has LOGIN and CONNECT, and its configured password';
  return error('login-failed', label, `"${user}" cannot log in: ${cause}`, fix);
}

/** What a server asks of a role. `unanswerable` is what no secret of ours would be given to. */
export type AuthChallenge =
  | { readonly method: 'trust' | 'md5' | 'cleartext' | 'unanswerable' }
  | { readonly method: 'scram'; readonly salting: Salting };

const CLIENT_FIRST = 'n,,n=,r=doctor';

/**
 * Begins a login and hangs up before any proof, so that it needs no password and counts as no
 * failure. Rejects with a ServerFailure.
 */
export async function readChallenge(
  route: HostRoute,
  user: string,
  database: string,
): Promise<AuthChallenge> {
  const { mode } = route.tls;
  const ask = (encryption: Encryption): Promise<AuthChallenge> =>
    challengeOf(route, encryption, startupPacket(user, database, []));
  if (mode === 'disable' || isSocketDirectory(route.endpoint.host)) return ask('none');
  if (mode !== 'allow' && mode !== 'prefer') return ask('required');
  try {
    return await ask('if-offered');
  } catch (failure) {
    const mayPassInClear = isHbaRefusal(failure) || (failure as ServerFailure).kind === 'tls';
    if (mayPassInClear) return ask('none');
    throw failure;
  }
}

async function challengeOf(
  route: HostRoute,
  encryption: Encryption,
  startup: Buffer,
): Promise<AuthChallenge> {
  const signal = AbortSignal.timeout(route.connectMs);
  let transport: Transport | undefined;
  try {
    transport = await Transport.open(route.endpoint, signal);
    await transport.secure(encryption, route.tls);
    const request = await exchange(transport, startup);
    const method = methodOf(new FieldReader(request), transport);
    if (method !== 'scram') return { method };
    const first = message(
      Frontend.Password,
      SCRAM_SHA_256,
      int32(CLIENT_FIRST.length),
      Buffer.from(CLIENT_FIRST),
    );
    const serverFirst = (await exchange(transport, first)).toString('latin1');
    const [, salt = '', iterations] = /,s=([^,]*),i=(\d+)/.exec(serverFirst) ?? [];
    return {
      method,
      salting: { salt: Buffer.from(salt, 'base64'), iterations: Number(iterations) },
    };
  } catch (failure) {
    throw asFailure(failure, signal);
  } finally {
    transport?.link.destroy();
  }
}

function methodOf(request: FieldReader, { tls }: Transport): AuthChallenge['method'] {
  switch (request.int32()) {
    case AuthRequest.Ok:
      return 'trust';
    case AuthRequest.Md5:
      return 'md5';
    case AuthRequest.Cleartext:
      return tls?.verified ? 'cleartext' : 'unanswerable';
    case AuthRequest.Sasl:
      return mechanismsIn(request).includes(SCRAM_SHA_256) ? 'scram' : 'unanswerable';
    default:
      return 'unanswerable';
  }
}

async function exchange(transport: Transport, sent: Buffer): Promise<Buffer> {
  transport.link.write(sent);
  const { type, body } = await transport.readReply();
  if (type === Reply.Authentication && body.length >= 4) return body;
  throw violation('what listens there does not answer like PostgreSQL');
}
