// The hosts that some databases share, and the one opinion of them that all those databases follow. Each
// health check ends in `review`, which holds the election and then tells the groups.

import { now } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { HostAddress, ResolvedDatabase } from '../config/model.js';
import type { DnsCache } from '../net/dns-cache.js';
import {
  isSameLeadership,
  nextLeadership,
  NO_LEADER,
  primaryOf,
  rivalsOf,
  type HostStatus,
  type Leadership,
  type ElectionResult,
  type Statuses,
} from './election.js';
import { CheckLogins, type LoginSource, type HealthReport } from './health-check.js';
import { Host, type HostContext } from './host.js';
import { WalHistory } from './wal-history.js';
import { WalPositions } from './wal-positions.js';

const REVIEW_MS = 250;
/** While clients wait for a single host to take the right role, it is looked for anew this often. */
const LOOK_AGAIN_MS = 750;
const CONFLICT_REMINDER_MS = 10_000;
/** A tool that promotes first and then stops the old primary may leave two for this long. */
const SWITCHOVER_OVERLAP_MS = 1500;

/** One host that serves in any role needs no health check: there is no choice to make. */
export function needsChecks({ hosts, target }: ResolvedDatabase): boolean {
  return hosts.length > 1 || target !== 'any';
}

/** Whether the entry's sessions can move to a host that is behind their last host. */
export function needsPositions({ hosts, target }: ResolvedDatabase): boolean {
  return hosts.length > 1 && target !== 'primary';
}

export class HostSet implements HostContext {
  readonly hosts: ReadonlyMap<string, Host>;
  readonly logins = new CheckLogins();
  readonly positions: WalPositions = new WalPositions(this);
  keepAliveMs = 0;
  measuresLag = false;
  checked = false;
  /** A new object after every review, by which the groups know to look again. */
  statuses: Statuses = new Map();
  rivals: readonly string[] = [];
  /** When a group last had no host to offer. */
  private wantedAt = -Infinity;

  private readonly listeners = new Set<() => void>();
  private history = new WalHistory();
  private timer: NodeJS.Timeout | undefined;
  /** Hosts under `target: any` alone may be servers of their own, each a primary. */
  private followsPrimary = false;
  private readsPositions = false;
  private splits = false;
  private lookedAgainAt = 0;
  private lastConflict = '';
  private conflictLoggedAt = -Infinity;
  /** Of the last election result. */
  private term = 0;
  private changedAt = -Infinity;

  constructor(
    addresses: readonly HostAddress[],
    public leadership: Leadership,
    readonly dns: DnsCache,
    readonly log: Logger,
    readonly onFull: (limit: string) => void,
    /** Among workers, the leadership changes only through `follow`. */
    private readonly propose?: (term: number, leadership: Leadership) => void,
  ) {
    const hosts = addresses.map((address) => new Host(address, this));
    this.hosts = new Map(hosts.map((host) => [host.label, host]));
  }

  get primary(): string | undefined {
    return primaryOf(this.leadership, this.statuses);
  }

  get watched(): boolean {
    return this.listeners.size > 0;
  }

  /** Starts watching, or goes on with new settings. */
  configure(databases: readonly ResolvedDatabase[], keepAliveMs: number): void {
    this.keepAliveMs = keepAliveMs;
    this.checked = databases.some(needsChecks);
    this.followsPrimary = databases.some(({ target }) => target !== 'any');
    this.measuresLag = databases.some(({ max_lag }) => max_lag > 0);
    this.readsPositions = databases.some(needsPositions);
    this.splits = databases.some(({ target }) => target === 'split');
    if (!this.readsPositions) this.positions.stop();
    this.logins.setLookups(databases.flatMap(({ auth_query }) => auth_query ?? []));
    // With no primary left, a reload is how an operator lets a deposed host serve again.
    const { present, deposed } = this.leadership;
    const hasNoPrimary = present === undefined || this.statuses.get(present)?.state === 'down';
    if (this.timer && deposed.size > 0 && hasNoPrimary) {
      this.moveTo({ present, deposed: NO_LEADER.deposed });
    }
    this.timer ??= setInterval(() => this.tick(), REVIEW_MS).unref();
    for (const host of this.hosts.values()) host.setChecked(this.checked);
    this.review();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
    this.checked = false;
    this.positions.stop();
    for (const host of this.hosts.values()) host.setChecked(false);
  }

  /** The listener runs after every health check, whether or not anything has changed. */
  subscribe(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  /** A group has no host to offer, so the hosts are looked for more often. */
  noteShortage(): void {
    this.wantedAt = now();
  }

  shareLogin(source: LoginSource): () => void {
    this.logins.add(source);
    for (const host of this.hosts.values()) host.loginAdded();
    this.review();
    return () => {
      this.logins.remove(source);
      for (const host of this.hosts.values()) host.setChecked(this.checked);
    };
  }

  follow({ term, leadership }: ElectionResult): void {
    this.term = term;
    if (isSameLeadership(leadership, this.leadership)) return;
    this.adopt(leadership);
    this.review();
  }

  review(): void {
    if (this.checked) this.decide();
    else this.statuses = new Map();
    for (const listener of [...this.listeners]) {
      try {
        listener();
      } catch (err) {
        this.log.error({ err }, 'could not act on a change of hosts');
      }
    }
  }

  private decide(): void {
    const { statuses: before, leadership } = this;
    // First, since the standbys are measured against it.
    const { report, reportedAt = 0 } = this.hosts.get(leadership.present ?? '') ?? {};
    if (report?.position && !report.standby) this.history.record(report.position, reportedAt);
    this.statuses = new Map([...this.hosts].map(([label, host]) => [label, this.statusOf(host)]));
    for (const [host, { state }] of this.statuses) {
      if (state === before.get(host)?.state || state === 'unknown') continue;
      const reason = this.hosts.get(host)?.failure?.operatorNote;
      if (state === 'down') this.log.warn({ host, reason }, 'a database host is down');
      else this.log.info({ host, role: state }, 'a database host is up');
    }
    const next = nextLeadership(leadership, this.statuses);
    // A first proposal also fetches the result that the other workers follow.
    if (this.propose && this.term === 0) this.moveTo(next);
    else if (!isSameLeadership(next, leadership) && this.canJudge()) this.moveTo(next);
    this.reportConflict();
    if (this.readsPositions) this.positions.review(this.splits);
  }

  /** Another worker may know better: it has checked since, or is let in where this worker is refused. */
  private canJudge(): boolean {
    if (!this.propose) return true;
    const present = this.hosts.get(this.leadership.present ?? '');
    if (present?.reportedAt === 0 && present.unreachableSince === undefined) return false;
    return [...this.hosts.values()].every(
      (host) => host.askedAt >= this.changedAt || (!host.report && host !== present),
    );
  }

  private moveTo(leadership: Leadership): void {
    if (this.propose) this.propose(this.term + 1, leadership);
    else this.adopt(leadership);
  }

  private adopt(leadership: Leadership): void {
    const { present: previous, deposed: before } = this.leadership;
    const { present, deposed } = (this.leadership = leadership);
    this.changedAt = now();
    for (const host of deposed) {
      if (host === previous || before.has(host)) continue;
      this.log.error(
        { host, primary: present },
        'a host claims to be primary but lacks commits, so it will not take over: rebuild it as a standby',
      );
    }
    if (present === previous || present === undefined) return;
    this.history = new WalHistory();
    this.log.info({ host: present, previous }, 'following a primary');
  }

  private statusOf(host: Host): HostStatus {
    const { report, failure } = host;
    if (!report) return { state: failure ? 'down' : 'unknown' };
    if (!report.standby) return { state: 'primary', diverged: this.hasDiverged(host) };
    return { state: 'standby', lagMs: this.measuresLag ? this.lagOf(report) : 0 };
  }

  /** Two routes to one server, which has one start time, are no rivals. */
  private hasDiverged({ report, claimsSince = Infinity }: Host): boolean {
    const present = this.hosts.get(this.leadership.present ?? '');
    if (!this.followsPrimary || present?.report?.standby !== false) return false;
    if (present.report.startedAt === report?.startedAt) return false;
    return present.askedAt - claimsSince >= SWITCHOVER_OVERLAP_MS;
  }

  /** The standby's own estimate counts only once it is clear that no primary will tell its position. */
  private lagOf({ position, replayDelayMs }: HealthReport): number {
    if (position === undefined) return Infinity;
    const mayTell = ({ report, failure }: Host): boolean =>
      report ? !report.standby && report.position !== undefined : !failure;
    const estimate = [...this.hosts.values()].some(mayTell) ? Infinity : replayDelayMs;
    return this.history.lagMs(position) ?? estimate;
  }

  private reportConflict(): void {
    this.rivals = this.followsPrimary ? rivalsOf(this.leadership, this.statuses) : [];
    const conflict = [this.primary, ...this.rivals].join();
    const same = conflict === this.lastConflict;
    this.lastConflict = conflict;
    if (this.rivals.length === 0) return;
    if (same && now() - this.conflictLoggedAt < CONFLICT_REMINDER_MS) return;
    this.conflictLoggedAt = now();
    const fields = { host: this.rivals.join(', '), primary: this.primary };
    if (this.primary !== undefined) {
      this.log.error(fields, 'more than one host claims to be primary: keeping the present one');
    } else if (this.rivals.length > 1) {
      this.log.error(fields, 'more than one host claims to be primary: refusing to guess');
    } else {
      this.log.error(
        fields,
        'the only primary lacks commits that another acknowledged: waiting; reload to use it anyway',
      );
    }
  }

  private tick(): void {
    const wanted = now() - this.wantedAt < LOOK_AGAIN_MS;
    const lookAgain =
      wanted && this.hosts.size === 1 && now() - this.lookedAgainAt >= LOOK_AGAIN_MS;
    if (lookAgain) this.lookedAgainAt = now();
    for (const host of this.hosts.values()) {
      if (lookAgain) host.lookAgain();
      if (!this.checked && !host.tried) continue;
      host.resolve(wanted || undefined).catch((error: unknown) => {
        this.log.debug({ host: host.label, reason: messageOf(error) }, 'could not resolve a host');
      });
    }
    if (this.checked) this.review();
  }
}
