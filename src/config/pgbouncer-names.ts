// PgBouncer's names for settings and what each is here, for `import`, the console and error
// messages.

/** PgBouncer's settings that are one key of ours. */
export const SHARED_SETTINGS: ReadonlyMap<string, string> = new Map(
  Object.entries({
    admin_users: 'admin.users',
    application_name_add_host: 'listen.application_name_add_host',
    auth_dbname: 'auth.query.database',
    auth_file: 'auth.file',
    auth_hba_file: 'auth.hba_file',
    auth_ident_file: 'auth.ident_file',
    auth_query: 'auth.query.sql',
    auth_user: 'auth.query.user',
    cancel_wait_timeout: 'timeouts.cancel_wait',
    client_idle_timeout: 'timeouts.client_idle',
    client_login_timeout: 'listen.login_timeout',
    client_tls_ca_file: 'listen.tls.ca_file',
    client_tls_cert_file: 'listen.tls.cert_file',
    client_tls_key_file: 'listen.tls.key_file',
    default_pool_size: 'pool.size',
    dns_max_ttl: 'timeouts.dns_ttl',
    idle_transaction_timeout: 'timeouts.idle_in_transaction',
    ignore_startup_parameters: 'listen.ignore_startup_parameters',
    listen_addr: 'listen.host',
    listen_backlog: 'listen.backlog',
    listen_port: 'listen.port',
    max_client_conn: 'listen.max_clients',
    max_prepared_statements: 'pool.max_prepared_statements',
    max_user_client_connections: 'users.*.max_clients',
    max_user_connections: 'users.*.max_server_connections',
    min_pool_size: 'pool.min_size',
    peer_id: 'peers.id',
    pool_mode: 'pool.mode',
    query_timeout: 'timeouts.query',
    query_wait_notify: 'pool.wait_notify',
    query_wait_timeout: 'pool.wait_timeout',
    reserve_pool_size: 'pool.reserve_size',
    reserve_pool_timeout: 'pool.reserve_after',
    server_check_delay: 'pool.check_delay',
    server_check_query: 'pool.check_query',
    server_connect_timeout: 'timeouts.server_connect',
    server_fast_close: 'pool.fast_close',
    server_idle_timeout: 'timeouts.server_idle',
    server_lifetime: 'timeouts.server_lifetime',
    server_login_retry: 'timeouts.server_login_retry',
    server_reset_query: 'pool.reset_query',
    so_reuseport: 'listen.reuse_port',
    stats_users: 'admin.stats_users',
    tcp_keepidle: 'listen.tcp_keepalive',
    transaction_timeout: 'timeouts.transaction',
    unix_socket_dir: 'listen.unix_socket_dir',
    unix_socket_mode: 'listen.unix_socket_mode',
  }),
);

/** PgBouncer's global settings that are a key of every database here. */
export const PER_DATABASE_SETTINGS: ReadonlyMap<string, 'max_clients' | 'max_server_connections'> =
  new Map([
    ['max_db_client_connections', 'max_clients'],
    ['max_db_connections', 'max_server_connections'],
  ]);

/** Settings whose values `import` has to translate, and the key that they end up in. */
export const TRANSLATED_SETTINGS: ReadonlyMap<string, string> = new Map(
  Object.entries({
    auth_type: 'auth.method',
    client_tls_ciphers: 'listen.tls.ciphers',
    client_tls_protocols: 'listen.tls.min_version',
    client_tls_sslmode: 'listen.tls.mode',
    server_reset_query_always: 'pool.session_state',
    server_tls_ca_file: 'databases.NAME.tls.ca_file',
    server_tls_cert_file: 'databases.NAME.tls.cert_file',
    server_tls_ciphers: 'databases.NAME.tls.ciphers',
    server_tls_key_file: 'databases.NAME.tls.key_file',
    server_tls_protocols: 'databases.NAME.tls.min_version',
    server_tls_sslmode: 'databases.NAME.tls.mode',
    tcp_keepalive: 'listen.tcp_keepalive',
    verbose: 'log.level',
  }),
);

const ENTRY_PARAMETERS: ReadonlyMap<string, string> = new Map(
  Object.entries({
    pool_size: 'pool.size',
    reserve_pool: 'pool.reserve_size',
    connect_query: 'pool.connect_query',
    max_user_connections: 'max_server_connections',
    max_user_client_connections: 'max_clients',
  }),
);

/** Where a parameter of [databases] or [users] that overrides a setting goes, below its entry. */
export function overrideKeyOf(name: string): string | undefined {
  const shared = SHARED_SETTINGS.get(name) ?? '';
  return (
    ENTRY_PARAMETERS.get(name) ?? (/^(pool\.|timeouts\.(?!dns))/.test(shared) ? shared : undefined)
  );
}

const ADVICE: readonly (readonly [RegExp, string])[] = [
  [/^(logfile|syslog(_facility|_ident)?)$/, 'the log goes to standard error'],
  [/^log_(connections|disconnections|pooler_errors)$/, 'log.level decides what is logged'],
  [/^(log_stats|stats_period)$/, 'statistics are at /metrics and in SHOW STATS'],
  [
    /^(pidfile|user|job_name|service_name|conffile)$/,
    'scrampool runs in the foreground, as the user who starts it',
  ],
  [/^track_extra_parameters$/, 'every setting follows its client'],
  [
    /^tcp_(keepcnt|keepintvl|user_timeout)$/,
    'only the idle time, listen.tcp_keepalive, can be set; ten probes follow, a second apart',
  ],
  [/^(pkt_buf|sbuf_loopcnt|tcp_socket_buffer|tcp_defer_accept)$/, 'buffers need no tuning'],
  [/^max_packet_size$/, "PostgreSQL's own limits apply"],
  [
    /^(dns_nxdomain_ttl|dns_zone_check_period|resolv_conf)$/,
    "the system's resolver is asked every timeouts.dns_ttl",
  ],
  [/^autodb_idle_timeout$/, 'unused pools are dropped by themselves'],
  [/^suspend_timeout$/, 'there is no SUSPEND or online restart'],
  [/^server_round_robin$/, "a connection that already has the client's settings is preferred"],
  [/^scram_iterations$/, 'put verifiers from `scrampool hash --iterations` in auth.file'],
  [/^unix_socket_group$/, "the socket takes the process's group, or that of a setgid directory"],
  [/^disable_pqexec$/, 'the simple query protocol is always allowed'],
  [/^client_tls_(dheparams|ecdhcurve)$/, "Node's key exchange defaults apply"],
  [/^auth_ldap_/, 'LDAP is not supported'],
];

/** Why a setting of [pgbouncer] has no key of ours, and what takes its place. */
export function adviceFor(name: string): string | undefined {
  return ADVICE.find(([pattern]) => pattern.test(name))?.[1];
}

export function bearsOnSecurity(name: string): boolean {
  return /^(user|unix_socket_group|disable_pqexec|scram_iterations)$|^auth_|_tls/.test(name);
}
