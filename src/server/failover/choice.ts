/**
 * Which hosts may serve, as a pure function of what the probes last saw.
 *
 * The present primary keeps its place for as long as it is up and claims it, whoever else does. A host
 * takes its place only as the one claimant. A primary that was replaced while it was down lacks the
 * commits made since, so its claim no longer counts until it has been seen as a standby.
 */
import type { Target } from '../../config/model.js';

export type HostStatus =
  /** No probe has ended yet. Whatever this host could change is not decided before one does. */
  | { readonly state: 'unknown' }
  | { readonly state: 'down' }
  | { readonly state: 'primary' }
  | { readonly state: 'standby'; readonly lagMs: number };

/** By each host's label. */
export type Statuses = ReadonlyMap<string, HostStatus>;

export interface Leadership {
  /** The host that writes last went to. It is remembered while it is down. */
  readonly present: string | undefined;
  readonly deposed: ReadonlySet<string>;
}

export interface Policy {
  readonly target: Target;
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
  if (present !== undefined && state(present) !== 'down') return { present, deposed };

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
  { target, primaryFirst, maxLagMs }: Policy,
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
