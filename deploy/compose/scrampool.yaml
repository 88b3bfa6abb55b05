databases:
  '*': { host: postgres }
auth:
  query: { user: scrampool_auth, password: '${AUTH_PASSWORD}' }
admin:
  users: [demo]
