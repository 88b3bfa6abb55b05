/**
 * Upper bounds in milliseconds. A last, implied bucket takes all that is longer. `record` needs
 * each bound to be at least twice the one before.
 */
export const DURATION_BOUNDS_MS: readonly number[] = [
  0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000,
];

const BOUNDS = Float64Array.of(...DURATION_BOUNDS_MS, Infinity);
const UNITS_PER_MS = 4;
const MAX_UNITS = 2 ** 30;
/** By the leading zeros of a duration in units: the bucket of the shortest such duration. */
const FIRST_BUCKET = Uint8Array.from({ length: 33 }, (_, zeros) =>
  // No leading zero means a negative duration.
  zeros === 0 ? 0 : BOUNDS.findIndex((bound) => bound * UNITS_PER_MS >= 2 ** (31 - zeros)),
);

/** Plain counts, cheap enough for every query. The buckets are not cumulative. */
export class DurationHistogram {
  readonly buckets = new Float64Array(BOUNDS.length);
  count = 0;
  totalMs = 0;

  record(ms: number): void {
    // At most one bound lies between two powers of two.
    const first = FIRST_BUCKET[Math.clz32(Math.min(ms * UNITS_PER_MS, MAX_UNITS))]!;
    this.buckets[ms > BOUNDS[first]! ? first + 1 : first]!++;
    this.count++;
    this.totalMs += ms;
  }
}
