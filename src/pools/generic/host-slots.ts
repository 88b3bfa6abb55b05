// The slots that one pool holds on one host, and the pool's account with the budget for them.
// A slot is spare, live (its connection is opening or open) or closing.

import type { Account, Allotment, Budget, Claim, Limit } from '../../budget/budget.js';
import type { Slot } from './contract.js';

/** Demand is the peak of the last one to two such spans, so that a steady load sends no reports. */
const DEMAND_MEMORY_MS = 1000;
/** While other pools want the slots, a pool that has used none for this long has no demand. */
const UNUSED_MS = 300;

export class HostSlots implements Slot {
  held = 0;
  spare = 0;
  live = 0;
  /** How many of the live connections are in use. */
  busy = 0;
  ceiling = Infinity;
  floor = 0;
  /** The most that the budget allows a dedicated account. It holds until nobody waits. */
  quota = Infinity;
  /** Whether the pool's policy still names this host. */
  offered = true;
  /** The most that the limits could ever allow. */
  private most = 0;
  private peak = 0;
  private earlierPeak = 0;
  private peakSince = 0;
  /** Requests wait for a slot. */
  private short = false;
  private usedSinceTick = false;
  private activeAt = 0;
  private claim: Claim;
  private readonly account: Account;

  constructor(
    readonly host: string,
    budget: Budget,
    dedicated: boolean,
    onAllotment: () => void,
  ) {
    this.claim = { limits: [], demand: 0, settled: 0, minimum: 0, overdue: false, dedicated };
    this.account = budget.open(({ granted, ceiling, floor, quota }: Allotment) => {
      this.held += granted;
      this.spare += granted;
      this.ceiling = ceiling;
      this.floor = floor;
      if (quota !== undefined) {
        this.quota = quota;
        this.forgetDemandAbove(quota);
        this.report({}, 0);
      }
      onAllotment();
    });
  }

  /** No further slot is to be expected. */
  get full(): boolean {
    return !this.offered || this.held >= Math.min(this.most, this.ceiling);
  }

  get canOpen(): boolean {
    return this.spare > 0 && this.offered && this.live < this.ceiling;
  }

  /** Without limits, the host is no longer offered. */
  configure(limits: readonly Limit[] | undefined, minimum: number): void {
    this.offered = limits !== undefined;
    this.report(limits ? { limits, minimum } : { minimum: 0 }, 0);
  }

  onOpening(): void {
    this.spare--;
    this.live++;
  }

  onBusy(): void {
    this.usedSinceTick = true;
    if (++this.busy > this.peak) this.peak = this.busy;
  }

  onReleased(): void {
    this.busy--;
  }

  onClosing(): void {
    this.live--;
  }

  onGone(): void {
    this.spare++;
  }

  /** Requests wait for this many connections more than are live. */
  ask(more: number): void {
    this.short = true;
    const total = Math.min(this.most, this.quota, this.live + more);
    if (total > this.peak) this.peak = total;
    if (total > this.claim.demand) this.report({}, 0);
  }

  /** No request waits for a slot. */
  stopAsking(): void {
    this.short = false;
    this.quota = Infinity;
  }

  returnSpare(minimum: number): void {
    const count = this.spare;
    this.spare = 0;
    this.held -= count;
    if (!this.short) this.forgetDemandAbove(this.held);
    this.report({ minimum }, count);
  }

  tick(instant: number, state: Omit<Claim, 'demand' | 'limits'>): void {
    if (instant - this.peakSince >= DEMAND_MEMORY_MS) {
      this.peakSince = instant;
      this.earlierPeak = this.peak;
      this.peak = 0;
    }
    this.peak = Math.max(this.peak, this.busy);
    if (this.usedSinceTick || this.short || this.busy > 0) this.activeAt = instant;
    this.usedSinceTick = false;
    const yields = this.ceiling < Infinity && instant - this.activeAt >= UNUSED_MS;
    if (!this.short) this.forgetDemandAbove(yields ? 0 : this.held);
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

  private forgetDemandAbove(count: number): void {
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
