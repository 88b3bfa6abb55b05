import type { Refusal } from '../../base/refusal.js';
import type { PoolSettings, ResolvedDatabase } from '../../config/model.js';
import type { Backend } from '../../server/backend.js';
import type { ServerConnection } from '../../server/connection.js';
import type { Settings } from '../../session/settings.js';
import type { Client } from '../client.js';
import type { Traffic } from '../traffic.js';

/** A client's wish for a server. Each client has one, and reuses it. */
export interface ServerRequest {
  /** What a server opened for this request starts with. `accepts` must hold for such a server. */
  readonly startupParameters: Settings;
  accepts(server: ServerConnection): boolean;
  /** Asked only of servers that it accepts. */
  prefers(server: ServerConnection): boolean;
  granted(server: ServerConnection): void;
  refused(refusal: Refusal): void;
}

/** The pool of one database and role, as its clients see it. A reload replaces the values. */
export interface RolePool {
  /** The name that clients ask for. */
  readonly database: string;
  /** The role on the server: the client's own, or `force_user`. */
  readonly user: string;
  readonly resolved: ResolvedDatabase;
  readonly settings: PoolSettings;
  readonly traffic: Traffic;
  readonly paused: boolean;
}

/** One client's place in its pool, from login to disconnect. */
export interface Membership {
  readonly pool: RolePool;
  /**
   * The same object for all clients that may share servers. It is replaced when the role, the host
   * or the configuration changes, so that whatever was learnt under it is forgotten.
   */
  readonly scope: object;
  /** How many clients are queued for the servers that this one uses. */
  readonly waiting: number;
  /** An idle server, unless there is none or others are queued. */
  tryAcquire(request: ServerRequest): ServerConnection | undefined;
  /** Ends in one call of `granted` or `refused`, possibly before it returns, or in `withdraw`. */
  enqueue(request: ServerRequest): void;
  /** Does nothing if the request is not queued. */
  withdraw(request: ServerRequest): void;
  /**
   * Hands back a clean, idle server, which may go to the next client before this returns. Any other
   * server is closed instead. Both work after `leave`, and through any membership of the same scope.
   */
  release(server: ServerConnection): void;
  /** False once the pool wants the server back: paused, marked to close, or over its share. */
  mayKeep(server: ServerConnection): boolean;
  /**
   * Opens a connection outside `pool.size` and inside `max_server_connections`. It counts until its
   * link closes, and may outlive this membership. `onRetire` asks its owner to close it.
   */
  connectDedicated(
    parameters: Settings,
    signal: AbortSignal,
    onRetire: (reason: Refusal) => void,
  ): Promise<Backend>;
  /** Names the client to end on KILL, revocation, removal of its database or loss of its host. */
  attach(client: Client): void;
  /** Withdraws its request too. Further calls do nothing. */
  leave(): void;
}
