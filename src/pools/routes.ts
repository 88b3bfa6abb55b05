// The two ways to a server that depend on WAL positions. Each wraps a client's request, and ends in that
// request's `granted` or `refused`, unless it is cancelled.
//
// `StandbyRoute` finds a server for a read under `target: split`. `MonotonicRoute` keeps a session's reads
// from going back in time under the targets that spread transactions over several hosts.

import { now } from '../base/clock.js';
import type { PgError } from '../base/errors.js';
import type { Host } from '../hosts/host.js';
import type { FreshStandby, StandbyShortage, Visit } from '../hosts/wal-positions.js';
import type { ServerConnection } from '../server/connection.js';
import type { Settings } from '../session/settings.js';
import type { PoolContext } from './connect.js';
import { isWaitTimeout } from './errors.js';
import { Ticket } from './generic/queue.js';
import type { HostPool } from './host-pool.js';
import { ServerPool, type ServerRequest } from './server-pool.js';

/** Why a read that could have run on a standby did not. */
export type Diversion = StandbyShortage | 'standby_failed';

export interface ReadRequest extends ServerRequest {
  /** Comes before the request joins the primary's queue. */
  diverted(reason: Diversion): void;
}

/** What the routes use of a partition. */
export interface RoutedPartition {
  readonly context: PoolContext;
  readonly servers: ServerPool;
  /** Undefined if the target has no pool on that host. */
  poolOn(label: string): HostPool | undefined;
}

export abstract class Route<Request extends ServerRequest> implements ServerRequest {
  readonly ticket: Ticket<ServerRequest> = new Ticket<ServerRequest>(this);
  protected cancelled = false;

  constructor(
    protected readonly partition: RoutedPartition,
    readonly request: Request,
  ) {}

  get startupParameters(): Settings {
    return this.request.startupParameters;
  }

  accepts(server: ServerConnection): boolean {
    return this.request.accepts(server);
  }

  prefers(server: ServerConnection): boolean {
    return this.request.prefers(server);
  }

  avoids(server: ServerConnection): boolean {
    return this.request.avoids?.(server) === true;
  }

  cancel(): void {
    this.cancelled = true;
    this.ticket.withdraw();
  }

  abstract granted(server: ServerConnection): void;
  abstract refused(refusal: PgError): void;

  protected queueAt(pool: ServerPool): void {
    const server = pool.tryAcquire(this);
    if (server) this.granted(server);
    else pool.enqueue(this.ticket);
  }
}

export class StandbyRoute extends Route<ReadRequest> {
  /** Undefined while the standby is being chosen, and once the read is diverted. */
  private chosen: (FreshStandby & { readonly pool: HostPool }) | undefined;

  async start(): Promise<void> {
    const { hosts, resolved } = this.partition.context.target;
    const found = await hosts.positions.standbyFor(resolved.max_replay_wait, this.rank);
    if (this.cancelled) return;
    if (typeof found === 'string') return this.divert(found);
    if (this.rank(found.standby.host) === Infinity) return this.divert('no_standby');
    const pool = this.partition.poolOn(found.standby.host.label)!;
    this.chosen = { standby: found.standby, position: found.position, pool };
    this.queueAt(pool);
  }

  /** While the standby has open servers, the read waits for one of them. */
  wantsFailure(refusal: PgError): boolean {
    if (this.chosen) return this.chosen.pool.usable === 0;
    return this.request.wantsFailure?.(refusal) ?? false;
  }

  granted(server: ServerConnection): void {
    const { chosen } = this;
    if (!chosen || chosen.standby.has(chosen.position)) return this.request.granted(server);
    chosen.pool.release(server);
    this.divert('standby_failed');
  }

  refused(refusal: PgError): void {
    const { chosen, request } = this;
    if (!chosen) return request.refused(refusal);
    const { pool } = chosen;
    if (pool.usable === 0 && !pool.avoided) pool.avoid();
    if (!isWaitTimeout(refusal)) return this.divert('standby_failed');
    // The read has used up its time to wait.
    const server = this.partition.servers.tryAcquire(request);
    if (!server) return request.refused(refusal);
    request.diverted('standby_failed');
    request.granted(server);
  }

  /** The standby with the fewest reads wins. Without balancing, the first in the list does. */
  private readonly rank = ({ label }: Host): number => {
    const { paused, target } = this.partition.context;
    if (paused || !target.eachHost.get(label)?.available) return Infinity;
    const pool = this.partition.poolOn(label);
    if (!pool?.isStandby || pool.avoided) return Infinity;
    if (target.resolved.load_balance_hosts !== 'disable') return pool.load;
    return [...target.eachHost.keys()].indexOf(label);
  };

  private divert(reason: Diversion): void {
    this.chosen = undefined;
    this.request.diverted(reason);
    this.queueAt(this.partition.servers);
  }
}

/** What one session has seen, as the host where it last ran something and when. */
export class SessionTrail {
  last: Visit | undefined;
  private server: ServerConnection | undefined;

  enter(server: ServerConnection): void {
    const host = hostOf(server);
    this.server = server;
    this.last = { host, generation: host.generation, endedAt: Infinity };
  }

  leave(server: ServerConnection): void {
    if (server !== this.server || !this.last) return;
    this.server = undefined;
    this.last = { ...this.last, endedAt: now() };
  }
}

export class MonotonicRoute extends Route<ServerRequest> {
  /** Only a server that is known to be far enough will do. */
  private strict = false;
  /** Set while the request waits for a server on one host. */
  private pool: HostPool | undefined;

  constructor(
    partition: RoutedPartition,
    request: ServerRequest,
    private readonly trail: SessionTrail,
  ) {
    super(partition, request);
  }

  /** An idle server that takes no question to any host. */
  tryAcquire(hostPools: Iterable<HostPool>): ServerConnection | undefined {
    this.strict = true;
    let server = this.partition.servers.tryAcquire(this);
    for (const pool of hostPools) {
      const { labels } = this.partition.context.target.hosts;
      if (!server && labels.includes(pool.label)) server = pool.tryAcquire(this);
    }
    if (server) this.trail.enter(server);
    return server;
  }

  start(): void {
    this.pool = undefined;
    this.partition.servers.enqueue(this.ticket);
  }

  override accepts(server: ServerConnection): boolean {
    return (!this.strict || this.isFarEnough(server)) && super.accepts(server);
  }

  override prefers(server: ServerConnection): boolean {
    return this.isFarEnough(server) && super.prefers(server);
  }

  granted(server: ServerConnection): void {
    if (this.pool || this.isFarEnough(server)) this.finish(server);
    else void this.compare(server);
  }

  /** A host that has left service, or is paused, sends the request back to the partition's queue. */
  refused(refusal: PgError): void {
    const { pool, partition } = this;
    if (pool && (!pool.inService || partition.context.paused)) this.start();
    else this.request.refused(refusal);
  }

  private isFarEnough(server: ServerConnection): boolean {
    const { last } = this.trail;
    return !last || this.partition.context.target.hosts.positions.covers(hostOf(server), last);
  }

  private async compare(server: ServerConnection): Promise<void> {
    const { partition } = this;
    const { hosts, resolved } = partition.context.target;
    const offered = hostOf(server);
    const host = await hosts.positions.hostFor(
      this.trail.last!,
      offered,
      hosts.permittedHosts(),
      resolved.max_replay_wait,
    );
    const pool = host === offered ? undefined : partition.poolOn(host.label);
    const isUsable = !this.cancelled && partition.servers.mayKeep(server);
    if (isUsable && !pool?.inService) return this.finish(server);
    partition.servers.release(server);
    if (this.cancelled) return;
    if (!pool?.inService || partition.context.paused) return this.start();
    this.pool = pool;
    this.queueAt(pool);
  }

  private finish(server: ServerConnection): void {
    this.trail.enter(server);
    this.request.granted(server);
  }
}

export function hostOf(server: ServerConnection): Host {
  return ServerPool.of(server)!.connector.hostOf(server.backend);
}
