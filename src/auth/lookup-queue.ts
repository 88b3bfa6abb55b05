// The order and the rate of one server's lookups. `LookupQueue.addProven` and `addUnproven` take a job.

import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';

export const MAX_CONCURRENT_LOOKUPS = 4;
/** The rate for names that nobody has logged in with. A login that succeeds gives its turn back. */
export const UNPROVEN_PER_SECOND = 200;
export const UNPROVEN_BURST = 500;
export const MAX_QUEUED_PER_ORIGIN = 2000;
export const MAX_QUEUED = 10_000;
/** This applies once the queue is half full, so that a few addresses cannot take the rest from all others. */
const MAX_QUEUED_PER_ORIGIN_WHEN_CROWDED = 5;

export interface LookupJob {
  /** False once everyone who asked has gone. */
  isWanted(): boolean;
  /** Never rejects. */
  run(): Promise<void>;
  drop(): void;
}

/**
 * Decides which lookup one server's sources get next. Roles that have logged in before go first and
 * keep a slot to themselves. All other names, real or not, share a limited rate, and their clients'
 * addresses take turns.
 */
export class LookupQueue {
  private readonly proven: LookupJob[] = [];
  private readonly unproven = new Map<string, LookupJob[]>();
  private unprovenQueued = 0;
  private unprovenRunning = 0;
  private running = 0;
  private turns: number;
  private refilledAt = now();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly rate = { perSecond: UNPROVEN_PER_SECOND, burst: UNPROVEN_BURST }) {
    this.turns = rate.burst;
  }

  /** This queue needs no bound of its own: the cache has at most one job for each proven key. */
  addProven(job: LookupJob): void {
    this.proven.push(job);
    this.startJobs();
  }

  addUnproven(job: LookupJob, origin: string): void {
    const jobs = this.unproven.get(origin) ?? [];
    const crowded = this.unprovenQueued >= MAX_QUEUED / 2;
    const share = crowded ? MAX_QUEUED_PER_ORIGIN_WHEN_CROWDED : MAX_QUEUED_PER_ORIGIN;
    if (jobs.length >= share || this.unprovenQueued >= MAX_QUEUED) {
      throw new PgError('53300', 'too many logins are waiting for a lookup', {
        operatorNote: 'the lookup queue is full: the source is slow, or many names are being tried',
      });
    }
    jobs.push(job);
    this.unproven.set(origin, jobs);
    this.unprovenQueued++;
    this.startJobs();
  }

  refund(): void {
    this.turns++;
    this.startJobs();
  }

  private startJobs(): void {
    while (this.running < MAX_CONCURRENT_LOOKUPS) {
      const proven = this.proven.length > 0;
      const job = proven ? this.proven.shift() : this.nextUnproven();
      if (!job) return;
      if (job.isWanted()) this.start(job, proven);
      else job.drop();
    }
  }

  private start(job: LookupJob, proven: boolean): void {
    this.running++;
    if (!proven) {
      this.unprovenRunning++;
      this.turns--;
    }
    void job.run().then(() => {
      this.running--;
      if (!proven) this.unprovenRunning--;
      this.startJobs();
    });
  }

  private nextUnproven(): LookupJob | undefined {
    const [first] = this.unproven;
    if (!first || this.unprovenRunning >= MAX_CONCURRENT_LOOKUPS - 1 || !this.hasTurn()) return;
    const [origin, jobs] = first;
    this.unproven.delete(origin);
    if (jobs.length > 1) this.unproven.set(origin, jobs);
    this.unprovenQueued--;
    return jobs.shift();
  }

  private hasTurn(): boolean {
    const instant = now();
    const proven = ((instant - this.refilledAt) * this.rate.perSecond) / 1000;
    this.turns = Math.min(this.rate.burst, this.turns + proven);
    this.refilledAt = instant;
    if (this.turns >= 1) return true;
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      this.startJobs();
    }, 1000 / this.rate.perSecond);
    return false;
  }
}
