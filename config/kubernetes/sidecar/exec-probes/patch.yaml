# Stops the build unless the sidecar is there to be changed.
- { op: test, path: /spec/template/spec/initContainers/0/name, value: li-token-proxy }
- op: replace
  path: /spec/template/spec/initContainers/0/startupProbe
  value:
    # One process that keeps asking costs less than a new one each second.
    exec: { command: [/nodejs/bin/node, /app/dist/cli.js, wait, --timeout, 20s] }
    periodSeconds: 1
    # Both time-outs leave 30 s for Node to start. On a busy node the probe gets only the CPU that the sidecar requests.
    timeoutSeconds: 50
    # Ten minutes, as with the HTTP probe.
    failureThreshold: 30
# This one too: your own init containers may keep Istio's proxy waiting for longer than a liveness probe may fail.
- op: replace
  path: /spec/template/spec/initContainers/0/livenessProbe
  value:
    exec: { command: [/nodejs/bin/node, /app/dist/cli.js, wait, --timeout, 0s] }
    # Seldom, because each probe is a Node process. It adds about 20 MiB while it runs, by Docker's count on Node 24.
    periodSeconds: 30
    timeoutSeconds: 30
