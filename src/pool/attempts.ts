import type { Verdict } from './contract.js';
import type { Site } from './site.js';

const FIRST_DELAY_MS = 50;

export class Attempt {
  /** What it opens is to be closed unused. */
  retired = false;
  /** Whatever could make it fail has changed since it began, so its failure says nothing. */
  outdated = false;
  private readonly controller = new AbortController();
  readonly signal: AbortSignal = this.controller.signal;

  constructor(
    readonly site: Site,
    readonly startedAt: number,
  ) {}

  abandon(): void {
    this.retired = this.outdated = true;
    this.controller.abort();
  }
}

/** A pool's attempts to open. After a failure they are made one at a time, ever further apart. */
export class Attempts {
  readonly underWay = new Set<Attempt>();
  failure: Verdict | undefined = undefined;
  private delay = 0;
  private retryAt = 0;

  due(instant: number): boolean {
    return instant >= this.retryAt;
  }

  failed(verdict: Verdict, instant: number, longestDelay: number): void {
    // Attempts that were made together count as one.
    if (this.due(instant)) {
      this.delay = Math.min(Math.max(this.delay * 2, FIRST_DELAY_MS), longestDelay);
      this.retryAt = instant + this.delay;
    }
    this.failure = verdict;
  }

  succeeded(): void {
    this.failure = undefined;
    this.delay = this.retryAt = 0;
  }

  startAfresh(): void {
    this.succeeded();
    for (const attempt of this.underWay) attempt.outdated = true;
  }
}
