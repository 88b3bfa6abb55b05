// Whether each role could log in through the proxy. `loginRolesOn` and `loginRolesInFile` list the
// roles, and `examineRoles` compares what the server asks of each with what the sources hold.

import type { RoleRecord, StoredSecret } from '../auth/sources/source.js';
import { causeOf } from '../base/errors.js';
import type { ResolvedDatabase } from '../config/model.js';
import { MIN_ITERATIONS, sameSalting } from '../scram/index.js';
import { ServerFailure } from '../server/failure.js';
import {
  explain,
  HBA_FIX,
  isHbaRefusal,
  LEARN_FIX,
  readChallenge,
  withSession,
  type AuthChallenge,
  type DoctorLogin,
  type HostRoute,
} from './connect.js';
import { error, listNames, warning, type Finding } from './finding.js';
import type { LookupReport } from './lookup.js';
import { MAX_ROLES, type DoctorContext, type ServedDatabase, type Survey } from './survey.js';

/** A role that may come through the proxy under its own name. */
export interface LoginRole {
  readonly name: string;
  /** The likeliest first. */
  readonly databases: readonly string[];
  readonly record: RoleRecord | undefined;
  /** No source knows the role, so it gets in only if `auth.learn` is on. */
  readonly unknown?: boolean;
}

/** The server's roles that have a secret in some source, or that no source knows. */
export function loginRolesOn(
  { config, userlist, lookupUsers }: DoctorContext,
  survey: Survey,
  served: readonly ServedDatabase[],
  { records, complete }: LookupReport,
): LoginRole[] {
  const open = served
    .filter(({ resolved }) => !resolved.force_user)
    .map(({ database }) => ({ ...database, roles: new Set(database.roles) }));
  const forced = new Set(Object.values(config.databases).map(({ force_user }) => force_user));
  return survey.roles.flatMap(({ name, superuser }) => {
    const record = userlist.get(name) ?? records.get(name);
    const unknown = !record && complete && !superuser && !forced.has(name);
    const admitted = record?.secret !== undefined || record?.weak || unknown;
    const allowed = open.filter(({ roles }) => roles.has(name));
    if (!admitted || lookupUsers.includes(name) || allowed.length === 0) return [];
    const likeliest = [...allowed.filter(({ owner }) => owner === name), ...allowed];
    return [{ name, record, unknown, databases: [...new Set(likeliest.map((each) => each.name))] }];
  });
}

/** Where the server cannot be asked for its roles, the file's stand in. */
export function loginRolesInFile(
  context: DoctorContext,
  entries: readonly ResolvedDatabase[],
): LoginRole[] {
  const databases = entries
    .filter(({ force_user }) => !force_user)
    .map(({ dbname }) => (/[*$]/.test(dbname) ? 'postgres' : dbname));
  if (databases.length === 0) return [];
  return rolesInFile(context)
    .slice(0, MAX_ROLES)
    .map((name) => ({ name, databases, record: context.userlist.get(name) }));
}

export function examineUnknown(
  { config: { auth } }: DoctorContext,
  subject: string,
  unknown: readonly LoginRole[],
): Finding[] {
  const needsSource = auth.known_roles_only || (auth.method !== 'trust' && auth.method !== 'cert');
  if (unknown.length === 0 || !needsSource) return [];
  const message = `no credential source knows ${listNames(unknown.map(({ name }) => name))}, so their passwords are refused`;
  const fix =
    'if they are meant to come through the proxy, add them to a source, or use --learn (auth.learn)';
  return [warning('unknown-roles', subject, message, fix)];
}

/** Roles of the file that the server lacks. With several servers, or a forced user, that is normal. */
export function examineMissingRoles(
  context: DoctorContext,
  subject: string,
  survey: Survey,
): Finding[] {
  const forces = Object.values(context.config.databases).some(({ force_user }) => force_user);
  if (context.severalServers || forces || !survey.complete) return [];
  const known = new Set(survey.roles.map(({ name }) => name));
  const missing = rolesInFile(context).filter((name) => !known.has(name));
  if (missing.length === 0) return [];
  const message = `auth.file lists ${listNames(missing)}, but the server has no such role with LOGIN`;
  return [warning('verifier-mismatch', subject, message, 'create the role, or remove its line')];
}

/** A console user need not exist on any server. */
function rolesInFile({ config: { admin }, userlist }: DoctorContext): string[] {
  const consoleUsers = new Set([...admin.users, ...admin.stats_users]);
  return [...userlist.names()].filter((name) => !consoleUsers.has(name));
}

/** Stored secrets that PostgreSQL accepts, and the proxy does not, or only under an md5 rule. */
export function examineSecrets(subject: string, logins: readonly LoginRole[]): Finding[] {
  const namesWhere = (test: (record: RoleRecord) => boolean): string[] =>
    logins.filter(({ record }) => record && test(record)).map(({ name }) => name);
  const md5 = namesWhere(({ secret }) => secret?.kind === 'md5');
  const weak = namesWhere((record) => record.weak === true);

  const findings = [];
  if (md5.length > 0) {
    const message = `these roles have only an MD5 hash, and can log in only under an md5 rule: ${listNames(md5)}`;
    const fix = 'set each password again with password_encryption = scram-sha-256';
    findings.push(warning('md5-roles', subject, message, fix));
  }
  if (weak.length > 0) {
    const message = `these roles' verifiers have too few iterations or too little salt to log in with: ${listNames(weak)}`;
    const fix = `set each password again with scram_iterations at ${MIN_ITERATIONS} or more`;
    findings.push(warning('weak-verifiers', subject, message, fix));
  }
  return findings;
}

/** A role that pg_hba.conf refuses for one database may be meant for another. */
const MAX_DATABASES_TRIED = 3;

/** Asks the server what it would demand of each role, and compares that with what we would hold. */
export async function examineRoles(
  route: HostRoute,
  logins: readonly LoginRole[],
): Promise<Finding[]> {
  const host = route.endpoint.label;
  const refused = [];
  const unanswerable = [];
  const unlearnable = [];
  const stale = [];
  let refusal = '';
  for (const login of logins) {
    const { name, record } = login;
    try {
      const { challenge, database } = await firstChallenge(route, login);
      const secret = record?.secret;
      if (login.unknown) {
        if (challenge.method !== 'scram') unlearnable.push(name);
      } else if (!isAnswerable(challenge, secret)) {
        unanswerable.push(name);
      } else if (record?.source === 'file' && secret) {
        if (!(await agrees(route, { user: name, database }, secret, challenge))) stale.push(name);
      }
    } catch (failure) {
      if (!isHbaRefusal(failure)) return [explain(failure, route, name)];
      refused.push(name);
      refusal ||= causeOf(failure);
    }
  }

  const findings = [];
  // Some roles of a server are never meant to come through the proxy.
  const severityOf = (names: string[]): typeof error =>
    names.length === logins.length ? error : warning;
  if (refused.length > 0) {
    const message = `the proxy cannot log in as ${listNames(refused)}: ${refusal}`;
    findings.push(severityOf(refused)('hba-refuses', host, message, HBA_FIX));
  }
  if (unanswerable.length > 0) {
    const message = `pg_hba.conf asks ${listNames(unanswerable)} for a password in clear, a ticket or a token, which the proxy cannot give`;
    findings.push(severityOf(unanswerable)('hba-method', host, message, HBA_FIX));
  }
  if (unlearnable.length > 0) {
    const message = `the server does not ask ${listNames(unlearnable)} for SCRAM, so auth.learn cannot learn them`;
    findings.push(severityOf(unlearnable)('hba-method', host, message, LEARN_FIX));
  }
  if (stale.length > 0) {
    const message = `auth.file disagrees with the server about ${listNames(stale)}; even the same password gets a new salt each time it is set`;
    const fix =
      'run `scrampool hash --role NAME`, and apply both the ALTER ROLE and the line that it prints';
    findings.push(error('verifier-mismatch', host, message, fix));
  }
  return findings;
}

function isAnswerable({ method }: AuthChallenge, secret: StoredSecret | undefined): boolean {
  return method === 'cleartext' ? secret?.kind === 'password' : method !== 'unanswerable';
}

async function firstChallenge(
  route: HostRoute,
  { name, databases }: LoginRole,
): Promise<{ challenge: AuthChallenge; database: string }> {
  let refusal: unknown;
  for (const database of databases.slice(0, MAX_DATABASES_TRIED)) {
    try {
      return { challenge: await readChallenge(route, name, database), database };
    } catch (failure) {
      if (!isHbaRefusal(failure)) throw failure;
      refusal ??= failure;
    }
  }
  throw refusal;
}

/** A verifier is compared by its salt. A password or an MD5 hash can only be tried. */
async function agrees(
  route: HostRoute,
  { user, database }: Omit<DoctorLogin, 'secret'>,
  stored: StoredSecret,
  challenge: AuthChallenge,
): Promise<boolean> {
  if (challenge.method === 'trust') return true;
  if (stored.kind === 'verifier') {
    return challenge.method === 'scram' && sameSalting(stored.verifier, challenge.salting);
  }
  return withSession(route, { user, database, secret: stored }, () => Promise.resolve(true)).catch(
    (failure: unknown) => !(failure instanceof ServerFailure && failure.kind === 'key-mismatch'),
  );
}
