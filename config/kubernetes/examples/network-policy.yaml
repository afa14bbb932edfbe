# What the sidecar needs in a namespace that denies all traffic by default. Put in your own namespaces and labels.
#
# A policy holds for the whole pod. So one of your own must allow your app's traffic, and if there is none, this one cuts
# the app off. Port 8642 needs no rule, because it is on loopback. Neither do the probes, which come from the pod's node.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: li-token-proxy
spec:
  # Kustomize and the examples give the pod this label. With Helm, add it to your pod template.
  podSelector:
    matchLabels: { li-token-proxy: enabled }
  policyTypes: [Ingress, Egress]
  ingress:
    # Prometheus. The admin port has no login.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 8643 }]
  egress:
    # DNS, wherever the cluster runs it. On OpenShift the port is 5353.
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    # The API, at any address, because a policy cannot name a host. Add the port of your HTTPS_PROXY or trace collector.
    - ports: [{ port: 443 }]
    # Redis and its Sentinels, in this namespace. Leave this out without Redis.
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: redis }
      ports: [{ port: 6379 }, { port: 26379 }]
