import type { Config } from '../config/model.js';
import type { LinkAddresses } from '../net/link.js';
import type { PoolKey, Snapshot } from '../observe/snapshot.js';
import type { Order } from './command.js';

/** A client or a server. Times are milliseconds since 1970. */
export interface ConnectionEntry extends PoolKey {
  readonly id: number | undefined;
  readonly worker: number;
  readonly state: string;
  readonly replication: 'none' | 'physical' | 'logical';
  readonly addresses: Partial<LinkAddresses>;
  readonly connectedAt: number;
  readonly requestedAt: number;
  readonly waitMs: number;
  readonly closeNeeded: boolean;
  /** The id of the connection on the other side. */
  readonly linkedId: number | undefined;
  readonly processId: number | undefined;
  readonly applicationName: string;
  readonly preparedStatements: number;
}

export interface PinEntry extends PoolKey {
  readonly clientId: number;
  readonly applicationName: string;
  readonly reason: string;
  readonly since: number;
  readonly serverProcessId: number | undefined;
}

export interface CredentialEntry {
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
  readonly clients: ConnectionEntry;
  readonly servers: ConnectionEntry;
  readonly pins: PinEntry;
  readonly credentials: CredentialEntry;
  readonly peers: PeerEntry;
}

/**
 * What a drain does about the clients that it finds: nothing; close each when it is between
 * transactions; or also close those at once that are queued for a server.
 */
export type DrainMode = 'leave' | 'close_idle' | 'close_idle_and_queued';

/**
 * Whatever serves the clients: one process, or all the workers as one. Only plain data goes in and
 * out, so each call can be passed to another process.
 */
export interface Service {
  snapshot(): Promise<Snapshot>;
  list<Kind extends keyof Listings>(kind: Kind): Promise<Listings[Kind][]>;
  /** Resolves when the order has had its effect: to false if it names a client that is not there. */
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
