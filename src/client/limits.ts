/** A place under one limit on clients. With a limit of 0 it is only counted. */
export interface Seat {
  readonly key: string;
  readonly limit: number;
}

/** Counts clients against their limits. Workers share one, so it may answer later. */
export interface ClientLimits {
  /** Takes all the seats and gives -1, or takes none and gives the index of one that is full. */
  take(seats: readonly Seat[]): number | Promise<number>;
  give(keys: readonly string[]): void;
}

export class LocalLimits implements ClientLimits {
  private readonly taken = new Map<string, number>();

  take(seats: readonly Seat[]): number {
    const full = seats.findIndex(({ key, limit }) => limit > 0 && this.count(key) >= limit);
    if (full < 0) for (const { key } of seats) this.taken.set(key, this.count(key) + 1);
    return full;
  }

  give(keys: readonly string[]): void {
    for (const key of keys) {
      const left = this.count(key) - 1;
      if (left > 0) this.taken.set(key, left);
      else this.taken.delete(key);
    }
  }

  private count(key: string): number {
    return this.taken.get(key) ?? 0;
  }
}
