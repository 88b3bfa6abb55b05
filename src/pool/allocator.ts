import type { Account, Allotment, Budget, Claim, Limit } from './budget.js';
import { ceilings } from './ceilings.js';

export interface Scheduler {
  now(): number;
  /** Runs the task soon, but not from inside the call. */
  defer(task: () => void): void;
}

const NO_CLAIM: Claim = { limits: [], demand: 0, settled: 0, minimum: 0, overdue: false };

function isSame(a: Limit, b: Limit): boolean {
  return a.key === b.key && a.max === b.max && a.reserve === b.reserve;
}

/** A limit, and the sums over the accounts under it. */
class Ledger {
  readonly holders = new Set<Holder>();
  held = 0;
  claimed = 0;
  overdue = 0;
  /** Its holders have ceilings, which need lifting when it stops being scarce. */
  rationed = false;

  constructor(public limit: Limit) {}

  get capacity(): number {
    return this.limit.max + (this.overdue > 0 ? this.limit.reserve : 0);
  }

  get scarce(): boolean {
    return this.claimed > this.capacity;
  }
}

class Holder {
  claim = NO_CLAIM;
  ledgers: Ledger[] = [];
  held = 0;
  floor = 0;
  since = 0;
  told: Allotment = { granted: 0, ceiling: Infinity, floor: 0 };

  constructor(readonly tell: (allotment: Allotment) => void) {}

  get wanted(): number {
    return Math.max(this.claim.demand, this.floor);
  }

  get starving(): boolean {
    return this.held === 0 && this.claim.demand > 0;
  }

  /** Every change goes through here, to keep the ledgers' sums true. */
  change(apply: () => void): void {
    this.post(-1);
    apply();
    this.post(1);
  }

  private post(sign: number): void {
    for (const ledger of this.ledgers) {
      ledger.held += sign * this.held;
      ledger.claimed += sign * Math.max(this.held, this.wanted);
      if (this.claim.overdue) ledger.overdue += sign;
    }
  }
}

/** Hands out the slots of all limits. Work is done only for accounts that a change can affect. */
export class Allocator implements Budget {
  private readonly ledgers = new Map<string, Ledger>();
  private readonly changed = new Set<Holder>();
  private readonly starving = new Set<Holder>();

  constructor(private readonly scheduler: Scheduler) {}

  open(onAllotment: (allotment: Allotment) => void): Account {
    const holder = new Holder(onAllotment);
    return {
      report: (claim, returned) => this.record(holder, claim, returned),
      close: () => this.record(holder, NO_CLAIM, holder.held),
    };
  }

  /** Ends the turns that are over. Call it a few times in each `TURN_MS`. */
  tick(): void {
    for (const holder of this.starving) this.review(holder);
  }

  private record(holder: Holder, claim: Claim, returned: number): void {
    const before = holder.ledgers;
    const known = holder.claim.limits;
    const wasStarving = holder.starving;
    holder.change(() => {
      holder.held -= returned;
      holder.claim = claim;
      holder.ledgers = claim.limits.map((limit) => this.ledgerOf(limit, known));
      if (claim.minimum === 0) holder.floor = 0;
    });
    for (const ledger of holder.ledgers) ledger.holders.add(holder);
    for (const ledger of before) {
      if (!holder.ledgers.includes(ledger)) this.depart(holder, ledger);
    }
    if (!holder.starving) this.starving.delete(holder);
    else if (!wasStarving) {
      holder.since = this.scheduler.now();
      this.starving.add(holder);
    }
    this.review(holder);
    if (before[0] && before[0] !== holder.ledgers[0]) this.spreadMinimum(before[0]);
    if (holder.ledgers[0]) this.spreadMinimum(holder.ledgers[0]);
  }

  /** An account that only repeats a value, as that of a dead worker does, cannot undo a newer one. */
  private ledgerOf(limit: Limit, known: readonly Limit[]): Ledger {
    let ledger = this.ledgers.get(limit.key);
    if (!ledger) this.ledgers.set(limit.key, (ledger = new Ledger(limit)));
    if (!known.some((each) => isSame(each, limit))) ledger.limit = limit;
    return ledger;
  }

  private depart(holder: Holder, ledger: Ledger): void {
    ledger.holders.delete(holder);
    const [neighbour] = ledger.holders;
    if (neighbour) this.review(neighbour);
    else this.ledgers.delete(ledger.limit.key);
  }

  private spreadMinimum(size: Ledger): void {
    const able = [...size.holders].filter((holder) => holder.claim.minimum > 0);
    able.forEach((holder, index) => {
      const floor = Math.max(0, Math.ceil((holder.claim.minimum - index) / able.length));
      if (floor === holder.floor) return;
      holder.change(() => (holder.floor = floor));
      this.review(holder);
    });
  }

  private review(holder: Holder): void {
    if (this.changed.size === 0) this.scheduler.defer(() => this.settle());
    this.changed.add(holder);
  }

  private settle(): void {
    const affected = new Set(this.changed);
    this.changed.clear();
    const capacities = new Map<Ledger, number>();
    const seen = new Set<Ledger>();
    for (const holder of affected) {
      for (const ledger of holder.ledgers) {
        if (seen.has(ledger)) continue;
        seen.add(ledger);
        if (ledger.scarce) capacities.set(ledger, ledger.capacity);
        if (ledger.scarce || ledger.rationed) {
          for (const other of ledger.holders) {
            if (other.held > 0 || other.wanted > 0 || other.told.ceiling < Infinity) {
              affected.add(other);
            }
          }
        }
        ledger.rationed = ledger.scarce;
      }
    }

    const contending = [...affected].filter(
      (holder) =>
        (holder.held > 0 || holder.wanted > 0) &&
        holder.ledgers.some((ledger) => capacities.has(ledger)),
    );
    const shares = ceilings(
      contending.map(({ ledgers, held, floor, since, claim: { demand, settled } }) => {
        return { limits: ledgers, held, floor, since, demand, settled };
      }),
      capacities,
      this.scheduler.now(),
    );
    this.allot(affected, new Map(contending.map((holder, index) => [holder, shares[index]!])));
  }

  private allot(affected: Set<Holder>, shares: ReadonlyMap<Holder, number>): void {
    const neediestFirst = [...affected].sort((a, b) => a.held - b.held || a.since - b.since);
    const allotments = neediestFirst.map((holder): Allotment => {
      const ceiling = shares.get(holder) ?? Infinity;
      return { granted: this.grant(holder, ceiling), ceiling, floor: holder.floor };
    });
    neediestFirst.forEach((holder, index) => {
      const allotment = allotments[index]!;
      const { ceiling, floor } = holder.told;
      if (holder.claim === NO_CLAIM) return;
      if (allotment.granted === 0 && allotment.ceiling === ceiling && allotment.floor === floor) {
        return;
      }
      holder.told = allotment;
      holder.tell(allotment);
    });
  }

  private grant(holder: Holder, ceiling: number): number {
    const count = Math.min(
      Math.min(ceiling, holder.wanted) - holder.held,
      ...holder.ledgers.map((ledger) => ledger.capacity - ledger.held),
    );
    if (count <= 0) return 0;
    if (holder.held === 0) holder.since = this.scheduler.now();
    holder.change(() => (holder.held += count));
    this.starving.delete(holder);
    return count;
  }
}
