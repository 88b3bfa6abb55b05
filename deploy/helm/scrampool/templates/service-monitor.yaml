{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "scrampool.name" . }}
  labels: {{- include "scrampool.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "scrampool.selector" . | nindent 6 }}
      app.kubernetes.io/component: peers
  endpoints:
    - { port: http, interval: {{ .Values.serviceMonitor.interval }} }
{{- end }}
