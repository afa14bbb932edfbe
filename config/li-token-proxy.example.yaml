# Settings for `li-token-proxy --config li-token-proxy.yaml`. A flag or an LI_… variable overrides this file.
# Only the credentials are required. docs/settings.md lists everything else.

clientId: app@example.com
# Keep the secret out of this file. The path starts from this file's folder, and a change needs no restart.
clientSecretFile: secrets/client-secret

upstreamUrl: https://api.legalintelligence.com
# The first is the default. An app picks another with the X-SubSiteCode header.
subsite: [LI]

# Anything but loopback needs accessKeyFile as well.
listen: localhost:8642
adminListen: localhost:8643
# With true, only GET, HEAD and OPTIONS reach the API.
readOnly: false

# Renew halfway through a token's life: the other half is the time to ride out an outage.
refreshAt: 0.5
tokenTimeout: 10s
upstreamTimeout: 60s
# The limit on DNS, TCP and TLS together.
connectTimeout: 10s
# For each account. Further requests wait in order.
maxConnections: 256

# A failing request is tried again for this long from its first try. 0 turns that off.
retryTimeout: 5s
# The statuses with which the API says that a token is dead.
renewOn: [401]
# A cheap GET that works for this account, or off. It tells a dead token or API from one bad request.
testPath: /search?q=huurrecht&start=0&rows=1

logLevel: info
# One log line for each request.
accessLog: false
# OpenTelemetry spans. The standard OTEL_* variables say where they go.
tracing: false

# Queue requests beyond these rates. By default one may wait for the longest period plus 5s, from 30s to 65s.
# rateLimit: [100/min, 30/s]
# queueTimeout: 65s

# Share one token, and that budget, among all replicas.
# redisUrlFile: secrets/redis-url
# redisPasswordFile: secrets/redis-password
# For a batch job: give way to the app that has the same credentials, rateLimit and Redis.
# priority: background

# Several credentials, each on its own port. An account takes what it does not set from above.
# accounts:
#   - name: research
#     listen: localhost:8650
#     clientId: research@example.com
#     clientSecretFile: secrets/research
#   - name: intake
#     listen: localhost:8651
#     clientId: intake@example.com
#     clientSecretFile: secrets/intake
#     rateLimit: 20/min
