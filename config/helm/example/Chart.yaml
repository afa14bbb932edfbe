# An app's own chart that uses the sidecar. Run `helm dependency update` here before you render it.
# It always has the sidecar. The lines in docs/kubernetes.md also let a condition switch it off.
# If you give the dependency an alias, use that in the condition, in the values and after .Subcharts.
apiVersion: v2
name: li-example
version: 0.3.0
dependencies:
  - name: li-token-proxy
    version: 0.3.0
    repository: file://../li-token-proxy
