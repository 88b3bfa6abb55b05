// What the console needs from whatever serves the clients, be it one process or several workers.

import type { ApplicationEntry } from '../activity/applications.js';
import type { BlockedEntry } from '../activity/block-list.js';
import type { QueryEntry } from '../activity/query-stats.js';
import type { Config } from '../config/model.js';
import type { ActivityEntry, OverdueEntry } from '../observe/activity.js';
import type { Snapshot } from '../observe/snapshot.js';
import type { ConnectionSnapshot } from '../pools/snapshot.js';
import type { PoolKey } from '../pools/stats.js';
import type { Order } from './command.js';

export interface PinEntry extends PoolKey {
  readonly clientId: number;
  readonly applicationName: string;
  readonly reason: string;
  readonly since: number;
  readonly serverProcessId: number | undefined;
  /** Of the statement that pinned. */
  readonly fingerprint: number | undefined;
  readonly query: string | undefined;
}

export interface CredentialListing {
  readonly role: string;
  readonly server: string;
  readonly source: string | undefined;
  readonly ageMs: number;
  readonly validUntil: number | undefined;
  readonly keyHeld: boolean;
}

export interface PeerEntry {
  readonly id: number | undefined;
  readonly host: string;
  readonly port: number;
}

/** The lists that are too long, or too rarely wanted, to be in every snapshot. */
export interface Listings {
  readonly clients: ConnectionSnapshot;
  readonly servers: ConnectionSnapshot;
  readonly pins: PinEntry;
  readonly credentials: CredentialListing;
  readonly peers: PeerEntry;
  readonly activity: ActivityEntry;
  readonly overdue: OverdueEntry;
  readonly queries: QueryEntry;
  readonly applications: ApplicationEntry;
  readonly blocked: BlockedEntry;
}

/**
 * What a drain does about the clients that it finds: nothing; close each when it is between
 * transactions; or, as PgBouncer does at INT, also close those at once that are queued for a server,
 * and wait for the session-mode clients that have one.
 */
export type DrainMode = 'leave' | 'close_idle' | 'wait_for_servers';

/**
 * Whatever serves the clients: one process, or all the workers as one. Only plain data goes in and
 * out, so each call can be passed to another process.
 */
export interface Service {
  snapshot(): Promise<Snapshot>;
  list<Kind extends keyof Listings>(kind: Kind): Promise<Listings[Kind][]>;
  /** Resolves when the order has had its effect: to false if the client, role or block that it names is not there. */
  carryOut(order: Order): Promise<boolean>;
  /** Does all of a reload that can fail, and changes nothing. `commit` or `abandon` follows. */
  prepare(config: Config): Promise<void>;
  commit(): Promise<void>;
  abandon(): Promise<void>;
  /** Refuses new logins and resolves when the clients are gone. May be repeated in another mode. */
  drain(mode: DrainMode): Promise<void>;
  /** Ends every connection now. */
  close(): Promise<void>;
}
