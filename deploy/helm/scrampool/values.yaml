image:
  # Required. No image is published: build the Dockerfile and push it to your own registry.
  repository: ''
  # The default is the chart's appVersion.
  tag: ''
  pullPolicy: IfNotPresent
  pullSecrets: []

# Limits in `config` count one replica. A rollout adds one more, and replicas that are draining
# keep their connections until they exit.
replicas: 2

# scrampool.yaml, as in docs/reference/configuration.md. `databases` is required. The chart sets listen.host,
# listen.port, http.host, http.port, peers and shutdown. This goes into a ConfigMap, so name
# secrets by their files.
config: {}

# Further files beside scrampool.yaml, by name, such as hba.conf.
files: {}

# Existing Secrets. Each key becomes a file beside scrampool.yaml; `items` picks and renames keys.
#   - name: scrampool-auth
#     items: [{ key: password, path: auth-password }]
secrets: []

# Further containers and volumes of the pod, and mounts of scrampool's container, such as a sidecar
# that rewrites a cloud token in a `password_file`. A container with `restartPolicy: Always` starts
# first and keeps running.
initContainers: []
volumes: []
volumeMounts: []
# An existing ServiceAccount, for a sidecar that needs a cloud identity.
serviceAccountName: ''

# The pod's grace period is the sum of these, plus 5 seconds.
shutdown:
  # New clients are still accepted for this long, while the Service stops sending them.
  delaySeconds: 5
  # Open transactions then have this long to finish.
  timeoutSeconds: 30

service:
  type: ClusterIP
  port: 5432
  # Local or Cluster, for a LoadBalancer or NodePort. Local keeps the clients' addresses, which HBA
  # rules and throttling go by.
  externalTrafficPolicy: ''
  annotations: {}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

# Request twice config.memory_budget, which is at most 256MB unless you set it, for each worker.
# Under a lower memory limit, the default budget shrinks to fit.
resources:
  requests: { cpu: 250m, memory: 512Mi }

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 1000
  runAsGroup: 1000
  fsGroup: 1000
  seccompProfile: { type: RuntimeDefault }

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }

env: []
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
