# Stops the build unless the sidecar is there to be changed.
- { op: test, path: /spec/template/spec/initContainers/0/name, value: li-token-proxy }
- op: add
  path: /spec/template/spec/initContainers/0/resources/limits/cpu
  value: 250m
# Less than the usual limit, since the node reserves all of it.
- op: replace
  path: /spec/template/spec/initContainers/0/resources/limits/memory
  value: 256Mi
- op: remove
  path: /spec/template/spec/initContainers/0/resources/requests
- op: copy
  from: /spec/template/spec/initContainers/0/resources/limits
  path: /spec/template/spec/initContainers/0/resources/requests
