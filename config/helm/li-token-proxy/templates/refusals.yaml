{{- /*
Renders nothing. Refuses what the schema cannot: above all secrets, which Helm would keep in the release and
which the schema's messages would repeat.
*/ -}}
{{- $known := omit (.Files.Get "files/settings.json" | fromJson) "$comment" -}}
{{- $chart := .Chart.Name -}}

{{- $hasRedisPassword := false -}}
{{- range (include "li-token-proxy.settings" . | fromYaml).env -}}
  {{- $hasRedisPassword = or $hasRedisPassword (hasPrefix "LI_REDIS_PASSWORD" .name) -}}
{{- end -}}

{{- range $key, $value := .Values.settings -}}
  {{- $text := toString ($value | default "") -}}
  {{- /* A login without a colon may be a password, unless that is given elsewhere. Then it is the user's name. */ -}}
  {{- if and (eq $key "redisUrl") $hasRedisPassword -}}
    {{- $text = regexReplaceAll "^([a-z+]+://)[^:/@]+:?@" $text "${1}" -}}
  {{- end -}}
  {{- $isUrl := regexMatch "^[a-z+]+://" $text -}}
  {{- $hasLogin := regexMatch "^[a-z+]+://[^/]*@" (lower $text) -}}
  {{- /* The address of a Redis or a proxy is a secret only when it can hold a password. */ -}}
  {{- $isPlainAddress := and (has $key (list "redisUrl" "httpsProxy")) $isUrl (not (regexMatch "[@?]" $text)) -}}
  {{- $hasSecretField := and (eq $key "tokenParams") (regexMatch "(?i)(secret|password|assertion|token)=" $text) -}}
  {{- if or $hasLogin $hasSecretField (and $text (index $known $key).secret (not $isPlainAddress)) -}}
    {{- fail (printf "%s.settings.%s holds a secret, and values are no place for one. Put it in the Secret, and name its key there in secret.keys.%s." $chart $key $key) -}}
  {{- end -}}
{{- end -}}

{{- range $entry := .Values.env -}}
  {{- range $key, $setting := $known -}}
    {{- /* The chart must be able to read the admin port, which the probes and the PodMonitor use. */ -}}
    {{- if and (eq (upper $entry.name) $setting.variable) (or (hasKey $entry "value") (eq $key "adminListen")) -}}
      {{- fail (printf "%s.env has %s, which is a setting. Give it as %s.%s." $chart $entry.name (ternary "secret.keys" "settings" (hasKey $setting "secret")) $key) -}}
    {{- end -}}
  {{- end -}}
  {{- if and $entry.value (regexMatch "^OTEL_.*HEADERS$" $entry.name) -}}
    {{- fail (printf "%s.env has a value for %s, which usually holds a key. Take it from a Secret, with valueFrom." $chart $entry.name) -}}
  {{- end -}}
{{- end -}}

{{- if eq (toString .Values.enabled) "false" -}}
  {{- fail (printf "%s.enabled is false, but the dependency in your Chart.yaml has no \"condition: %s.enabled\"." $chart $chart) -}}
{{- end -}}
