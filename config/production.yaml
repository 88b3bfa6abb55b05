# yaml-language-server: $schema=scrampool.schema.json

# TLS on both legs, before a primary and two standbys. Paths are relative to this file.

listen:
  host: '*'
  max_clients: 5000
  # Renewed certificates are picked up without a reload.
  tls:
    cert_file: tls/scrampool.crt
    key_file: tls/scrampool.key

workers: auto

clusters:
  main:
    # scrampool learns which is the primary, and follows a failover.
    hosts: [db1.internal, db2.internal, db3.internal]
    # With a ca_file, the host's certificate and name are verified.
    tls:
      ca_file: tls/ca.crt
    # Per host and per instance. Keep the sum over all instances under max_connections.
    max_server_connections: 150
    max_lag: 10s

databases:
  app:
    cluster: main
    pool:
      size: 40
      reserve_size: 10
  # Clients that ask for app_ro get the database app on a standby.
  '*_ro':
    cluster: main
    dbname: $1
    target: prefer-standby

users:
  # Overrides merge key by key: the top level, then the database, then the user.
  batch:
    pool:
      mode: session
      size: 2
    timeouts:
      idle_in_transaction: 0

pool:
  wait_timeout: 30s

timeouts:
  idle_in_transaction: 5m

auth:
  query:
    user: scrampool_auth
    password_file: secrets/scrampool_auth
  hba_file: hba.conf
  disconnect_revoked: true

admin:
  users: [alice]
  stats_users: [monitoring]

# /metrics, /healthz and /readyz ask for no login: keep this port inside your network.
http:
  host: '*'

shutdown:
  # Time for a balancer to see /readyz turn 503.
  delay: 5s
