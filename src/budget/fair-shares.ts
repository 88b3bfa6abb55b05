// Divides scarce limits among accounts, as pure functions. `ceilings` applies the order of precedence
// (dedicated connections, a first slot, `min_size`, demand), with `fairShares` at each step.

export interface Claimant<L> {
  readonly limits: readonly L[];
  /** What the claimant has already, whether or not the limits allow it. */
  readonly has: number;
  readonly wants: number;
  /** Among claimants that are level, the lowest rank gets its first slot first. */
  readonly firstRank: number;
  /** Likewise for each later slot. */
  readonly laterRank: number;
}

/**
 * Max-min fair shares in whole slots: the next slot always goes to whoever has the fewest, wants
 * more, and has room under each of its limits. A limit missing from `capacities` does not bind.
 */
export function fairShares<L>(
  claimants: readonly Claimant<L>[],
  capacities: ReadonlyMap<L, number>,
): number[] {
  const room = new Map(capacities);
  const take = (claimant: Claimant<L>, count: number): void => {
    for (const limit of claimant.limits) room.set(limit, (room.get(limit) ?? Infinity) - count);
  };
  const entries = claimants.map((claimant) => ({ claimant, share: claimant.has }));
  for (const { claimant } of entries) take(claimant, claimant.has);

  let growing = entries.toSorted((a, b) => a.claimant.firstRank - b.claimant.firstRank);
  for (let level = 0; growing.length > 0; level++) {
    if (level === 1) growing.sort((a, b) => a.claimant.laterRank - b.claimant.laterRank);
    growing = growing.filter((entry) => {
      const { claimant, share } = entry;
      if (share >= claimant.wants) return false;
      if (claimant.limits.some((limit) => (room.get(limit) ?? Infinity) <= 0)) return false;
      if (share === level) {
        entry.share++;
        take(claimant, 1);
      }
      return true;
    });
  }
  return entries.map((entry) => entry.share);
}

/** With more accounts than slots they take turns, each long enough to be worth a login. */
const TURN_MS = 250;

export interface Contender<L> {
  /** Contenders with the same first limit are one pool, on several workers or hosts. */
  readonly limits: readonly L[];
  readonly held: number;
  readonly demand: number;
  readonly settled: number;
  /** The whole pool's guarantee, of which this contender is to open `floor`. */
  readonly minimum: number;
  readonly floor: number;
  readonly dedicated: boolean;
  readonly auxiliary: boolean;
  /** When the account got its first slot or, holding none, began to want a slot. */
  readonly since: number;
}

interface PoolTotals {
  held: number;
  minimum: number;
}

/** How many slots each contender for scarce limits may have. The sums stay within the capacities. */
export function ceilings<L>(
  contenders: readonly Contender<L>[],
  capacities: ReadonlyMap<L, number>,
  instant: number,
): number[] {
  const turns = new Map(
    contenders
      .toSorted((a, b) => compareTurns(a, b, instant))
      .map((account, rank) => [account, rank]),
  );
  /** With `quota`, the contenders of one pool together get no more than it says. */
  const fill = (
    from: readonly number[],
    wants: (account: Contender<L>) => number,
    quota?: (pool: PoolTotals) => number,
  ): number[] => {
    const room = new Map<L | PoolTotals, number>(capacities);
    if (quota) for (const pool of pools.values()) room.set(pool, quota(pool));
    return fairShares<L | PoolTotals>(
      contenders.map((account, index) => ({
        limits: quota ? [...account.limits, pools.get(account.limits[0]!)!] : account.limits,
        has: from[index] ?? 0,
        wants: wants(account),
        firstRank: turns.get(account)!,
        // A slot that could go either way stays where it is.
        laterRank: -account.held,
      })),
      room,
    );
  };
  const pools = poolTotals(contenders);
  const demand = (account: Contender<L>): number => account.demand;
  const held = (account: Contender<L>): number => account.held;
  const floor = (account: Contender<L>): number => account.floor;

  /** Divides what is left beyond `shares`, the strongest claim first. */
  const divide = (shares: number[]): number[] => {
    if (contenders.some((account) => account.dedicated)) {
      shares = fill(shares, (account) => (account.dedicated ? account.demand : 0));
    }
    if (contenders.some((account) => account.minimum > 0)) {
      const kept = (pool: PoolTotals): number => Math.min(pool.minimum, pool.held);
      const minimum = (pool: PoolTotals): number => pool.minimum;
      // Only a pool that would have no slot at all goes before another's minimum.
      shares = fill(
        shares,
        (account) => (account.auxiliary ? 0 : account.demand),
        () => 1,
      );
      // Where the minimums exceed a limit, no connection is closed for another pool's minimum.
      shares = fill(fill(shares, demand, kept), held, kept);
      shares = fill(fill(shares, demand, minimum), floor, minimum);
    }
    return fill(shares, demand);
  };

  const settled = contenders.map((account) => Math.min(account.settled, account.held));
  const ideal = divide([]);
  // Slots in long use are not coming back soon, so the others share what really remains.
  const overdrawn = settled.map((count, index) => count > ideal[index]!);
  // What nobody needs is left with its idle connection.
  const shares = fill(overdrawn.includes(true) ? divide(settled) : ideal, held);
  return shares.map((share, index) => (overdrawn[index] ? ideal[index]! : share));
}

function poolTotals<L>(contenders: readonly Contender<L>[]): Map<L, PoolTotals> {
  const pools = new Map<L, PoolTotals>();
  for (const { limits, held, minimum } of contenders) {
    const pool = pools.get(limits[0]!) ?? { held: 0, minimum: 0 };
    pool.held += held;
    pool.minimum = Math.max(pool.minimum, minimum);
    pools.set(limits[0]!, pool);
  }
  return pools;
}

/** First the accounts in their turn; then those without a slot, first come; then the rest, newest first. */
function compareTurns<L>(a: Contender<L>, b: Contender<L>, instant: number): number {
  const group = (account: Contender<L>): number => {
    if (account.held === 0) return 1;
    return instant - account.since < TURN_MS ? 0 : 2;
  };
  return group(a) - group(b) || (a.held === 0 ? a.since - b.since : b.since - a.since);
}
