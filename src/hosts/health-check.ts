// Asks a host for its role, four times a second. `HealthCheck` runs the loop, `HealthReader` has the SQL,
// and `CheckLogins` says which roles a check can log in as.

import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { alarm, untilAborted } from '../base/abort.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import type { ResolvedAuthQuery, ServerTls } from '../config/model.js';
import { loadSecret, type ServerSecret } from '../server/secret.js';
import { connectDriver } from '../server/driver.js';
import { CHECK_PARAMETERS, SILENCE_MS, type Endpoint } from '../server/endpoint.js';
import {
  asFailure,
  isFull,
  refusedBy,
  unreachable,
  type ServerFailure,
} from '../server/failure.js';
import { STARTED_AT } from './wal-queries.js';

/** What one health check learns. */
export interface HealthReport {
  readonly standby: boolean;
  /** Tells one server from another behind the same address, and a restart. */
  readonly startedAt: string;
  /** Flushed on a primary, replayed on a standby. Only where lag is measured. */
  readonly position: bigint | undefined;
  /**
   * The age of a standby's last replayed commit, if it has received more than it has replayed.
   * Infinity for a standby that is not streaming, and so cannot know what it lacks.
   */
  readonly replayDelayMs: number;
  /** What the server said when it refused the WAL functions. */
  readonly lagRefusal: string | undefined;
}

interface Row {
  standby: boolean;
  started_at: string;
  position?: string | null;
  replay_delay_ms?: string | null;
}

/** Given at login, these would hide the host's own defaults, which `readSettings` compares. */
const SET_PARAMETERS = CHECK_PARAMETERS.map(([name, value]) => `SET ${name} = '${value}'`).join(
  '; ',
);
/** Any role may run these. */
const ROLE_COLUMNS = `pg_is_in_recovery() AS standby, ${STARTED_AT} AS started_at`;
/** Asked only where `max_lag` is set, since some managed services refuse these functions. */
const LAG_COLUMNS = `
  (CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END
    - '0/0')::text AS position,
  CASE WHEN NOT EXISTS (SELECT FROM pg_stat_wal_receiver) THEN NULL
    WHEN pg_last_wal_receive_lsn() <= pg_last_wal_replay_lsn() THEN 0
    ELSE extract(epoch FROM now() - pg_last_xact_replay_timestamp()) * 1000 END::text AS replay_delay_ms`;

/** Each refusal is a line in the server's log, so the WAL functions are tried ever more rarely. */
const LAG_RETRY_MS = { first: 1000, longest: 60_000 };

/** Takes the reports of one connection. A server that will not tell its lag still tells its role. */
export class HealthReader {
  hasReported = false;
  private refusal: string | undefined;
  private retryAt = 0;
  private retryMs = LAG_RETRY_MS.first;

  constructor(private readonly client: pg.Client) {}

  async take(withLag: boolean): Promise<HealthReport> {
    if (!this.hasReported) await this.client.query(SET_PARAMETERS);
    if (withLag && now() >= this.retryAt) {
      try {
        const report = await this.ask(`${ROLE_COLUMNS}, ${LAG_COLUMNS}`);
        this.retryMs = LAG_RETRY_MS.first;
        return report;
      } catch (error) {
        if (!(error instanceof pg.DatabaseError)) throw error;
        this.refusal = error.message;
        this.retryAt = now() + this.retryMs;
        this.retryMs = Math.min(2 * this.retryMs, LAG_RETRY_MS.longest);
      }
    }
    return { ...(await this.ask(ROLE_COLUMNS)), lagRefusal: withLag ? this.refusal : undefined };
  }

  private async ask(columns: string): Promise<HealthReport> {
    const [row] = (await this.client.query<Row>(`SELECT ${columns}`)).rows;
    if (typeof row?.standby !== 'boolean') throw new Error('the server did not tell its role');
    this.hasReported = true;
    return {
      standby: row.standby,
      startedAt: row.started_at,
      position: row.position ? BigInt(row.position) : undefined,
      replayDelayMs: row.replay_delay_ms ? Math.max(0, Number(row.replay_delay_ms)) : Infinity,
      lagRefusal: undefined,
    };
  }
}

/** What a pool logs in with just now. */
export interface PoolLogin {
  readonly user: string;
  readonly database: string;
  readonly secret: ServerSecret;
}

export type CheckLogin = PoolLogin & { readonly tls: ServerTls };
export type LoginSource = () => Promise<CheckLogin | undefined>;

/** Whom a host's health checks can log in as: the lookup users, else the pools' own logins. */
export class CheckLogins {
  private lookups = new Map<string, LoginSource>();
  /** The newest is last, and is tried first: that pool's key is the likeliest to work. */
  private shared = new Set<LoginSource>();

  /** A lookup user whose settings are as before stays the same source. */
  setLookups(queries: readonly ResolvedAuthQuery[]): void {
    this.lookups = new Map(
      queries.map((query) => {
        const key = JSON.stringify(query);
        const { user, database, tls } = query;
        const source: LoginSource = async () => ({
          user,
          database,
          tls,
          secret: await loadSecret(query),
        });
        return [key, this.lookups.get(key) ?? source];
      }),
    );
  }

  add(source: LoginSource): void {
    this.shared.add(source);
  }

  remove(source: LoginSource): void {
    this.shared.delete(source);
  }

  has(source: LoginSource): boolean {
    return this.shared.has(source) || [...this.lookups.values()].includes(source);
  }

  /** Puts the other logins before a pool's login that was refused. */
  demote(source: LoginSource): void {
    if (this.shared.has(source)) this.shared = new Set([source, ...this.shared]);
  }

  inOrder(): LoginSource[] {
    return [...this.lookups.values(), ...[...this.shared].reverse()];
  }
}

const CHECK_INTERVAL_MS = 250;
/** A login may take longer than a query. Nothing is decided without a new host for this long. */
const LOGIN_MS = 3000;
/** Each refusal is a line in the server's log, so refused logins are repeated more slowly. */
const REFUSED_INTERVAL_MS = 2000;
const MAX_LOGINS_PER_ROUND = 4;

export interface CheckedHost {
  readonly logins: CheckLogins;
  measuresLag(): boolean;
  locate(): Promise<void>;
  newEndpoint(): Endpoint;
  /** Whether the host is being given work, which must stop as soon as it falls silent. */
  isUp(): boolean;
  onReport(report: HealthReport): void;
  onFailure(failure: ServerFailure): void;
  /** There is nobody to log in as. */
  onNoLogin(): void;
}

interface CheckConnection {
  readonly client: pg.Client;
  readonly reader: HealthReader;
  readonly source: LoginSource;
}

/** Asks one host for its role, over and over, on a connection of its own. */
export class HealthCheck {
  /** Whether a round is under way. */
  busy = false;
  /** When the latest round began. */
  beganAt = 0;
  private connection: CheckConnection | undefined;
  /** Aborted to end the present round, or the pause after it, and start the next. */
  private round = new AbortController();
  private stopped = false;

  constructor(private readonly target: CheckedHost) {
    void this.run();
  }

  /** The present connection, which WAL positions are read on too. */
  get client(): pg.Client | undefined {
    return this.connection?.reader.hasReported ? this.connection.client : undefined;
  }

  /** Starts afresh on a new connection. */
  restart(): void {
    void this.connection?.client.end();
    this.connection = undefined;
    this.round.abort();
  }

  /** A connection does not outlive the pool whose login it uses. */
  loginsChanged(): void {
    if (this.connection && !this.target.logins.has(this.connection.source)) this.restart();
  }

  stop(): void {
    this.stopped = true;
    this.restart();
  }

  private async run(): Promise<void> {
    // The host that is making this health check is not complete yet.
    await Promise.resolve();
    while (!this.stopped) {
      const { signal } = (this.round = new AbortController());
      this.busy = true;
      this.beganAt = now();
      const pauseMs = await this.ask(signal);
      this.busy = false;
      await sleep(pauseMs, undefined, { signal, ref: false }).catch(() => undefined);
    }
  }

  /** Returns how long to wait before the next round. */
  private async ask(round: AbortSignal): Promise<number> {
    const established = this.connection !== undefined;
    const limit = new AbortController();
    const giveUp = (): void => limit.abort();
    round.addEventListener('abort', giveUp);
    const alarms = [alarm(established ? SILENCE_MS : LOGIN_MS, giveUp)];
    if (!established && this.target.isUp()) {
      alarms.push(alarm(SILENCE_MS, () => this.target.onFailure(silence())));
    }
    try {
      const connection = this.connection ?? (await this.connect(limit.signal));
      const report = connection?.reader.take(this.target.measuresLag());
      if (report) this.target.onReport(await untilAborted(report, limit.signal));
      else this.target.onNoLogin();
      this.loginsChanged();
      return CHECK_INTERVAL_MS;
    } catch (error) {
      if (round.aborted) return 0;
      void this.connection?.client.end();
      this.connection = undefined;
      // A session can be ended on a healthy host. Only a new session tells.
      if (established && !limit.signal.aborted) return 0;
      const failure = classify(error, limit.signal);
      this.target.onFailure(failure);
      // A pool is giving up a connection for this health check, and would soon take it back.
      const soon = failure.kind === 'unreachable' || isFull(failure);
      return soon ? CHECK_INTERVAL_MS : REFUSED_INTERVAL_MS;
    } finally {
      round.removeEventListener('abort', giveUp);
      for (const cancel of alarms) cancel();
    }
  }

  private async connect(signal: AbortSignal): Promise<CheckConnection | undefined> {
    const { logins } = this.target;
    const refusals: ServerFailure[] = [];
    for (const source of logins.inOrder()) {
      try {
        const login = await source();
        if (!login) continue;
        await untilAborted(this.target.locate(), signal);
        const endpoint = this.target.newEndpoint();
        const client = await connectDriver({
          ...login,
          endpoint,
          parameters: CHECK_PARAMETERS.filter(([name]) => name === 'application_name'),
          signal,
        });
        return this.adopt(client, source, signal);
      } catch (error) {
        const failure = asFailure(error, signal);
        if (failure.kind === 'unreachable') throw failure;
        logins.demote(source);
        if (refusals.push(failure) >= MAX_LOGINS_PER_ROUND) break;
      }
    }
    if (refusals[0]) throw refusals[0];
    return undefined;
  }

  private adopt(client: pg.Client, source: LoginSource, signal: AbortSignal): CheckConnection {
    if (signal.aborted) {
      void client.end();
      throw silence();
    }
    return (this.connection = { client, reader: new HealthReader(client), source });
  }
}

function silence(): ServerFailure {
  return unreachable('the server did not answer in time');
}

function classify(error: unknown, signal: AbortSignal): ServerFailure {
  if (!(error instanceof pg.DatabaseError)) return asFailure(error, signal);
  return refusedBy(new PgError(error.code ?? 'XX000', error.message));
}
