# For a managed PostgreSQL, with no lookup role. A role's first login sends its password, so clients
# need TLS: `scrampool-tls` is a Secret of the type kubernetes.io/tls, and `database-ca` holds the
# provider's authorities as ca.crt.
image:
  repository: registry.example.com/scrampool

config:
  listen:
    tls: { cert_file: tls.crt, key_file: tls.key }
  databases:
    '*': { host: db.example, tls: { ca_file: database-ca.crt } }
  # With several replicas, add a mock_secret_file: pg_cancel_backend needs it to reach another replica.
  auth: { learn: true }

secrets:
  - name: scrampool-tls
  - name: database-ca
    items: [{ key: ca.crt, path: database-ca.crt }]
