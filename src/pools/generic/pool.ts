// A pool of resources, first come first served. It knows nothing of PostgreSQL, sockets or timers.
//
// A slot from the budget is taken before a resource is opened, and is free again only once the resource
// has gone. In between, the resource is idle, busy, being checked, or closing.
//
// `tryAcquire`, `enqueue` and `release` run for every transaction, and deal with the common cases by
// themselves. Every other event ends in `dispatch`, which looks at the state afresh and does whatever
// that allows. The owner calls `tick` every `TICK_MS`.

import type { PgError } from '../../base/errors.js';
import { TICK_MS } from '../../budget/budget.js';
import { OpenAttempts, type OpenAttempt } from './attempts.js';
import type {
  AcquireRequest,
  OpenFailure,
  PoolEnvironment,
  PoolPolicy,
  Resource,
  ResourceSource,
} from './contract.js';
import { HostSlots } from './host-slots.js';
import { WaitQueue, type Ticket } from './queue.js';

/** How many idle resources are looked at for a preferred one. */
const PREFERENCE_DEPTH = 8;
/** Lifetimes are cut by up to this part, so that what was opened together does not close together. */
const LIFETIME_JITTER = 0.1;
/** A resource that has been busy for this long is not expected back soon. */
const SETTLED_AFTER_MS = 200;

interface Entry<R> {
  readonly resource: R;
  readonly pool: { release(resource: R): void };
  readonly slots: HostSlots;
  readonly openedAt: number;
  readonly lifetimeFactor: number;
  state: 'idle' | 'busy' | 'checking' | 'closing';
  /** When the state began, to the nearest tick. */
  since: number;
  /** The resource is to be closed instead of reused. */
  retired: boolean;
  /** The resource has been idle for `checkAfter`. */
  needsCheck: boolean;
}

export type PoolEntry<R> = Readonly<Entry<R>>;

export class Pool<R extends Resource, Q extends AcquireRequest<R>> {
  /** Last in, first out, so that a surplus goes unused and times out. */
  private readonly idle: Entry<R>[] = [];
  private readonly queue = new WaitQueue<Q>();
  /** The time of the last tick, which spares the hot path from reading the clock. */
  private tickedAt: number;
  /** Every slot is taken and the budget knows that more are wanted, so a new waiter changes nothing. */
  private saturated = false;
  private checksAlways = false;
  private dispatching = false;
  private dispatchAgain = false;
  private readonly all = new Set<Entry<R>>();
  private readonly hosts: HostSlots[] = [];
  private readonly attempts = new OpenAttempts();
  private closingCount = 0;
  /** Resources that are being checked, and those announced by `expectBack`. */
  private expected = 0;
  /** Resources that are being checked, and those announced by `noteCheck`. */
  private checking = 0;
  private paused = false;

  constructor(
    private readonly source: ResourceSource<R, Q>,
    private policy: PoolPolicy,
    private readonly environment: PoolEnvironment,
  ) {
    this.tickedAt = environment.now();
    this.configure(policy);
  }

  /** An idle resource, unless none suits or other requests are queued. */
  tryAcquire(request: Q): R | undefined {
    if (this.queue.first) return undefined;
    const entry = this.findIdle(request, false);
    if (!entry || request.avoids?.(entry.resource)) return undefined;
    this.move(entry, 'busy');
    return entry.resource;
  }

  /**
   * Ends in the request's `granted` or `refused`, possibly before it returns, or in the ticket's
   * `withdraw`. `recently` is any reading of the clock that the caller has at hand.
   */
  enqueue(ticket: Ticket<Q>, recently = 0): void {
    if (ticket.queue) return;
    if (this.saturated && this.idle.length === 0) {
      this.queue.push(ticket, recently > this.tickedAt ? recently : this.tickedAt);
    } else {
      this.queue.push(ticket, this.environment.now());
      this.dispatch();
    }
  }

  /** Gives a resource back to its own pool, where it may go to the next request before this returns. */
  release(resource: R): void {
    const entry = resource.poolEntry as Entry<R> | undefined;
    if (entry?.state !== 'busy') return;
    if (entry.pool !== this) return entry.pool.release(resource);
    if (!isReusable(entry)) return this.closeEntry(entry);
    const ticket = this.queue.first;
    if (ticket && !this.dispatching && !this.checksAlways && ticket.request.accepts(resource)) {
      if (this.checking === 0 || !ticket.request.avoids?.(resource))
        return this.handOver(entry, ticket);
    }
    this.move(entry, 'idle');
    entry.needsCheck = this.checksAlways;
    if (ticket) this.dispatch();
  }

  /** False once the pool wants a busy resource back. */
  mayKeep(resource: R): boolean {
    const entry = resource.poolEntry as Entry<R> | undefined;
    return entry !== undefined && entry.state !== 'closing' && isReusable(entry);
  }

  /** A busy resource is about to be released, so until then none is opened for the first waiter. */
  expectBack(until: Promise<void>): void {
    this.expected++;
    void until.then(() => {
      this.expected--;
      this.dispatch();
    });
  }

  /** A busy resource is only being checked, which is no reason to grant one that a request avoids. */
  noteCheck(until: Promise<void>): void {
    this.checking++;
    void until.then(() => {
      this.checking--;
      this.dispatch();
    });
  }

  /** Nothing is idle, and the limits allow no further resource. */
  get exhausted(): boolean {
    if (this.idle.length > 0) return false;
    if (this.saturated) return true;
    for (const slots of this.hosts) if (!slots.full) return false;
    return true;
  }

  get waiting(): number {
    return this.queue.length;
  }

  /** How many requests are being served or are waiting. */
  get load(): number {
    return this.usable - this.idle.length + this.queue.length;
  }

  get longestWait(): number {
    return this.queue.longestWait(this.environment.now());
  }

  get closing(): number {
    return this.closingCount;
  }

  /** How many resources are open, and not closing. */
  get usable(): number {
    return this.all.size - this.closingCount;
  }

  /** Nothing is open, opening or still closing. */
  get empty(): boolean {
    return this.all.size === 0 && this.attempts.underWay.size === 0;
  }

  /** A retired resource has not gone yet. */
  get retiring(): boolean {
    return [...this.all, ...this.attempts.underWay].some(({ retired }) => retired);
  }

  entries(): Iterable<PoolEntry<R>> {
    return this.all.values();
  }

  configure(policy: PoolPolicy): void {
    this.policy = policy;
    this.checksAlways = policy.checkAfter === 0;
    const { budget } = this.environment;
    for (const host of policy.hosts.keys()) {
      if (this.hosts.some((slots) => slots.host === host)) continue;
      const dedicated = this.source.overQuota !== undefined;
      this.hosts.push(new HostSlots(host, budget, dedicated, () => this.dispatch()));
    }
    const minimum = this.mayOpen(false) ? policy.minimum : 0;
    for (const slots of this.hosts) slots.configure(policy.hosts.get(slots.host), minimum);
    // A resource on a former host does not count toward the limits of the present hosts.
    this.retire(({ slots }) => !slots.offered);
    for (const attempt of this.attempts.underWay) if (!attempt.slots.offered) attempt.abandon();
    this.dispatch();
  }

  /** While paused, nothing is granted or opened, and whatever is not busy is closed. */
  setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.retireAll();
    else this.retryNow();
  }

  /** Closes the chosen resources as soon as they are not busy. */
  retire(chosen: (entry: PoolEntry<R>) => boolean): void {
    for (const entry of this.all) if (chosen(entry)) this.retireEntry(entry);
  }

  /** Nothing that is open or opening now is granted again. */
  retireAll(): void {
    for (const attempt of this.attempts.underWay) attempt.retire();
    this.retire(() => true);
  }

  /** Gives up the attempts under way, without counting that as a failure. */
  abortOpenings(): void {
    for (const attempt of this.attempts.underWay) attempt.abandon();
  }

  /** Ends the back-off, because the cause of the failures may have gone. */
  retryNow(): void {
    this.attempts.endBackOff();
    for (const attempt of this.attempts.underWay) attempt.outdate();
    this.dispatch();
  }

  refuseAll(refusal: PgError): void {
    this.queue.refuseQueuedBy(Infinity, () => refusal);
  }

  tick(): void {
    const { policy, queue } = this;
    const instant = (this.tickedAt = this.environment.now());
    for (const entry of this.all) this.age(entry);
    if (queue.first) {
      queue.refuseQueuedBy(instant - policy.waitTimeout, () =>
        this.source.timedOut(this.attempts.lastRefusal),
      );
    }
    const overdue = queue.isOverdue(instant, policy.reserveAfter);
    this.dispatch();
    for (const slots of this.hosts) {
      const settled = slots.ceiling === Infinity ? 0 : this.countSettled(slots);
      slots.tick(instant, { settled, overdue, minimum: this.minimumAt(slots) });
    }
    const unused = this.hosts.findIndex((slots) => !slots.offered && slots.held === 0);
    if (unused >= 0) this.hosts.splice(unused, 1)[0]!.close();
  }

  /** For a pool that is empty and has no waiter. */
  close(): void {
    for (const slots of this.hosts.splice(0)) slots.close();
  }

  // The states of an open resource

  /** The most recently used idle entry that suits, among those that need a check or among the rest. */
  private findIdle(request: Q, needsCheck: boolean): Entry<R> | undefined {
    const { idle } = this;
    let fallback: Entry<R> | undefined;
    let avoided: Entry<R> | undefined;
    for (let index = idle.length - 1; index >= 0; index--) {
      if (fallback && idle.length - index > PREFERENCE_DEPTH) break;
      const entry = idle[index]!;
      if (entry.needsCheck !== needsCheck || entry.resource.closed) continue;
      if (!request.accepts(entry.resource)) continue;
      if (index === 0 && !fallback && !avoided) return entry;
      if (request.prefers(entry.resource)) return entry;
      if (request.avoids?.(entry.resource)) avoided ??= entry;
      else fallback ??= entry;
    }
    return fallback ?? avoided;
  }

  /** The resource stays busy. `dispatching` keeps a release inside `granted` from recursing. */
  private handOver(entry: Entry<R>, ticket: Ticket<Q>): void {
    this.queue.remove(ticket);
    entry.since = this.tickedAt;
    this.dispatching = true;
    try {
      ticket.request.granted(entry.resource);
    } finally {
      this.dispatching = false;
    }
    if (this.dispatchAgain) this.dispatch();
  }

  private move(entry: Entry<R>, state: Entry<R>['state']): void {
    const { idle } = this;
    if (entry.state === 'busy') {
      entry.slots.onReleased();
    } else if (entry.state === 'idle') {
      // Shifts the younger entries down. `splice` would allocate its result.
      let index = idle.length - 1;
      for (let moved = idle.pop()!; moved !== entry;) {
        const below = idle[--index]!;
        idle[index] = moved;
        moved = below;
      }
    }
    entry.state = state;
    entry.since = this.tickedAt;
    if (state === 'idle') {
      idle.push(entry);
    } else if (state === 'busy') {
      entry.slots.onBusy();
    } else if (state === 'closing') {
      entry.slots.onClosing();
      this.closingCount++;
    }
  }

  private closeEntry(entry: Entry<R>): void {
    if (entry.state === 'closing') return;
    this.move(entry, 'closing');
    entry.resource.close();
  }

  private retireEntry(entry: Entry<R>): void {
    entry.retired = true;
    if (entry.state === 'idle') this.closeEntry(entry);
  }

  private async check(entry: Entry<R>): Promise<void> {
    this.move(entry, 'checking');
    this.expected++;
    this.checking++;
    try {
      await this.source.check(entry.resource);
      entry.needsCheck = false;
    } catch {
      entry.retired = true;
    }
    this.expected--;
    this.checking--;
    if (entry.state === 'checking' && isReusable(entry)) this.move(entry, 'idle');
    else this.closeEntry(entry);
    this.dispatch();
  }

  private onGone(entry: Entry<R>): void {
    if (entry.state !== 'closing') this.move(entry, 'closing');
    this.all.delete(entry);
    this.closingCount--;
    entry.slots.onGone();
    this.dispatch();
  }

  /** Applies the lifetime, the idle timeout and the delay after which a check is due. */
  private age(entry: Entry<R>): void {
    const { policy, tickedAt } = this;
    const { slots } = entry;
    if (tickedAt - entry.openedAt >= policy.lifetime * entry.lifetimeFactor)
      this.retireEntry(entry);
    if (entry.state !== 'idle') return;
    const unused = tickedAt - entry.since;
    if (unused >= policy.idleTimeout && slots.live > slots.floor) this.closeEntry(entry);
    else entry.needsCheck = unused >= policy.checkAfter;
  }

  private countSettled(on: HostSlots): number {
    let count = 0;
    for (const { slots, state, since } of this.all) {
      if (slots === on && state === 'busy' && this.tickedAt - since >= SETTLED_AFTER_MS) count++;
    }
    return count;
  }

  // Dispatch

  private dispatch(): void {
    this.dispatchAgain = true;
    if (this.dispatching) return;
    this.dispatching = true;
    try {
      while (this.dispatchAgain) {
        this.dispatchAgain = false;
        const unserved = this.applyQuotas(this.serveQueue());
        const needed = unserved > 0 && this.mayOpen(true) ? unserved : 0;
        this.saturated = needed > 0 && !this.source.overQuota;
        for (const slots of this.hosts) {
          this.balance(slots, needed);
          this.saturated &&= slots.full;
        }
      }
    } finally {
      this.dispatching = false;
    }
  }

  /** Returns how many requests are left waiting with no resource being prepared for them. */
  private serveQueue(): number {
    const { queue, idle } = this;
    let providedFor = 0;
    let stuck = 0;
    for (let ticket = queue.first; ticket;) {
      const entry = this.findIdle(ticket.request, false);
      if (entry && !this.awaitsCheck(ticket.request, entry, providedFor)) {
        queue.remove(ticket);
        this.move(entry, 'busy');
        ticket.request.granted(entry.resource);
        // The callback may have changed the queue.
        ticket = queue.first;
        providedFor = stuck = 0;
        continue;
      }
      if (
        entry ||
        providedFor < this.attempts.underWay.size + this.expected ||
        this.prepareFor(ticket)
      ) {
        providedFor++;
      } else if (idle.length === 0) {
        break;
      } else if (++stuck > this.closingCount && this.mustReplaceFor(ticket)) {
        this.closeEntry(idle[0]!);
      }
      ticket = ticket.next;
    }
    return queue.length - providedFor;
  }

  /**
   * Whether the request passes this entry up for one that is being checked, and that none of the requests
   * `ahead` of it waits for. Starts that check if need be.
   */
  private awaitsCheck(request: Q, { resource }: Entry<R>, ahead: number): boolean {
    if (!request.avoids?.(resource)) return false;
    if (ahead < this.checking) return true;
    const unchecked = this.findIdle(request, true);
    if (!unchecked || request.avoids(unchecked.resource)) return false;
    void this.check(unchecked);
    return true;
  }

  /** Refuses the newest unserved requests that no quota has room for. Returns how many are left. */
  private applyQuotas(unserved: number): number {
    const { overQuota } = this.source;
    if (!overQuota) return unserved;
    let room = 0;
    for (const slots of this.hosts) {
      if (slots.offered) room += Math.max(0, slots.quota - slots.live);
      if (slots.live <= slots.quota) continue;
      const busy = [...this.all].filter((entry) => entry.slots === slots && entry.state === 'busy');
      for (const { resource } of busy.slice(slots.quota)) overQuota.revoke(resource);
    }
    for (; unserved > room; unserved--) this.queue.refuse(this.queue.last, overQuota.refusal());
    return unserved;
  }

  /** Starts to check or to open a resource for the request, if that is possible. */
  private prepareFor(ticket: Ticket<Q>): boolean {
    const unchecked = this.findIdle(ticket.request, true);
    if (unchecked) {
      void this.check(unchecked);
      return true;
    }
    for (const slots of this.hosts) {
      if (slots.canOpen && this.mayOpen(true)) {
        void this.open(slots, ticket);
        return true;
      }
    }
    return false;
  }

  /** For a request that accepts no idle resource: whether to close one, as no slot is coming. */
  private mustReplaceFor(ticket: Ticket<Q>): boolean {
    if (ticket.request.sparesLast && this.usable === 1) return false;
    const full = this.hosts.every((slots) => slots.full);
    return this.mayOpen(true) && (full || this.environment.now() - ticket.since >= TICK_MS);
  }

  /** Brings a host's connections within its floor and ceiling, and tells the budget what is needed. */
  private balance(slots: HostSlots, needed: number): void {
    for (let index = 0; index < this.idle.length && slots.live > slots.ceiling;) {
      const longestUnused = this.idle[index]!;
      if (longestUnused.slots === slots) this.closeEntry(longestUnused);
      else index++;
    }
    while (slots.canOpen && slots.live < slots.floor && this.minimumAt(slots) > 0) {
      void this.open(slots);
    }
    if (needed > 0 && slots.offered) slots.ask(this.attempts.failure ? 1 : needed);
    else slots.stopAsking();
    if (slots.spare > 0) slots.returnSpare(this.minimumAt(slots));
  }

  // Opening

  private minimumAt(slots: HostSlots): number {
    return slots.offered && this.mayOpen(false) ? this.policy.minimum : 0;
  }

  private mayOpen(forWaiter: boolean): boolean {
    const { failure, underWay } = this.attempts;
    if (this.paused) return false;
    if (!failure) return true;
    if (underWay.size > 0) return false;
    // Each such attempt ends in an answer for the waiters, so this cannot spin.
    if (forWaiter && failure.kind === 'lasting' && this.usable === 0) return true;
    return this.attempts.isDue(this.environment.now());
  }

  private async open(slots: HostSlots, ticket?: Ticket<Q>): Promise<void> {
    const { attempts, source } = this;
    const attempt = attempts.begin(slots, this.environment.now());
    const request = ticket?.request;
    slots.onOpening();
    try {
      this.admit(await source.open(slots, request, attempt.signal), attempt);
    } catch (error) {
      slots.onClosing();
      slots.onGone();
      attempts.end(attempt);
      // The ticket may be waiting for another request by now.
      const own = ticket?.request === request ? ticket : undefined;
      this.onFailure(source.classify(error, request), attempt, own);
    }
    this.dispatch();
  }

  private admit(resource: R, attempt: OpenAttempt): void {
    const openedAt = this.environment.now();
    const entry: Entry<R> = {
      resource,
      pool: this,
      slots: attempt.slots,
      openedAt,
      lifetimeFactor: 1 - LIFETIME_JITTER * this.environment.random(),
      state: 'idle',
      since: openedAt,
      retired: false,
      needsCheck: false,
    };
    this.attempts.end(attempt);
    this.attempts.endBackOff();
    resource.joinPool(entry);
    this.all.add(entry);
    this.idle.push(entry);
    if (attempt.retired) this.retireEntry(entry);
    resource.whenClosed(() => this.onGone(entry));
  }

  private onFailure(failure: OpenFailure, attempt: OpenAttempt, ticket?: Ticket<Q>): void {
    const { slots, outdated, startedAt } = attempt;
    if (failure.kind === 'request') return this.queue.refuse(ticket, failure.refusal);
    if (failure.kind === 'full') {
      this.attempts.endBackOff(failure.refusal);
      // If the pool kept the slot, it would try again at once.
      return slots.returnSpare(slots.offered ? this.policy.minimum : 0);
    }
    if (outdated) return;
    const instant = this.environment.now();
    this.attempts.backOff(failure, instant, this.policy.retryAfter);
    if (failure.kind !== 'lasting') return;
    // A client that came after the attempt began may have brought a new key, and gets another attempt.
    const patience = this.usable > 0 ? failure.patience : 0;
    this.queue.refuseQueuedBy(Math.min(startedAt, instant - patience), () => failure.refusal);
  }
}

function isReusable({ retired, resource, slots }: PoolEntry<Resource>): boolean {
  return !retired && !resource.closed && slots.live <= slots.ceiling;
}
