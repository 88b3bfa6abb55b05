import type { Logger } from '../base/log.js';
import { formatAddress } from '../config/address.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import { hostsIdOf, resolveEntries } from '../config/resolve.js';
import { DnsCache, type DnsSnapshot, type Resolver } from '../net/dns-cache.js';
import type { Propose, Ruling } from './failover/arbiter.js';
import { type Leadership, NO_LEADER } from './failover/choice.js';
import { type GroupSettings, HostGroup } from './failover/host-group.js';
import { HostSet, needsProbes } from './failover/host-set.js';
import type { Host } from './failover/host.js';

export type { HostGroup };

export interface HostSnapshot {
  /** `host:port`. */
  readonly host: string;
  readonly role: 'primary' | 'standby' | 'unknown';
  /** Undefined until a probe or a login has been tried. */
  readonly up: boolean | undefined;
  /** Only for a standby, where `max_lag` is set. */
  readonly lagMs: number | undefined;
  /** It claims to be primary, and is not used as such. */
  readonly conflict: boolean;
  readonly error: string | undefined;
}

/** How often to look whether the last pool has left hosts that a reload removed. */
const RETIRE_CHECK_MS = 1000;

/** Every configured database host. What is known of a host survives a reload. */
export class HostDirectory {
  private readonly dns: DnsCache;
  private readonly sets = new Map<string, HostSet>();
  private groups = new Map<string, HostGroup>();
  private configured: ReadonlySet<string> = new Set();
  private keepAliveMs = 0;
  private closed = false;
  private readonly timer = setInterval(() => this.dropUnused(), RETIRE_CHECK_MS).unref();

  constructor(
    config: Config,
    private readonly log: Logger,
    resolver?: Resolver,
    /** Among workers, the way to their arbiter. */
    private readonly propose?: Propose,
  ) {
    this.dns = new DnsCache(config.timeouts.dns_ttl, resolver);
    this.reconfigure(config);
  }

  group(database: ResolvedDatabase): HostGroup {
    return this.groupFor(database, false);
  }

  /** The same hosts with the primary first: a standby learns of a revocation late, and has no LISTEN. */
  lookupGroup(database: ResolvedDatabase): HostGroup {
    if (database.hosts.length > 1) {
      return this.groupFor({ ...database, load_balance_hosts: 'disable' }, true);
    }
    return this.group(database.target === 'primary' ? database : { ...database, target: 'any' });
  }

  reconfigure(config: Config): void {
    this.dns.ttlMs = config.timeouts.dns_ttl;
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
    const kept = new Set(entries.flatMap((each) => [this.group(each), this.lookupGroup(each)]));
    this.groups = new Map([...this.groups].filter(([, group]) => kept.has(group)));
    this.dropUnused();
  }

  follow(ruling: Ruling): void {
    this.sets.get(ruling.hostsId)?.follow(ruling);
  }

  snapshot(): HostSnapshot[] {
    // A host may be in several sets. What a probe says counts most.
    const sets = [...this.sets.values()].sort((a, b) => Number(b.probed) - Number(a.probed));
    const hosts = new Map<string, HostSnapshot>();
    for (const set of sets) {
      for (const [label, host] of set.hosts) {
        if (hosts.get(label)?.up === undefined) hosts.set(label, snapshotOf(host, set));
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

  private groupFor(database: ResolvedDatabase, primaryFirst: boolean): HostGroup {
    const settings: GroupSettings = {
      target: database.target,
      primaryFirst,
      maxLagMs: database.max_lag,
      order: [...new Set(database.hosts.map(formatAddress))],
      balanced: database.load_balance_hosts === 'round-robin',
      probed: needsProbes(database),
      tls: database.tls,
    };
    const key = JSON.stringify(settings);
    let group = this.groups.get(key);
    if (!group) {
      const id = hostsIdOf(database);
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
  const status = set.probed ? set.statuses.get(host.label) : undefined;
  const role =
    status?.state === 'primary' || status?.state === 'standby' ? status.state : 'unknown';
  const known = status ? status.state !== 'unknown' : host.tried;
  return {
    host: host.label,
    role,
    up: known ? (status ? role !== 'unknown' : !host.failure) : undefined,
    lagMs: status?.state === 'standby' && set.measuresLag ? status.lagMs : undefined,
    conflict: set.rivals.includes(host.label),
    error: host.failure?.operatorNote,
  };
}
