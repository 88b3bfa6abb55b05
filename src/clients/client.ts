// A client as the rest of the proxy sees it: `Login` is what the login hands to the relay, and `Client` is
// what the relay gives the registry and the pool.

import type { ClientActivity } from '../activity/client-activity.js';
import type { Freshness } from '../auth/freshness.js';
import type { DatabaseAccess } from '../auth/sources/query/catalog.js';
import type { ByteString } from '../base/bytes.js';
import type { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ResolvedDatabase } from '../config/model.js';
import type { Link, LinkAddresses } from '../net/link.js';
import type { Replication } from '../protocol/startup-packet.js';
import type { ServerSecret } from '../server/secret.js';

/** `active` holds a server, `waiting` is queued for one, `idle` needs none. */
export type ClientState = 'active' | 'waiting' | 'idle';

/** The role that a client's servers log in as. Not every credential source knows the OID. */
export interface SessionRole {
  readonly name: string;
  readonly oid: number | undefined;
}

/** A client as the backend that PostgreSQL would have for it. */
export interface VirtualBackend {
  readonly database: ResolvedDatabase;
  readonly role: SessionRole;
  /** Like `pg_terminate_backend`. Resolves when what the client held on a server is gone. */
  terminate(): Promise<void>;
}

/** A logged-in client, as the registry, its pool, the console and the metrics see it. */
export interface Client {
  readonly id: number;
  readonly user: string;
  /** The name that the client asked for. */
  readonly database: string;
  readonly addresses: LinkAddresses;
  readonly replication: 'none' | 'physical' | 'logical';
  readonly state: ClientState;
  readonly applicationName: ByteString;
  /** Instants of the monotonic clock. */
  readonly connectedAt: number;
  readonly requestedAt: number;
  /** The id of the server connection that it holds. */
  readonly serverId: number | undefined;
  /** The client is in session mode, and has the server that it keeps until it leaves. */
  readonly holdsSession?: boolean;
  readonly preparedStatements: number;
  /** Each reason for which the client keeps its server between transactions, and since when. */
  readonly pins: ReadonlyMap<string, number>;
  /** Worked out when it is read. Undefined unless the client holds or awaits a pooled server. */
  readonly activity?: ClientActivity | undefined;
  /** The console's sessions have none. */
  readonly asBackend?: VirtualBackend;
  /** Acts on a cancel request whose key has been checked. Resolves when it has had its effect. */
  cancel(): Promise<void>;
  /** Fails the statement for which it is queued, if BLOCK has forbidden that since. */
  refuseQueuedIfBlocked?(): void;
  /** Sends the FATAL and closes now. An open transaction is rolled back. */
  terminate(reason: PgError): void;
  /** Like `terminate`, once the client is between transactions. */
  terminateWhenIdle(reason: PgError): void;
  /** Enforces its timeouts. One coarse sweep calls this for all clients that are not quiet. */
  sweep(instant: number): void;
  /** `sweep` has nothing to do before this instant, unless the client calls the registry's `wake`. */
  readonly quietUntil?: number;
}

export type LoginMethod =
  'scram-sha-256' | 'scram-sha-256-plus' | 'md5' | 'password' | 'cert' | 'trust';

export interface Proof {
  /** What logs in to a server as this role. Undefined after `cert` and `trust`. */
  readonly secret: ServerSecret | undefined;
  /** The same for the same stored secret. Undefined when the role has none. */
  readonly identity: string | undefined;
  readonly oid: number | undefined;
  /** When the credential's source was asked, by `now()`. */
  readonly fetchedAt: number;
}

/** A client that has proven who it is. Copy what is needed: keeping this keeps the login's buffers. */
export interface Authenticated {
  readonly id: number;
  /** Paused. Its new owner sets a handler, deals with `unread`, and resumes it. */
  readonly link: Link;
  readonly unread: Buffer;
  /** Ends in AuthenticationOk. It goes out before anything else, in the same write. */
  readonly unsent: Buffer;
  readonly addresses: LinkAddresses;
  readonly user: string;
  /** The name that the client asked for. */
  readonly database: string;
  /** By lower-case name. What is not a plain setting is under `options`, for a server to judge. */
  readonly parameters: ReadonlyMap<ByteString, ByteString>;
  readonly replication: Replication;
  readonly protocolMinor: number;
  readonly method: LoginMethod;
  /** Instants of `now()`. The deadline is that of `login_timeout`, or Infinity. */
  readonly connectedAt: number;
  readonly deadline: number;
  /** The process's log. See `logOf`. */
  readonly log: Logger;
}

/** A log that names the client. It is made for each use: kept, it would add 400 bytes to an idle client. */
export function logOf(
  log: Logger,
  { id, user, database }: Pick<Authenticated, 'id' | 'user' | 'database'>,
): Logger {
  return log.child({ client: id, user, database });
}

export interface Login extends Authenticated {
  readonly resolved: ResolvedDatabase;
  readonly proof: Proof;
  readonly freshness: Freshness;
  /** False if only a real login can tell whether the server still takes the pool's secret. */
  readonly vouched: boolean;
  readonly access: DatabaseAccess | undefined;
}
