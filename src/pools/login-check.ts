// A client that joins a warm pool never logs in to PostgreSQL, so PostgreSQL cannot refuse it or apply
// new defaults. `LoginCheck.admit` makes up for that in one partition. Where the credential source cannot
// know, a real login confirms the key. Servers that logged in under other defaults are replaced.

import { setTimeout as sleep } from 'node:timers/promises';
import { accessRefusal, passwordFailed } from '../auth/errors.js';
import type { Freshness } from '../auth/freshness.js';
import { accessSql, SAFE_SEARCH_PATH, type DatabaseAccess } from '../auth/sources/query/catalog.js';
import { toByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { asPgError, PgError } from '../base/errors.js';
import type { Client, Login } from '../clients/client.js';
import type { ServerConnection } from '../server/connection.js';
import { isConnectionLimit, isLimitAfterProof, ServerFailure } from '../server/failure.js';
import { runPlainly } from '../server/internal-queries.js';
import { customDefaultsSql, readLoginDefaults, SETTINGS_SQL } from '../session/login-defaults.js';
import { Settings } from '../session/settings.js';
import { serverText, type TextRow } from '../session/sql.js';
import type { Borrower } from './borrow.js';
import type { PoolContext } from './connect.js';
import { CLIENT_LEFT, isPassing, waitTimedOut } from './errors.js';
import type { RoleKey } from './identity.js';
import type { ServerPool, ServerRequest } from './server-pool.js';
import { waitLimitOf } from './target.js';

const RETRY_MS = 250;
/** A login that may use a stale confirmation waits this long for a fresh confirmation. */
const STALE_PATIENCE_MS = 1000;
/** A configured secret can be corrected without our knowing, so its refusal is kept no longer. */
const CONFIGURED_REFUSAL_MS = 1000;
/** A CONNECTION LIMIT that leaves an empty pool nothing refuses the login after this many tries. */
const LIMIT_TRIES = 4;
/** When this many servers in a row log in and then die, the client gets the last server's error. */
const MAX_DEATHS = 5;

const ROLE_REPLACED = new PgError(
  '57P01',
  'terminating connection because its role was dropped or renamed',
  { operatorNote: "the role's name has passed to another role" },
);

/** A client, as its partition sees it. */
export interface PartitionClient {
  /** The role that has logged in. */
  readonly user: string;
  readonly oid: number | undefined;
  /** Of the secret that the client has proven. Undefined after `cert` and `trust`. */
  readonly identity: string | undefined;
  /** Undefined until the login is complete. */
  readonly client: Client | undefined;
  /** While the client is provisional, its request for a server is held back. */
  setProvisional(provisional: boolean): void;
  /** Removes and returns the request that is held back, if it was made before that instant. */
  takeHeldBack(before: number): ServerRequest | undefined;
}

interface CheckedPartition {
  readonly key: RoleKey | undefined;
  readonly clients: ReadonlySet<PartitionClient>;
  readonly servers: ServerPool;
  readonly serverPools: readonly ServerPool[];
  readonly borrower: Borrower;
  renew(): void;
}

/** What PostgreSQL made of a login with one key. */
interface Confirmation {
  /** Undefined for the configured secret. */
  readonly identity: string | undefined;
  readonly askedAt: number;
  readonly refusal?: PgError | undefined;
  readonly access?: DatabaseAccess | undefined;
  /** CONNECTION LIMIT 0 has not been ruled out, so this confirmation lets nobody in. */
  readonly keyOnly?: boolean;
}

/**
 * `login`: all must be confirmed. `key`: the catalog has ruled out the rest, such as a limit of 0.
 * `audit`: nobody logs in, so the pool needs no server afterwards.
 */
type Purpose = 'login' | 'key' | 'audit';

type AccessAnswer = Pick<Confirmation, 'refusal' | 'access'>;

export class LoginCheck {
  private last: Confirmation | undefined;
  private attempt: Promise<Confirmation | undefined> | undefined;
  /** Why the last attempt got no answer. */
  private failure: PgError | undefined;
  private deaths = 0;
  private wanted: AbortController | undefined;
  /** A question to a pooled server that is waiting its turn, and the clients let in meanwhile. */
  private accessQuery: Promise<AccessAnswer> | undefined;
  private readonly provisional = new Set<PartitionClient>();
  private refusedUntil = 0;
  private followed: DatabaseAccess | undefined;
  /** As the last server to log in has told it. */
  private roleOid: string | undefined;

  constructor(
    private readonly context: PoolContext,
    private readonly partition: CheckedPartition,
  ) {}

  /** The partition must stay, or each refused login would reach the server. */
  get holdsRefusal(): boolean {
    return this.last?.refusal !== undefined && now() < this.refusedUntil;
  }

  /** Rejects as PostgreSQL would have, at `freshness.since` or later. */
  async admit(
    joined: PartitionClient,
    { user, proof, freshness, vouched, access }: Login,
  ): Promise<void> {
    // An intruder whose backend was terminated reconnects at once, while its verifier is still cached.
    const suspect =
      vouched && this.partition.key && proof.fetchedAt < (freshness.terminatedAt ?? -Infinity);
    if (!vouched || suspect) {
      const cached = suspect ? { identity: proof.identity, askedAt: proof.fetchedAt } : undefined;
      const purpose = access?.readAt === undefined ? 'login' : 'key';
      const confirmation = await this.confirm(freshness, purpose, this.deadlineOf(joined), cached);
      const { refusal, identity } = confirmation;
      if (refusal) {
        const lifetime = this.partition.key ? now() - freshness.since : CONFIGURED_REFUSAL_MS;
        this.refusedUntil = confirmation.askedAt + lifetime;
      }
      if (this.partition.key && (refusal?.code === '28P01' || identity !== proof.identity)) {
        const note = refusal?.operatorNote ?? "the role's secret changed during the login";
        throw passwordFailed(user, note);
      }
      if (refusal) throw refusal;
      if (this.accessQuery && this.partition.clients.has(joined)) {
        this.provisional.add(joined);
        joined.setProvisional(true);
      }
      if (access?.readAt === undefined) access = confirmation.access;
    }
    if (access) this.follow(access);
  }

  /** The identity of the partition's key, if a login made from now on shows that it is outdated. */
  async outdatedKey(signal: AbortSignal): Promise<string | undefined> {
    const since = now();
    const { refusal, identity } = await this.confirm({ since, staleSince: since }, 'audit', () => {
      signal.throwIfAborted();
      if (this.partition.clients.size === 0) throw CLIENT_LEFT;
    });
    return refusal?.code === '28P01' ? identity : undefined;
  }

  /**
   * Call this before a server logs in, and the result afterwards. The result reads the server's
   * defaults, and if `confirms`, counts the login as a confirmation.
   */
  observeLogin(confirms = true): (server: ServerConnection) => Promise<void> {
    const { identity } = this;
    const askedAt = now();
    return async (server) => {
      server.noteLoginStart(askedAt);
      const statements = [SETTINGS_SQL, ...this.accessStatements(customDefaultsSql)];
      const rows = await this.ask(server, statements);
      const access = accessIn(rows, askedAt);
      this.followRole(rows.at(-1)?.[3] ?? this.roleOid);
      if (access) server.noteLoginDefaults(readLoginDefaults(rows.slice(0, -1), access.defaults!));
      if (confirms && identity === this.identity) this.record({ identity, askedAt, access });
    };
  }

  onLeft(joined: PartitionClient): void {
    this.provisional.delete(joined);
    if (this.partition.clients.size > 0) return;
    this.wanted?.abort(CLIENT_LEFT);
    this.wanted = this.accessQuery = undefined;
  }

  /** A request that waits for `accessQuery` has the same time limit as a queued request. */
  tick(): void {
    if (this.provisional.size === 0) return;
    const { key, ms } = waitLimitOf(this.context.target.settings);
    for (const joined of this.provisional) {
      const request = joined.takeHeldBack(now() - ms);
      if (!request) continue;
      this.context.countError('wait_timeout');
      request.refused(waitTimedOut(undefined, key));
    }
  }

  /** The host, or the configured secret, may have changed. */
  forget(): void {
    this.last = undefined;
  }

  private get identity(): string | undefined {
    return this.partition.key?.proof?.identity;
  }

  private record(confirmation: Confirmation): Confirmation {
    if (!this.last || confirmation.askedAt >= this.last.askedAt) this.last = confirmation;
    return confirmation;
  }

  private recorded(since: number): Confirmation | undefined {
    const { last } = this;
    if (!last || last.identity !== this.identity || last.askedAt < since) return undefined;
    const lapsed =
      last.refusal && !this.partition.key && now() - last.askedAt > CONFIGURED_REFUSAL_MS;
    return lapsed ? undefined : last;
  }

  private deadlineOf(joined: PartitionClient): () => void {
    const { key, ms } = waitLimitOf(this.context.target.settings);
    const deadline = now() + ms;
    return () => {
      if (!this.partition.clients.has(joined)) throw CLIENT_LEFT;
      if (now() < deadline) return;
      this.context.countError('wait_timeout');
      throw waitTimedOut(this.failure, key);
    };
  }

  /**
   * One attempt runs at a time, for all logins that wait. `checkDeadline` throws to end the wait. `cached` is
   * the source's word, which stands if the server cannot answer.
   */
  private async confirm(
    { since, staleSince }: Freshness,
    purpose: Purpose,
    checkDeadline: () => void,
    cached?: Confirmation,
  ): Promise<Confirmation> {
    for (;;) {
      const fresh = this.recorded(since);
      if (fresh) return fresh;
      checkDeadline();
      const attempt = (this.attempt ??= this.tryLogin(purpose).finally(() => {
        this.attempt = undefined;
      }));
      const stale = (staleSince < since ? this.recorded(staleSince) : undefined) ?? cached;
      if (stale) {
        const patience = this.failure ? RETRY_MS : STALE_PATIENCE_MS;
        await Promise.race([attempt, sleep(patience, undefined, { ref: false })]);
        if (this.failure || this.attempt === attempt) return this.recorded(since) ?? stale;
      }
      const answer = await attempt;
      if (answer?.keyOnly && purpose === 'login') continue;
      if (answer && answer.askedAt >= since && answer.identity === this.identity) return answer;
    }
  }

  /** Undefined, after a pause, if the server could not answer. Never rejects. */
  private async tryLogin(purpose: Purpose): Promise<Confirmation | undefined> {
    const { partition, identity } = this;
    const { signal } = (this.wanted ??= new AbortController());
    const askedAt = now();
    let answer: Confirmation = { identity, askedAt };
    try {
      const where = purpose === 'audit' ? 'outside-first' : 'pool-first';
      const options = { startupParameters: Settings.NONE, openedSince: askedAt, where } as const;
      (await partition.borrower.borrow(
        { ...options, recurs: true, testsLogin: true, urgent: true },
        signal,
      ))!.end();
      this.failure = undefined;
      this.deaths = 0;
      return this.recorded(askedAt);
    } catch (error) {
      if (signal.aborted) return undefined;
      const refusal = asPgError(error);
      const died = refusal.code === '08006' && !(refusal instanceof ServerFailure);
      this.deaths = died ? (this.deaths % MAX_DEATHS) + 1 : 0;
      const mayPass = isPassing(refusal) && !isOurs(refusal) && this.deaths < MAX_DEATHS;
      if (mayPass && !isLimitAfterProof(refusal)) {
        this.failure = refusal;
        await sleep(RETRY_MS, undefined, { ref: false });
        return undefined;
      }
      this.failure = undefined;
      if (!isLimitAfterProof(refusal)) answer = { identity, askedAt, refusal };
      else if (purpose === 'login') answer = await this.resolveLimit(answer, signal);
      else if (purpose === 'audit') return { ...answer, keyOnly: true };
    }
    if (signal.aborted || identity !== this.identity) return undefined;
    return !answer.refusal || isAboutRole(answer.refusal) ? this.record(answer) : answer;
  }

  /**
   * The key is right, but PostgreSQL has not said whether the limit is 0, and has not come to check
   * CONNECT. A pooled server can tell. If all are busy, clients are let in, and their requests
   * wait for the answer.
   */
  private async resolveLimit(login: Confirmation, signal: AbortSignal): Promise<Confirmation> {
    const accessQuery = (this.accessQuery ??= this.queryAccess(signal));
    const patience = this.partition.servers.anyServer
      ? [sleep(RETRY_MS, undefined, { ref: false })]
      : [];
    return { ...login, ...(await Promise.race([accessQuery, ...patience])) };
  }

  private async queryAccess(signal: AbortSignal): Promise<AccessAnswer> {
    const { partition, context } = this;
    for (let refusals = 0; !signal.aborted; await sleep(RETRY_MS, undefined, { ref: false })) {
      const sample = partition.servers.anyServer;
      const startupParameters = sample?.startedWith ?? Settings.NONE;
      let borrowed;
      try {
        borrowed = (await partition.borrower.borrow(
          { startupParameters, where: 'pool', testsLogin: !sample },
          signal,
        ))!;
        const readAt = now();
        const access = accessIn(await this.ask(borrowed.server, this.accessStatements()), readAt);
        const { resolved, user } = context.target;
        const verdict = access?.verdict ?? 'allowed';
        const refusal = verdict === 'allowed' ? undefined : accessRefusal(verdict, resolved, user);
        return this.conclude({ refusal, access }, signal);
      } catch (error) {
        const refusal = asPgError(error);
        if (isConnectionLimit(refusal) ? ++refusals >= LIMIT_TRIES : !isPassing(refusal))
          return this.conclude({ refusal }, signal);
      } finally {
        borrowed?.end();
      }
    }
    return {};
  }

  private conclude(answer: AccessAnswer, signal: AbortSignal): AccessAnswer {
    if (signal.aborted) return answer;
    const { refusal } = answer;
    const admitted = [...this.provisional];
    this.accessQuery = undefined;
    this.provisional.clear();
    if (refusal) this.record({ identity: this.identity, askedAt: now(), refusal });
    for (const joined of admitted) {
      if (refusal) joined.client?.terminate(refusal);
      else joined.setProvisional(false);
    }
    return answer;
  }

  /** `accessIn` reads the row of the last statement. */
  private accessStatements(...before: ((role: string) => string)[]): string[] {
    const role = serverText(toByteString(this.context.target.user));
    return [
      `SET LOCAL search_path = ${SAFE_SEARCH_PATH}`,
      ...before.map((sql) => sql(role)),
      accessSql(role, 'current_database()'),
    ];
  }

  /** A role may be denied the catalog, and is served all the same. */
  private async ask(server: ServerConnection, statements: string[]): Promise<TextRow[]> {
    try {
      return await runPlainly(server, statements.join('; '));
    } catch (error) {
      if (server.closed) throw error;
      const { code, message } = asPgError(error);
      this.context.log.warn({ code, error: message }, "could not read the role's defaults");
      return [];
    }
  }

  /**
   * To a source without OIDs, a new role of the same name looks like a new password. The former role's
   * clients must go before one of them is given a server of the new role.
   */
  private followRole(oid: string | undefined): void {
    const isReplaced = this.roleOid !== undefined && oid !== this.roleOid;
    this.roleOid = oid;
    if (!isReplaced || !this.partition.key) return;
    for (const { identity, client } of [...this.partition.clients])
      if (identity !== this.identity) client?.terminate(ROLE_REPLACED);
  }

  private follow(access: DatabaseAccess): void {
    const { partition, followed } = this;
    const { defaults, readAt } = access;
    // Before PostgreSQL 17, a session that began as a superuser's can always become any role.
    if (access.superuser === false) {
      for (const pool of partition.serverPools)
        pool.retire(({ resource }) => resource.loginIsSuperuser);
    }
    if (readAt === undefined || readAt <= (followed?.readAt ?? -Infinity)) return;
    this.followed = access;
    // A server that logged in as the change committed has the new digest and the old values, so
    // all go. The digests find what was opened before the first login, or on a standby that lags.
    const outdated =
      (followed !== undefined && followed.defaults !== defaults) ||
      partition.serverPools
        .flatMap((pool) => [...pool.entries()])
        .some(
          ({ retired, resource: { loginDefaults, loginStartedAt } }) =>
            !retired && loginStartedAt < readAt && (loginDefaults.digest ?? defaults) !== defaults,
        );
    if (!outdated) return;
    this.context.log.info("the role's or the database's defaults have changed: replacing servers");
    partition.renew();
  }
}

function accessIn(rows: readonly TextRow[], readAt: number): DatabaseAccess | undefined {
  const [verdict, superuser, defaults] = rows.at(-1) ?? [];
  if (!verdict || !defaults) return undefined;
  return {
    verdict: verdict as DatabaseAccess['verdict'],
    superuser: superuser === 't',
    defaults,
    readAt,
  };
}

/** `pool.wait_timeout`, KILL and the like, which end the login as they end any wait. */
function isOurs(refusal: PgError): boolean {
  return !(refusal instanceof ServerFailure) && /^(53|57)/.test(refusal.code) && !refusal.fields;
}

/** Other refusals are not kept, so that a database works the moment that it is created. */
function isAboutRole(refusal: PgError): boolean {
  if (refusal.code === '53300')
    return !isOurs(refusal) || refusal.message.startsWith('too many connections');
  return /^(28|42501|55000)/.test(refusal.code);
}
