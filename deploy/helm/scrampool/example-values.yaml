image:
  repository: registry.example.com/scrampool

config:
  databases:
    '*': { host: postgres }
  auth:
    query: { user: scrampool_auth, password_file: auth-password }
  pool: { size: 20 }

secrets:
  - name: scrampool-auth
    items: [{ key: password, path: auth-password }]
