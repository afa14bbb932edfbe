# Holds each Job and CronJob back until its sidecar has a token, also in an outage. Other kinds stay as they are.
# List it under components, right after the sidecar's. Under Istio, see docs/kubernetes.md#istio.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: { group: batch, kind: Job, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: test, path: /spec/template/spec/initContainers/0/name, value: li-token-proxy }
      - op: add
        path: /spec/template/spec/initContainers/0/env/-
        value: { name: LI_START_WITHOUT_TOKEN, value: never }
      - { op: copy, from: /spec/activeDeadlineSeconds, path: /metadata/labels/li-deadline }
  - target: { group: batch, kind: CronJob, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: test, path: /spec/jobTemplate/spec/template/spec/initContainers/0/name, value: li-token-proxy }
      - op: add
        path: /spec/jobTemplate/spec/template/spec/initContainers/0/env/-
        value: { name: LI_START_WITHOUT_TOKEN, value: never }
      - { op: copy, from: /spec/jobTemplate/spec/activeDeadlineSeconds, path: /metadata/labels/li-deadline }
  # Without a deadline, a job with wrong credentials would wait for ever, so the build stops. Kustomize selects only by
  # labels, which is why the deadline was copied to one. Its error quotes the path, which therefore holds the advice.
  - target: { group: batch, kind: Job, labelSelector: li-deadline=null }
    patch: |
      - { op: test, path: "/Add spec.activeDeadlineSeconds to each labelled Job, so that it ends if it gets no token.", value: 0 }
  - target: { group: batch, kind: CronJob, labelSelector: li-deadline=null }
    patch: |
      - { op: test, path: "/Add spec.jobTemplate.spec.activeDeadlineSeconds to each labelled CronJob, so that it ends if it gets no token.", value: 0 }
  - target: { group: batch, kind: Job|CronJob, labelSelector: li-token-proxy=enabled }
    patch: |
      - { op: remove, path: /metadata/labels/li-deadline }
