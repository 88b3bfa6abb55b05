import { now } from '../../base/clock.js';
import { Refusal } from '../../base/refusal.js';
import type { Timeouts } from '../../config/model.js';
import type { Traffic } from '../traffic.js';

/** When a client's wait, query and transaction began, or 0 where it has none. */
export class Meter {
  waitingSince = 0;
  querySince = 0;
  transactionSince = 0;
  idleSince: number = now();

  startWait(): void {
    this.waitingSince = now();
  }

  /** It has a server, and its request is about to go there. */
  endWait(traffic: Traffic, instant = now()): void {
    traffic.assignments++;
    traffic.waits.record(this.waitingSince === 0 ? 0 : instant - this.waitingSince);
    this.waitingSince = 0;
    this.querySince = this.transactionSince = instant;
  }

  startQuery(): void {
    if (this.querySince !== 0) return;
    this.querySince = now();
    if (this.transactionSince === 0) this.transactionSince = this.querySince;
  }

  /** `more` says that the next request has been sent already. Returns the query's duration. */
  endQuery(traffic: Traffic, inTransaction: boolean, more: boolean): number {
    const instant = now();
    const duration = instant - (this.querySince || instant);
    traffic.queries.record(duration);
    this.querySince = more ? instant : 0;
    this.idleSince = instant;
    if (!inTransaction) {
      traffic.transactions.record(instant - (this.transactionSince || instant));
      this.transactionSince = this.querySince;
    }
    return duration;
  }

  /** It was answered without a server. */
  rest(): void {
    this.waitingSince = this.querySince = this.transactionSince = 0;
    this.idleSince = now();
  }

  /** The timeout that ends the connection, if one has passed. `lastActive` is when it last spoke or was answered. */
  overdue(
    timeouts: Timeouts,
    instant: number,
    lastActive: number,
    running: boolean,
  ): Refusal | undefined {
    const passed = (limit: number, since: number): boolean => limit > 0 && instant - since > limit;
    if (this.waitingSince !== 0) return undefined;
    if (this.transactionSince === 0) {
      if (running || !passed(timeouts.client_idle, lastActive)) return undefined;
      return timeout('57P05', 'idle-session', 'client_idle');
    }
    if (passed(timeouts.transaction, this.transactionSince)) {
      return timeout('25P04', 'transaction', 'transaction');
    }
    if (running || !passed(timeouts.idle_in_transaction, lastActive)) return undefined;
    return timeout('25P03', 'idle-in-transaction', 'idle_in_transaction');
  }
}

export function timeout(code: string, kind: string, key: keyof Timeouts): Refusal {
  return new Refusal(code, `terminating connection due to ${kind} timeout`, {
    detail: `scrampool's timeouts.${key} has passed.`,
  });
}
