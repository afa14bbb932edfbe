{{/*
Turns secret.keys, settings and env into the container's variables.
Gives YAML with env, mountsSecret (whether any variable names a file of the Secret) and secretFolder.
*/}}
{{- define "li-token-proxy.settings" -}}
  {{- $known := .Files.Get "files/settings.json" | fromJson -}}
  {{- $folder := "/etc/li-token-proxy" -}}

  {{- $given := list -}}
  {{- range $key, $value := .Values.settings -}}
    {{- $setting := index $known $key -}}
    {{- $text := include "li-token-proxy.asText" (list $setting $value) -}}
    {{- if $text -}}
      {{- $given = append $given (dict "name" $setting.variable "value" $text) -}}
    {{- end -}}
  {{- end -}}
  {{- range $entry := .Values.env -}}
    {{- if hasKey $entry "value" -}}
      {{- $entry = set (deepCopy $entry) "value" (include "li-token-proxy.asText" (list dict $entry.value)) -}}
    {{- end -}}
    {{- $given = append $given $entry -}}
  {{- end -}}
  {{- $isGiven := dict -}}
  {{- range $given -}}
    {{- if hasKey $isGiven .name -}}
      {{- fail (printf "%s.env has %s, which is already set: keep one of the two." $.Chart.Name .name) -}}
    {{- end -}}
    {{- $_ := set $isGiven .name true -}}
  {{- end -}}

  {{- $env := list -}}
  {{- $mountsSecret := false -}}
  {{- range $key, $keyInSecret := (.Values.secret | default dict).keys -}}
    {{- $setting := index $known $key -}}
    {{- if or (not $keyInSecret) (hasKey $isGiven $setting.variable) (hasKey $isGiven ($setting.fileVariable | default "")) -}}
    {{- else if $setting.fileVariable -}}
      {{- $mountsSecret = true -}}
      {{- $env = append $env (dict "name" $setting.fileVariable "value" (printf "%s/%s" $folder $keyInSecret)) -}}
    {{- else -}}
      {{- $_ := set $isGiven $setting.variable true -}}
      {{- $source := dict "secretKeyRef" (dict "name" $.Values.secret.name "key" $keyInSecret) -}}
      {{- $env = append $env (dict "name" $setting.variable "valueFrom" $source) -}}
    {{- end -}}
  {{- end -}}
  {{- $env = concat $env $given -}}

  {{- /* A classic sidecar gets SIGTERM together with the app, and must outlast it. In a Job, the app stops it. */ -}}
  {{- $isStoppedByApp := eq (toString (.Values.settings | default dict).quitquitquit) "true" -}}
  {{- if and (eq .Values.sidecar "classic") (not $isStoppedByApp) (not (hasKey $isGiven "LI_SHUTDOWN_DELAY")) -}}
    {{- $env = append $env (dict "name" "LI_SHUTDOWN_DELAY" "value" "30s") -}}
  {{- end -}}

  {{- toYaml (dict "env" $env "mountsSecret" $mountsSecret "secretFolder" $folder) -}}
{{- end -}}

{{/* A value as it is written in a variable. Takes the setting and the value. */}}
{{- define "li-token-proxy.asText" -}}
  {{- $value := last . -}}
  {{- if kindIs "invalid" $value -}}
  {{- else if kindIs "string" $value -}}
    {{- $value -}}
  {{- else if kindIs "slice" $value -}}
    {{- range $index, $item := $value -}}
      {{- if $index }},{{ end }}{{ include "li-token-proxy.asText" (list dict $item) -}}
    {{- end -}}
  {{- else if and (kindIs "bool" $value) (not $value) (first .).takesOff -}}
    off
  {{- else if and (first .).isOctal (regexMatch "^[0-9]+$" (toJson $value)) (not (regexMatch "^[46][046][04]$" (toJson $value))) -}}
    {{- /* Helm reads a bare 0640 as 416. No mode that the sidecar takes turns into the digits of another that way. */ -}}
    {{- printf "%04o" (int $value) -}}
  {{- else -}}
    {{- /* Go would print a large number with an exponent. */ -}}
    {{- toJson $value -}}
  {{- end -}}
{{- end -}}

{{/* A map of labels or annotations as JSON, with each value as text. */}}
{{- define "li-token-proxy.asTextMap" -}}
  {{- $texts := dict -}}
  {{- range $key, $value := . -}}
    {{- $_ := set $texts $key (include "li-token-proxy.asText" (list dict $value)) -}}
  {{- end -}}
  {{- toJson $texts -}}
{{- end -}}
