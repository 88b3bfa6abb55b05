// A pool's waiting requests, first come first served. The list's links live in each request's
// `Ticket`, so joining and leaving allocate nothing and take constant time.

import type { PgError } from '../../base/errors.js';

/** The reserve stays open until the queue has been empty for this long. */
const RESERVE_MEMORY_MS = 2000;

interface Refusable {
  refused(refusal: PgError): void;
}

/** A request's place in a queue. A client keeps one ticket, and uses it for every wait. */
export class Ticket<Q extends Refusable> {
  queue: WaitQueue<Q> | undefined = undefined;
  previous: Ticket<Q> | undefined = undefined;
  next: Ticket<Q> | undefined = undefined;
  /** When it joined the queue. */
  since = -Infinity;

  constructor(public request: Q) {}

  get queued(): boolean {
    return this.queue !== undefined;
  }

  reuseFor(request: Q): void {
    this.request = request;
  }

  /** Does nothing if the ticket is in no queue. */
  withdraw(): void {
    this.queue?.remove(this);
  }

  /** For `WaitQueue` only. */
  link(queue: WaitQueue<Q>, since: number): void {
    this.queue = queue;
    this.since = since;
    this.previous = queue.last;
    if (this.previous) this.previous.next = this;
  }

  /** For `WaitQueue` only. */
  unlink(): void {
    const { previous, next } = this;
    if (previous) previous.next = next;
    if (next) next.previous = previous;
    this.queue = this.previous = this.next = undefined;
  }
}

export class WaitQueue<Q extends Refusable> {
  first: Ticket<Q> | undefined = undefined;
  last: Ticket<Q> | undefined = undefined;
  length = 0;
  private overdueUntil = -Infinity;

  push(ticket: Ticket<Q>, since: number): void {
    ticket.link(this, since);
    this.first ??= ticket;
    this.last = ticket;
    this.length++;
  }

  remove(ticket: Ticket<Q>): void {
    if (ticket === this.first) this.first = ticket.next;
    if (ticket === this.last) this.last = ticket.previous;
    ticket.unlink();
    this.length--;
  }

  longestWait(instant: number): number {
    return this.first ? instant - this.first.since : 0;
  }

  /** Whether the pool may open its reserve. Call it at every tick. */
  isOverdue(instant: number, reserveAfter: number): boolean {
    if (this.first && (this.longestWait(instant) >= reserveAfter || instant < this.overdueUntil)) {
      this.overdueUntil = instant + RESERVE_MEMORY_MS;
    }
    return instant < this.overdueUntil;
  }

  refuse(ticket: Ticket<Q> | undefined, refusal: PgError): void {
    if (ticket?.queue !== this) return;
    this.remove(ticket);
    ticket.request.refused(refusal);
  }

  /** Refuses the requests that joined at `instant` or earlier. */
  refuseQueuedBy(instant: number, refusal: () => PgError): void {
    // The loop is counted, because a refused request may join the queue again.
    for (let left = this.length; left > 0; left--) {
      const ticket = this.first;
      if (!ticket || ticket.since > instant) return;
      this.refuse(ticket, refusal());
    }
  }
}
