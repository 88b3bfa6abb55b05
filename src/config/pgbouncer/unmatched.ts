const ADVICE: readonly (readonly [RegExp, string])[] = [
  [/^(logfile|syslog(_facility|_ident)?)$/, 'the log goes to standard error'],
  [/^log_(connections|disconnections|pooler_errors)$/, 'log.level decides what is logged'],
  [/^(log_stats|stats_period)$/, 'statistics are at /metrics and in SHOW STATS'],
  [
    /^(pidfile|user|job_name|service_name|conffile)$/,
    'scrampool runs in the foreground, as the user who starts it',
  ],
  [/^so_reuseport$/, 'set workers to use several cores'],
  [/^ignore_startup_parameters$/, 'every startup parameter is passed on to the server'],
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
  [/^server_fast_close$/, 'a session keeps its connection until it ends'],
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
