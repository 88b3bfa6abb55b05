import type { Verdict } from './contract.js';

const FIRST_DELAY_MS = 50;

/** Spaces out attempts to open after one has failed. */
export class Backoff {
  failure: Verdict | undefined = undefined;
  /** Changes when earlier attempts, even those still under way, stop being a guide. */
  epoch = 0;
  private delay = 0;
  private retryAt = 0;

  due(instant: number): boolean {
    return instant >= this.retryAt;
  }

  failed(verdict: Verdict, instant: number, longest: number): void {
    // Attempts that were made together count as one.
    if (!this.failure || this.due(instant)) {
      this.delay = Math.min(Math.max(this.delay * 2, FIRST_DELAY_MS), longest);
      this.retryAt = instant + this.delay;
    }
    this.failure = verdict;
  }

  succeeded(): void {
    this.failure = undefined;
    this.delay = this.retryAt = 0;
  }

  reset(): void {
    this.succeeded();
    this.epoch++;
  }
}
