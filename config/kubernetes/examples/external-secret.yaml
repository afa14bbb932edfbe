# Has the External Secrets Operator make the sidecar's Secret, and keep it up to date. Put in your store and your key.
#
# With the Secrets Store CSI driver in its place, mount the driver's volume in the sidecar only, and name its two files
# in LI_CLIENT_ID_FILE and LI_CLIENT_SECRET_FILE. In the Helm chart, those are volumes, volumeMounts,
# settings.clientIdFile and settings.clientSecretFile. The files change only if the driver's rotation is turned on.
apiVersion: external-secrets.io/v1
kind: ExternalSecret
metadata:
  name: li-token-proxy
spec:
  # A new key reaches the sidecar after this time, plus a minute or two.
  refreshInterval: 5m
  secretStoreRef: { kind: ClusterSecretStore, name: your-store }
  target: { name: li-token-proxy }
  data:
    # Without property, the file would hold the store's whole JSON.
    - secretKey: client-id
      remoteRef: { key: li-token-proxy, property: id }
    - secretKey: client-secret
      remoteRef: { key: li-token-proxy, property: secret }
