{{/*
The three templates that a parent chart includes. Each takes the parent's root context.
Helm loads no template of a dependency that its condition switches off, so the parent first looks in .Subcharts.
*/}}

{{- define "li-token-proxy.container" -}}
{{- include "li-token-proxy.inOwnContext" (list "li-token-proxy.ownContainer" .) -}}
{{- end -}}

{{- define "li-token-proxy.volumes" -}}
{{- include "li-token-proxy.inOwnContext" (list "li-token-proxy.ownVolumes" .) -}}
{{- end -}}

{{- define "li-token-proxy.podLabels" -}}
{{- include "li-token-proxy.inOwnContext" (list "li-token-proxy.ownPodLabels" .) -}}
{{- end -}}

{{/* Runs a template with this chart's values and files, which the parent's context holds under Subcharts. */}}
{{- define "li-token-proxy.inOwnContext" -}}
  {{- $parent := last . -}}
  {{- $found := list -}}
  {{- if kindIs "map" $parent -}}
    {{- range $parent.Subcharts -}}
      {{- if eq (index .Chart.Annotations "li-token-proxy") "sidecar" -}}
        {{- $found = append $found . -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
  {{- if ne (len $found) 1 -}}
    {{- fail "li-token-proxy: include its templates with the root context ($) of a chart that lists it once under dependencies." -}}
  {{- end -}}
  {{- include (first .) (first $found) | trim -}}
{{- end -}}

{{- define "li-token-proxy.ownContainer" -}}
{{- $settings := include "li-token-proxy.settings" . | fromYaml -}}
{{- $wait := list "/nodejs/bin/node" "/app/dist/cli.js" "wait" -}}
- name: li-token-proxy
  {{- if eq .Values.sidecar "native" }}
  restartPolicy: Always
  {{- else }}
  {{- /* The kubelet starts the next container only when this hook has ended. */}}
  lifecycle:
    postStart:
      exec:
        command: {{ toJson $wait }}
  {{- end }}
  image: {{ include "li-token-proxy.image" . | quote }}
  {{- with .Values.image.pullPolicy }}
  imagePullPolicy: {{ . }}
  {{- end }}
  ports:
    - name: li-admin
      containerPort: {{ include "li-token-proxy.adminPort" . }}
  terminationMessagePolicy: FallbackToLogsOnError
  {{- /* config/kubernetes/sidecar gives the reasons for these figures, and a test compares the two. */}}
  {{- if eq .Values.probes "http" }}
  startupProbe:
    httpGet: { path: /startupz, port: li-admin }
    periodSeconds: 1
    timeoutSeconds: 3
    failureThreshold: 600
  livenessProbe:
    httpGet: { path: /livez, port: li-admin }
    timeoutSeconds: 3
  {{- else }}
  startupProbe:
    exec:
      command: {{ concat $wait (list "--timeout" "20s") | toJson }}
    periodSeconds: 1
    timeoutSeconds: 50
    failureThreshold: 30
  livenessProbe:
    exec:
      command: {{ concat $wait (list "--timeout" "0s") | toJson }}
    periodSeconds: 30
    timeoutSeconds: 30
  {{- end }}
  resources:
    {{- include "li-token-proxy.resources" . | nindent 4 }}
  {{- with .Values.securityContext }}
  securityContext:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- $mounts := .Values.volumeMounts | default list }}
  {{- if $settings.mountsSecret }}
    {{- $mounts = prepend $mounts (dict "name" "li-credentials" "mountPath" $settings.secretFolder "readOnly" true) }}
  {{- end }}
  {{- with $mounts }}
  volumeMounts:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  env:
    {{- toYaml $settings.env | nindent 4 }}
{{- end -}}

{{- define "li-token-proxy.ownVolumes" -}}
  {{- $volumes := .Values.volumes | default list -}}
  {{- if (include "li-token-proxy.settings" . | fromYaml).mountsSecret -}}
    {{- $volumes = prepend $volumes (dict "name" "li-credentials" "secret" (dict "secretName" .Values.secret.name)) -}}
  {{- end -}}
  {{- with $volumes }}{{ toYaml . }}{{ end -}}
{{- end -}}

{{/* Gives the pod to this chart's PodMonitor, so that the others leave it alone. */}}
{{- define "li-token-proxy.ownPodLabels" -}}
  {{- if .Values.podMonitor.enabled -}}
    li-token-proxy/monitor: {{ include "li-token-proxy.id" . | quote }}
  {{- end -}}
{{- end -}}

{{- define "li-token-proxy.image" -}}
  {{- $image := .Values.image -}}
  {{- required (printf "%s.image.repository is required: say where you pushed the image." .Chart.Name) $image.repository -}}
  {{- if regexMatch "[:@][^/]*$" $image.repository -}}
    {{- fail (printf "%s.image.repository ends in a tag or a digest: give that as image.tag or image.digest." .Chart.Name) -}}
  {{- end -}}
  {{- /* In a file, 1.0 reads as 1, and a number of more than 15 digits is rounded. */ -}}
  {{- if and (kindIs "float64" $image.tag) (or (lt $image.tag 10.0) (ge $image.tag 1e15)) -}}
    {{- fail (printf "%s.image.tag was read as a number, which may have changed it: put it in quotes." .Chart.Name) -}}
  {{- end -}}
  :{{ include "li-token-proxy.asText" (list dict $image.tag) | default .Chart.AppVersion }}{{ with $image.digest }}@{{ . }}{{ end }}
{{- end -}}

{{- define "li-token-proxy.adminPort" -}}
  {{- $address := (.Values.settings | default dict).adminListen | default ":8643" | toString -}}
  {{- if not (regexMatch "^(0\\.0\\.0\\.0|\\[::\\])?:[1-9][0-9]*$" $address) -}}
    {{- $isLocal := regexMatch "^((localhost|127\\.0\\.0\\.1|\\[::1\\]):)?[1-9][0-9]*$" $address -}}
    {{- if or (not $isLocal) (eq .Values.probes "http") .Values.podMonitor.enabled -}}
      {{- fail (printf "%s.settings.adminListen must be a port on all interfaces, such as \":8643\". Loopback works only with probes: exec and no PodMonitor." .Chart.Name) -}}
    {{- end -}}
  {{- end -}}
  {{- regexFind "[0-9]+$" $address -}}
{{- end -}}

{{- define "li-token-proxy.resources" -}}
  {{- $resources := .Values.resources | default dict | deepCopy -}}
  {{- if kindIs "map" $resources.limits -}}
    {{- if not (hasKey $resources.limits "memory") -}}
      {{- $_ := set $resources.limits "memory" (ternary "256Mi" "512Mi" (not (not .Values.guaranteed))) -}}
    {{- else if not $resources.limits.memory -}}
      {{- $_ := unset $resources.limits "memory" -}}
    {{- end -}}
  {{- end -}}
  {{- if .Values.guaranteed -}}
    {{- $limits := merge (deepCopy ($resources.limits | default dict)) (dict "cpu" "250m") -}}
    {{- if not $limits.memory -}}
      {{- fail (printf "%s.guaranteed needs resources.limits.memory." .Chart.Name) -}}
    {{- end -}}
    {{- $resources = dict "limits" $limits "requests" (merge (deepCopy $limits) ($resources.requests | default dict)) -}}
  {{- end -}}
  {{- toYaml $resources -}}
{{- end -}}
