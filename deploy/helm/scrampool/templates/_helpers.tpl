{{/* Short enough to take the suffix -peers. */}}
{{- define "scrampool.name" -}}
{{- ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) | trunc 57 | trimSuffix "-" -}}
{{- end }}

{{- define "scrampool.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "scrampool.labels" -}}
{{ include "scrampool.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "scrampool.config" -}}
{{- $config := deepCopy .Values.config }}
{{- $_ := required "config.databases is required" $config.databases }}
{{- range $section := list "peers" "shutdown" }}
  {{- if hasKey $config $section }}
    {{- fail (printf "config.%s is set by the chart" $section) }}
  {{- end }}
{{- end }}
{{- range $section, $port := dict "listen" 6432 "http" 9930 }}
  {{- $given := ternary (get $config $section) (dict) (hasKey $config $section) }}
  {{- if not (kindIs "map" $given) }}
    {{- fail (printf "config.%s must be a map: the Services and probes need it" $section) }}
  {{- end }}
  {{- if pick $given "host" "port" }}
    {{- fail (printf "config.%s.host and config.%s.port are set by the chart" $section $section) }}
  {{- end }}
  {{- $_ := set $config $section (merge (dict "host" "*" "port" $port) $given) }}
{{- end }}
{{- if lt (int .Values.shutdown.timeoutSeconds) 1 }}
  {{- fail "shutdown.timeoutSeconds must be at least 1, or no grace period fits the drain" }}
{{- end }}
{{- $_ := set $config "peers" (dict "dns" (printf "%s-peers.%s.svc:6432" (include "scrampool.name" .) .Release.Namespace)) }}
{{- $_ := set $config "shutdown" (dict "delay" (int .Values.shutdown.delaySeconds) "timeout" (int .Values.shutdown.timeoutSeconds)) }}
{{- toYaml $config }}
{{- end }}
