{{/* Tells this use of the chart from every other in the namespace, also from another app's under one umbrella chart. */}}
{{- define "li-token-proxy.id" -}}
  {{- printf "%s/%s" .Release.Name .Template.BasePath | sha256sum | trunc 10 -}}
{{- end -}}

{{/*
The name, namespace and labels of an object of this chart. Takes the context, the object's key in the values, and
what makes it differ from another of its kind.

Under an umbrella chart, several apps may each ask for the object. The first gets the plain name, and so a release
keeps the names that it has. A later one adds its id, or gets nothing if the same object is there already.
They find each other in .Release, the one map that Helm shares between all the charts of a release.
*/}}
{{- define "li-token-proxy.metadataIfNew" -}}
  {{- $context := index . 0 -}}
  {{- $key := index . 1 -}}
  {{- $content := toJson (index . 2) -}}
  {{- $record := printf "li-token-proxy.%s" $key -}}
  {{- $earlier := get $context.Release $record | default list -}}
  {{- if not (has $content $earlier) -}}
    {{- $_ := set $context.Release $record (append $earlier $content) -}}
    {{- $name := printf "%s-li-token-proxy" $context.Release.Name -}}
    {{- if $earlier -}}
      {{- $name = printf "%s-%s" $name (include "li-token-proxy.id" $context) -}}
    {{- end -}}
    {{- $own := dict "app.kubernetes.io/name" "li-token-proxy" "app.kubernetes.io/instance" $context.Release.Name "app.kubernetes.io/managed-by" $context.Release.Service -}}
    {{- $labels := merge (include "li-token-proxy.asTextMap" (index $context.Values $key).labels | fromJson) $own -}}
    {{- toYaml (dict "name" $name "namespace" $context.Release.Namespace "labels" $labels) -}}
  {{- end -}}
{{- end -}}
