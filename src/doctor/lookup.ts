// Checks the credential sources by running the lookups that a login would: `lookUp` for `auth.query`,
// `askHttpSource` for `auth.http`, and `examineConsoleUsers` for the console.

import { pino } from 'pino';
import { isNobody, type Credential } from '../auth/credential.js';
import { Credentials } from '../auth/credentials.js';
import { loadAccessRules, type AccessRules } from '../auth/hba/rules.js';
import { HttpSource } from '../auth/sources/http.js';
import { QuerySource } from '../auth/sources/query/query-source.js';
import { SourceFailure, type RoleRecord } from '../auth/sources/source.js';
import { timeLimit } from '../base/abort.js';
import { causeOf } from '../base/errors.js';
import type { AuthConfig, ResolvedAuthQuery } from '../config/model.js';
import { CONSOLE_DATABASES, consoleAuthDatabase } from '../config/resolve.js';
import type { HostGroup } from '../hosts/directory.js';
import type { Query } from './connect.js';
import { error, listNames, warning, type Finding } from './finding.js';
import type { DoctorContext } from './survey.js';

/** Looked up where no real role is known: "no such role" is a good answer too. */
export const UNKNOWN_ROLE = 'scrampool_doctor';

/** The text of `pg_proc p`. A body in the standard's form (BEGIN ATOMIC, RETURN) has no prosrc. */
const BODY_SQL = `CASE WHEN prosrc <> '' THEN prosrc
  ELSE 'SELECT ' || substring(pg_get_functiondef(p.oid) FROM '\\n(?:BEGIN ATOMIC|RETURN)(.*)') END`;

/**
 * Functions that hand out what pg_authid holds, and who may call them apart from the lookup roles. One
 * without prosrc had its names resolved when it was created, so no search_path can mislead it.
 */
const GRANTS_SQL = `SELECT p.oid::regprocedure::text AS name,
    prosrc <> '' AND NOT EXISTS (SELECT FROM unnest(proconfig) AS setting WHERE setting LIKE 'search\\_path=%') AS unpinned,
    ARRAY(SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
      FROM aclexplode(coalesce(proacl, acldefault('f', proowner))) LEFT JOIN pg_roles r ON r.oid = grantee
      WHERE grantee = 0 OR (grantee <> proowner AND NOT rolsuper AND rolname <> ALL($1))) AS grantees
  FROM pg_proc p WHERE prosecdef AND ${BODY_SQL} ~* ALL('{pg_authid|pg_shadow,passw}')
  ORDER BY 1 LIMIT 100`;

export async function examineGrants(
  query: Query,
  subject: string,
  lookupUsers: readonly string[],
): Promise<Finding[]> {
  type Row = { name: string; unpinned: boolean; grantees: string[] };
  const findings = [];
  for (const { name, unpinned, grantees } of await query<Row>(GRANTS_SQL, [lookupUsers])) {
    if (grantees.length > 0) {
      const message = `${listNames(grantees)} may call ${name}, which reads the roles' verifiers`;
      const fix = `REVOKE ALL ON FUNCTION ${name} FROM ${grantees.join(', ')};`;
      const severity = grantees.includes('PUBLIC') ? error : warning;
      findings.push(severity('lookup-over-granted', subject, message, fix));
    }
    if (unpinned) {
      const message = `${name} runs as its owner, with its caller's search_path`;
      const fix = `ALTER FUNCTION ${name} SET search_path = pg_catalog, pg_temp;`;
      findings.push(warning('lookup-over-granted', subject, message, fix));
    }
  }
  return findings;
}

export interface LookupReport {
  readonly findings: Finding[];
  readonly records: ReadonlyMap<string, RoleRecord>;
  /** False if a source failed, so that a role without a record may yet be known. */
  readonly complete: boolean;
  readonly hasMockSecret: boolean;
}

export const NO_LOOKUPS: LookupReport = {
  findings: [],
  records: new Map(),
  complete: true,
  hasMockSecret: false,
};

/** Looks the roles up exactly as a login would. */
export async function lookUp(
  settings: ResolvedAuthQuery,
  group: HostGroup,
  roles: readonly string[],
  isSuperuser: boolean,
  learns: boolean,
): Promise<LookupReport> {
  const { user, database, sql } = settings;
  const source = new QuerySource({ settings, group: () => group }, learns);
  const setup = `as a superuser, run \`scrampool setup-sql --auth-user ${user} | psql ${database}\``;
  const records = new Map<string, RoleRecord>();
  const findings = [];
  try {
    for (const role of [UNKNOWN_ROLE, ...roles]) {
      const record = await source.find(role, timeLimit(source.timeout));
      if (record && !record.statusOnly) records.set(role, record);
    }
  } catch (failure) {
    const install =
      sql === undefined
        ? `${setup}; where there is none, as on a managed service, use --learn (auth.learn)`
        : `make sure that "${user}" can run auth.query.sql in database "${database}"`;
    const unanswered = failure instanceof SourceFailure && failure.kind === 'unreachable';
    const fix = unanswered ? 'make sure that one host answers within auth.query.timeout' : install;
    findings.push(error('lookup-failed', group.id, causeOf(failure), fix));
  } finally {
    source.connections.close();
  }
  const complete = findings.length === 0;
  if (isSuperuser || source.profile.verifiers === 'pg_authid') {
    const message = `the lookup role "${user}" ${isSuperuser ? 'is a superuser' : "reads pg_authid itself, superusers' verifiers included"}`;
    const fix =
      'use a role that has LOGIN and nothing else, and install the lookup function for it with scrampool setup-sql';
    findings.push(warning('lookup-over-granted', group.id, message, fix));
  }
  return { findings, records, complete, hasMockSecret: source.profile.mockSecret !== undefined };
}

export function examineMockSecret(
  auth: AuthConfig,
  subject: string,
  lookups: LookupReport,
): Finding[] {
  // Under auth.learn an unknown name is asked for its password, and shown no salt.
  if (auth.mock_secret_file !== undefined || auth.learn || lookups.hasMockSecret) return [];
  const message =
    'the salts of unknown roles change at each restart and differ between replicas, which shows a stranger which roles exist';
  const fix = 'set auth.mock_secret_file to a file made with `openssl rand -hex 32`';
  return [warning('mock-secret', subject, message, fix)];
}

/** Adds what the HTTP source says of the roles that the lookups so far have not found. */
export async function askHttpSource(
  { http }: AuthConfig,
  server: string,
  roles: readonly string[],
  lookups: LookupReport,
): Promise<LookupReport> {
  if (!http) return lookups;
  const source = new HttpSource(http, server);
  const records = new Map(lookups.records);
  try {
    for (const role of [UNKNOWN_ROLE, ...roles.filter((name) => !records.has(name))]) {
      const record = await source.find(role, timeLimit(http.timeout));
      if (record) records.set(role, record);
    }
    return { ...lookups, records };
  } catch (failure) {
    const fix = 'check auth.http.url and auth.http.token_file; an unknown role must get status 404';
    const findings = [
      ...lookups.findings,
      error('lookup-failed', 'auth.http', causeOf(failure), fix),
    ];
    return { ...lookups, records, findings, complete: false };
  }
}

const LOOKUP_MS = 15_000;
const FIX = 'let it log in on the server, list it in auth.file, or name another role';
const LOCAL_CLIENTS = [
  { address: 'unix', tls: false },
  { address: '127.0.0.1', tls: false },
  { address: '127.0.0.1', tls: true },
];

export async function examineConsoleUsers({ config, hosts }: DoctorContext): Promise<Finding[]> {
  const { admin, auth } = config;
  const users = new Set([...admin.users, ...admin.stats_users]);
  // With no source at all, the configuration itself is reported.
  if (users.size === 0 || !(auth.file || auth.http || consoleAuthDatabase(config))) return [];
  const rules = loadAccessRules(config);
  const log = pino({ level: 'silent' });
  const credentials = new Credentials({ config, hosts, log, sessions: () => [] });
  // An HBA file may ask less of a client elsewhere.
  const severity = auth.hba_file === undefined ? error : warning;
  const findings = [];
  try {
    for (const user of users) {
      const asker = { signal: timeLimit(LOOKUP_MS), impatient: true };
      // A source that fails has a finding of its own.
      const credential = await credentials.lookup(undefined, user, asker).catch(() => undefined);
      const obstacle = credential && obstacleFor(credential, methodsFor(rules, user));
      if (!obstacle) continue;
      const key = admin.users.includes(user) ? 'admin.users' : 'admin.stats_users';
      const message = `${JSON.stringify(user)} cannot log in to the console: ${obstacle}`;
      findings.push(severity('console-user', key, message, FIX));
    }
  } finally {
    credentials.close();
  }
  return findings;
}

function methodsFor(rules: AccessRules, user: string): Set<string | undefined> {
  const login = { user, database: CONSOLE_DATABASES[0]!, physicalReplication: false };
  return new Set(LOCAL_CLIENTS.map((client) => rules.decide({ ...login, ...client })?.method));
}

function obstacleFor(credential: Credential, methods: ReadonlySet<unknown>): string | undefined {
  const { canLogin, secret, operatorNote } = credential;
  if (!canLogin) return 'the role has NOLOGIN';
  if (isNobody(credential)) return operatorNote;
  if (credential.learnable || methods.has('trust') || methods.has('cert')) return undefined;
  // These two can check an MD5 hash, which is no use to SCRAM.
  return secret && (methods.has('md5') || methods.has('password')) ? undefined : operatorNote;
}
