import type { Logger } from '../base/log.js';
import { formatAddress } from '../config/address.js';
import type { AuthConfig, ResolvedDatabase } from '../config/model.js';
import type { HostDirectory } from '../server/hosts.js';
import { AnswerCache, type Asker, boundedMap, MAX_PROVEN_ENTRIES } from './answer-cache.js';
import type { CredentialCounters } from './counters.js';
import type { Credential, SourceName } from './credential.js';
import { LookupQueue } from './lookup-queue.js';
import { MAX_SHAPES, type ShapeCount, shapeOf } from './mock.js';
import { HttpSource } from './sources/http.js';
import type { LookupTarget } from './sources/query/connections.js';
import { NotifyListener } from './sources/query/notify-listener.js';
import { type DatabaseAccess, QuerySource } from './sources/query/query-source.js';
import {
  type CredentialSource,
  isUnreachable,
  type RoleRecord,
  timeLimit,
} from './sources/source.js';

export interface LookupServices {
  readonly hosts: HostDirectory;
  readonly counters: CredentialCounters;
  readonly log: Logger;
  readonly notified: (role: string | undefined) => void;
}

/** What the sources after the file say about a name. */
export interface Finding {
  readonly record: RoleRecord | undefined;
  /** Under `status_only`, the role's row in pg_roles. */
  readonly status?: RoleRecord | undefined;
  readonly absent: boolean;
}

/** What is remembered of a role that has logged in. It holds no secret. */
type Sighting = Pick<Credential, 'source' | 'identity' | 'oid' | 'validUntil' | 'fetchedAt'>;

export interface RoleEntry {
  readonly role: string;
  readonly source: SourceName;
  readonly validUntil: number | undefined;
  readonly fetchedAt: number;
}

export function serverName(database: ResolvedDatabase | undefined): string | undefined {
  return database && [...new Set(database.hosts.map(formatAddress))].sort().join();
}

/** Two servers can hold different salts for one role, so each has its own sources and caches. */
export class ServerLookups {
  readonly name: string | undefined;
  readonly query: QuerySource | undefined;
  readonly statusOnly: boolean;
  readonly roles: AnswerCache<Finding>;
  /** False when the file is the only source. */
  readonly hasSources: boolean;
  private readonly http: HttpSource | undefined;
  private readonly accesses: AnswerCache<DatabaseAccess>;
  private readonly target: LookupTarget | undefined;
  private readonly sightings = boundedMap<Sighting>(MAX_PROVEN_ENTRIES);
  private listener: NotifyListener | undefined;
  private readonly learnedShapes: ShapeCount[] = [];

  constructor(
    database: ResolvedDatabase | undefined,
    private readonly auth: AuthConfig,
    private readonly services: LookupServices,
  ) {
    const { hosts, counters } = services;
    const settings = database?.auth_query;
    this.target = settings && { settings, group: () => hosts.lookupGroup(database) };
    this.name = serverName(database);
    this.query = this.target && new QuerySource(this.target);
    this.http = auth.http && new HttpSource(auth.http, this.name);
    this.hasSources = Boolean(this.query ?? this.http);
    this.statusOnly = settings?.status_only ?? false;

    const queue = new LookupQueue();
    const uncounted = { hit: 0, miss: 0, stale: 0 };
    this.roles = new AnswerCache((role) => this.find(role), queue, auth.cache, counters.cache);
    this.accesses = new AnswerCache((key) => this.findAccess(key), queue, auth.cache, uncounted);
  }

  listen(): void {
    const channel = this.auth.cache.notify_channel;
    if (!this.target || channel === undefined) return;
    const { notified, log } = this.services;
    const handlers = { notified, listening: () => this.invalidate() };
    this.listener = new NotifyListener(this.target, channel, handlers, log);
  }

  /** Only a role that has logged in asks this, so a "no" is never reused: a new database works at once. */
  async access(role: string, dbname: string, asker: Asker): Promise<DatabaseAccess> {
    const key = `${role}\0${dbname}`;
    const { value } = await this.accesses.get(key, asker);
    if (value === 'allowed') this.accesses.prove(key);
    else this.accesses.expire(key);
    return value;
  }

  /** True if a role that has logged in has another secret or OID than when last seen. */
  noteLookup(credential: Credential): boolean {
    const last = this.sightings.get(credential.role);
    if (!last || credential.fetchedAt < last.fetchedAt) return false;
    const changed = credential.identity !== last.identity || credential.oid !== last.oid;
    if (changed || credential.fetchedAt > last.fetchedAt) this.remember(credential);
    return changed;
  }

  noteLogin(credential: Credential): void {
    const { role, secret, source } = credential;
    this.roles.prove(role);
    if (!this.sightings.has(role)) this.remember(credential);
    // Learning from mere lookups would let a stranger see that trying a name changed the mocks.
    if (secret?.kind !== 'verifier' || source === 'file') return;
    if (source === 'query' && this.query?.profile.shapes.length) return;
    const shape = shapeOf(secret.verifier);
    const known = this.learnedShapes.some(
      ({ iterations, saltBytes }) =>
        iterations === shape.iterations && saltBytes === shape.saltBytes,
    );
    if (known || this.learnedShapes.length >= MAX_SHAPES) return;
    this.learnedShapes.push({ ...shape, roles: 1 });
  }

  /** The shapes that real roles of this server show, together with those of the file. */
  census(fileShapes: readonly ShapeCount[]): ShapeCount[] {
    const profile = this.statusOnly ? undefined : this.query?.profile;
    const own = [...(profile?.shapes ?? []), ...this.learnedShapes];
    return [...fileShapes, ...(profile && own.length === 0 ? [profile.defaultShape] : own)];
  }

  /** The cached roles, and those of the file that have logged in. */
  entries(): RoleEntry[] {
    const entries = new Map<string, RoleEntry>();
    for (const [role, { value, fetchedAt }] of this.roles.answers()) {
      if (!value.record) continue;
      const { validUntil } = value.status ?? value.record;
      entries.set(role, { role, source: value.record.source, validUntil, fetchedAt });
    }
    for (const [role, { source, validUntil, fetchedAt }] of this.sightings) {
      if (source === 'file') entries.set(role, { role, source, validUntil, fetchedAt });
    }
    return [...entries.values()];
  }

  invalidate(role?: string): void {
    if (role === undefined) {
      this.query?.expireProfile();
      this.roles.invalidate(() => true);
      this.accesses.invalidate(() => true);
    } else {
      const prefix = `${role}\0`;
      this.roles.invalidateKey(role);
      this.accesses.invalidate((key) => key.startsWith(prefix));
    }
  }

  sweep(): void {
    this.roles.sweep();
    this.accesses.sweep();
  }

  /** After a reload that no longer names this server: logins under way may finish. */
  retire(): void {
    this.listener?.close();
    this.query?.connections.retire();
  }

  close(): void {
    this.listener?.close();
    this.query?.connections.close();
  }

  private remember({ role, source, identity, oid, validUntil, fetchedAt }: Credential): void {
    this.sightings.set(role, { source, identity, oid, validUntil, fetchedAt });
  }

  /** "No such role" moves on to the next source. A failure does not. */
  private async find(role: string): Promise<Finding> {
    const row = await this.ask(this.query, role);
    const absent = !row && (this.query?.readsCatalog ?? false);
    if (!this.statusOnly) return { record: row ?? (await this.ask(this.http, role)), absent };
    return { record: await this.ask(this.http, role), status: row, absent };
  }

  private async ask(
    source: CredentialSource | undefined,
    role: string,
  ): Promise<RoleRecord | undefined> {
    if (!source) return undefined;
    const { counters, log } = this.services;
    try {
      const record = await source.find(role, timeLimit(source.timeout));
      counters.countLookup(source.name, record ? 'found' : 'not_found');
      return record;
    } catch (error) {
      counters.countLookup(source.name, isUnreachable(error) ? 'unreachable' : 'refused');
      // The logins that wait or take a stale answer log nothing themselves.
      if (isUnreachable(error)) {
        const fields = { source: source.name, host: this.name, cause: error.operatorNote };
        log.warn(fields, 'a credential source is unreachable');
      }
      throw error;
    }
  }

  private async findAccess(key: string): Promise<DatabaseAccess> {
    const [role = '', dbname = ''] = key.split('\0');
    return (await this.query?.access(role, dbname, timeLimit(this.query.timeout))) ?? 'allowed';
  }
}
