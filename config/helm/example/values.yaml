# The stand-in app borrows the sidecar's image for its Node. Change both to where you pushed it.
image: your-registry/li-token-proxy:0.3.0

li-token-proxy:
  image:
    repository: your-registry/li-token-proxy
