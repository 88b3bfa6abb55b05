// Says which hosts of a set are far enough for a read.
//
// Under `target: split`, `standbyFor` takes the primary's position after the read has arrived, and finds a
// standby that has replayed it. That covers every commit, whoever made it and by whatever way. Under the
// other targets, `hostFor` keeps one session from moving to a host that is behind its last host.
//
// The set calls `review` after each health check.

import { now } from '../base/clock.js';
import type { Logger } from '../base/log.js';
import type { Host, HostGeneration } from './host.js';
import { differingSettings } from './wal-queries.js';
import { PrimaryTracker, StandbyTracker, type Tracker } from './wal-trackers.js';

/** Without any read, positions and settings are read this often. */
const HEARTBEAT_MS = 1000;
/** While reads go to the primary because all standbys are behind, that is tested this often. */
const RETEST_MS = 5;
/** Each refusal is a line in the host's log, so a host that refuses the WAL functions is asked rarely. */
const RETRY_MS = 10_000;

/** Why no standby can take a read that could run on one. */
export type StandbyShortage = 'no_standby' | 'no_position' | 'behind' | 'replay_wait';

/** A standby that had replayed the position when it was chosen. */
export interface FreshStandby {
  readonly standby: StandbyTracker;
  readonly position: bigint;
}

/** Where a session last ran something. */
export interface Visit {
  readonly host: Host;
  readonly generation: HostGeneration;
  /** The session has seen nothing there since this instant. Infinity if that is not known. */
  readonly endedAt: number;
}

export interface SetState {
  readonly hosts: ReadonlyMap<string, Host>;
  readonly primary: string | undefined;
  readonly rivals: readonly string[];
  readonly log: Logger;
}

export class WalPositions {
  private primary: PrimaryTracker | undefined;
  private standbys: StandbyTracker[] = [];
  private rivals = '';
  private comparesSettings = false;
  private beatAt = -Infinity;
  private turn = 0;
  /** By host, what was last logged and is shown. */
  private readonly problems = new Map<string, string>();
  /** The standbys that may take the reads of `target: split`. */
  private usable: readonly StandbyTracker[] = [];

  constructor(private readonly set: SetState) {}

  /** `split` is whether any entry has that target. */
  review(split: boolean): void {
    this.comparesSettings = split;
    this.replaceTrackers();
    const due = now() - this.beatAt >= HEARTBEAT_MS;
    if (due) this.beatAt = now();
    if (due && this.standbys.length > 0) void this.primary?.read();
    for (const tracker of this.trackers()) {
      if (split && (due || !tracker.settings)) void tracker.refreshSettings();
      this.report(tracker);
    }
    this.usable = this.standbys.filter(
      (each) => each.settings && this.primary?.settings && !this.problemWith(each),
    );
  }

  stop(): void {
    for (const tracker of this.trackers()) tracker.stop('the host is no longer watched');
    this.primary = undefined;
    this.usable = this.standbys = [];
    this.problems.clear();
  }

  /** Why a host that is up cannot play its part. */
  problemOf(label: string): string | undefined {
    return this.problems.get(label);
  }

  /**
   * A standby that has every commit that was acknowledged before this call. `rank` says how well a host
   * suits: the lowest wins, and Infinity rules a host out.
   */
  async standbyFor(
    patienceMs: number,
    rank: (host: Host) => number,
  ): Promise<FreshStandby | StandbyShortage> {
    const { primary } = this;
    if (!primary || primary.failure !== undefined) return 'no_position';
    const open = this.usable.filter((each) => each.follows && rank(each.host) < Infinity);
    if (open.length === 0) return this.standbys.length === 0 ? 'no_standby' : this.whyNone(rank);
    const instant = now();
    if (open.every((each) => each.isBehind(patienceMs, instant))) {
      if (instant - primary.askedAt >= RETEST_MS) void primary.read();
      return 'behind';
    }
    const position = (await primary.read())?.position;
    if (position === undefined) return 'no_position';
    const reached = open.filter((each) => each.has(position));
    const standby =
      reached.length > 0
        ? this.best(reached, rank)
        : await firstToReach(open, position, patienceMs);
    return standby ? { standby, position } : 'replay_wait';
  }

  /** Whether the standby's health check reaches, just now, the run of PostgreSQL that began then. */
  async isSameServer(label: string, startedAt: unknown): Promise<boolean> {
    const standby = this.standbys.find(({ host }) => host.label === label);
    if (!(await standby?.read())) return false;
    return standby?.host.report?.startedAt === startedAt;
  }

  /** Whether it takes no question to know that the host has all that the session has seen. */
  covers(host: Host, last: Visit): boolean {
    if (host.generation === last.generation || host.report?.standby === false) return true;
    const standby = this.standbyOn(host);
    return standby !== undefined && standby.follows && standby.freshAsOf >= last.endedAt;
  }

  /**
   * Where a session runs its next transaction, if it is offered one host and may use the others too: on a
   * host that has all that the session has seen. If none is known to, on the host that is furthest.
   */
  async hostFor(
    last: Visit,
    offered: Host,
    allowed: readonly Host[],
    patienceMs: number,
  ): Promise<Host> {
    const isIntact = last.host.generation === last.generation && last.host.report !== undefined;
    // Of a host that has gone, it is known only that it was not ahead of the primary.
    const source = (isIntact && this.standbyOn(last.host)) || this.primary;
    const standby = this.standbyOn(offered);
    const position = (await source?.read())?.position;
    if (position !== undefined && standby && compares(standby)) {
      const waits = !standby.isBehind(patienceMs, now());
      if (standby.position >= position) return offered;
      if (waits && (await standby.reach(position, patienceMs))) return offered;
    }
    if (isIntact && allowed.includes(last.host)) return last.host;
    const furthest = await this.furthest(allowed);
    if (furthest && position !== undefined && furthest.position >= position) return furthest.host;
    return allowed.find(({ label }) => label === this.set.primary) ?? furthest?.host ?? offered;
  }

  private async furthest(hosts: readonly Host[]): Promise<StandbyTracker | undefined> {
    const standbys = this.standbys.filter(({ host }) => hosts.includes(host));
    await Promise.all(standbys.map((each) => each.read()));
    const known = standbys.filter((each) => !each.failure && each.lineage !== 'diverged');
    return known.sort((a, b) => Number(b.position - a.position))[0];
  }

  /** Hosts of equal rank take turns. */
  private best(standbys: StandbyTracker[], rank: (host: Host) => number): StandbyTracker {
    const first = (this.turn = (this.turn + 1) % standbys.length);
    let best = standbys[first]!;
    for (const each of standbys) if (rank(each.host) < rank(best.host)) best = each;
    return best;
  }

  private whyNone(rank: (host: Host) => number): StandbyShortage {
    const open = this.standbys.filter(({ host }) => rank(host) < Infinity);
    if (open.some((each) => each.lineage === 'unknown' && !each.failure)) return 'behind';
    return open.some((each) => each.failure) ? 'no_position' : 'no_standby';
  }

  private standbyOn(host: Host): StandbyTracker | undefined {
    return this.standbys.find((each) => each.host === host);
  }

  private trackers(): Tracker[] {
    return this.primary ? [this.primary, ...this.standbys] : this.standbys;
  }

  /** When a host is promoted, a standby may begin to follow it, so each standby's lineage is traced anew. */
  private replaceTrackers(): void {
    const { hosts, primary: label = '', rivals } = this.set;
    const before = this.trackers();
    const lasts = ({ host, client, stoppedAt }: Tracker): boolean =>
      host.connection === client && now() - stoppedAt < RETRY_MS;
    const host = hosts.get(label);
    if (!this.primary || this.primary.host !== host || !lasts(this.primary)) {
      this.primary = host?.connection && new PrimaryTracker(host, host.connection);
    }
    const sameRivals = this.rivals === rivals.join();
    this.rivals = rivals.join();
    this.standbys = [...hosts.values()].flatMap((host) => {
      if (!host.report?.standby || !host.connection) return [];
      const known = this.standbyOn(host);
      if (known && lasts(known) && known.primary === this.primary && sameRivals) return known;
      return new StandbyTracker(host, host.connection, this.primary);
    });
    const kept = this.trackers();
    for (const tracker of before) if (!kept.includes(tracker)) tracker.stop('it was replaced');
    for (const label of this.problems.keys()) {
      if (!kept.some(({ host }) => host.label === label)) this.problems.delete(label);
    }
  }

  private problemWith(tracker: Tracker): string | undefined {
    if (tracker.failure !== undefined) return `its WAL position cannot be read: ${tracker.failure}`;
    if (!(tracker instanceof StandbyTracker)) return undefined;
    if (tracker.lineage === 'diverged') return 'it does not replay the WAL of the present primary';
    const [own, primary] = [tracker.settings, this.primary?.settings];
    const names = this.comparesSettings && own && primary ? differingSettings(own, primary) : [];
    return names.length > 0 ? `it differs from the primary in ${names.join(', ')}` : undefined;
  }

  /** A failure that lasts no longer than the connection is the health check's to report. */
  private report(tracker: Tracker): void {
    const { label, reportedAt } = tracker.host;
    if (tracker.failure !== undefined && reportedAt < tracker.stoppedAt) return;
    const reason = this.problemWith(tracker);
    if (reason === undefined) return void this.problems.delete(label);
    if (reason !== this.problems.get(label)) {
      this.set.log.warn({ host: label, reason }, 'a host cannot take part in spreading reads');
    }
    this.problems.set(label, reason);
  }
}

/** Standbys whose primary is not among the hosts, or is down, are taken to share one history. */
function compares(standby: StandbyTracker): boolean {
  const { primary, failure } = standby;
  return primary && !primary.failure ? standby.follows : failure === undefined;
}

function firstToReach(
  standbys: readonly StandbyTracker[],
  position: bigint,
  patienceMs: number,
): Promise<StandbyTracker | undefined> {
  const instant = now();
  const awaited = standbys.filter((each) => each.follows && !each.isBehind(patienceMs, instant));
  let left = awaited.length;
  return new Promise((resolve) => {
    if (left === 0) resolve(undefined);
    for (const standby of awaited) {
      void standby.reach(position, patienceMs).then((reached) => {
        if (reached) resolve(standby);
        else if (--left === 0) resolve(undefined);
      });
    }
  });
}
