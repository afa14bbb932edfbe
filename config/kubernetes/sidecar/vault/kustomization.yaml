# config/kubernetes/refresh-copies.js writes each part of this file that is marked as a copy.
# Reads the credentials from the files that Vault's injector writes, in place of the Secret.
# List it under components, right after the sidecar's. docs/kubernetes.md has the pod's annotations.
#
# - The agent finds a change in about five minutes.
# - A Job completes only if you also set vault.hashicorp.com/agent-pre-populate-only: "true".
# - agent-inject-containers keeps the files out of your app's container. If the app has Vault secrets of its own, add
#   its name, and it then sees these files too. Init containers always see them.
# - The agent logs in with the pod's service account token. Remove automountServiceAccountToken: false if you copied it
#   from an example.
# - In a Helm chart, keep the annotations in your values. In a template, Helm would evaluate Vault's {{ }} itself.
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
