import type { Refusal } from '../base/refusal.js';
import { Attempt, Attempts } from './attempts.js';
import type { Budget } from './budget.js';
import type { Policy, Request, Resource, Source, Ticket, Verdict } from './contract.js';
import { type Entry, Inventory } from './inventory.js';
import { Queue } from './queue.js';
import { Site } from './site.js';

/** How often `tick` is to be called. */
export const TICK_MS = 100;
/** The reserve is kept until the queue has been empty for this long. */
const RESERVE_MEMORY_MS = 2000;

export interface PoolEnvironment {
  readonly budget: Budget;
  now(): number;
  random(): number;
}

/**
 * Lends resources to those who wait, first come first served. It knows nothing of what they are.
 *
 * A slot from the budget is taken before a resource is opened, and is free again only once that has
 * gone. `tryAcquire` and `release` deal with the common case by themselves; every other event ends
 * in `dispatch`, which looks at the state afresh and does whatever it allows.
 */
export class Pool<R extends Resource, Q extends Request<R>> {
  private readonly inventory = new Inventory<R>();
  private readonly queue = new Queue<Ticket<Q>>();
  private readonly sites: Site[] = [];
  private readonly attempts = new Attempts();
  private checking = 0;
  private paused = false;
  private overdueUntil = -Infinity;
  private dispatching = false;
  private dispatchAgain = false;

  constructor(
    private readonly source: Source<R, Q>,
    private policy: Policy,
    private readonly environment: PoolEnvironment,
  ) {
    this.inventory.instant = environment.now();
    this.configure(policy);
  }

  get waiting(): number {
    return this.queue.length;
  }

  get longestWait(): number {
    return this.queue.first ? this.environment.now() - this.queue.first.since : 0;
  }

  get opening(): number {
    return this.attempts.underWay.size;
  }

  get closing(): number {
    return this.inventory.closing;
  }

  /** Nothing is open, opening or still closing. */
  get empty(): boolean {
    return this.inventory.entries.size === 0 && this.opening === 0;
  }

  /** Something that was retired has not gone yet. */
  get retiring(): boolean {
    return [...this.entries(), ...this.attempts.underWay].some((one) => one.retired);
  }

  entries(): Iterable<Readonly<Entry<R>>> {
    return this.inventory.entries.values();
  }

  tryAcquire(request: Q): R | undefined {
    if (this.queue.first) return undefined;
    const entry = this.inventory.find(request, false);
    if (!entry) return undefined;
    this.inventory.move(entry, 'busy');
    return entry.resource;
  }

  enqueue(ticket: Ticket<Q>): void {
    if (ticket.queued) return;
    ticket.since = this.environment.now();
    this.queue.push(ticket);
    this.dispatch();
  }

  withdraw(ticket: Ticket<Q>): void {
    this.queue.remove(ticket);
  }

  release(resource: R): void {
    const entry = this.inventory.entries.get(resource);
    if (entry?.state !== 'busy') return;
    if (!this.reusable(entry)) return this.inventory.close(entry);
    this.inventory.move(entry, 'idle');
    entry.doubtful = this.policy.checkAfter === 0;
    if (this.queue.first) this.dispatch();
  }

  mayKeep(resource: R): boolean {
    const entry = this.inventory.entries.get(resource);
    return entry !== undefined && this.reusable(entry);
  }

  configure(policy: Policy): void {
    this.policy = policy;
    for (const name of policy.sites.keys()) {
      if (this.sites.some((site) => site.name === name)) continue;
      this.sites.push(new Site(name, this.environment.budget, () => this.dispatch()));
    }
    for (const site of this.sites) {
      const limits = policy.sites.get(site.name);
      site.offered = limits !== undefined;
      site.update({ ...(limits && { limits }), minimum: this.minimumAt(site) });
    }
    // What is at a former site does not count toward the limits of the present ones.
    this.retire(({ site }) => !site.offered);
    for (const attempt of this.attempts.underWay) if (!attempt.site.offered) attempt.abandon();
    this.dispatch();
  }

  /** While paused, nothing is lent or opened, and whatever is not in use is closed. */
  setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.retireAll();
    else this.retryNow();
  }

  /** Closes the chosen resources once they are not in use. */
  retire(chosen: (entry: Readonly<Entry<R>>) => boolean): void {
    for (const entry of this.inventory.entries.values()) {
      if (chosen(entry)) this.inventory.retire(entry);
    }
  }

  /** Ends a generation: nothing that is open or opening now is lent again. */
  retireAll(): void {
    for (const attempt of this.attempts.underWay) attempt.retired = true;
    this.retire(() => true);
  }

  /** Gives up on the attempts under way, without counting that as a failure. */
  abortOpenings(): void {
    for (const attempt of this.attempts.underWay) attempt.abandon();
  }

  /** Whatever made attempts fail may have changed. */
  retryNow(): void {
    this.attempts.startAfresh();
    this.dispatch();
  }

  refuseAll(refusal: Refusal): void {
    this.refuseQueuedBy(this.environment.now(), () => refusal);
  }

  tick(): void {
    const { inventory, policy, queue } = this;
    const instant = (inventory.instant = this.environment.now());
    inventory.age(policy);
    if (queue.first) {
      this.refuseQueuedBy(instant - policy.waitTimeout, () =>
        this.source.timedOut(this.attempts.failure?.refusal),
      );
    }
    if (queue.first && (this.longestWait >= policy.reserveAfter || instant < this.overdueUntil)) {
      this.overdueUntil = instant + RESERVE_MEMORY_MS;
    }
    this.dispatch();
    for (const site of this.sites) {
      const settled = site.ceiling === Infinity ? 0 : inventory.settledAt(site);
      const overdue = instant < this.overdueUntil;
      site.tick(instant, { settled, overdue, minimum: this.minimumAt(site) });
    }
    const unused = this.sites.findIndex((site) => !site.offered && site.held === 0);
    if (unused >= 0) this.sites.splice(unused, 1)[0]!.close();
  }

  /** For a pool that is empty and has nobody waiting. */
  close(): void {
    for (const site of this.sites.splice(0)) site.close();
  }

  private reusable({ retired, resource, site }: Entry<R>): boolean {
    return !retired && !resource.closed && site.live <= site.ceiling;
  }

  private mayOpen(forWaiter: boolean): boolean {
    const { failure } = this.attempts;
    if (this.paused) return false;
    if (!failure) return true;
    if (this.opening > 0) return false;
    // Each such attempt ends in an answer for its waiters, so it cannot spin.
    if (forWaiter && failure.kind === 'lasting' && this.inventory.usable === 0) return true;
    return this.attempts.due(this.environment.now());
  }

  private minimumAt(site: Site): number {
    return site.offered && this.mayOpen(false) ? this.policy.minimum : 0;
  }

  private dispatch(): void {
    this.dispatchAgain = true;
    if (this.dispatching) return;
    this.dispatching = true;
    try {
      while (this.dispatchAgain) {
        this.dispatchAgain = false;
        const unserved = this.serveQueue();
        const needed = unserved > 0 && this.mayOpen(true) ? unserved : 0;
        for (const site of this.sites) this.balance(site, needed);
      }
    } finally {
      this.dispatching = false;
    }
  }

  /** Returns how many are left waiting with nothing being prepared for them. */
  private serveQueue(): number {
    const { inventory, queue } = this;
    let providedFor = 0;
    let stuck = 0;
    for (let ticket = queue.first; ticket;) {
      const entry = inventory.find(ticket.request, false);
      if (entry) {
        queue.remove(ticket);
        inventory.move(entry, 'busy');
        ticket.request.granted(entry.resource);
        // The callback may have changed the queue.
        ticket = queue.first;
        providedFor = stuck = 0;
        continue;
      }
      if (providedFor < this.opening + this.checking || this.prepareFor(ticket)) {
        providedFor++;
      } else if (inventory.idle.length === 0) {
        break;
      } else if (++stuck > inventory.closing && this.mustReplaceFor(ticket)) {
        inventory.close(inventory.idle[0]!);
      }
      ticket = ticket.next;
    }
    return queue.length - providedFor;
  }

  private prepareFor(ticket: Ticket<Q>): boolean {
    const doubtful = this.inventory.find(ticket.request, true);
    if (doubtful) {
      void this.check(doubtful);
      return true;
    }
    for (const site of this.sites) {
      if (site.canOpen && this.mayOpen(true)) {
        void this.open(site, ticket);
        return true;
      }
    }
    return false;
  }

  /** What is idle does not suit this waiter, and no further slot is coming. */
  private mustReplaceFor(ticket: Ticket<Q>): boolean {
    const full = this.sites.every((site) => site.full);
    return this.mayOpen(true) && (full || this.environment.now() - ticket.since >= TICK_MS);
  }

  private balance(site: Site, needed: number): void {
    if (site.live > site.ceiling) this.inventory.shed(site);
    while (site.canOpen && site.live < site.floor && this.minimumAt(site) > 0) {
      void this.open(site, undefined);
    }
    if (needed > 0 && site.offered) site.ask(this.attempts.failure ? 1 : needed);
    else site.satisfied();
    if (site.spare > 0) site.returnSpare(this.minimumAt(site));
  }

  private async open(site: Site, ticket: Ticket<Q> | undefined): Promise<void> {
    const { attempts, source } = this;
    const attempt = new Attempt(site, this.environment.now());
    const request = ticket?.request;
    site.spare--;
    attempts.underWay.add(attempt);
    try {
      this.admit(await source.open(site, request, attempt.signal), attempt);
    } catch (error) {
      site.spare++;
      const verdict = source.judge(error, request);
      attempts.underWay.delete(attempt);
      if (verdict.kind === 'request') this.refuse(ticket, verdict.refusal);
      else if (!attempt.outdated) this.fail(verdict, attempt);
    }
    this.dispatch();
  }

  private admit(resource: R, attempt: Attempt): void {
    const { attempts, inventory, environment } = this;
    attempts.underWay.delete(attempt);
    attempts.succeeded();
    const entry = inventory.add(resource, attempt.site, environment.now(), environment.random());
    if (attempt.retired) inventory.retire(entry);
    resource.whenClosed(() => {
      inventory.gone(entry);
      this.dispatch();
    });
  }

  private fail(verdict: Verdict, { startedAt }: Attempt): void {
    const instant = this.environment.now();
    this.attempts.failed(verdict, instant, this.policy.retryAfter);
    if (verdict.kind !== 'lasting') return;
    // Whoever came after the attempt began may have removed its cause, and gets another.
    const patience = this.inventory.usable > 0 ? verdict.patience : 0;
    this.refuseQueuedBy(Math.min(startedAt, instant - patience), () => verdict.refusal);
  }

  private async check(entry: Entry<R>): Promise<void> {
    this.inventory.move(entry, 'checking');
    this.checking++;
    try {
      await this.source.check(entry.resource);
      entry.doubtful = false;
    } catch {
      entry.retired = true;
    }
    this.checking--;
    if (entry.state === 'checking' && this.reusable(entry)) this.inventory.move(entry, 'idle');
    else this.inventory.close(entry);
    this.dispatch();
  }

  private refuseQueuedBy(instant: number, refusal: () => Refusal): void {
    // Counted, since one that is refused may join the queue again.
    for (let left = this.queue.length; left > 0; left--) {
      const ticket = this.queue.first;
      if (!ticket || ticket.since > instant) return;
      this.refuse(ticket, refusal());
    }
  }

  private refuse(ticket: Ticket<Q> | undefined, refusal: Refusal): void {
    if (!ticket?.queued) return;
    this.queue.remove(ticket);
    ticket.request.refused(refusal);
  }
}
