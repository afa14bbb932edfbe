{{- if .Values.dashboard.enabled }}
{{- with include "li-token-proxy.metadataIfNew" (list . "dashboard" .Values.dashboard) }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- . | nindent 2 }}
  {{- with $.Values.dashboard.annotations }}
  annotations:
    {{- include "li-token-proxy.asTextMap" . | nindent 4 }}
  {{- end }}
data:
  li-token-proxy.json: |
    {{- /* Without the note on the copy's first line, which is not for Grafana. */}}
    {{- regexReplaceAll "^.*" ($.Files.Get "files/dashboard.json") "{" | trim | nindent 4 }}
{{- end }}
{{- end }}
