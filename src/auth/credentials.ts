// The interface to the credential sources. A login calls `lookup` for the role's verifier, `learn` if
// `auth.learn` has to ask for the password, and `admit` after the proof.

import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { timeLimit } from '../base/abort.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { AuthConfig, Config, ResolvedDatabase } from '../config/model.js';
import { consoleAuthDatabase } from '../config/resolve.js';
import type { HostDirectory } from '../hosts/directory.js';
import type { Replication } from '../protocol/startup-packet.js';
import { parseKeys, type Verifier } from '../scram/index.js';
import type { ServerSecret } from '../server/secret.js';
import type { Requester } from './cache.js';
import { ConsoleCheck } from './console-check.js';
import { CredentialCounters, type CredentialCounts } from './counters.js';
import { CredentialMaker, isNobody, isVouchedFor, type Credential } from './credential.js';
import { accessRefusal, noSuchRole } from './errors.js';
import { ChangeTimes, type Freshness } from './freshness.js';
import { loadMockSecret, mockFor, secretOnServer } from './mock.js';
import { revocationOf, RevocationWatch, type WatchedSession } from './revocation.js';
import { ServerDirectory, type ServerLookups } from './server-lookups.js';
import { loadToken } from './sources/http.js';
import { LearnedRoles, type LearnedRole } from './sources/learned.js';
import type { DatabaseAccess } from './sources/query/catalog.js';
import type { SourceName } from './sources/source.js';
import { VerifierFile } from './sources/userlist.js';
import { TrialLogins } from './trial-login.js';

export interface AuthFiles {
  readonly verifiers: VerifierFile | undefined;
  readonly mockSecret: Buffer | undefined;
}

/** Reads every file that the credential sources need, and starts nothing. Throws a ConfigError. */
export function loadAuthFiles({ file, http, mock_secret_file }: AuthConfig): AuthFiles {
  if (http?.token_file !== undefined) loadToken(http.token_file);
  return {
    verifiers: file === undefined ? undefined : new VerifierFile(file),
    mockSecret: mock_secret_file === undefined ? undefined : loadMockSecret(mock_secret_file),
  };
}

export type { WatchedSession };

const SWEEP_INTERVAL_MS = 60_000;
const LOOKUP_AGAIN_MS = 100;
const UNCHECKED: DatabaseAccess = { verdict: 'allowed' };

export interface CredentialsOptions {
  readonly config: Config;
  readonly hosts: HostDirectory;
  readonly log: Logger;
  /** The mock secret of last resort, and the key of every identity. All workers must share it. */
  readonly startSecret?: Buffer | undefined;
  /** Who is connected, for `auth.disconnect_revoked`. */
  readonly sessions: () => Iterable<WatchedSession>;
  /** Resolves when the other workers have adopted the role. */
  readonly shareLearned?: ((learned: LearnedRole) => Promise<void>) | undefined;
}

/** What PostgreSQL made of a client's password. The problem is for the log. */
export type Learned =
  { readonly credential: Credential; readonly secret: ServerSecret } | { readonly problem: string };

export interface CredentialChange {
  /** The id of the host group. */
  readonly server: string;
  readonly role: string;
  readonly credential: Credential;
}

export interface CredentialEntry {
  readonly role: string;
  readonly server: string;
  readonly source: SourceName;
  readonly ageMs: number;
  readonly validUntil: number | undefined;
}

/**
 * Asks the file, then the query, then the HTTP service, then what has been learned. Wherever a
 * method takes a database, undefined stands for the console or a name that is not configured.
 */
export class Credentials {
  private readonly counts = new CredentialCounters();
  private readonly listeners: ((change: CredentialChange) => void)[] = [];
  private readonly startSecret: Buffer;
  private readonly servers: ServerDirectory;
  private readonly sweeper: NodeJS.Timeout;
  private readonly changes = new ChangeTimes();
  private readonly learned = new LearnedRoles();
  private files: AuthFiles;
  private learns = false;
  private consoleDatabase: ResolvedDatabase | undefined;
  private cache!: Config['auth']['cache'];
  private consoleCheck: ConsoleCheck | undefined;
  private maker!: CredentialMaker;
  private consoleUsers!: ReadonlySet<string>;
  private revocations: RevocationWatch | undefined;

  /** Throws a ConfigError for a file that it cannot use. */
  constructor(private readonly options: CredentialsOptions) {
    const { config, hosts, log, startSecret = randomBytes(32) } = options;
    this.startSecret = startSecret;
    this.files = loadAuthFiles(config.auth);
    this.servers = new ServerDirectory(config, {
      hosts,
      log,
      counters: this.counts,
      notified: (role) => this.expire(role),
      learned: this.learned,
      announce: async (learned) => {
        this.adoptLearned(learned);
        await options.shareLearned?.(learned);
      },
    });
    this.sweeper = setInterval(() => {
      for (const server of this.servers) server.sweep();
    }, SWEEP_INTERVAL_MS).unref();
    this.activate(config);
  }

  /** No login to any database can be checked, though the servers answer. */
  get lockedOut(): boolean {
    const servers = [...this.servers].filter(({ name }) => name !== undefined);
    const fileSuffices = (server: ServerLookups): boolean =>
      this.files.verifiers !== undefined && !server.statusOnly;
    return servers.length > 0 && servers.every((each) => each.lockedOut && !fileSuffices(each));
  }

  /** Closes the lookup connections to a database that is to be dropped, renamed or copied. */
  vacate(hostsId: string, dbname: string): void {
    for (const server of this.servers) if (server.name === hostsId) server.vacate(dbname);
  }

  /** Waits for a source that is down until the requester's signal aborts. */
  async lookup(
    database: ResolvedDatabase | undefined,
    role: string,
    requester: Requester,
  ): Promise<Credential> {
    const server = this.servers.of(database);
    const listed = this.files.verifiers?.find(role);
    if (this.files.verifiers) this.counts.countLookup('file', listed ? 'found' : 'not_found');

    // The console's users in the file get in while PostgreSQL is down, so status_only skips them.
    const finding =
      listed && !database && this.consoleUsers.has(role)
        ? { record: listed, absent: false, fetchedAt: now() }
        : await server.find(role, listed, requester);
    const credential = await this.maker.make(role, finding, () => this.mock(role, server));
    this.noteLookup(server, credential);
    return credential;
  }

  /** Has PostgreSQL judge the password of a role whose credential is `learnable`. */
  async learn(
    database: ResolvedDatabase | undefined,
    { role, oid, canLogin, validUntil }: Credential,
    password: Buffer,
    requester: Requester,
  ): Promise<Learned> {
    const server = this.servers.of(database);
    const dbname = (database ?? this.consoleDatabase)?.dbname;
    if (!server.learning || dbname === undefined) {
      return { problem: 'auth.learn was turned off during the login' };
    }
    const { value, fetchedAt } = await server.learning.learn(role, dbname, password, requester);
    if ('problem' in value) return value;
    const { record, keys } = value;
    const status = { ...record, oid, canLogin: canLogin && record.canLogin, validUntil };
    const outcome = { record, status, absent: false, fetchedAt };
    const credential = await this.maker.make(role, outcome, () => this.mock(role, server));
    this.noteLookup(server, credential);
    return { credential, secret: { kind: 'keys', keys: parseKeys(keys) } };
  }

  /** Takes a role that this worker or another has learned. */
  adoptLearned(learned: LearnedRole): void {
    if (!this.learns) return;
    this.learned.set(learned);
    for (const { name, learning } of this.servers) {
      if (name === learned.server) learning?.cache.invalidateKey(learned.role);
    }
  }

  /** For a worker that starts after the others. */
  learnedRoles(): LearnedRole[] {
    return this.learned.all();
  }

  /** The roles that this one is a member of. Undefined where there is no `auth.query` to ask. */
  async groupsOf(
    database: ResolvedDatabase | undefined,
    role: string,
    requester: Requester,
  ): Promise<ReadonlySet<string> | undefined> {
    return this.servers.of(database).memberships?.get(role, requester);
  }

  /** Throws what PostgreSQL refuses after the proof, and a warm pool would hide. */
  async admit(
    database: ResolvedDatabase | undefined,
    credential: Credential,
    requester: Requester,
    replication: Replication,
  ): Promise<DatabaseAccess> {
    const { role, absent, canLogin, source } = credential;
    if (absent && database && database.force_user === undefined) throw noSuchRole(role);
    if (isNobody(credential)) {
      throw noSuchRole(role, 'to admit a name that is no role on the server, list it in auth.file');
    }
    if (!canLogin) throw new PgError('28000', `role "${role}" is not permitted to log in`);
    if (source !== undefined) this.servers.of(database).noteLogin(credential);
    // Physical replication connects to no database, whatever name it gives.
    if (!database || replication === 'physical') return UNCHECKED;
    if (source === 'learn') this.servers.of(database).learning?.noteLogin(role, database.dbname);
    const access = await this.access(database, credential, requester);
    const { verdict } = access;
    // Versions differ in whether CONNECTION LIMIT counts WAL senders, so their server decides.
    const limited = verdict === 'role-limit' || verdict === 'database-limit';
    if (verdict === 'allowed' || (limited && replication === 'logical')) return access;
    throw accessRefusal(verdict, database, role);
  }

  /** Throws what a real login would show, if the console user's source cannot know it. */
  async confirmForConsole(
    credential: Credential,
    secret: ServerSecret,
    requester: Requester,
  ): Promise<void> {
    const { source } = credential;
    if (source === 'file' || source === 'learn' || isVouchedFor(credential)) return;
    await this.consoleCheck?.confirm(credential, secret, requester);
  }

  /** How recent a login's knowledge of this database's server must be. */
  freshness(database: ResolvedDatabase, user: string): Freshness {
    const { name } = this.servers.of(database);
    return this.changes.freshness(name, database.force_user ?? user, this.cache);
  }

  /** A client has committed an ALTER ROLE or the like. Takes the id of the host group. */
  noteRoleChange(server: string): void {
    this.changes.noteServer(server);
  }

  /** A backend of this role has been terminated, so its logins cannot rely on what is cached. */
  noteTermination(role: string): void {
    this.changes.noteTermination(role);
  }

  /** What the sources say from now on, whatever is cached, within the rate limit of `doubt`. */
  async lookupAfresh(
    database: ResolvedDatabase,
    role: string,
    signal: AbortSignal,
  ): Promise<Credential> {
    for (const since = now(); ; await sleep(LOOKUP_AGAIN_MS, undefined, { signal, ref: false })) {
      this.doubt(database, role);
      const credential = await this.lookup(database, role, { signal });
      if (credential.fetchedAt >= since) return credential;
    }
  }

  /** After a failed proof: the next login asks the source again, within a rate limit. */
  doubt(database: ResolvedDatabase | undefined, role: string): void {
    this.servers.of(database).doubt(role);
  }

  /** Doubts and asks at once, so that `onChange` hears of any change. Never rejects. */
  async refresh(database: ResolvedDatabase | undefined, role: string): Promise<void> {
    this.doubt(database, role);
    await this.lookup(database, role, inBackground()).catch(() => undefined);
  }

  /** Runs a statement of the proxy's on the lookup connection of a database that has `auth.query`. */
  queryAsLookupRole(
    database: ResolvedDatabase,
    sql: string,
    signal: AbortSignal,
  ): Promise<Record<string, unknown>[]> {
    const { connections } = this.servers.of(database).query!;
    return connections.use(
      signal,
      async (client) => (await client.query<Record<string, unknown>>(sql)).rows,
    );
  }

  /** The mock secret, unless it is one that this instance has made up for itself. */
  sharedSecret(database: ResolvedDatabase): Buffer | undefined {
    return this.files.mockSecret ?? this.servers.of(database).query?.profile.mockSecret;
  }

  /** Forgets one role, or all, and their learned keys too. */
  invalidate(role?: string): void {
    this.learned.forget(role);
    this.expire(role);
  }

  /** Hears when a lookup finds another secret or OID for a role that has logged in. */
  onChange(listener: (change: CredentialChange) => void): void {
    this.listeners.push(listener);
  }

  snapshot(): CredentialEntry[] {
    return [...this.servers].flatMap((server) =>
      server.entries().map(({ fetchedAt, ...entry }) => ({
        ...entry,
        server: server.name ?? '',
        ageMs: now() - fetchedAt,
      })),
    );
  }

  counters(): CredentialCounts {
    return this.counts.snapshot();
  }

  /** Throws a ConfigError, or returns a step that cannot fail. Take it after the hosts' own. */
  prepare(config: Config): () => void {
    const files = loadAuthFiles(config.auth);
    return () => {
      this.deactivate();
      this.files = files;
      this.servers.reconfigure(config);
      this.activate(config);
    };
  }

  close(): void {
    this.deactivate();
    clearInterval(this.sweeper);
    for (const server of this.servers) server.close();
  }

  private activate(config: Config): void {
    const { auth, admin, timeouts } = config;
    const { sessions, hosts, log } = this.options;
    const database = (this.consoleDatabase = consoleAuthDatabase(config));
    const logins = database && new TrialLogins(database, hosts, timeouts.server_connect);
    this.consoleCheck = logins && new ConsoleCheck(logins, database.dbname, auth.cache);
    this.learns = auth.learn;
    if (!auth.learn) this.learned.forget();
    this.cache = auth.cache;
    this.consoleUsers = new Set([...admin.users, ...admin.stats_users]);
    this.maker = new CredentialMaker(this.startSecret, this.files.mockSecret ?? this.startSecret);
    this.files.verifiers?.watch(log);
    this.revocations = auth.disconnect_revoked
      ? new RevocationWatch(sessions, (session) => this.judge(session), log)
      : undefined;
  }

  private deactivate(): void {
    this.files.verifiers?.close();
    this.revocations?.close();
  }

  /** Has the sources asked again about one role, or all. */
  private expire(role?: string): void {
    for (const server of this.servers) server.invalidate(role);
    this.changes.noteRole(role);
    this.consoleCheck?.invalidate(role);
    this.revocations?.checkSoon();
  }

  private noteLookup(server: ServerLookups, credential: Credential): void {
    if (!server.noteLookup(credential) || server.name === undefined) return;
    const change = { server: server.name, role: credential.role, credential };
    for (const listener of this.listeners) listener(change);
  }

  private mock(role: string, server: ServerLookups): Verifier {
    const { mockSecret, verifiers } = this.files;
    const stored = server.query?.profile.mockSecret;
    const secret =
      mockSecret && stored
        ? secretOnServer(role, mockSecret, stored, server.salts(verifiers !== undefined))
        : (mockSecret ?? stored ?? this.startSecret);
    return mockFor(role, secret, server.shapeCounts(verifiers?.shapes ?? []));
  }

  /** Asked about the role that the server sees, and only where the catalog vouched for the client's. */
  private async access(
    database: ResolvedDatabase,
    { role, oid }: Credential,
    requester: Requester,
  ): Promise<DatabaseAccess> {
    const { access, name } = this.servers.of(database);
    if (oid === undefined || !access) return UNCHECKED;
    const seen = database.force_user ?? role;
    return access.get(seen, database.dbname, requester, this.changes.latest(name, seen));
  }

  private async judge(session: WatchedSession): Promise<string | undefined> {
    const { database, user } = session;
    const credential = await this.lookup(database, user, inBackground());
    const cause = revocationOf(session, credential);
    if (cause !== undefined || !database || session.physicalReplication) return cause;
    const { verdict } = await this.access(database, credential, inBackground());
    return verdict === 'denied' ? 'CONNECT was revoked' : undefined;
  }
}

function inBackground(): Requester {
  return { signal: timeLimit(0), impatient: true };
}
