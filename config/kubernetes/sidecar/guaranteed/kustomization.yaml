# config/kubernetes/refresh-copies.js writes each part of this file that is marked as a copy.
# A CPU limit, and requests equal to the limits: for a quota on CPU limits, or a pod of the class Guaranteed.
# List it under components, right after the sidecar's. For more CPU or memory, change the amounts in patch.yaml.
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
