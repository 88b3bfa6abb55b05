import { z } from 'zod';
import {
  choice,
  duration,
  flag,
  httpUrl,
  name,
  overridesOf,
  path,
  text,
  tlsVersion,
} from './values.js';

export const secretShape = {
  password: text.optional().describe('The password for logging in to the host.'),
  password_file: path.optional().describe('A file that holds the password.'),
  scram_keys: text.optional().describe('The output of `scrampool keys`, in place of a password.'),
};

export const serverTls = z.strictObject({
  mode: choice('disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full')
    .optional()
    .describe("libpq's `sslmode`. Default: `verify-full` with a `ca_file`, else `prefer`."),
  ca_file: path.optional().describe("The authorities that may sign the host's certificate."),
  cert_file: path.optional().describe('A client certificate to show to the host.'),
  key_file: path.optional().describe("The client certificate's private key."),
  server_name: text
    .optional()
    .describe("The name expected in the host's certificate. Default: the host."),
  channel_binding: choice('disable', 'prefer', 'require')
    .optional()
    .describe('Whether the login uses SCRAM-SHA-256-PLUS. Default: `prefer`.'),
  min_version: tlsVersion
    .optional()
    .describe('The oldest protocol version accepted. Default: `TLSv1.2`.'),
  ciphers: text.optional().describe("An OpenSSL cipher list. Default: Node's."),
});

const queryShape = {
  ...secretShape,
  tls: serverTls
    .optional()
    .describe("Overrides keys of the database's `tls` for the lookup connection alone."),
  sql: text
    .optional()
    .describe(
      'A PgBouncer `auth_query`. Default: the function from `scrampool setup-sql`, else `pg_authid` if it may be read.',
    ),
};

const queryDefaults = {
  database: name
    .prefault('postgres')
    .describe("The database where lookups run, in the client's own cluster."),
  status_only: flag
    .prefault(false)
    .describe(
      'For managed services: verifiers come from `auth.file`, and `pg_roles` says who may log in.',
    ),
  timeout: duration.prefault('5s').describe('Time for one lookup. 0: no limit.'),
};

const lookupUser = 'The role that runs lookups.';

export const authQuery = z.strictObject({
  user: name.describe(lookupUser),
  ...queryShape,
  ...queryDefaults,
});

export const authQueryOverride = z.strictObject({
  user: name.optional().describe(lookupUser),
  ...queryShape,
  ...overridesOf(queryDefaults),
});

export const auth = z.strictObject({
  file: path.optional().describe("Verifiers in PgBouncer's userlist format. Asked first."),
  query: authQuery.optional().describe('Looks verifiers up in PostgreSQL. Asked second.'),
  http: z
    .strictObject({
      url: httpUrl.describe('The endpoint that returns a verifier.'),
      token_file: path.optional().describe('A file that holds a bearer token.'),
      timeout: duration.prefault('5s').describe('Time for one request. 0: no limit.'),
    })
    .optional()
    .describe('Looks verifiers up over HTTP. Asked third.'),
  learn: flag
    .prefault(false)
    .describe(
      'Asks for the password of a role that no other source knows, once, and learns its verifier from the server. Needs no lookup role.',
    ),
  cache: z
    .strictObject({
      ttl: duration
        .prefault('1s')
        .describe('How long an answer, found or not found, is served without asking again.'),
      stale_if_error: duration
        .prefault(0)
        .describe('How much longer it is served while its source cannot be reached.'),
      notify_channel: name
        .optional()
        .describe('A NOTIFY on this channel, with a role name or nothing, invalidates the cache.'),
    })
    .prefault({})
    .describe('The credential cache.'),
  method: choice('scram-sha-256', 'md5', 'cert', 'trust')
    .optional()
    .describe('How every client logs in when there is no `hba_file`. Default: `scram-sha-256`.'),
  known_roles_only: flag
    .prefault(false)
    .describe('`cert` and `trust` admit only roles that `file`, `query` or `http` knows.'),
  server_passwords_from_file: flag
    .prefault(false)
    .describe(
      'A lookup role, `force_user`, `cert` or `trust` login with no secret here uses its password or MD5 hash in `file`, as last reloaded.',
    ),
  hba_file: path.optional().describe("Login rules in the format of PostgreSQL's pg_hba.conf."),
  ident_file: path.optional().describe("Name maps in the format of PostgreSQL's pg_ident.conf."),
  mock_secret_file: path
    .optional()
    .describe('A secret from which unknown roles get the same salt on every instance and restart.'),
  disconnect_revoked: flag
    .prefault(false)
    .describe('Disconnects the clients of a role that may no longer log in.'),
});

export const listenTls = z.strictObject({
  mode: choice('require', 'allow')
    .prefault('require')
    .describe('`allow` also accepts TCP clients without TLS.'),
  cert_file: path.describe('The certificate, followed by its chain.'),
  key_file: path.describe("The certificate's private key."),
  ca_file: path.optional().describe('The authorities that may sign client certificates.'),
  require_client_cert: flag
    .prefault(false)
    .describe('Every TCP client must show a certificate from `ca_file`, whatever name it holds.'),
  min_version: tlsVersion.prefault('TLSv1.2').describe('The oldest protocol version accepted.'),
  ciphers: text.optional().describe("An OpenSSL cipher list. Default: Node's."),
});
