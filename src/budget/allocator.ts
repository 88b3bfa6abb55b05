// Hands out the slots of all limits. A report marks its account as changed, and `settle` then divides the
// scarce limits that the change reaches, by `fair-shares.ts`. No other account is looked at.

import { now } from '../base/clock.js';
import {
  TICK_MS,
  type Account,
  type Allotment,
  type Budget,
  type Claim,
  type Limit,
} from './budget.js';
import { ceilings } from './fair-shares.js';
import { AccountState, keepIf, LearnedLimit, LimitState, NO_CLAIM } from './limit-state.js';

/** Long enough for a learned limit that was set too low to have been raised. */
const REVOKE_AFTER_MS = 3000;

export interface Scheduler {
  now(): number;
  /** Runs the task soon, but not from inside the call. */
  defer(task: () => void): void;
}

export class Allocator implements Budget {
  private readonly accounts = new Set<AccountState>();
  private readonly limits = new Map<string, LimitState>();
  /** A learned limit is kept only while it binds, and so costs nothing otherwise. */
  private readonly learned = new Map<string, LimitState>();
  /** Limits whose accounts have ceilings, which need lifting when the limit stops being scarce. */
  private readonly rationed = new Set<LimitState>();
  private changed = new Set<AccountState | LimitState>();

  constructor(private readonly scheduler: Scheduler) {}

  open(onAllotment: (allotment: Allotment) => void): Account {
    const account = new AccountState(onAllotment);
    this.accounts.add(account);
    return {
      report: (claim, returned) => this.record(account, claim, returned),
      close: () => {
        this.accounts.delete(account);
        this.record(account, NO_CLAIM, account.held);
      },
    };
  }

  refused(key: string): void {
    const limit = this.learned.get(key) ?? this.learn(key);
    limit.learned!.refused(limit.held, this.scheduler.now());
    this.review(limit);
  }

  /** Ends the turns that are over, and finds out whether a full server has room again. */
  tick(): void {
    const instant = this.scheduler.now();
    for (const [key, limit] of this.learned) {
      if (limit.learned!.expired(instant)) {
        this.learned.delete(key);
        for (const account of [...limit.accounts]) this.record(account, account.claim, 0);
        continue;
      }
      this.keepRoom(limit, instant);
      if (limit.scarce && limit.learned!.raise(instant)) this.review(limit);
    }
    for (const limit of this.rationed) {
      if (limit.hasWaiters) this.review(limit);
      if (!limit.learned) this.keepRoom(limit, instant);
    }
  }

  /** An account that neither holds nor wants a slot joins the new limit with its next report. */
  private learn(key: string): LimitState {
    const limit = new LimitState({ key, max: Infinity, reserve: 0 }, new LearnedLimit());
    this.learned.set(key, limit);
    for (const account of this.accounts) {
      const { held, wanted, claim } = account;
      if (held + wanted + claim.minimum === 0) continue;
      if (claim.limits.some((each) => each.key === key)) this.record(account, claim, 0);
    }
    return limit;
  }

  /** A limit may shrink, or become known, when dedicated accounts have all its slots already. */
  private keepRoom(limit: LimitState, instant: number): void {
    if (!limit.isBlockedFor(REVOKE_AFTER_MS, instant)) return;
    const newest = limit.newestDedicated();
    if (!newest) return;
    newest.revokeOne();
    this.review(newest);
  }

  private record(account: AccountState, claim: Claim, returned: number): void {
    const before = account.limits;
    const limits = claim.limits.flatMap((each) => this.stateOf(each, account.claim.limits) ?? []);
    account.report(claim, limits, returned, this.scheduler);
    for (const limit of before) if (!limits.includes(limit)) this.depart(account, limit);
    this.review(account);
    if (before[0] && before[0] !== limits[0]) this.spreadMinimum(before[0]);
    if (limits[0]) this.spreadMinimum(limits[0]);
  }

  /** An account that only repeats a size, as a dead worker's does, cannot undo a newer size. */
  private stateOf(definition: Limit, known: readonly Limit[]): LimitState | undefined {
    if (definition.learned) return this.learned.get(definition.key);
    let limit = this.limits.get(definition.key);
    if (!limit) this.limits.set(definition.key, (limit = new LimitState(definition)));
    if (!known.some((each) => isSame(each, definition))) limit.redefine(definition);
    return limit;
  }

  private depart(account: AccountState, limit: LimitState): void {
    limit.remove(account);
    if (limit.accounts.size === 0) this.limits.delete(limit.definition.key);
    this.review(limit);
  }

  private spreadMinimum(size: LimitState): void {
    const able = [...size.accounts].filter((account) => account.claim.minimum > 0);
    able.forEach((account, index) => {
      const floor = Math.max(0, Math.ceil((account.claim.minimum - index) / able.length));
      if (floor === account.floor) return;
      account.setFloor(floor);
      this.review(account);
    });
  }

  private review(subject: AccountState | LimitState): void {
    if (this.changed.size === 0) this.scheduler.defer(() => this.settle());
    this.changed.add(subject);
  }

  private settle(): void {
    const { affected, capacities } = this.followChanges();
    const contending = affected.filter(
      (account) =>
        (account.held > 0 || account.wanted > 0) &&
        account.limits.some((limit) => capacities.has(limit)),
    );
    const shares = ceilings(
      contending.map(({ limits, held, floor, since, claim }) => {
        const { demand, settled, minimum, dedicated = false } = claim;
        const auxiliary = claim.limits[0]?.auxiliary ?? false;
        return {
          limits,
          held,
          floor,
          since,
          demand,
          settled,
          minimum,
          dedicated,
          auxiliary,
        };
      }),
      capacities,
      this.scheduler.now(),
    );
    this.allot(affected, new Map(contending.map((account, index) => [account, shares[index]!])));
  }

  /** A change spreads from an account to its limits, and from a limit that binds to its contenders. */
  private followChanges(): { affected: AccountState[]; capacities: Map<LimitState, number> } {
    const reached = this.changed;
    this.changed = new Set();
    const affected: AccountState[] = [];
    const capacities = new Map<LimitState, number>();
    for (const subject of reached) {
      if (subject instanceof AccountState) {
        affected.push(subject);
        for (const limit of subject.limits) reached.add(limit);
      } else if (subject.scarce || this.rationed.has(subject)) {
        for (const account of subject.contenders()) reached.add(account);
        if (subject.scarce) capacities.set(subject, subject.capacity);
        keepIf(this.rationed, subject, subject.scarce);
      }
    }
    return { affected, capacities };
  }

  private allot(
    affected: readonly AccountState[],
    shares: ReadonlyMap<AccountState, number>,
  ): void {
    const neediestFirst = affected.toSorted((a, b) => a.held - b.held || a.since - b.since);
    const allotments = neediestFirst.map((account) =>
      account.allot(shares.get(account) ?? Infinity, this.scheduler),
    );
    neediestFirst.forEach((account, index) => account.announce(allotments[index]!));
  }
}

function isSame(a: Limit, b: Limit): boolean {
  return a.key === b.key && a.max === b.max && a.reserve === b.reserve;
}

/** The allocator on this process's clock. */
export class LocalBudget extends Allocator {
  constructor() {
    super({ now, defer: (task) => queueMicrotask(task) });
    setInterval(() => this.tick(), TICK_MS).unref();
  }
}
