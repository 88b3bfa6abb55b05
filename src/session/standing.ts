/** A run within both of these counts as fast and small. */
export const FAST_MS = 20;
const SMALL_BYTES = 16 << 10;
const RUNS_TO_EARN = 3;
/** After a slow or large run, this many more are needed. */
const PENALTY = 20;
const MAX_SHAPES = 10_000;

/** Which shapes of query have been seen to be fast and small. */
export class Standing {
  private readonly credits = new Map<number, number>();

  has(shape: number): boolean {
    return (this.credits.get(shape) ?? 0) >= RUNS_TO_EARN;
  }

  record(shape: number, durationMs: number, bytes: number): void {
    const credit = this.credits.get(shape) ?? 0;
    if (durationMs > FAST_MS || bytes > SMALL_BYTES) this.set(shape, Math.min(credit, -PENALTY));
    else if (credit < RUNS_TO_EARN) this.set(shape, credit + 1);
  }

  /** It has changed the session, which nothing makes up for. */
  bar(shape: number): void {
    this.set(shape, -Infinity);
  }

  private set(shape: number, credit: number): void {
    if (this.credits.size >= MAX_SHAPES && !this.credits.has(shape)) this.credits.clear();
    this.credits.set(shape, credit);
  }
}
