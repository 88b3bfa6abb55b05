import type { PoolMode } from '../../config/model.js';
import type { LinkAddresses } from '../../net/link.js';
import type { Client } from '../client.js';
import type { LedgerEntry } from '../traffic-ledger.js';

/**
 * `active` is with a client; `unchecked` is idle and due for `check_query`; `dedicated` serves LISTEN
 * or replication, outside `pool.size`.
 */
export type ServerState =
  'login' | 'active' | 'idle' | 'unchecked' | 'resetting' | 'cancelling' | 'checking' | 'dedicated';

export interface ServerSnapshot {
  /** One that is dedicated or still logging in has none. */
  readonly id: number | undefined;
  readonly state: ServerState;
  readonly replication: Client['replication'];
  /** During the login, only the configured host and port. */
  readonly addresses: Partial<LinkAddresses>;
  readonly processId: number;
  readonly applicationName: string;
  /** Milliseconds since 1970. */
  readonly connectedAt: number;
  readonly usedAt: number;
  readonly clientId: number | undefined;
  readonly closeNeeded: boolean;
  readonly preparedStatements: number;
}

export interface PoolSnapshot {
  readonly database: string;
  readonly user: string;
  readonly mode: PoolMode;
  readonly size: number;
  readonly clients: { readonly active: number; readonly waiting: number; readonly idle: number };
  /** Cancel requests that are on their way to a server, and those that are held back. */
  readonly cancels: { readonly active: number; readonly waiting: number };
  readonly longestWaitMs: number;
  readonly servers: readonly ServerSnapshot[];
  /** The id of its host group. */
  readonly hostsId: string;
  /** The pool holds a key that a client brought. */
  readonly holdsKey: boolean;
}

export interface DatabaseSnapshot {
  readonly name: string;
  readonly paused: boolean;
  readonly disabled: boolean;
}

export interface ServerErrorCount {
  readonly database: string;
  readonly reason: string;
  readonly count: number;
}

/** Plain data, which can cross from a worker to its parent. */
export interface PoolsSnapshot {
  readonly pools: readonly PoolSnapshot[];
  /** The configuration's entries, those with a pool, and those paused or disabled. */
  readonly databases: readonly DatabaseSnapshot[];
  /** PAUSE or KILL without a name is in force. */
  readonly paused: boolean;
  readonly serverErrors: readonly ServerErrorCount[];
  /** Of dropped pools too. */
  readonly traffic: readonly LedgerEntry[];
}
