// A pool's attempts to open resources, and the back-off between them after a failure.

import type { PgError } from '../../base/errors.js';
import type { OpenFailure } from './contract.js';
import type { HostSlots } from './host-slots.js';

const FIRST_DELAY_MS = 50;

export class OpenAttempt {
  /** The resource is to be closed unused. */
  retired = false;
  /** The key, host or settings have changed since the attempt began, so its failure says nothing. */
  outdated = false;
  private readonly controller = new AbortController();
  readonly signal: AbortSignal = this.controller.signal;

  constructor(
    readonly slots: HostSlots,
    readonly startedAt: number,
  ) {}

  retire(): void {
    this.retired = true;
  }

  outdate(): void {
    this.outdated = true;
  }

  abandon(): void {
    this.retired = this.outdated = true;
    this.controller.abort();
  }
}

/** After a failure, attempts are made one at a time, and the pause between them doubles. */
export class OpenAttempts {
  private readonly attempts = new Set<OpenAttempt>();
  readonly underWay: ReadonlySet<OpenAttempt> = this.attempts;
  /** Set while the pool backs off. */
  failure: OpenFailure | undefined = undefined;
  /** Why the last attempt failed. Unlike `failure`, it is also set when the host was full. */
  lastRefusal: PgError | undefined = undefined;
  private delay = 0;
  private retryAt = 0;

  begin(slots: HostSlots, instant: number): OpenAttempt {
    const attempt = new OpenAttempt(slots, instant);
    this.attempts.add(attempt);
    return attempt;
  }

  end(attempt: OpenAttempt): void {
    this.attempts.delete(attempt);
  }

  isDue(instant: number): boolean {
    return instant >= this.retryAt;
  }

  backOff(failure: OpenFailure, instant: number, longestDelay: number): void {
    // Attempts that were made together double the delay once.
    if (this.isDue(instant)) {
      this.delay = Math.min(Math.max(this.delay * 2, FIRST_DELAY_MS), longestDelay);
      this.retryAt = instant + this.delay;
    }
    this.failure = failure;
    this.lastRefusal = failure.refusal;
  }

  /** `noRoom` is a full host's refusal. The budget spaces those attempts, so the pool does not. */
  endBackOff(noRoom?: PgError): void {
    this.failure = undefined;
    this.lastRefusal = noRoom;
    this.delay = this.retryAt = 0;
  }
}
