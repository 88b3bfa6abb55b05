apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "scrampool.name" . }}
  labels: {{- include "scrampool.labels" . | nindent 4 }}
data:
  scrampool.yaml: | {{- include "scrampool.config" . | nindent 4 }}
  {{- with .Values.files }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
