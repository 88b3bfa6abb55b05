// The credential sources of each server, in the order that they are asked, each with its cache.
// `ServerDirectory.of` gives a database's `ServerLookups`, and its `find` asks them.

import { boundedMap } from '../base/bounded-map.js';
import { now } from '../base/clock.js';
import type { Logger } from '../base/log.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import { consoleAuthDatabase, hostsIdOf, resolveEntries } from '../config/resolve.js';
import type { HostDirectory } from '../hosts/directory.js';
import {
  AccessCache,
  cachedSource,
  MAX_PROVEN_ENTRIES,
  MembershipCache,
  type Requester,
  type RoleCache,
} from './cache.js';
import type { CredentialCounters } from './counters.js';
import type { Credential, LookupOutcome } from './credential.js';
import { LookupQueue } from './lookup-queue.js';
import { MAX_SHAPES, shapeOf, type SaltScope, type ShapeCount } from './mock.js';
import { HttpSource } from './sources/http.js';
import { LearnedSource, type LearningServices } from './sources/learned.js';
import type { LookupTarget } from './sources/query/connections.js';
import { ConnectionKeeper } from './sources/query/keeper.js';
import { NotifyListener } from './sources/query/notify-listener.js';
import { QuerySource } from './sources/query/query-source.js';
import type { RoleRecord, SourceName } from './sources/source.js';
import { TrialLogins } from './trial-login.js';

export interface LookupServices extends Pick<LearningServices, 'learned' | 'announce'> {
  readonly hosts: HostDirectory;
  readonly counters: CredentialCounters;
  readonly log: Logger;
  readonly notified: (role: string | undefined) => void;
}

/** What is remembered of a role that has logged in. It holds no secret. */
type LastSeen = Pick<Credential, 'source' | 'identity' | 'oid' | 'validUntil' | 'fetchedAt'>;

export interface RoleEntry {
  readonly role: string;
  readonly source: SourceName;
  readonly validUntil: number | undefined;
  readonly fetchedAt: number;
}

/** Two servers can hold different salts for one role, so each has its own sources and caches. */
export class ServerLookups {
  readonly name: string | undefined;
  readonly query: QuerySource | undefined;
  readonly access: AccessCache | undefined;
  readonly statusOnly: boolean;
  readonly memberships: MembershipCache | undefined;
  readonly learning: LearnedSource | undefined;
  private readonly notifyChannel: string | undefined;
  private readonly target: LookupTarget | undefined;
  private readonly fromQuery: RoleCache | undefined;
  private readonly fromHttp: RoleCache | undefined;
  private readonly caches: readonly RoleCache[];
  private readonly lastSeen = boundedMap<LastSeen>(MAX_PROVEN_ENTRIES);
  private readonly seenShapes = new Map<string, ShapeCount>();
  private listener: NotifyListener | undefined;
  private keeper: ConnectionKeeper | undefined;

  constructor(
    database: ResolvedDatabase | undefined,
    { auth, timeouts }: Config,
    private readonly services: LookupServices,
  ) {
    this.name = database && hostsIdOf(database);
    const reporting = { ...services, host: this.name };
    const settings = database?.auth_query;
    this.notifyChannel = auth.cache.notify_channel;
    this.statusOnly = settings?.status_only ?? false;
    if (settings) {
      const queue = new LookupQueue();
      this.target = { settings, group: () => services.hosts.lookupGroup(database) };
      this.query = new QuerySource(this.target, auth.learn);
      this.fromQuery = cachedSource(this.query, queue, auth.cache, reporting);
      this.access = new AccessCache(this.query, queue, auth.cache);
      this.memberships = new MembershipCache(this.query, queue, auth.cache);
    }
    if (auth.http) {
      const source = new HttpSource(auth.http, this.name);
      this.fromHttp = cachedSource(source, new LookupQueue(), auth.cache, reporting);
    }
    if (auth.learn && database) {
      const logins = new TrialLogins(database, services.hosts, timeouts.server_connect);
      this.learning = new LearnedSource(logins, auth.cache, { ...services, host: this.name! });
    }
    this.caches = [this.fromQuery, this.fromHttp, this.learning?.cache].filter(
      (cache) => cache !== undefined,
    );
  }

  get lockedOut(): boolean {
    return this.keeper?.lockedOut ?? false;
  }

  keepConnection(wanted: boolean): void {
    const { target, query } = this;
    if (wanted && target && query) {
      const log = this.services.log.child({ host: this.name });
      this.keeper ??= new ConnectionKeeper(target, query.connections, log);
    } else {
      this.keeper?.stop();
      this.keeper = undefined;
    }
  }

  /** Gets out of the way of DROP DATABASE and the like. */
  vacate(dbname: string): void {
    if (this.target?.settings.database !== dbname) return;
    this.keeper?.vacate();
    this.query?.connections.closeIdle();
  }

  listen(): void {
    const channel = this.notifyChannel;
    if (!this.target || channel === undefined) return;
    const { notified, log } = this.services;
    const handlers = { notified, listening: () => this.invalidate() };
    this.listener = new NotifyListener(this.target, channel, handlers, log);
  }

  /** `listed` is the role's line in the file. "No such role" moves on to the next source; a failure does not. */
  async find(
    role: string,
    listed: RoleRecord | undefined,
    requester: Requester,
  ): Promise<LookupOutcome> {
    if (listed && !this.statusOnly) return { record: listed, absent: false, fetchedAt: now() };
    const queried = await this.fromQuery?.get(role, requester);
    const row = queried?.value;
    const absent = !row && (this.query?.readsCatalog ?? false);
    const status = row?.statusOnly ? row : undefined;
    let record = status ? listed : row;
    // The file has no cache, so what it says is true now.
    let fetchedAt = queried && !listed ? queried.fetchedAt : now();
    if (!record && this.fromHttp) {
      const served = await this.fromHttp.get(role, requester);
      record = this.statusOnly && absent ? undefined : served.value;
      fetchedAt = Math.max(served.fetchedAt, queried?.fetchedAt ?? 0);
    }
    // A name that the catalog lacks may be given to a superuser while that answer is still cached.
    if (record || absent || !this.learning) return { record, status, absent, fetchedAt };

    const learned = await this.learning.recall(role, requester);
    fetchedAt = learned?.fetchedAt ?? now();
    return { record: learned?.value, status, absent, learnable: !learned, fetchedAt };
  }

  /** True if a role that has logged in has another secret or OID than when last seen. */
  noteLookup(credential: Credential): boolean {
    const last = this.lastSeen.get(credential.role);
    // After INVALIDATE a role is no longer learned, yet the key that its pools hold is still good.
    if (!last || credential.learnable || credential.fetchedAt < last.fetchedAt) return false;
    const changed = credential.identity !== last.identity || credential.oid !== last.oid;
    if (changed || credential.fetchedAt > last.fetchedAt) this.remember(credential);
    return changed;
  }

  noteLogin(credential: Credential): void {
    const { role, secret, source } = credential;
    for (const cache of this.caches) cache.prove(role);
    this.memberships?.prove(role);
    if (!this.lastSeen.has(role)) this.remember(credential);

    // Learning from mere lookups would let a stranger see that trying a name changed the mocks.
    const counted = source === 'file' || (source === 'query' && this.query?.profile.shapes.length);
    if (secret?.kind !== 'verifier' || counted || this.seenShapes.size >= MAX_SHAPES) return;
    const shape = shapeOf(secret.verifier);
    this.seenShapes.set(`${shape.iterations} ${shape.saltBytes}`, { ...shape, roles: 1 });
  }

  /** The shapes that real roles of this server show, together with those of the file. */
  shapeCounts(fileShapes: readonly ShapeCount[]): ShapeCount[] {
    const profile = this.statusOnly ? undefined : this.query?.profile;
    const own = [...(profile?.shapes ?? []), ...this.seenShapes.values()];
    return [...fileShapes, ...(profile && own.length === 0 ? [profile.defaultShape] : own)];
  }

  /** Whether real roles have a salt of this server's own, one that all servers share, or either. */
  salts(withFile: boolean): SaltScope {
    if (this.statusOnly) return 'shared';
    return withFile || this.fromHttp ? 'either' : 'own';
  }

  /** The cached roles, and those of the file that have logged in. */
  entries(): RoleEntry[] {
    const entries = new Map<string, RoleEntry>();
    for (const cache of this.caches) {
      for (const [role, { value, fetchedAt }] of cache.answers()) {
        if (!value) continue;
        entries.set(role, { role, source: value.source, validUntil: value.validUntil, fetchedAt });
      }
    }
    for (const [role, { source, validUntil, fetchedAt }] of this.lastSeen) {
      if (source === 'file') entries.set(role, { role, source, validUntil, fetchedAt });
    }
    return [...entries.values()];
  }

  doubt(role: string): void {
    for (const cache of this.caches) cache.doubt(role);
  }

  invalidate(role?: string): void {
    if (role === undefined) this.query?.expireProfile();
    for (const cache of this.caches) {
      if (role === undefined) cache.invalidate(() => true);
      else cache.invalidateKey(role);
    }
    this.learning?.invalidate(role);
    this.access?.invalidate(role);
    this.memberships?.invalidate(role);
  }

  sweep(): void {
    for (const cache of this.caches) cache.sweep();
    this.memberships?.sweep();
  }

  /** After a reload that no longer names this server: logins under way may finish. */
  retire(): void {
    this.listener?.close();
    this.keepConnection(false);
    this.query?.connections.retire();
  }

  close(): void {
    this.listener?.close();
    this.keepConnection(false);
    this.query?.connections.close();
  }

  private remember({ role, source, identity, oid, validUntil, fetchedAt }: Credential): void {
    this.lastSeen.set(role, { source, identity, oid, validUntil, fetchedAt });
  }
}

/** Finds the lookups of a database's server. A reload keeps those whose settings it leaves alone. */
export class ServerDirectory implements Iterable<ServerLookups> {
  private readonly servers = new Map<string, ServerLookups>();
  private known = new WeakMap<ResolvedDatabase, ServerLookups>();
  private consoleDatabase: ResolvedDatabase | undefined;

  constructor(
    private config: Config,
    private readonly services: LookupServices,
  ) {
    this.reconfigure(config);
  }

  [Symbol.iterator](): Iterator<ServerLookups> {
    return this.servers.values();
  }

  /** Undefined stands for the console, and for a name that the configuration lacks. */
  of(database = this.consoleDatabase): ServerLookups {
    let server = database && this.known.get(database);
    if (server) return server;
    const key = this.keyOf(database);
    server = this.servers.get(key);
    if (!server) {
      // A login from before a reload: nothing may stay open for it.
      server = new ServerLookups(database, this.config, this.services);
      server.retire();
    }
    if (database) this.known.set(database, server);
    return server;
  }

  reconfigure(config: Config): void {
    this.config = config;
    this.known = new WeakMap();
    this.consoleDatabase = consoleAuthDatabase(config);
    const databases = [this.consoleDatabase, ...resolveEntries(config)];
    const wanted = new Map(databases.map((database) => [this.keyOf(database), database]));
    for (const [key, server] of this.servers) {
      if (wanted.has(key)) continue;
      server.retire();
      this.servers.delete(key);
    }
    for (const [key, database] of wanted) {
      if (this.servers.has(key)) continue;
      const server = new ServerLookups(database, config, this.services);
      server.listen();
      this.servers.set(key, server);
    }
    // Each server keeps one lookup connection, the console's first. One for each tenant's database would fill it.
    const kept = new Set<string | undefined>();
    for (const key of wanted.keys()) {
      const server = this.servers.get(key)!;
      server.keepConnection(!kept.has(server.name));
      if (server.query) kept.add(server.name);
    }
  }

  private keyOf(database: ResolvedDatabase | undefined): string {
    return lookupsKeyOf(this.config, database);
  }
}

const knownKeys = new WeakMap<Config, WeakMap<ResolvedDatabase, string>>();

/** Equal for databases that can share their lookups. It is cached, so a reload can ask ahead. */
export function lookupsKeyOf(config: Config, database: ResolvedDatabase | undefined): string {
  let keys = knownKeys.get(config);
  if (!keys) knownKeys.set(config, (keys = new WeakMap()));
  const { cache, http, learn } = config.auth;
  const learning = learn && [database?.tls, config.timeouts.server_connect];
  const key =
    (database && keys.get(database)) ??
    JSON.stringify([database && hostsIdOf(database), database?.auth_query, cache, http, learning]);
  if (database) keys.set(database, key);
  return key;
}
