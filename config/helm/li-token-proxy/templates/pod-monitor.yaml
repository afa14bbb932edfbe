{{- if .Values.podMonitor.enabled }}
{{- $id := include "li-token-proxy.id" . }}
{{- $endpoint := .Files.Get "files/endpoint.yaml" | fromYamlArray | first }}
{{- /*
Skips the pods that li-token-proxy.podLabels gives to another PodMonitor. Pods without that label stay in, since one
PodMonitor may serve a whole namespace. A selector cannot say "this value or none", and a relabeling can.
*/}}
{{- $notOthers := dict "action" "keep" "sourceLabels" (list "__meta_kubernetes_pod_label_li_token_proxy_monitor") "regex" (printf "(%s)?" $id) }}
{{- $_ := set $endpoint "relabelings" (append $endpoint.relabelings $notOthers) }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "li-token-proxy.metadataIfNew" (list . "podMonitor" $id) | nindent 2 }}
spec:
  {{- /* The port's name is enough to tell a sidecar. */}}
  selector:
    matchLabels: {{ include "li-token-proxy.asTextMap" .Values.podMonitor.podLabels }}
  podMetricsEndpoints:
    {{- merge (pick .Values.podMonitor "interval") $endpoint | list | toYaml | nindent 4 }}
{{- end }}
