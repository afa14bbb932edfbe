# Stops the build unless the sidecar is there to be changed.
- { op: test, path: /spec/template/spec/initContainers/0/name, value: li-token-proxy }
- op: add
  path: /spec/template/spec/initContainers/0/env/-
  value: { name: LI_RATE_LIMIT, value: auto }
