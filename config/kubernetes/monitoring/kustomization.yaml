# Scraping and alerts, for the Prometheus Operator. Apply it once in a cluster, or on OpenShift in each namespace.
# It finds pods in any namespace by the label li-token-proxy: enabled. Prometheus must be allowed to list them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - pod-monitor.yaml
  - prometheus-rule.yaml
