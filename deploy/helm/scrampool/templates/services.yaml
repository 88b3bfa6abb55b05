apiVersion: v1
kind: Service
metadata:
  name: {{ include "scrampool.name" . }}
  labels: {{- include "scrampool.labels" . | nindent 4 }}
  annotations: {{- toYaml .Values.service.annotations | nindent 4 }}
spec:
  type: {{ .Values.service.type }}
  {{- with .Values.service.externalTrafficPolicy }}
  {{- if not (and (has . (list "Local" "Cluster")) (has $.Values.service.type (list "LoadBalancer" "NodePort"))) }}
  {{- fail "service.externalTrafficPolicy is Local or Cluster, and needs service.type LoadBalancer or NodePort" }}
  {{- end }}
  externalTrafficPolicy: {{ . }}
  {{- end }}
  selector: {{- include "scrampool.selector" . | nindent 4 }}
  ports:
    - { name: postgres, port: {{ .Values.service.port }}, targetPort: postgres }
---
# Names every replica, for cancel requests and metrics. A draining replica still needs both.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "scrampool.name" . }}-peers
  labels: {{- include "scrampool.labels" . | nindent 4 }}
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "scrampool.selector" . | nindent 4 }}
  ports:
    - { name: postgres, port: 6432, targetPort: postgres }
    - { name: http, port: 9930, targetPort: http }
