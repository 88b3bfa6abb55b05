export interface Claimant<L> {
  readonly limits: readonly L[];
  /** What it has already, whether or not the limits allow it. */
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
