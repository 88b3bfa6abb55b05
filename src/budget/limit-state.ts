// The allocator's records: an `AccountState` for each account and a `LimitState` for each limit. A limit's
// totals are kept up to date by its accounts, so that no division has to add them up.

import type { Allotment, Claim, Limit } from './budget.js';

const FIRST_DELAY_MS = 100;
const LONGEST_DELAY_MS = 1000;
/** While slots are short, one more is tried each second, and its refusal renews the limit. */
const FORGET_AFTER_MS = 2500;

/**
 * A limit that only PostgreSQL knows. Other applications and instances use it up too, so reading
 * `max_connections` would not tell what is left. A refused login does.
 */
export class LearnedLimit {
  /** How many slots there was room for at the last refusal. */
  observed = Infinity;
  /** `observed`, and the slots that are being tried beyond it. */
  allowed = Infinity;
  private delay = FIRST_DELAY_MS;
  private refusedAt = 0;
  private changedAt = 0;

  /**
   * The server refused a login while `held` slots were out. That is one slot too many: either the
   * refused login's own, or a slot whose connection must close for a login that has no slot.
   */
  refused(held: number, instant: number): void {
    this.observed = this.allowed = Math.max(0, Math.min(this.allowed, held - 1));
    this.refusedAt = this.changedAt = instant;
  }

  /** Allows one slot more, if it is time to try. */
  raise(instant: number): boolean {
    if (instant - this.changedAt < this.delay) return false;
    this.allowed++;
    this.changedAt = instant;
    this.delay = Math.min(this.delay * 2, LONGEST_DELAY_MS);
    return true;
  }

  expired(instant: number): boolean {
    return instant - this.refusedAt >= FORGET_AFTER_MS;
  }
}

/** Dedicated accounts leave this part of each limit to the others, and at least one slot. */
const POOLED_PART = 0.2;

export const NO_CLAIM: Claim = { limits: [], demand: 0, settled: 0, minimum: 0, overdue: false };

interface Clock {
  now(): number;
}

export class AccountState {
  claim: Claim = NO_CLAIM;
  limits: LimitState[] = [];
  held = 0;
  floor = 0;
  /** When the account got its first slot or, holding none, began to want a slot. */
  since = 0;
  /** Goes out with the next allotment. */
  private quota: number | undefined;
  told: Allotment = { granted: 0, ceiling: Infinity, floor: 0 };

  constructor(private readonly tell: (allotment: Allotment) => void) {}

  get wanted(): number {
    return Math.max(this.claim.demand, this.floor);
  }

  get waiting(): boolean {
    return this.held === 0 && this.claim.demand > 0;
  }

  /** How many slots the account has, or has been promised, if it is dedicated. */
  get dedicated(): number {
    return this.claim.dedicated ? Math.max(this.held, this.claim.demand) : 0;
  }

  report(claim: Claim, limits: LimitState[], returned: number, clock: Clock): void {
    const wasWaiting = this.waiting;
    this.change(() => {
      this.held -= returned;
      this.limits = limits;
      this.claim = claim.dedicated ? this.withinQuota(claim) : claim;
      if (claim.minimum === 0) this.floor = 0;
    });
    if (this.waiting && !wasWaiting) this.since = clock.now();
  }

  setFloor(floor: number): void {
    this.change(() => (this.floor = floor));
  }

  /** Has a dedicated account give up one of its slots. */
  revokeOne(): void {
    this.quota = this.held - 1;
  }

  /** Takes as many of the wanted slots as the ceiling and the limits allow. */
  allot(ceiling: number, clock: Clock): Allotment {
    const { floor, quota } = this;
    this.quota = undefined;
    let granted = Math.min(ceiling, this.wanted) - this.held;
    for (const { capacity, held } of this.limits) granted = Math.min(granted, capacity - held);
    if (granted <= 0) return { granted: 0, ceiling, floor, quota };
    if (this.held === 0) this.since = clock.now();
    this.change(() => (this.held += granted));
    return { granted, ceiling, floor, quota };
  }

  /** Tells the account's pool, unless the allotment holds nothing new. */
  announce(allotment: Allotment): void {
    if (this.claim === NO_CLAIM) return;
    const { ceiling, floor } = this.told;
    const isNews = allotment.granted > 0 || allotment.quota !== undefined;
    if (!isNews && allotment.ceiling === ceiling && allotment.floor === floor) return;
    this.change(() => (this.told = allotment));
    this.tell(allotment);
  }

  /** Cuts a dedicated claim down to what leaves room. The limits must not count this account just now. */
  private withinQuota(claim: Claim): Claim {
    const rooms = this.limits.map((limit) => limit.dedicatedCapacity - limit.dedicated);
    const most = Math.max(this.held, Math.min(...rooms));
    if (claim.demand <= most) return claim;
    this.quota = most;
    return { ...claim, demand: most };
  }

  /** Every change goes through here, to keep the limits' totals true. */
  private change(apply: () => void): void {
    for (const limit of this.limits) limit.count(this, -1);
    apply();
    for (const limit of this.limits) {
      limit.count(this, 1);
      limit.classify(this);
    }
  }
}

/** A limit, and the accounts under it. */
export class LimitState {
  readonly accounts = new Set<AccountState>();
  held = 0;
  dedicated = 0;
  /** Since when dedicated accounts have had every slot while another account wanted a slot. */
  private blockedSince: number | undefined;
  private guaranteed = 0;
  private pooledDemand = 0;
  private claimed = 0;
  private overdue = 0;
  /** The accounts that have a slot, or the promise of one. */
  private readonly sharing = new Set<AccountState>();
  /** The accounts without a slot, in order of arrival: `waiting` for a client, `cold` for `min_size`. */
  private readonly waiting = new Set<AccountState>();
  private readonly cold = new Set<AccountState>();

  constructor(
    public definition: Limit,
    readonly learned?: LearnedLimit,
  ) {}

  get capacity(): number {
    if (this.learned) return this.learned.allowed;
    return this.definition.max + (this.overdue > 0 ? this.definition.reserve : 0);
  }

  /** How many slots the dedicated accounts may have together. */
  get dedicatedCapacity(): number {
    const max = this.learned?.observed ?? this.definition.max;
    if (max === Infinity) return max;
    return max - Math.max(1, Math.floor(max * POOLED_PART), this.guaranteed);
  }

  get scarce(): boolean {
    return this.claimed > this.capacity;
  }

  get hasWaiters(): boolean {
    return this.waiting.size > 0;
  }

  redefine(definition: Limit): void {
    this.definition = definition;
  }

  /** True once in each such span in which dedicated accounts keep every slot from the pools. */
  isBlockedFor(ms: number, instant: number): boolean {
    const capacity = this.learned?.observed ?? this.capacity;
    const blocked = this.dedicated > 0 && this.dedicated >= capacity && this.pooledDemand > 0;
    const lasted = blocked && instant - (this.blockedSince ??= instant) >= ms;
    if (lasted || !blocked) this.blockedSince = undefined;
    return lasted;
  }

  count(account: AccountState, sign: 1 | -1): void {
    this.held += sign * account.held;
    this.dedicated += sign * account.dedicated;
    this.guaranteed += sign * account.floor;
    if (!account.claim.dedicated) this.pooledDemand += sign * account.claim.demand;
    this.claimed += sign * Math.max(account.held, account.wanted);
    if (account.claim.overdue) this.overdue += sign;
  }

  classify(account: AccountState): void {
    const { held, wanted, waiting, told } = account;
    this.accounts.add(account);
    keepIf(this.sharing, account, held > 0 || (wanted > 0 && told.ceiling > 0));
    keepIf(this.waiting, account, waiting);
    keepIf(this.cold, account, held === 0 && wanted > 0 && !waiting);
  }

  remove(account: AccountState): void {
    for (const set of [this.accounts, this.sharing, this.waiting, this.cold]) set.delete(account);
  }

  /** The dedicated account that was last to get its first slot. */
  newestDedicated(): AccountState | undefined {
    const accounts = [...this.sharing].filter(({ claim, held }) => claim.dedicated && held > 0);
    return accounts.sort((a, b) => b.since - a.since)[0];
  }

  /** The accounts whose share a new division can change. However many wait, the rest get no slot. */
  contenders(): AccountState[] {
    return [...this.sharing, ...this.frontOf(this.waiting), ...this.frontOf(this.cold)];
  }

  /** Of the accounts that the same limits hold back, no more can be served than those limits have slots. */
  private frontOf(line: ReadonlySet<AccountState>): AccountState[] {
    const front: AccountState[] = [];
    const counts = new Map<LimitState, number>();
    for (const account of line) {
      const obstacle = this.obstacleOf(account);
      if (obstacle) {
        const ahead = counts.get(obstacle) ?? 0;
        if (ahead >= Math.min(obstacle.capacity, this.capacity)) {
          if (obstacle === this) break;
          continue;
        }
        counts.set(obstacle, ahead + 1);
      }
      front.push(account);
    }
    return front;
  }

  /** The account's one other scarce limit. This limit if there is no other, and none if there are several. */
  private obstacleOf({ limits }: AccountState): LimitState | undefined {
    let other: LimitState | undefined;
    for (const limit of limits) {
      if (limit === this || !limit.scarce) continue;
      if (other) return undefined;
      other = limit;
    }
    return other ?? this;
  }
}

/** An element that is in the set already keeps its place in the order. */
export function keepIf<T>(set: Set<T>, element: T, belongs: boolean): void {
  if (belongs) set.add(element);
  else set.delete(element);
}
