// Where one host stands in the WAL. A tracker lasts as long as the health check's connection that it asks
// on, so nothing that it knows outlives a restart. `WalPositions` makes and replaces the trackers.

import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { alarm } from '../base/abort.js';
import { now } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Host } from './host.js';
import * as wal from './wal-queries.js';

/** A standby that lacks a position is asked again at once for this long, and then ever more rarely. */
const EAGER_POLL_MS = 1;
const LONGEST_POLL_MS = 100;
/** A standby that has lacked a position for this long may be waiting for the primary to flush. */
const FLUSH_AFTER_MS = 20;
const FLUSH_INTERVAL_MS = 100;
/** A slow catch-up marks a standby as behind for this long, unless a quick one follows. */
const SLOW_MEMORY_MS = 1000;

/** A position that covers all that its host could show at `askedAt`. */
export interface Reading {
  readonly position: bigint;
  readonly askedAt: number;
}

export abstract class Tracker {
  /** Of the last reading. */
  position = wal.NO_POSITION;
  settings: wal.HostSettings | undefined;
  /** Why the tracker has stopped, which is for good. */
  failure: string | undefined;
  stoppedAt = Infinity;
  private running: Promise<unknown> = Promise.resolve();
  private next: Promise<Reading | undefined> | undefined;

  constructor(
    readonly host: Host,
    readonly client: pg.Client,
  ) {}

  /**
   * A reading that begins after this call, or undefined if the tracker has stopped. One runs at a time,
   * and all who ask meanwhile share the next.
   */
  read(): Promise<Reading | undefined> {
    return (this.next ??= this.running.then(() => {
      this.next = undefined;
      return (this.running = this.attempt(() => this.ask(now())));
    }));
  }

  async refreshSettings(): Promise<void> {
    this.settings = await this.attempt(() => wal.readSettings(this.client));
  }

  stop(failure: string): void {
    if (this.failure !== undefined) return;
    this.failure = failure;
    this.stoppedAt = now();
  }

  protected abstract ask(askedAt: number): Promise<Reading>;

  /** Any error stops the tracker. An answer that arrives after a stop does not count. */
  protected async attempt<T>(query: () => Promise<T>): Promise<T | undefined> {
    if (this.failure !== undefined) return undefined;
    try {
      const answer = await query();
      return this.failure === undefined ? answer : undefined;
    } catch (error) {
      this.stop(messageOf(error));
      return undefined;
    }
  }
}

export class PrimaryTracker extends Tracker {
  /** When the last reading began. */
  askedAt = -Infinity;
  private readonly standbys = new Set<StandbyTracker>();
  private pageBytes: bigint | undefined;
  private snapshot = '';
  private flush = { position: wal.NO_POSITION, at: -Infinity };

  /** The standby hears of every reading, and so stays up to date whichever standby a read uses. */
  attach(standby: StandbyTracker): void {
    this.standbys.add(standby);
  }

  detach(standby: StandbyTracker): void {
    this.standbys.delete(standby);
  }

  writeMarker(): Promise<wal.Marker | undefined> {
    return this.attempt(() => wal.writeMarker(this.client));
  }

  requestFlush(position: bigint): void {
    if (position <= this.flush.position || now() - this.flush.at < FLUSH_INTERVAL_MS) return;
    this.flush = { position: this.position, at: now() };
    void this.attempt(() => wal.requestFlush(this.client, this.position));
    // The empty commit moves the position. A later reading would take in more unflushed WAL.
    void this.read();
  }

  /** While no transaction ends, the earlier position still covers every commit, whatever else is written. */
  protected async ask(askedAt: number): Promise<Reading> {
    this.askedAt = askedAt;
    this.pageBytes ??= await wal.readPageBytes(this.client);
    const before = [...this.standbys].map((standby) => [standby, standby.position] as const);
    const { position, snapshot } = await wal.readPrimary(this.client, this.pageBytes);
    if (snapshot !== this.snapshot) this.position = position;
    this.snapshot = snapshot;
    const reading = { position: this.position, askedAt };
    for (const [standby, replayed] of before) {
      if (wal.lastRecordEnd(replayed, this.pageBytes) > position) standby.onAheadOfPrimary();
      else standby.pursue(reading);
    }
    return reading;
  }
}

/** Whether a standby replays the present primary's WAL. Only then do their positions compare. */
export type Lineage = 'unknown' | 'follows' | 'diverged';

interface Waiter {
  readonly position: bigint;
  end(reached: boolean): void;
}

export class StandbyTracker extends Tracker {
  lineage: Lineage = 'unknown';
  /** The standby has all that the primary could show at this instant. */
  freshAsOf = -Infinity;
  /** The oldest and the newest reading that the standby lacks. */
  private oldest: (Reading & { readonly since: number }) | undefined;
  private newest: (Reading & { readonly since: number }) | undefined;
  private lastCatchUp = { ms: 0, at: -Infinity };
  private readonly waiters = new Set<Waiter>();
  private polling = false;

  /** Without a primary, the lineage stays unknown. */
  constructor(
    host: Host,
    client: pg.Client,
    readonly primary: PrimaryTracker | undefined,
  ) {
    super(host, client);
    primary?.attach(this);
    if (primary) void this.traceLineage(primary);
  }

  get follows(): boolean {
    return this.lineage === 'follows' && this.failure === undefined;
  }

  /** Whether the standby is known to have replayed a position of the primary's. */
  has(position: bigint): boolean {
    return this.follows && this.position >= position;
  }

  /** Whether a wait of this length for the primary's next position is likely to be in vain. */
  isBehind(patienceMs: number, instant: number): boolean {
    const { oldest, lastCatchUp } = this;
    if (oldest && instant - oldest.since > patienceMs) return true;
    return lastCatchUp.ms > patienceMs && instant - lastCatchUp.at < SLOW_MEMORY_MS;
  }

  /** Resolves to whether the standby has replayed the position in time. */
  reach(position: bigint, patienceMs: number): Promise<boolean> {
    if (this.failure !== undefined) return Promise.resolve(false);
    if (this.position >= position) return Promise.resolve(true);
    return new Promise((resolve) => {
      const end = (reached: boolean): void => {
        cancel?.();
        this.waiters.delete(waiter);
        resolve(reached);
      };
      const waiter = { position, end };
      const cancel = patienceMs < Infinity ? alarm(patienceMs, () => end(false)) : undefined;
      this.waiters.add(waiter);
      void this.poll();
    });
  }

  /** Follows the standby until it has a reading of the primary's, to learn how long that takes. */
  pursue(reading: Reading): void {
    const instant = now();
    if (this.position >= reading.position) {
      this.freshAsOf = reading.askedAt;
      this.lastCatchUp = { ms: 0, at: instant };
      return;
    }
    const since = this.newest?.position === reading.position ? this.newest.since : instant;
    this.newest = { ...reading, since };
    this.oldest ??= this.newest;
    void this.poll();
  }

  /** The standby had replayed WAL that the primary has yet to write. */
  onAheadOfPrimary(): void {
    this.lineage = 'diverged';
  }

  override stop(failure: string): void {
    super.stop(failure);
    this.primary?.detach(this);
    for (const waiter of this.waiters) waiter.end(false);
  }

  protected async ask(askedAt: number): Promise<Reading> {
    const position = (this.position = await wal.readReplayed(this.client));
    while (this.oldest && this.oldest.position <= position) {
      this.freshAsOf = Math.max(this.freshAsOf, this.oldest.askedAt);
      this.lastCatchUp = { ms: now() - this.oldest.since, at: now() };
      if (this.oldest === this.newest) this.newest = undefined;
      this.oldest = this.newest;
    }
    for (const waiter of this.waiters) if (waiter.position <= position) waiter.end(true);
    return { position, askedAt };
  }

  private async poll(): Promise<void> {
    if (this.polling) return;
    this.polling = true;
    const startedAt = now();
    while ((await this.read()) && (this.oldest || this.waiters.size > 0)) {
      const lackedMs = now() - (this.oldest?.since ?? startedAt);
      if (this.oldest && lackedMs >= FLUSH_AFTER_MS) {
        this.primary?.requestFlush(this.oldest.position);
      }
      if (lackedMs < EAGER_POLL_MS) continue;
      await sleep(Math.min(lackedMs / 8, LONGEST_POLL_MS), undefined, { ref: false });
    }
    this.polling = false;
  }

  private async traceLineage(primary: PrimaryTracker): Promise<void> {
    while (this.lineage === 'unknown') {
      const marker = await primary.writeMarker();
      const reading = marker && (await primary.read());
      if (!reading || !(await this.reach(reading.position, Infinity))) return;
      const follows = await this.attempt(() => wal.hasMarker(this.client, marker));
      if (this.failure !== undefined || this.lineage !== 'unknown') return;
      if (follows !== undefined) this.lineage = follows ? 'follows' : 'diverged';
    }
  }
}
