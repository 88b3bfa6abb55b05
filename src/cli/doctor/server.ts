import type { RoleRecord } from '../../auth/sources/source.js';
import { causeOf } from '../../base/refusal.js';
import type { ResolvedDatabase, SecretConfig } from '../../config/model.js';
import { hostsIdOf, isPattern, poolSettings, serverSecret } from '../../config/resolve.js';
import { directEndpoint } from '../../server/endpoint.js';
import { loadSecret } from '../../server/secret.js';
import { applicantsInFile, applicantsOn, examineStrays } from './applicants.js';
import type { Load } from './capacity.js';
import { examineServerCertificate } from './certificates.js';
import { type Account, explain, isHbaRefusal, type Route, visit } from './connect.js';
import type { Context } from './context.js';
import { error, type Finding, listNames, warning } from './finding.js';
import { examineFunctions } from './functions.js';
import { knock } from './knock.js';
import { examineGrants, examineHttpSource, lookUp, STRANGER } from './lookup.js';
import { examineHashes, examineRoles } from './roles.js';
import { MAX_DATABASES, MAX_ROLES, type Served, servedBy, type Survey, survey } from './survey.js';

const DEFAULT_CONNECT_MS = 15_000;

interface Reached {
  readonly route: Route;
  /** Undefined where there is nobody to log in as. */
  readonly survey: Survey | undefined;
}

/** Examines the entries that share their hosts, their TLS settings and their lookup. */
export class ServerExamination {
  readonly findings: Finding[] = [];
  readonly loads: Load[] = [];
  private readonly first: ResolvedDatabase;
  readonly name: string;

  constructor(
    private readonly context: Context,
    private readonly entries: readonly ResolvedDatabase[],
  ) {
    this.first = entries[0]!;
    this.name = hostsIdOf(this.first);
  }

  async run(): Promise<void> {
    const { config } = this.context;
    const account = await this.ownAccount();
    const outcomes = await Promise.all(this.routes().map((route) => this.reach(route, account)));
    const reached = outcomes.filter((each) => each !== undefined);
    this.findings.push(...(await examineHttpSource(config.auth, this.name)));
    const main = reached.find(({ survey }) => survey?.standby === false) ?? reached[0];
    if (!main) return;

    const served = servedBy(config, this.entries, main.survey?.databases ?? []);
    const lookedUp = await this.examineLookup(main, account);
    const applicants = main.survey
      ? applicantsOn(this.context, main.survey, served, lookedUp)
      : applicantsInFile(this.context, this.entries);
    this.findings.push(...examineHashes(this.name, applicants));
    for (const { route, survey } of reached) {
      this.findings.push(...(await examineServerCertificate(route)));
      this.findings.push(...(await examineRoles(route, applicants)));
      if (!survey) continue;
      const admitted = new Set([
        ...applicants.map(({ name }) => name),
        ...this.entries.map((each) => each.force_user),
      ]);
      const roles = survey.roles.filter(({ name }) => admitted.has(name));
      this.loads.push({ host: route.endpoint.label, slots: survey.slots, served, roles });
    }
    if (!main.survey || !account) {
      const message =
        'with no role to log in as, its databases, limits and functions were not examined';
      this.findings.push(
        warning('not-examined', this.name, message, 'set auth.query, if only with status_only'),
      );
      return;
    }
    this.findings.push(...examineStrays(this.context, this.name, main.survey));
    this.examineDatabases(main.survey, served);
    if (reached.length === outcomes.length) this.examineTargets(reached);
    await this.examineForcedUsers(main.route, served);
    await this.examineFunctions(main.route, account, served);
  }

  private routes(): Route[] {
    const connectMs = poolSettings(this.context.config, this.first, '').timeouts.server_connect;
    return this.first.hosts.map(({ host, port }) => ({
      endpoint: directEndpoint(host, port),
      tls: this.first.tls,
      connectMs: connectMs || DEFAULT_CONNECT_MS,
    }));
  }

  private asLookup(route: Route): Route {
    return { ...route, tls: this.first.auth_query?.tls ?? route.tls };
  }

  /** The lookup role, or else a forced one. */
  private async ownAccount(): Promise<Account | undefined> {
    const query = this.first.auth_query;
    if (query) return accountOf(query.user, query.database, query);
    const forced = this.entries.find((each) => each.force_user && !isPattern(each.entry));
    return forced && this.forcedAccount(forced, forced.force_user!);
  }

  private forcedAccount(database: ResolvedDatabase, user: string): Promise<Account> {
    return accountOf(user, database.dbname, serverSecret(this.context.config, database, user));
  }

  private async reach(route: Route, account: Account | undefined): Promise<Reached | undefined> {
    try {
      if (account) {
        return {
          route,
          survey: await visit(this.asLookup(route), account, (query) =>
            survey(query, this.entries),
          ),
        };
      }
      await knock(route, STRANGER, 'postgres');
    } catch (failure) {
      if (account || !isHbaRefusal(failure)) {
        this.findings.push(explain(failure, route, account?.user ?? STRANGER));
        return undefined;
      }
    }
    return { route, survey: undefined };
  }

  private async examineLookup(
    { route, survey }: Reached,
    account: Account | undefined,
  ): Promise<ReadonlyMap<string, RoleRecord>> {
    const { config, hosts, lookupUsers } = this.context;
    const settings = this.first.auth_query;
    let lookups;
    if (settings && survey && account) {
      const roles = survey.roles.map(({ name }) => name);
      const isSuperuser = survey.roles.some(
        ({ name, superuser }) => superuser && name === settings.user,
      );
      lookups = await lookUp(settings, hosts.lookupGroup(this.first), roles, isSuperuser);
      const grants = await visit(this.asLookup(route), account, (query) =>
        examineGrants(query, this.name, lookupUsers),
      );
      this.findings.push(...lookups.findings, ...grants);
    }
    if (config.auth.mock_secret_file === undefined && !lookups?.hasMockSecret) {
      this.findings.push(
        warning(
          'mock-secret',
          this.name,
          'the salts of unknown roles change at each restart and differ between replicas, which shows a stranger which roles exist',
          'set auth.mock_secret_file to a file made with `openssl rand -hex 32`',
        ),
      );
    }
    return lookups?.records ?? new Map();
  }

  private examineDatabases({ complete }: Survey, served: readonly Served[]): void {
    if (!complete) {
      const message = `only its first ${MAX_ROLES} roles and ${MAX_DATABASES} databases were examined`;
      this.findings.push(warning('not-examined', this.name, message, 'none is needed'));
      return;
    }
    const found = new Set(served.map(({ resolved }) => resolved.entry));
    for (const { entry, dbname } of this.entries) {
      if (isPattern(entry) || found.has(entry)) continue;
      const message = `${this.name} has no database "${dbname}" that accepts connections`;
      this.findings.push(
        error('database-missing', `database ${entry}`, message, 'create it, or correct dbname'),
      );
    }
  }

  private examineTargets(reached: readonly Reached[]): void {
    const primaries = reached
      .filter(({ survey }) => !survey?.standby)
      .map(({ route }) => route.endpoint.label);
    const targets = new Set(this.entries.map(({ target }) => target));
    const fix = 'correct hosts or target, or repair the replication';
    if (targets.has('primary') && primaries.length !== 1) {
      const message =
        primaries.length === 0
          ? 'no host is a primary'
          : `${listNames(primaries)} each claim to be the primary`;
      this.findings.push(error('target-missing', this.name, message, fix));
    }
    if (targets.has('standby') && primaries.length === reached.length) {
      this.findings.push(error('target-missing', this.name, 'no host is a standby', fix));
    }
  }

  private async examineForcedUsers(route: Route, served: readonly Served[]): Promise<void> {
    for (const resolved of new Map(
      served.map(({ resolved }) => [resolved.entry, resolved]),
    ).values()) {
      const user = resolved.force_user;
      if (user === undefined) continue;
      const account = await this.forcedAccount(resolved, user);
      await visit(route, account, () => Promise.resolve()).catch((failure: unknown) => {
        this.findings.push(explain(failure, route, user));
      });
    }
  }

  private async examineFunctions(
    route: Route,
    account: Account,
    served: readonly Served[],
  ): Promise<void> {
    const closed = [];
    let cause = '';
    for (const { resolved } of served) {
      const { pool } = poolSettings(this.context.config, resolved, '');
      if (pool.mode === 'session' || pool.session_state === 'reset') continue;
      try {
        const there = { ...account, database: resolved.dbname };
        const subject = `database ${resolved.name}`;
        this.findings.push(
          ...(await visit(this.asLookup(route), there, (query) =>
            examineFunctions(query, subject, pool),
          )),
        );
      } catch (failure) {
        closed.push(resolved.dbname);
        cause ||= causeOf(failure);
      }
    }
    if (closed.length === 0) return;
    const message = `the functions of ${listNames(closed)} were not examined: ${cause}`;
    this.findings.push(
      warning('not-examined', this.name, message, `let "${account.user}" connect to them`),
    );
  }
}

async function accountOf(user: string, database: string, entry: SecretConfig): Promise<Account> {
  return { user, database, secret: await loadSecret(entry) };
}
