import type { Account, Allotment, Budget, Claim, Limit } from './budget.js';
import type { Slot } from './contract.js';

/** Demand is the peak of one to two such spans, so that a steady load sends no reports. */
const DEMAND_MEMORY_MS = 1000;
/** While others want its slots, a site that has lent nothing for this long has no demand. */
const AT_REST_MS = 300;

/** The slots that one pool holds for one place to connect to, and its account with the budget. */
export class Site implements Slot {
  held = 0;
  /** Held, and neither connected nor connecting. */
  spare = 0;
  /** Held by connections that are on their way out. */
  closing = 0;
  busy = 0;
  ceiling = Infinity;
  floor = 0;
  /** Whether new connections may go here. */
  offered = true;
  /** The most that its limits could ever allow. */
  private most = 0;
  private peak = 0;
  private earlierPeak = 0;
  private peakSince = 0;
  private wasShort = false;
  private hasLent = false;
  private activeAt = 0;
  private claim: Claim = { limits: [], demand: 0, settled: 0, minimum: 0, overdue: false };
  private readonly account: Account;

  constructor(
    readonly name: string,
    budget: Budget,
    onAllotment: () => void,
  ) {
    this.account = budget.open(({ granted, ceiling, floor }: Allotment) => {
      this.held += granted;
      this.spare += granted;
      this.ceiling = ceiling;
      this.floor = floor;
      onAllotment();
    });
  }

  /** Connections that are open or opening. */
  get live(): number {
    return this.held - this.spare - this.closing;
  }

  /** No further slot is to be expected. */
  get full(): boolean {
    return !this.offered || this.held >= Math.min(this.most, this.ceiling);
  }

  get canOpen(): boolean {
    return this.spare > 0 && this.offered && this.live < this.ceiling;
  }

  lease(): void {
    this.hasLent = true;
    if (++this.busy > this.peak) this.peak = this.busy;
  }

  /** Clients are waiting for this many connections more than it has. */
  ask(more: number): void {
    this.wasShort = true;
    const total = Math.min(this.most, this.live + more);
    if (total > this.peak) this.peak = total;
    if (total > this.claim.demand) this.report({}, 0);
  }

  returnSpare(minimum: number): void {
    const count = this.spare;
    this.spare = 0;
    this.held -= count;
    if (!this.wasShort) this.forgetAbove(this.held);
    this.report({ minimum }, count);
  }

  /** Nobody waits now, so what it does not hold it does not need. */
  satisfied(): void {
    this.wasShort = false;
  }

  update(changes: Partial<Omit<Claim, 'demand'>>): void {
    this.report(changes, 0);
  }

  tick(instant: number, state: Omit<Claim, 'demand' | 'limits'>): void {
    if (instant - this.peakSince >= DEMAND_MEMORY_MS) {
      this.peakSince = instant;
      this.earlierPeak = this.peak;
      this.peak = 0;
    }
    this.peak = Math.max(this.peak, this.busy);
    if (this.hasLent || this.wasShort || this.busy > 0) this.activeAt = instant;
    this.hasLent = false;
    const yields = this.ceiling < Infinity && instant - this.activeAt >= AT_REST_MS;
    if (!this.wasShort) this.forgetAbove(yields ? 0 : this.held);
    const { claim } = this;
    if (
      this.demand() !== claim.demand ||
      state.settled !== claim.settled ||
      state.minimum !== claim.minimum ||
      state.overdue !== claim.overdue
    ) {
      this.report(state, 0);
    }
  }

  occupy(occupant: object): (() => void) | undefined {
    return this.account.occupy?.(occupant);
  }

  close(): void {
    this.account.close();
  }

  private demand(): number {
    return Math.min(this.most, Math.max(this.peak, this.earlierPeak));
  }

  private forgetAbove(count: number): void {
    this.peak = Math.min(this.peak, count);
    this.earlierPeak = Math.min(this.earlierPeak, count);
  }

  private report(changes: Partial<Claim>, returned: number): void {
    const claim = { ...this.claim, ...changes };
    const allows = (limit: Limit): number => limit.max + (claim.overdue ? limit.reserve : 0);
    this.most = Math.min(...claim.limits.map(allows));
    this.claim = { ...claim, demand: this.demand() };
    this.account.report(this.claim, returned);
  }
}
