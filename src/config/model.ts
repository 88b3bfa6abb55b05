import type { z } from 'zod';
import type { HostAddress } from './address.js';
import type { authQuery, serverTls } from './schema/auth.js';
import type { configSchema } from './schema/root.js';

export type { HostAddress };

/**
 * The file's keys with their defaults filled in, as plain data. Durations are milliseconds, paths
 * are absolute, and a key that is absent or null in the file is undefined. Never changed in place.
 * Look names up with resolve.ts: indexing `databases` or `users` would find Object's own members.
 */
export type Config = z.output<typeof configSchema>;

export type ListenConfig = Config['listen'];
export type ListenTls = NonNullable<ListenConfig['tls']>;
export type ClusterConfig = Config['clusters'][string];
export type DatabaseConfig = Config['databases'][string];
export type UserConfig = Config['users'][string];
export type PoolConfig = Config['pool'];
export type PoolMode = PoolConfig['mode'];
export type Timeouts = Omit<Config['timeouts'], 'dns_ttl'>;
export type AuthConfig = Config['auth'];
export type AuthQueryConfig = z.output<typeof authQuery>;
export type Target = NonNullable<DatabaseConfig['target']>;

/** At most one of these keys is set. */
export type SecretConfig = Pick<UserConfig, 'password' | 'password_file' | 'scram_keys'>;

export type ServerTlsConfig = z.output<typeof serverTls>;
export type ServerTls = ServerTlsConfig &
  Required<Pick<ServerTlsConfig, 'mode' | 'channel_binding' | 'min_version'>>;

/** `tls` is complete: the database's, with the lookup's own keys over it. */
export type ResolvedAuthQuery = Omit<AuthQueryConfig, 'tls'> & { readonly tls: ServerTls };

/** The secret is that of `force_user`. For each limit, 0 means none. */
export interface ResolvedDatabase extends Readonly<SecretConfig> {
  /** What the client asked for. */
  readonly name: string;
  /** The key of `databases` that matched. */
  readonly entry: string;
  readonly dbname: string;
  readonly cluster: string | undefined;
  readonly hosts: readonly HostAddress[];
  readonly target: Target;
  readonly tls: ServerTls;
  readonly load_balance_hosts: 'round-robin' | 'disable';
  readonly max_lag: number;
  readonly max_replay_wait: number;
  readonly auth_query: ResolvedAuthQuery | undefined;
  readonly max_server_connections: number;
  /** Per host, over all the cluster's databases and roles. */
  readonly cluster_max_server_connections: number;
  readonly max_clients: number;
  readonly paused: boolean;
  readonly parameters: DatabaseConfig['parameters'];
  readonly force_user: string | undefined;
  readonly pool: Partial<PoolConfig> | undefined;
  readonly timeouts: Partial<Timeouts> | undefined;
}

export interface UserSettings extends Readonly<SecretConfig> {
  readonly max_server_connections: number;
  readonly max_clients: number;
}

export interface PoolSettings {
  readonly pool: PoolConfig;
  readonly timeouts: Timeouts;
}
