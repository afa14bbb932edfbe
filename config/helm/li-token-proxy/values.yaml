# config/kubernetes/refresh-copies.js writes each part of this file that is marked as a copy.
# In your own chart's values, all of this sits under the key li-token-proxy.

image:
  # Required: where you pushed the image.
  repository: ""
  # By default, the chart's appVersion. In a file, keep the quotes: YAML reads 0123 and 12e3 as other numbers.
  tag: ""
  digest: ""
  pullPolicy: ""

# A Secret that already exists in the namespace. The chart makes none, and refuses a secret among its values.
secret:
  name: li-token-proxy
  # For each setting that the Secret holds, its key there. Any setting may be added, such as accessKey, redisUrl,
  # redisPassword, redisCertFile, redisKeyFile, httpsProxy or caFile. An empty key removes one.
  # For several accounts, store a settings file there, and name it as config. Every key is a file in /etc/li-token-proxy.
  # A setting that is also given under settings or env is taken from there.
  keys:
    clientId: client-id
    clientSecret: client-secret

# Any setting, by its key in a settings file. For example: { rateLimit: 100/min, subsite: [LI, NL] }
# The address of a Redis or a proxy may stand here if it has no password.
settings: {}

# Other variables, such as OTEL_EXPORTER_OTLP_ENDPOINT or a setting with valueFrom, as a container has them.
env: []
# More volumes for the pod, and more mounts for the sidecar: for example, a certificate from another Secret.
volumes: []
volumeMounts: []

# native: include the container under initContainers. This needs Kubernetes 1.29.
# classic: include it as the first entry of containers.
sidecar: native

# http or exec. Choose exec with Istio, which sends HTTP probes through a proxy that may start after the sidecar.
probes: http

# Adds a CPU limit (250m, unless resources has one) and makes the requests equal to the limits.
# For a namespace with a quota on CPU limits, or a pod of the class Guaranteed.
guaranteed: false

resources:
  # copy of ../../kubernetes/sidecar/patch.yaml requests
  # Covers the measured peak at full speed with 32 connections.
  requests: { cpu: 20m, memory: 96Mi }
  # end copy
  # Unless you name a memory limit here it is 512Mi: the kernel's buffers for slow downloads count toward it, and that has
  # room for 64 of them. With guaranteed it is 256Mi, since the node then reserves all of it.
  # No CPU limit: throttling would delay the app's calls.
  limits: {}

# Meets the restricted Pod Security profile. No user id: the image has one, and OpenShift assigns its own.
securityContext:
  # copy of ../../kubernetes/sidecar/patch.yaml securityContext
  runAsNonRoot: true
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
  seccompProfile: { type: RuntimeDefault }
  # end copy

# For the Prometheus Operator. Give both the labels by which your Prometheus selects them.
podMonitor:
  enabled: false
  labels: {}
  interval: 15s
  # It scrapes each sidecar in the release's namespace, except those that the template li-token-proxy.podLabels gives
  # to another PodMonitor. So two PodMonitors count a pod without that template twice. These labels narrow the choice.
  podLabels: {}
prometheusRule:
  # The rules cover every namespace, so switch them on in one release only. On OpenShift they cover only their own.
  enabled: false
  labels: {}

# A ConfigMap, for a Grafana that collects its dashboards by label.
dashboard:
  enabled: false
  labels: { grafana_dashboard: "1" }
  annotations: {}
