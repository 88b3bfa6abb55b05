import { now } from '../../base/clock.js';
import type { Logger } from '../../base/log.js';
import { messageOf } from '../../base/refusal.js';
import type { HostAddress, ResolvedDatabase } from '../../config/model.js';
import type { DnsCache } from '../../net/dns-cache.js';
import type { Ruling } from './arbiter.js';
import {
  type HostStatus,
  isSameLeadership,
  type Leadership,
  nextLeadership,
  NO_LEADER,
  primaryOf,
  rivalsOf,
  type Statuses,
} from './choice.js';
import { Host, type HostContext } from './host.js';
import { type LoginSource, ProbeLogins } from './probe-logins.js';
import { WalHistory } from './wal-history.js';

export const TICK_MS = 250;
/** While clients wait for a single host to take the right role, it is looked for anew this often. */
const LOOK_AGAIN_MS = 750;
const CONFLICT_REMINDER_MS = 10_000;

/** One host for whatever it is needs no probe: there is no choice to make. */
export function needsProbes({ hosts, target }: ResolvedDatabase): boolean {
  return hosts.length > 1 || target !== 'any';
}

/** The hosts that some databases share, and the one opinion of them that all those databases follow. */
export class HostSet implements HostContext {
  readonly hosts: ReadonlyMap<string, Host>;
  readonly logins = new ProbeLogins();
  keepAliveMs = 0;
  measuresLag = false;
  probed = false;
  /** A new object after every review, by which the groups know to look again. */
  statuses: Statuses = new Map();
  rivals: readonly string[] = [];
  /** When a group last had no host to offer. */
  wantedAt = -Infinity;

  private readonly listeners = new Set<() => void>();
  private history = new WalHistory();
  private timer: NodeJS.Timeout | undefined;
  /** Hosts under `target: any` alone may be servers of their own, each a primary. */
  private followsPrimary = false;
  private lookedAgainAt = 0;
  private lastConflict = '';
  private conflictLoggedAt = -Infinity;
  /** Of the arbiter's last ruling. */
  private term = 0;
  private changedAt = -Infinity;

  constructor(
    addresses: readonly HostAddress[],
    public leadership: Leadership,
    readonly dns: DnsCache,
    private readonly log: Logger,
    /** With it, the leadership changes only through `follow`. */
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
    this.probed = databases.some(needsProbes);
    this.followsPrimary = databases.some(({ target }) => target !== 'any');
    this.measuresLag = databases.some(({ max_lag }) => max_lag > 0);
    this.logins.setLookups(databases.flatMap(({ auth_query }) => auth_query ?? []));
    // With no primary left, a reload is how an operator lets a deposed one serve again.
    const { present, deposed } = this.leadership;
    const leaderless = present === undefined || this.statuses.get(present)?.state === 'down';
    if (this.timer && deposed.size > 0 && leaderless) {
      this.moveTo({ present, deposed: NO_LEADER.deposed });
    }
    this.timer ??= setInterval(() => this.tick(), TICK_MS).unref();
    for (const host of this.hosts.values()) host.setProbed(this.probed);
    this.review();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
    this.probed = false;
    for (const host of this.hosts.values()) host.setProbed(false);
  }

  /** The listener runs after every probe, whether or not anything has changed. */
  subscribe(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  lend(source: LoginSource): () => void {
    this.logins.add(source);
    for (const host of this.hosts.values()) host.loginAdded();
    this.review();
    return () => {
      this.logins.remove(source);
      for (const host of this.hosts.values()) host.setProbed(this.probed);
    };
  }

  follow({ term, leadership }: Ruling): void {
    this.term = term;
    if (isSameLeadership(leadership, this.leadership)) return;
    this.adopt(leadership);
    this.review();
  }

  review(): void {
    if (this.probed) this.decide();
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
    this.statuses = new Map([...this.hosts].map(([label, host]) => [label, this.statusOf(host)]));
    for (const [host, { state }] of this.statuses) {
      if (state === before.get(host)?.state || state === 'unknown') continue;
      const reason = this.hosts.get(host)?.failure?.operatorNote;
      if (state === 'down') this.log.warn({ host, reason }, 'a database host is down');
      else this.log.info({ host, role: state }, 'a database host is up');
    }
    const next = nextLeadership(leadership, this.statuses);
    // A first proposal also fetches the ruling that the other workers follow.
    if (this.propose && this.term === 0) this.moveTo(next);
    else if (!isSameLeadership(next, leadership) && this.canJudge()) this.moveTo(next);
    const primary = this.hosts.get(this.primary ?? '');
    if (primary?.reading?.position) this.history.record(primary.reading.position, primary.readAt);
    this.reportConflict();
  }

  /** Another worker may know better: it has probed since, or is let in where this one is refused. */
  private canJudge(): boolean {
    if (!this.propose) return true;
    const present = this.hosts.get(this.leadership.present ?? '');
    if (present?.readAt === 0 && present.unreachableSince === undefined) return false;
    return [...this.hosts.values()].every(
      (host) => host.askedAt >= this.changedAt || (!host.reading && host !== present),
    );
  }

  private moveTo(leadership: Leadership): void {
    if (this.propose) this.propose(this.term + 1, leadership);
    else this.adopt(leadership);
  }

  private adopt(leadership: Leadership): void {
    const { present: previous } = this.leadership;
    const { present } = (this.leadership = leadership);
    this.changedAt = now();
    if (present === previous || present === undefined) return;
    this.history = new WalHistory();
    this.log.info({ host: present, previous }, 'following a primary');
  }

  private statusOf({ reading, failure }: Host): HostStatus {
    if (!reading) return { state: failure ? 'down' : 'unknown' };
    if (!reading.standby) return { state: 'primary' };
    const { position, replayDelayMs } = reading;
    const lagMs = position === undefined ? 0 : this.history.lagMs(position, replayDelayMs);
    return { state: 'standby', lagMs };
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
      this.log.error(fields, 'the only primary is one that was replaced: reload to use it anyway');
    }
  }

  private tick(): void {
    const wanted = now() - this.wantedAt < LOOK_AGAIN_MS;
    const lookAgain =
      wanted && this.hosts.size === 1 && now() - this.lookedAgainAt >= LOOK_AGAIN_MS;
    if (lookAgain) this.lookedAgainAt = now();
    for (const host of this.hosts.values()) {
      if (lookAgain) host.lookAgain();
      if (!this.probed && !host.tried) continue;
      host.resolve(wanted || undefined).catch((error: unknown) => {
        this.log.debug({ host: host.label, reason: messageOf(error) }, 'could not resolve a host');
      });
    }
    if (this.probed) this.review();
  }
}
