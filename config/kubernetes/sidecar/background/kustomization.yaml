# Makes the requests of each Job and CronJob give way to those of your apps. Other kinds stay as they are.
# List it under components, after the sidecar's. Job and app need ../auto-limit, or the same LI_RATE_LIMIT and Redis.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: { group: batch, kind: Job, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: test, path: /spec/template/spec/initContainers/0/name, value: li-token-proxy }
      - op: add
        path: /spec/template/spec/initContainers/0/env/-
        value: { name: LI_PRIORITY, value: background }
  - target: { group: batch, kind: CronJob, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: test, path: /spec/jobTemplate/spec/template/spec/initContainers/0/name, value: li-token-proxy }
      - op: add
        path: /spec/jobTemplate/spec/template/spec/initContainers/0/env/-
        value: { name: LI_PRIORITY, value: background }
