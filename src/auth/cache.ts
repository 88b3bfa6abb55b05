// Caches what a server's sources have answered. `AnswerCache` holds the rules: the TTL, one lookup in
// flight for each key, and what a login does in an outage. `cachedSource`, `AccessCache` and
// `MembershipCache` apply it to roles, to CONNECT privileges and to the groups of HBA rules.

import { setTimeout as sleep } from 'node:timers/promises';
import { timeLimit } from '../base/abort.js';
import { boundedMap } from '../base/bounded-map.js';
import { now } from '../base/clock.js';
import type { Logger } from '../base/log.js';
import type { AuthConfig } from '../config/model.js';
import type { CacheCounts, CredentialCounters } from './counters.js';
import type { LookupJob, LookupQueue } from './lookup-queue.js';
import type { DatabaseAccess } from './sources/query/catalog.js';
import type { QuerySource } from './sources/query/query-source.js';
import {
  isUnreachable,
  SourceFailure,
  type CredentialSource,
  type RoleRecord,
} from './sources/source.js';

interface Waiter<T> {
  resolve(value: T): void;
  reject(error: unknown): void;
}

/**
 * One lookup and the logins that wait for it. A queued lookup is dropped when all its logins leave.
 * A started lookup runs to its end, since stopping it would cost a connection to the source.
 */
class PendingLookup<T> implements LookupJob {
  private readonly waiters = new Set<Waiter<T>>();
  private abandoned = false;

  constructor(
    private readonly work: () => Promise<T>,
    private readonly ended: () => void,
  ) {}

  /** Resolves with undefined when `patienceMs` runs out first; the lookup then goes on. */
  join(signal: AbortSignal, patienceMs?: number): Promise<T | undefined> {
    this.abandoned = false;
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.waiters.delete(waiter);
        signal.removeEventListener('abort', abort);
        clearTimeout(timer);
      };
      const waiter: Waiter<T | undefined> = {
        resolve: (value) => {
          leave();
          resolve(value);
        },
        reject: (error: Error) => {
          leave();
          reject(error);
        },
      };
      const abort = (): void => {
        waiter.reject(signal.reason);
        this.abandoned = this.waiters.size === 0;
      };
      const timer = patienceMs
        ? setTimeout(() => waiter.resolve(undefined), patienceMs)
        : undefined;
      signal.addEventListener('abort', abort);
      this.waiters.add(waiter);
    });
  }

  isWanted(): boolean {
    return !this.abandoned;
  }

  async run(): Promise<void> {
    try {
      const value = await this.work();
      for (const waiter of this.waiters) waiter.resolve(value);
    } catch (error) {
      for (const waiter of this.waiters) waiter.reject(error);
    }
    this.ended();
  }

  drop(): void {
    this.ended();
  }
}

export const MAX_PROVEN_ENTRIES = 100_000;
export const MAX_UNPROVEN_ENTRIES = 10_000;
/** Failed proofs can make us ask about one name this often, whatever the TTL. */
const DOUBT_INTERVAL_MS = 1000;
const RETRY_MS = 250;
/** For this long after a failure, a login with a stale answer waits only RETRY_MS for a fresh one. */
const OUTAGE_MEMORY_MS = 10_000;
/** An answer that can no longer be served stays this long, for the console. */
const LINGER_MS = 600_000;
/** The console takes no older answer than this, whatever the TTL. */
const CONSOLE_MAX_AGE_MS = 1000;
const CONSOLE_PATIENCE_MS = 3000;

export interface Answer<T> {
  readonly value: T;
  readonly fetchedAt: number;
  /** It is past its TTL, and served because the source is down. */
  readonly stale?: true;
}

export interface Requester {
  readonly signal: AbortSignal;
  /** The client's address, for taking turns. */
  readonly origin?: string | undefined;
  /** Fails when the source is down, instead of waiting for it. */
  readonly impatient?: boolean;
  /** An operator in an incident gets a fresh answer or a prompt failure, and never a stale answer. */
  readonly forConsole?: boolean;
}

interface Entry<T> {
  answer: Answer<T> | undefined;
  expiresAt: number;
  doubtedAt: number;
}

/**
 * Answers from one server, with one lookup in flight for each key. It never looks inside an answer,
 * so "found" and "not found" cannot be treated differently. Keys that led to a login are kept apart
 * from the rest, where a flood of names cannot evict them.
 */
export class AnswerCache<T> {
  private readonly proven = boundedMap<Entry<T>>(MAX_PROVEN_ENTRIES);
  private readonly unproven = boundedMap<Entry<T>>(MAX_UNPROVEN_ENTRIES);
  private readonly flights = new Map<string, PendingLookup<Answer<T>>>();
  private failedAt = -Infinity;

  constructor(
    private readonly fetch: (key: string) => Promise<T>,
    private readonly queue: LookupQueue,
    private readonly settings: AuthConfig['cache'],
    private readonly counts: CacheCounts = { hit: 0, miss: 0, stale: 0 },
  ) {}

  async get(key: string, requester: Requester): Promise<Answer<T>> {
    const entry = this.entry(key);
    const instant = now();
    const oldest = requester.forConsole ? instant - CONSOLE_MAX_AGE_MS : -Infinity;
    if (entry?.answer && instant < entry.expiresAt && entry.answer.fetchedAt >= oldest) {
      this.counts.hit++;
      return entry.answer;
    }
    let stale;
    try {
      const answer = await (requester.forConsole
        ? this.askForConsole(key, requester)
        : this.ask(key, requester));
      stale = answer.stale;
      return answer;
    } finally {
      this.counts[stale ? 'stale' : 'miss']++;
    }
  }

  /** Takes an answer that came another way, unless there is a newer one. */
  offer(key: string, answer: Answer<T>): void {
    const held = this.entry(key)?.answer;
    if (!held || held.fetchedAt < answer.fetchedAt) this.store(key, answer);
  }

  /** Forgets the key itself too. */
  delete(key: string): void {
    this.proven.delete(key);
    this.unproven.delete(key);
  }

  /** A client has logged in with this key's answer. */
  prove(key: string): void {
    const entry = this.unproven.peek(key);
    if (!entry) return;
    this.unproven.delete(key);
    this.proven.set(key, entry);
    this.queue.refund();
  }

  /** The answer may be out of date: it expires as soon as the rate limit allows. */
  doubt(key: string): void {
    const entry = this.entry(key);
    if (!entry) return;
    const due = Math.max(now(), entry.doubtedAt + DOUBT_INTERVAL_MS);
    if (due >= entry.expiresAt) return;
    entry.expiresAt = entry.doubtedAt = due;
  }

  /** The answer is not served again while the source can be asked. */
  expire(key: string): void {
    const entry = this.entry(key);
    if (entry) entry.expiresAt = 0;
  }

  /** Lookups in flight may have read the old state, so their answers are not stored either. */
  invalidate(matches: (key: string) => boolean): void {
    for (const key of this.flights.keys()) if (matches(key)) this.flights.delete(key);
    for (const [key, entry] of this.entries()) if (matches(key)) entry.answer = undefined;
  }

  invalidateKey(key: string): void {
    this.flights.delete(key);
    const entry = this.entry(key);
    if (entry) entry.answer = undefined;
  }

  /** Forgets an answer from before that instant. A newer one, and a lookup in flight, stay. */
  discard(key: string, before: number): void {
    const entry = this.entry(key);
    if (entry?.answer && entry.answer.fetchedAt < before) entry.answer = undefined;
  }

  /** Lets go of the secrets in answers that are long out of use. */
  sweep(): void {
    const oldest = now() - this.settings.ttl - this.settings.stale_if_error - LINGER_MS;
    for (const [, entry] of this.entries()) {
      if (entry.answer && entry.answer.fetchedAt < oldest) entry.answer = undefined;
    }
  }

  *answers(): Iterable<[string, Answer<T>]> {
    for (const [key, { answer }] of this.entries()) if (answer) yield [key, answer];
  }

  private *entries(): Iterable<[string, Entry<T>]> {
    yield* this.proven.entries();
    yield* this.unproven.entries();
  }

  private entry(key: string): Entry<T> | undefined {
    return this.proven.get(key) ?? this.unproven.get(key);
  }

  private async ask(key: string, requester: Requester): Promise<Answer<T>> {
    const { signal, origin = '', impatient } = requester;
    const oldest = now() - this.settings.ttl;
    let failure: SourceFailure | undefined;
    for (;;) {
      try {
        signal.throwIfAborted();
        const flight = this.flights.get(key) ?? this.launch(key, origin);
        const inOutage = now() - this.failedAt < OUTAGE_MEMORY_MS && this.staleAnswer(key);
        const answer = await flight.join(signal, inOutage ? RETRY_MS : undefined);
        // A slow lookup that began before this login may have missed a revocation.
        if (answer && answer.fetchedAt < oldest) continue;
        if (answer) return answer;
      } catch (error) {
        // An outage explains a login's timeout better than the timeout does.
        if (signal.aborted) throw failure ?? error;
        if (!isUnreachable(error)) throw error;
        failure = error;
      }
      const stale = this.staleAnswer(key);
      if (stale) return { ...stale, stale: true };
      if (failure && impatient) throw failure;
      await sleep(RETRY_MS, undefined, { signal }).catch(() => undefined);
    }
  }

  private async askForConsole(key: string, { signal, origin = '' }: Requester): Promise<Answer<T>> {
    const oldest = now() - Math.min(this.settings.ttl, CONSOLE_MAX_AGE_MS);
    const deadline = now() + CONSOLE_PATIENCE_MS;
    while (now() < deadline) {
      signal.throwIfAborted();
      const flight = this.flights.get(key) ?? this.launch(key, origin);
      const answer = await flight.join(signal, Math.max(1, deadline - now()));
      if (answer && answer.fetchedAt >= oldest) return answer;
    }
    throw new SourceFailure('unreachable', `no answer came within ${CONSOLE_PATIENCE_MS} ms`);
  }

  private staleAnswer(key: string): Answer<T> | undefined {
    const answer = this.entry(key)?.answer;
    const { ttl, stale_if_error } = this.settings;
    return answer && now() < answer.fetchedAt + ttl + stale_if_error ? answer : undefined;
  }

  private launch(key: string, origin: string): PendingLookup<Answer<T>> {
    const isCurrent = (): boolean => this.flights.get(key) === flight;
    const flight: PendingLookup<Answer<T>> = new PendingLookup(
      async () => {
        const fetchedAt = now();
        try {
          const answer = { value: await this.fetch(key), fetchedAt };
          this.failedAt = -Infinity;
          if (isCurrent()) this.store(key, answer);
          return answer;
        } catch (error) {
          this.failedAt = isUnreachable(error) ? now() : -Infinity;
          throw error;
        }
      },
      () => isCurrent() && this.flights.delete(key),
    );
    if (this.proven.has(key)) this.queue.addProven(flight);
    else this.queue.addUnproven(flight, origin);
    this.flights.set(key, flight);
    return flight;
  }

  private store(key: string, answer: Answer<T>): void {
    const expiresAt = answer.fetchedAt + this.settings.ttl;
    const entry = this.entry(key);
    if (entry) Object.assign(entry, { answer, expiresAt });
    else this.unproven.set(key, { answer, expiresAt, doubtedAt: -Infinity });
  }
}

export type RoleCache = AnswerCache<RoleRecord | undefined>;

export interface SourceReporting {
  readonly counters: CredentialCounters;
  readonly log: Logger;
  /** The id of the host group. */
  readonly host: string | undefined;
}

/** Each source has its own cache, so that one's outage cannot revive what another has revoked. */
export function cachedSource(
  source: CredentialSource,
  queue: LookupQueue,
  settings: AuthConfig['cache'],
  { counters, log, host }: SourceReporting,
): RoleCache {
  const find = async (role: string): Promise<RoleRecord | undefined> => {
    try {
      const record = await source.find(role, timeLimit(source.timeout));
      counters.countLookup(source.name, record ? 'found' : 'not_found');
      return record;
    } catch (error) {
      counters.countLookup(source.name, isUnreachable(error) ? 'unreachable' : 'refused');
      // The logins that wait or take a stale answer log nothing themselves.
      if (isUnreachable(error)) {
        const fields = { source: source.name, host, cause: error.operatorNote };
        log.warn(fields, 'a credential source is unreachable');
      }
      throw error;
    }
  };
  return new AnswerCache(find, queue, settings, counters.cache);
}

/** Whether a role may connect to a database. Asked only after the proof, so strangers cause no lookups. */
export class AccessCache {
  private readonly cache: AnswerCache<DatabaseAccess>;

  constructor(query: QuerySource, queue: LookupQueue, settings: AuthConfig['cache']) {
    const fetch = async (key: string): Promise<DatabaseAccess> => {
      const [role = '', dbname = ''] = key.split('\0');
      const readAt = now();
      return { ...(await query.access(role, dbname, timeLimit(query.timeout))), readAt };
    };
    this.cache = new AnswerCache(fetch, queue, settings);
  }

  /** A "no" is never reused, so a database works the moment that it is created. */
  async get(
    role: string,
    dbname: string,
    requester: Requester,
    changedAt: number,
  ): Promise<DatabaseAccess> {
    const key = `${role}\0${dbname}`;
    let answer = await this.cache.get(key, requester);
    while (answer.fetchedAt < changedAt) {
      this.cache.discard(key, changedAt);
      answer = await this.cache.get(key, requester);
    }
    const { value } = answer;
    if (value.verdict === 'allowed') this.cache.prove(key);
    else this.cache.expire(key);
    return value;
  }

  invalidate(role?: string): void {
    const prefix = role === undefined ? '' : `${role}\0`;
    this.cache.invalidate((key) => key.startsWith(prefix));
  }
}

/**
 * As PostgreSQL's own pg_hba.conf counts: the role itself and every grant at any depth, with or without
 * INHERIT. pg_has_role() will not do, since it makes a superuser a member of everything. Any role may
 * run this. Operators are qualified because a custom `auth.query.sql` keeps its role's search_path.
 */
const GROUPS_SQL = `WITH RECURSIVE granted(oid) AS (
    SELECT oid FROM pg_catalog.pg_roles WHERE rolname OPERATOR(pg_catalog.=) $1
    UNION
    SELECT roleid FROM pg_catalog.pg_auth_members JOIN granted ON member OPERATOR(pg_catalog.=) granted.oid)
  SELECT rolname FROM granted JOIN pg_catalog.pg_roles r ON r.oid OPERATOR(pg_catalog.=) granted.oid`;

/** Asked before the proof, so it takes the same turns in the lookup queue as a stranger's lookup. */
export class MembershipCache {
  private readonly cache: AnswerCache<string[]>;

  constructor(query: QuerySource, queue: LookupQueue, settings: AuthConfig['cache']) {
    const fetch = (role: string): Promise<string[]> =>
      query.connections.use(timeLimit(query.timeout), async (client) => {
        const { rows } = await client.query<{ rolname: string }>(GROUPS_SQL, [role]);
        return rows.map(({ rolname }) => rolname);
      });
    // A stale answer could let a new member past `host all +suspended all reject`.
    const fresh = { ...settings, stale_if_error: 0 };
    this.cache = new AnswerCache(fetch, queue, fresh);
  }

  async get(role: string, requester: Requester): Promise<ReadonlySet<string>> {
    return new Set((await this.cache.get(role, requester)).value);
  }

  prove(role: string): void {
    this.cache.prove(role);
  }

  invalidate(role?: string): void {
    if (role === undefined) this.cache.invalidate(() => true);
    else this.cache.invalidateKey(role);
  }

  sweep(): void {
    this.cache.sweep();
  }
}
