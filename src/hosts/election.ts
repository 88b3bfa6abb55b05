// Which host is the primary, and which hosts may serve, as pure functions of the last health checks.
//
// The present primary keeps its place for as long as it is up and claims to be primary, whichever other
// host does. A host takes its place only as the one claimant. A host is deposed when it must lack
// acknowledged commits: it was replaced while it was down, or it went on claiming beside the present
// primary. A deposed host's claim counts again once the host has been seen as a standby.
//
// Each worker checks the hosts for itself, but only proposes what follows. The parent's `PrimaryElection`
// takes the first proposal for each term, and all workers follow that result.

import type { Config, Target } from '../config/model.js';
import { hostsIdOf, resolveEntries } from '../config/resolve.js';

export type HostStatus =
  /** No health check has ended yet. What this host could change is not decided until then. */
  | { readonly state: 'unknown' }
  | { readonly state: 'down' }
  /** `diverged`: the present primary went on serving for a while after this host began to claim. */
  | { readonly state: 'primary'; readonly diverged?: boolean }
  /** A lag that is not known is Infinity. */
  | { readonly state: 'standby'; readonly lagMs: number };

/** By each host's label. */
export type Statuses = ReadonlyMap<string, HostStatus>;

export interface Leadership {
  /** The host that writes last went to. It is remembered while it is down. */
  readonly present: string | undefined;
  readonly deposed: ReadonlySet<string>;
}

export interface HostPolicy {
  readonly target: Exclude<Target, 'split'>;
  /** For lookups: the primary whatever the target, and while there is none, a standby. */
  readonly primaryFirst: boolean;
  /** 0 means no limit. */
  readonly maxLagMs: number;
}

export const NO_LEADER: Leadership = { present: undefined, deposed: new Set() };

export function nextLeadership(before: Leadership, statuses: Statuses): Leadership {
  const state = (host: string): HostStatus['state'] | undefined => statuses.get(host)?.state;
  const mayLead = (host: string): boolean => statuses.has(host) && state(host) !== 'standby';
  const deposed = new Set([...before.deposed].filter(mayLead));
  const present =
    before.present !== undefined && mayLead(before.present) ? before.present : undefined;
  if (present !== undefined && state(present) !== 'down') {
    const diverged = hostsWhere(statuses, (it) => it.state === 'primary' && it.diverged === true);
    for (const host of diverged) if (host !== present) deposed.add(host);
    return { present, deposed };
  }

  const contenders = [...statuses.keys()].filter((host) => !deposed.has(host));
  const claimants = contenders.filter((host) => state(host) === 'primary');
  if (claimants.length !== 1 || contenders.some((host) => state(host) === 'unknown')) {
    return { present, deposed };
  }
  if (present !== undefined) deposed.add(present);
  return { present: claimants[0], deposed };
}

export function isSameLeadership(a: Leadership, b: Leadership): boolean {
  const sameDeposed =
    a.deposed.size === b.deposed.size && [...a.deposed].every((host) => b.deposed.has(host));
  return a.present === b.present && sameDeposed;
}

export function primaryOf({ present }: Leadership, statuses: Statuses): string | undefined {
  return present !== undefined && statuses.get(present)?.state === 'primary' ? present : undefined;
}

/** The hosts that claim to be primary and are not used as such, once that is decided. */
export function rivalsOf(leadership: Leadership, statuses: Statuses): string[] {
  const claimants = hostsWhere(statuses, ({ state }) => state === 'primary');
  return claimants.filter(
    (host) => host !== leadership.present && (claimants.length > 1 || leadership.deposed.has(host)),
  );
}

export function eligibleHosts(
  { target, primaryFirst, maxLagMs }: HostPolicy,
  leadership: Leadership,
  statuses: Statuses,
): string[] {
  const primary = primaryOf(leadership, statuses);
  const primaries = primary === undefined ? [] : [primary];
  const isFreshStandby = (status: HostStatus): boolean =>
    status.state === 'standby' && (maxLagMs === 0 || status.lagMs <= maxLagMs);
  const standbys = hostsWhere(statuses, isFreshStandby);
  const undecided = hostsWhere(statuses, ({ state }) => state === 'unknown').length > 0;
  if (primaryFirst && (primary !== undefined || undecided)) return primaries;
  if (primaryFirst && target !== 'any') return standbys;
  switch (target) {
    case 'primary':
      return primaries;
    case 'standby':
      return standbys;
    case 'prefer-standby':
      return standbys.length > 0 || undecided ? standbys : primaries;
    case 'any':
      return hostsWhere(statuses, (status) => status.state === 'primary' || isFreshStandby(status));
  }
}

function hostsWhere(statuses: Statuses, test: (status: HostStatus) => boolean): string[] {
  return [...statuses].filter(([, status]) => test(status)).map(([host]) => host);
}

export interface ElectionResult {
  readonly hostsId: string;
  /** From 1. A proposal has the term after the last result that the proposing worker knows. */
  readonly term: number;
  readonly leadership: Leadership;
}

export type Propose = (proposal: ElectionResult) => void;

export class PrimaryElection {
  private readonly results = new Map<string, ElectionResult>();

  /** Returns the result in force, which is the proposal unless another proposal came first. */
  rule(proposal: ElectionResult): ElectionResult {
    const known = this.results.get(proposal.hostsId);
    if (known && known.term >= proposal.term) return known;
    this.results.set(proposal.hostsId, proposal);
    return proposal;
  }

  /** Nobody watches hosts that are not configured, so a result for them goes out of date. */
  forgetAllBut(config: Config): void {
    const configured = new Set(resolveEntries(config).map(hostsIdOf));
    for (const id of this.results.keys()) if (!configured.has(id)) this.results.delete(id);
  }
}
