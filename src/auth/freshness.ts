// How recent a login's picture of the server must be: `auth.cache.ttl`, unless a change was announced.

import { boundedMap } from '../base/bounded-map.js';
import { now } from '../base/clock.js';
import type { AuthConfig } from '../config/model.js';

export const MAX_ANNOUNCED_CHANGES = 10_000;

/** Instants of `now()`. */
export interface Freshness {
  /** What was learnt before this must be asked again. */
  readonly since: number;
  /** What was learnt from this on still serves while the server cannot be reached. */
  readonly staleSince: number;
  /** When a backend of the role was last terminated, as one is after its password has leaked. */
  readonly terminatedAt?: number;
}

/** When roles were last known to have changed: by INVALIDATE, a notification, or a client's ALTER. */
export class ChangeTimes {
  private readonly roles = boundedMap<number>(MAX_ANNOUNCED_CHANGES);
  private readonly servers = boundedMap<number>(MAX_ANNOUNCED_CHANGES);
  private readonly terminations = boundedMap<number>(MAX_ANNOUNCED_CHANGES);
  private all = -Infinity;

  /** Without a name, every role. */
  noteRole(role: string | undefined): void {
    if (role === undefined) this.all = now();
    else this.roles.set(role, now());
  }

  /** Takes the id of a host group. */
  noteServer(server: string): void {
    this.servers.set(server, now());
  }

  /** A shutdown terminates backends too, so what is known still serves through an outage. */
  noteTermination(role: string): void {
    this.terminations.set(role, now());
  }

  latest(server: string | undefined, role: string): number {
    const onServer = server === undefined ? undefined : this.servers.peek(server);
    return Math.max(this.all, onServer ?? -Infinity, this.roles.peek(role) ?? -Infinity);
  }

  freshness(server: string | undefined, role: string, cache: AuthConfig['cache']): Freshness {
    const changedAt = this.latest(server, role);
    const oldest = now() - cache.ttl;
    const terminatedAt = this.terminations.peek(role) ?? -Infinity;
    return {
      terminatedAt,
      since: Math.max(changedAt, terminatedAt, oldest),
      staleSince: Math.max(changedAt, oldest - cache.stale_if_error),
    };
  }
}
