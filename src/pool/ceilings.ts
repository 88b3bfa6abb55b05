import { fairShares } from './fair-shares.js';

/** With more accounts than slots they take turns, each long enough to be worth a login. */
const TURN_MS = 250;

export interface Contender<L> {
  readonly limits: readonly L[];
  readonly held: number;
  readonly demand: number;
  readonly settled: number;
  readonly floor: number;
  /** When it got its first slot or, holding none, began to want one. */
  readonly since: number;
}

/** How many slots each contender for scarce limits may have. The sums stay within the capacities. */
export function ceilings<L>(
  contenders: readonly Contender<L>[],
  capacities: ReadonlyMap<L, number>,
  instant: number,
): number[] {
  const turns = new Map(
    contenders.toSorted((a, b) => compareTurns(a, b, instant)).map((one, rank) => [one, rank]),
  );
  const fill = (from: readonly number[], wants: (one: Contender<L>) => number): number[] =>
    fairShares(
      contenders.map((one, index) => ({
        limits: one.limits,
        has: from[index] ?? 0,
        wants: wants(one),
        firstRank: turns.get(one)!,
        // A slot that could go either way stays where it is.
        laterRank: -one.held,
      })),
      capacities,
    );

  const settled = contenders.map((one) => Math.min(one.settled, one.held));
  const ideal = fill([], (one) => one.demand);
  // Slots in long use are not coming back soon, so the others share what really remains.
  const overdrawn = settled.map((count, index) => count > ideal[index]!);
  let shares = overdrawn.includes(true) ? fill(settled, (one) => one.demand) : ideal;
  // What nobody needs is left with its idle connection, and what is still free keeps pools warm.
  shares = fill(shares, (one) => one.held);
  shares = fill(shares, (one) => one.floor);
  return shares.map((share, index) => (overdrawn[index] ? ideal[index]! : share));
}

/** Those in their turn; then those without a slot, first come; then the rest, newest first. */
function compareTurns<L>(a: Contender<L>, b: Contender<L>, instant: number): number {
  const standing = (one: Contender<L>): number => {
    if (one.held === 0) return 1;
    return instant - one.since < TURN_MS ? 0 : 2;
  };
  return standing(a) - standing(b) || (a.held === 0 ? a.since - b.since : b.since - a.since);
}
