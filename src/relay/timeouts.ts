// A pooled client's timeouts. The registry's sweep calls `check` a few times a second, so a query sets no timer.

import { PgError } from '../base/errors.js';
import { memory } from '../base/memory.js';
import type { Timeouts } from '../config/model.js';
import { errorResponse } from '../protocol/replies.js';
import { milliseconds } from '../sql/quantities.js';
import type { PooledClient } from './client.js';

/** With the memory budget full, how long a client may read nothing of what is kept for it. */
const PATIENCE_MS = 2000;
/** Dropping a client for fewer notifications than this would free too little. */
const FEW_NOTIFICATION_BYTES = 64 << 10;

const NOT_READING = new PgError('53200', 'terminating connection because it does not read', {
  detail: "scrampool's memory_budget is full, and holds results or notifications for this client.",
});

const QUEUED = errorResponse(
  'NOTICE',
  new PgError('00000', 'no server connection is free; the request is queued'),
);

const IDLE_SESSION = new PgError('57P05', 'terminating connection due to idle-session timeout');

const QUERY_TIMEOUT = new PgError('57014', 'canceling statement due to query timeout', {
  detail: "scrampool's timeouts.query has passed.",
});

const UNKNOWN_OUTCOME = new PgError('57014', 'terminating connection due to query timeout', {
  detail:
    "scrampool's timeouts.query has passed. The statement runs on and may commit: cancelling it could end a wait for a synchronous standby.",
  operatorNote:
    'timeouts.query has passed, and the host may have synchronous standbys, so the query is not cancelled',
});

export class ClientTimeouts {
  /** The start of the wait, and of the query, that have been acted on. */
  private notifiedWait = 0;
  private cancelledQuery = 0;
  /** How much the kernel had taken at the last check, and since when it has taken no more. */
  private bytesTaken = 0;
  private stuckSince = 0;

  constructor(private readonly client: PooledClient) {}

  check(instant: number): void {
    const { client } = this;
    const { running } = client;
    const { pool, timeouts } = client.session.handle.pool.settings;
    // A polite close would keep what is queued.
    if (this.isStuck(instant) && memory.full) return client.drop(NOT_READING);
    if (client.meter.suspended) return;
    if (client.waiting) return this.noteLongWait(instant, pool.wait_notify);
    const overdue = this.overdue(timeouts, instant, running);
    if (overdue) client.terminate(overdue);
    else if (running && timeouts.query > 0)
      this.limitQuery(instant - timeouts.query, timeouts.cancel_wait);
  }

  /** A query that we have cancelled is not said to be cancelled "due to user request". */
  explain(error: PgError): PgError {
    return this.client.meter.timedOut && error.code === '57014' ? QUERY_TIMEOUT : error;
  }

  /** Like `explain`, for a whole ErrorResponse. */
  explainReply(error: Buffer): Buffer {
    const isOurs = this.client.meter.timedOut && error.includes('\0C57014\0');
    return isOurs ? errorResponse('ERROR', QUERY_TIMEOUT) : error;
  }

  /** When a client that stays between transactions is next to be checked. */
  get idleDeadline(): number {
    const { timeouts } = this.client.session.handle.pool.settings;
    const limits = [this.idleLimit(timeouts), this.idleSessionTimeout];
    return this.lastActive + Math.min(...limits.filter((limit) => limit > 0));
  }

  /** PostgreSQL's own setting, which no server can enforce for a client that has none. */
  private get idleSessionTimeout(): number {
    const { settings, startup, loginDefaults } = this.client.session.state;
    const { assigned, unassigned } = loginDefaults;
    const name = 'idle_session_timeout';
    return milliseconds(
      settings.get(name) ?? startup.get(name) ?? assigned.get(name) ?? unassigned.get(name) ?? '0',
    );
  }

  private isStuck(instant: number): boolean {
    const { congested, session, bytesSent, unreadBytes } = this.client;
    const behind = congested || (session.listening?.heldBytes ?? 0) > FEW_NOTIFICATION_BYTES;
    const taken = bytesSent - unreadBytes;
    if (!behind) this.stuckSince = 0;
    else if (taken !== this.bytesTaken || this.stuckSince === 0) this.stuckSince = instant;
    this.bytesTaken = taken;
    return behind && instant - this.stuckSince > PATIENCE_MS;
  }

  private idleLimit({ client_idle, client_idle_with_server }: Timeouts): number {
    return client_idle_with_server || this.client.serverId === undefined ? client_idle : 0;
  }

  /** When the client last spoke or was answered. */
  private get lastActive(): number {
    return Math.max(this.client.requestedAt, this.client.meter.idleSince);
  }

  private overdue(timeouts: Timeouts, instant: number, running: boolean): PgError | undefined {
    const { meter } = this.client;
    const idleMs = running ? 0 : instant - this.lastActive;
    if (meter.transactionSince === 0) {
      if (exceeds(idleMs, this.idleSessionTimeout)) return IDLE_SESSION;
      if (!exceeds(idleMs, this.idleLimit(timeouts))) return undefined;
      return timeout('57P05', 'idle-session', 'client_idle');
    }
    if (exceeds(instant - meter.transactionSince, timeouts.transaction))
      return timeout('25P04', 'transaction', 'transaction');
    if (!exceeds(idleMs, timeouts.idle_in_transaction)) return undefined;
    return timeout('25P03', 'idle-in-transaction', 'idle_in_transaction');
  }

  private noteLongWait(instant: number, afterMs: number): void {
    const { client } = this;
    const since = client.meter.waitingSince;
    if (!exceeds(instant - since, afterMs) || this.notifiedWait === since) return;
    this.notifiedWait = since;
    client.send(QUEUED);
    client.flush();
  }

  /** Cancels a query that began before `cutoff`, and gives up on a server that does not react. */
  private limitQuery(cutoff: number, graceMs: number): void {
    const { client } = this;
    const since = this.querySince;
    if (since > cutoff) return;
    if (this.cancelledQuery !== since) {
      this.cancelledQuery = since;
      void this.stopQuery(since);
    } else if (exceeds(cutoff - since, graceMs)) {
      client.terminate(timeout('57014', 'query', 'query'));
    }
  }

  private get querySince(): number {
    return this.client.meter.querySince || this.client.meter.idleSince;
  }

  private async stopQuery(since: number): Promise<void> {
    const stillRunning = (): boolean => this.querySince === since;
    if (!(await this.client.cancelOverdue(stillRunning))) this.client.terminate(UNKNOWN_OUTCOME);
  }
}

function exceeds(durationMs: number, limitMs: number): boolean {
  return limitMs > 0 && durationMs > limitMs;
}

function timeout(code: string, kind: string, key: keyof Timeouts): PgError {
  return new PgError(code, `terminating connection due to ${kind} timeout`, {
    detail: `scrampool's timeouts.${key} has passed.`,
  });
}
