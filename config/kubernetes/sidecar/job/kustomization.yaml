# Holds each Job and CronJob back until its sidecar has a token, also in an outage. Other kinds stay as they are.
# List it under components, right after the sidecar's. Under Istio, see docs/kubernetes.md#istio.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  # Without a deadline, a job with wrong credentials would wait for ever. Moving it in place stops the build if it is missing.
  - target: { group: batch, kind: Job, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: move, from: /spec/activeDeadlineSeconds, path: /spec/activeDeadlineSeconds }
      - { op: test, path: /spec/template/spec/initContainers/0/name, value: li-token-proxy }
      - op: add
        path: /spec/template/spec/initContainers/0/env/-
        value: { name: LI_START_WITHOUT_TOKEN, value: never }
  - target: { group: batch, kind: CronJob, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: move, from: /spec/jobTemplate/spec/activeDeadlineSeconds, path: /spec/jobTemplate/spec/activeDeadlineSeconds }
      - { op: test, path: /spec/jobTemplate/spec/template/spec/initContainers/0/name, value: li-token-proxy }
      - op: add
        path: /spec/jobTemplate/spec/template/spec/initContainers/0/env/-
        value: { name: LI_START_WITHOUT_TOKEN, value: never }
