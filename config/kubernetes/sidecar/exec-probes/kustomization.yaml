# config/kubernetes/refresh-copies.js writes each part of this file that is marked as a copy.
# Probes that run inside the container. Istio sends HTTP probes through its proxy, which may start after the sidecar.
# List it under components, right after the sidecar's.
#
# - With Istio's CNI plugin and an ordinary proxy container, no traffic leaves the pod until the proxy runs. The sidecar
#   then lets the pod start after 10 s without a token, and fetches one later. Wrong credentials do not hold that rollout.
# - Both probes ask whether the sidecar has started. So one that has never had a token, and whose credentials are
#   rejected, is restarted, unless LI_START_WITHOUT_TOKEN is always. One that has had a token is not.
#
# Your mesh may need more, with Helm too:
# - With Istio's CNI plugin, a job's sidecar and Istio's proxy wait for each other. The pod annotation
#   sidecar.istio.io/nativeSidecar: "true" (Istio 1.24 or later) starts the proxy first.
# - If the mesh blocks unknown hosts, add a ServiceEntry for the API.
# - If it requires mutual TLS and Prometheus is outside it, add the pod annotation
#   traffic.sidecar.istio.io/excludeInboundPorts: "8643".
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  # copy of ../kustomization.yaml patches
  # A CronJob keeps its pod deeper down. While the patch is applied, the pod stands where the other kinds have it.
  - target: { group: batch, kind: CronJob, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: move, from: /spec/jobTemplate/spec/template, path: /spec/template }
  # Only these groups: a Job of another, such as Volcano's, has no pod at spec.template.
  - target:
      group: apps|batch|apps\.kruise\.io
      kind: Deployment|StatefulSet|DaemonSet|Job|CronJob
      labelSelector: li-token-proxy=enabled
    path: patch.yaml
  - target: { group: batch, kind: CronJob, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: move, from: /spec/template, path: /spec/jobTemplate/spec/template }
  # end copy
