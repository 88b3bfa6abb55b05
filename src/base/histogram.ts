/** Upper bounds in milliseconds. A last, implied bucket takes all that is longer. */
export const DURATION_BOUNDS_MS: readonly number[] = [
  0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000,
];

/** Plain counts, cheap enough for every query. The buckets are not cumulative. */
export class DurationHistogram {
  readonly buckets = new Float64Array(DURATION_BOUNDS_MS.length + 1);
  count = 0;
  totalMs = 0;

  record(ms: number): void {
    let bucket = 0;
    while (bucket < DURATION_BOUNDS_MS.length && ms > DURATION_BOUNDS_MS[bucket]!) bucket++;
    this.buckets[bucket]!++;
    this.count++;
    this.totalMs += ms;
  }
}
