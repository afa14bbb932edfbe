apiVersion: v2
name: li-token-proxy
description: A sidecar that fetches, renews and injects the token for the Legal Intelligence API
# Not a library chart, which could not bring a PodMonitor, rules or a dashboard.
type: application
version: 0.3.0
appVersion: 0.3.0
annotations:
  # The templates find the chart by this, also when the parent gives it an alias.
  li-token-proxy: sidecar
