# yaml-language-server: $schema=scrampool.schema.json

# A managed PostgreSQL that lets nobody read pg_authid, so verifiers come from a file.
# If the proxy may see each password once, `auth: { learn: true }` replaces the whole auth section.
# `scrampool hash --role NAME` prints the ALTER ROLE statement and the file's line for each role.

databases:
  '*':
    host: ${DB_HOST}
    tls:
      ca_file: tls/ca.crt

auth:
  # Reread whenever it changes.
  file: secrets/userlist.txt
  # Any role that can log in will do: it only asks pg_roles who may still log in.
  query:
    user: scrampool_auth
    password_file: secrets/scrampool_auth
    status_only: true
  # Make it with `openssl rand -hex 32`, and give every instance the same one.
  mock_secret_file: secrets/mock
