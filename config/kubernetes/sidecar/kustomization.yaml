# Adds the sidecar to each of your workloads that has the label li-token-proxy: enabled.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: patch.yaml
    target:
      kind: Deployment|StatefulSet|DaemonSet|Job
      labelSelector: li-token-proxy=enabled
