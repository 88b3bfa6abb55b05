// Runs the checks of one server in order. The entry point is `ServerExamination.run`.

import type { Config, ResolvedDatabase } from '../config/model.js';
import { hostsIdOf, isPattern, poolSettings, serverSecret } from '../config/resolve.js';
import { directEndpoint } from '../server/endpoint.js';
import { loadSecret } from '../server/secret.js';
import type { HostLoad } from './capacity.js';
import { examineServerCertificate } from './certificates.js';
import {
  explain,
  isHbaRefusal,
  LEARN_FIX,
  readChallenge,
  withSession,
  type DoctorLogin,
  type HostRoute,
} from './connect.js';
import { error, warning, type Finding } from './finding.js';
import { examineFunctions } from './functions.js';
import {
  askHttpSource,
  examineGrants,
  examineMockSecret,
  lookUp,
  NO_LOOKUPS,
  UNKNOWN_ROLE,
  type LookupReport,
} from './lookup.js';
import {
  examineMissingRoles,
  examineRoles,
  examineSecrets,
  examineUnknown,
  loginRolesInFile,
  loginRolesOn,
} from './roles.js';
import { examineSplit } from './split.js';
import {
  examineDatabases,
  examineTargets,
  servedBy,
  survey,
  type DoctorContext,
  type ReachedHost,
  type ServedDatabase,
} from './survey.js';

const DEFAULT_CONNECT_MS = 15_000;

/** Examines the entries that share their hosts, their TLS settings and their lookup. */
export class ServerExamination {
  readonly findings: Finding[] = [];
  readonly loads: HostLoad[] = [];
  private readonly first: ResolvedDatabase;
  readonly name: string;

  constructor(
    private readonly context: DoctorContext,
    private readonly entries: readonly ResolvedDatabase[],
  ) {
    this.first = entries[0]!;
    this.name = hostsIdOf(this.first);
  }

  async run(): Promise<void> {
    const { config } = this.context;
    const account = await ownAccount(config, this.entries);
    const outcomes = await Promise.all(this.routes().map((route) => this.reach(route, account)));
    const reached = outcomes.filter((each) => each !== undefined);
    const main = reached.find(({ survey }) => survey?.standby === false) ?? reached[0];
    const { userlist } = this.context;
    const unlisted = main?.survey?.roles.flatMap(({ name }) => (userlist.get(name) ? [] : name));
    const queried = main ? await this.examineLookup(main, account) : NO_LOOKUPS;
    const lookups = await askHttpSource(config.auth, this.name, unlisted ?? [], queried);
    this.findings.push(...lookups.findings);
    if (!main) return;

    const served = servedBy(config, this.entries, main.survey?.databases ?? []);
    const candidates = main.survey
      ? loginRolesOn(this.context, main.survey, served, lookups)
      : loginRolesInFile(this.context, this.entries);
    const shutOut = new Set(config.auth.learn ? [] : candidates.filter(({ unknown }) => unknown));
    const logins = candidates.filter((login) => !shutOut.has(login));
    this.findings.push(...examineMockSecret(config.auth, this.name, lookups));
    this.findings.push(...examineUnknown(this.context, this.name, [...shutOut]));
    this.findings.push(...examineSecrets(this.name, logins));
    for (const { route, survey } of reached) {
      this.findings.push(...(await examineServerCertificate(route)));
      this.findings.push(...(await examineRoles(route, logins)));
      if (!survey) continue;
      const admitted = new Set([
        ...logins.map(({ name }) => name),
        ...this.entries.map((each) => each.force_user),
      ]);
      const roles = survey.roles.filter(({ name }) => admitted.has(name));
      this.loads.push({ host: route.endpoint.label, slots: survey.slots, served, roles });
    }
    if (!main.survey || !account) {
      const message =
        'with no role to log in as, its databases, limits and functions were not examined';
      const fix = config.auth.learn
        ? 'for a full report, run doctor once with any role and its password in the --upstream URL, or in auth.query'
        : 'set auth.query, if only with status_only';
      this.findings.push(warning('not-examined', this.name, message, fix));
      return;
    }
    this.findings.push(...examineMissingRoles(this.context, this.name, main.survey));
    this.findings.push(...examineDatabases(this.name, this.entries, main.survey, served));
    if (reached.length === outcomes.length) {
      this.findings.push(...examineTargets(this.name, this.entries, reached));
      const asLookup = reached.map((each) => ({ ...each, route: this.asLookup(each.route) }));
      this.findings.push(...(await examineSplit(this.name, this.entries, asLookup, account)));
    }
    this.findings.push(...(await examineForcedUsers(config, main.route, served)));
    const access = { route: this.asLookup(main.route), account };
    this.findings.push(...(await examineFunctions(config, this.name, access, served)));
  }

  private routes(): HostRoute[] {
    const connectMs = poolSettings(this.context.config, this.first, '').timeouts.server_connect;
    return this.first.hosts.map(({ host, port }) => ({
      endpoint: directEndpoint(host, port),
      tls: this.first.tls,
      connectMs: connectMs || DEFAULT_CONNECT_MS,
    }));
  }

  private asLookup(route: HostRoute): HostRoute {
    return { ...route, tls: this.first.auth_query?.tls ?? route.tls };
  }

  private async reach(
    route: HostRoute,
    account: DoctorLogin | undefined,
  ): Promise<ReachedHost | undefined> {
    try {
      if (account) {
        return {
          route,
          survey: await withSession(this.asLookup(route), account, (query) =>
            survey(query, this.entries),
          ),
        };
      }
      const { method } = await readChallenge(route, UNKNOWN_ROLE, 'postgres');
      if (method !== 'scram' && this.context.config.auth.learn) {
        const message =
          'the server does not ask for SCRAM by default, so auth.learn cannot learn a role';
        this.findings.push(error('hba-method', route.endpoint.label, message, LEARN_FIX));
      }
    } catch (failure) {
      if (account || !isHbaRefusal(failure)) {
        this.findings.push(explain(failure, route, account?.user ?? UNKNOWN_ROLE));
        return undefined;
      }
    }
    return { route, survey: undefined };
  }

  private async examineLookup(
    { route, survey }: ReachedHost,
    account: DoctorLogin | undefined,
  ): Promise<LookupReport> {
    const { config, hosts, lookupUsers } = this.context;
    const settings = this.first.auth_query;
    if (!settings || !survey || !account) return NO_LOOKUPS;
    const roles = survey.roles.map(({ name }) => name);
    const isSuperuser = survey.roles.some(
      ({ name, superuser }) => superuser && name === settings.user,
    );
    const group = hosts.lookupGroup(this.first);
    const lookups = await lookUp(settings, group, roles, isSuperuser, config.auth.learn);
    const grants = await withSession(this.asLookup(route), account, (query) =>
      examineGrants(query, this.name, lookupUsers),
    );
    return { ...lookups, findings: [...lookups.findings, ...grants] };
  }
}

/** The lookup role that these entries share, or else a forced one. */
async function ownAccount(
  config: Config,
  entries: readonly ResolvedDatabase[],
): Promise<DoctorLogin | undefined> {
  const query = entries[0]?.auth_query;
  if (query) return { user: query.user, database: query.database, secret: await loadSecret(query) };
  const forced = entries.find(({ force_user, entry }) => force_user && !isPattern(entry));
  return forced && forcedAccount(config, forced);
}

/** Logs in once for each entry that has a `force_user`. */
async function examineForcedUsers(
  config: Config,
  route: HostRoute,
  served: readonly ServedDatabase[],
): Promise<Finding[]> {
  const findings: Finding[] = [];
  const byEntry = new Map(served.map(({ resolved }) => [resolved.entry, resolved]));
  for (const resolved of byEntry.values()) {
    const account = await forcedAccount(config, resolved);
    if (!account) continue;
    await withSession(route, account, () => Promise.resolve()).catch((failure: unknown) => {
      findings.push(explain(failure, route, account.user));
    });
  }
  return findings;
}

async function forcedAccount(
  config: Config,
  database: ResolvedDatabase,
): Promise<DoctorLogin | undefined> {
  const { force_user: user, dbname } = database;
  if (user === undefined) return undefined;
  return { user, database: dbname, secret: await loadSecret(serverSecret(config, database, user)) };
}
