# config/kubernetes/refresh-copies.js writes each part of this file that is marked as a copy.
# Sets LI_RATE_LIMIT=auto on each labelled workload, for when the vendor's limit is not known. It needs no Redis.
# List it under components, after the sidecar's. A patch of your own that sets LI_RATE_LIMIT wins.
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
