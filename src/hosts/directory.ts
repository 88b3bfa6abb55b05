// Every configured host. A `HostSet` is one list of hosts with their health, and a `HostGroup` is the part
// of a set that suits one `target`. `group` gives a database's group. What is known survives a reload.

import type { Logger } from '../base/log.js';
import { formatAddress } from '../config/address.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import { hostsIdOf, resolveEntries, wantsPrimary } from '../config/resolve.js';
import { DnsCache, type DnsSnapshot, type Resolver } from '../net/dns-cache.js';
import { NO_LEADER, type Leadership, type Propose, type ElectionResult } from './election.js';
import { HostGroup, type GroupSettings } from './host-group.js';
import { HostSet, needsChecks, needsPositions } from './host-set.js';
import type { Host } from './host.js';

export type { HostGroup };

export interface HostSnapshot {
  /** `host:port`. */
  readonly host: string;
  readonly role: 'primary' | 'standby' | 'unknown';
  /** Undefined until a health check or a login has been tried. */
  readonly up: boolean | undefined;
  /** Only for a standby, where `max_lag` is set and the lag is known. */
  readonly lagMs: number | undefined;
  /** The host claims to be primary, and is not used as such. */
  readonly conflict: boolean;
  readonly error: string | undefined;
  /** The reads of `target: split` that ran here, and those that ran on any host of the same list. */
  readonly reads: number;
  readonly allReads: number;
}

/** How often to look whether the last pool has left hosts that a reload removed. */
const RETIRE_CHECK_MS = 1000;

const NO_GROUPS: ReadonlyMap<string, HostGroup> = new Map();

export class HostDirectory {
  private reportFull: (limit: string) => void = () => {};
  private readonly dns: DnsCache;
  private readonly sets = new Map<string, HostSet>();
  private groups = new Map<string, HostGroup>();
  private configured: ReadonlySet<string> = new Set();
  private keepAliveMs = 0;
  private closed = false;
  private readonly timer = setInterval(() => this.dropUnused(), RETIRE_CHECK_MS).unref();
  /** Equal for entries that have the same groups. */
  private readonly kinds = new WeakMap<ResolvedDatabase, string>();

  constructor(
    config: Config,
    private readonly log: Logger,
    resolver?: Resolver,
    /** Among workers, the way to the parent's election. */
    private readonly propose?: Propose,
  ) {
    this.dns = new DnsCache(config.timeouts.dns_ttl, resolver);
    this.reconfigure(config);
  }

  /** The listener hears which of a host's limits has refused a login, whoever made that login. */
  onFull(listener: (limit: string) => void): void {
    this.reportFull = listener;
  }

  /** Under `target: split`, the primary. */
  group(database: ResolvedDatabase): HostGroup {
    return this.groupFor(database, false);
  }

  /** By label, a group for each single host that a transaction may be sent to because of its position. */
  eachHost(database: ResolvedDatabase): ReadonlyMap<string, HostGroup> {
    if (!needsPositions(database)) return NO_GROUPS;
    const target = database.target === 'split' ? 'standby' : 'any';
    const labels = database.hosts.map(formatAddress);
    return new Map(
      labels.map((only) => [only, this.groupFor({ ...database, target }, false, only)]),
    );
  }

  /** The same hosts with the primary first: a standby learns of a revocation late, and has no LISTEN. */
  lookupGroup(database: ResolvedDatabase): HostGroup {
    if (database.hosts.length > 1) {
      return this.groupFor({ ...database, load_balance_hosts: 'disable' }, true);
    }
    return this.group(wantsPrimary(database) ? database : { ...database, target: 'any' });
  }

  /** Does ahead what `reconfigure` would have to work out for this entry. */
  expect(database: ResolvedDatabase): void {
    const { target, max_lag, hosts, load_balance_hosts, tls } = database;
    const kind = [target, max_lag, hosts, load_balance_hosts, tls, needsChecks(database)];
    this.kinds.set(database, JSON.stringify(kind));
  }

  reconfigure(config: Config): void {
    this.dns.reconfigure(config.timeouts.dns_ttl);
    this.keepAliveMs = config.listen.tcp_keepalive;
    const entries = resolveEntries(config);
    const byHosts = new Map<string, ResolvedDatabase[]>();
    for (const database of entries) {
      const id = hostsIdOf(database);
      const databases = byHosts.get(id) ?? [];
      byHosts.set(id, databases);
      databases.push(database);
    }
    this.configured = new Set(byHosts.keys());
    for (const [id, databases] of byHosts) {
      const set = this.sets.get(id) ?? this.addSet(id, databases[0]!);
      set.configure(databases, this.keepAliveMs);
    }
    const distinct = new Map(entries.map((each) => [this.kinds.get(each) ?? each, each]));
    const kept = new Set(
      [...distinct.values()].flatMap((each) => [
        this.group(each),
        this.lookupGroup(each),
        ...this.eachHost(each).values(),
      ]),
    );
    this.groups = new Map([...this.groups].filter(([, group]) => kept.has(group)));
    this.dropUnused();
  }

  follow(result: ElectionResult): void {
    this.sets.get(result.hostsId)?.follow(result);
  }

  snapshot(): HostSnapshot[] {
    // A host may be in several sets. What a health check says counts most.
    const sets = [...this.sets.values()].sort((a, b) => Number(b.checked) - Number(a.checked));
    const hosts = new Map<string, HostSnapshot>();
    for (const set of sets) {
      for (const [label, host] of set.hosts) {
        const [known, own] = [hosts.get(label), snapshotOf(host, set)];
        const reads = own.reads + (known?.reads ?? 0);
        const allReads = own.allReads + (known?.allReads ?? 0);
        hosts.set(label, { ...(known?.up === undefined ? own : known), reads, allReads });
      }
    }
    return [...hosts.values()];
  }

  dnsSnapshot(): DnsSnapshot[] {
    return this.dns.snapshot();
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    for (const set of this.sets.values()) set.stop();
  }

  private groupFor(database: ResolvedDatabase, primaryFirst: boolean, only?: string): HostGroup {
    const id = hostsIdOf(database);
    const settings: GroupSettings = {
      target: database.target === 'split' ? 'primary' : database.target,
      primaryFirst,
      maxLagMs: database.max_lag,
      optional: only !== undefined,
      order: only !== undefined ? [only] : [...new Set(database.hosts.map(formatAddress))],
      balanced: database.load_balance_hosts === 'round-robin',
      checked: needsChecks(database),
      tls: database.tls,
    };
    const key = JSON.stringify([id, settings]);
    let group = this.groups.get(key);
    if (!group) {
      this.groups.set(key, (group = new HostGroup(id, this.setFor(id, database), settings)));
    }
    return group;
  }

  /** A login that began before a reload may still ask for hosts that are no longer configured. */
  private setFor(id: string, database: ResolvedDatabase): HostSet {
    let set = this.sets.get(id);
    if (!set) {
      set = this.addSet(id, database);
      if (!this.closed) set.configure([database], this.keepAliveMs);
    }
    return set;
  }

  private addSet(id: string, { hosts }: ResolvedDatabase): HostSet {
    // One host leaves nothing to disagree on.
    const propose = hosts.length > 1 ? this.propose : undefined;
    const set = new HostSet(
      hosts,
      this.knownLeadership(hosts.map(formatAddress)),
      this.dns,
      this.log,
      (limit) => this.reportFull(limit),
      propose && ((term, leadership) => propose({ hostsId: id, term, leadership })),
    );
    this.sets.set(id, set);
    return set;
  }

  /** Adding a host to a list, or taking one out, does not reopen the question of who is primary. */
  private knownLeadership(labels: readonly string[]): Leadership {
    const related = [...this.sets.values()].find(
      ({ hosts, leadership }) => hosts.size > 1 && labels.includes(leadership.present ?? ''),
    );
    return related?.leadership ?? NO_LEADER;
  }

  private dropUnused(): void {
    for (const [id, set] of this.sets) {
      if (this.configured.has(id) || set.watched) continue;
      set.stop();
      this.sets.delete(id);
      this.groups = new Map([...this.groups].filter(([, group]) => group.id !== id));
      const hosts = [...this.sets.values()].flatMap(({ hosts }) => [...hosts.values()]);
      this.dns.retain(new Set(hosts.map(({ address }) => address.host)));
    }
  }
}

function snapshotOf(host: Host, set: HostSet): HostSnapshot {
  const status = set.checked ? set.statuses.get(host.label) : undefined;
  const role =
    status?.state === 'primary' || status?.state === 'standby' ? status.state : 'unknown';
  const known = status ? status.state !== 'unknown' : host.tried;
  const lagMs = status?.state === 'standby' && set.measuresLag ? status.lagMs : undefined;
  return {
    host: host.label,
    role,
    up: known ? (status ? role !== 'unknown' : !host.failure) : undefined,
    lagMs: lagMs === Infinity ? undefined : lagMs,
    conflict: set.rivals.includes(host.label),
    error:
      host.failure?.operatorNote ?? host.report?.lagRefusal ?? set.positions.problemOf(host.label),
    reads: host.reads,
    allReads: [...set.hosts.values()].reduce((sum, { reads }) => sum + reads, 0),
  };
}
