# Points the sidecar at the real API. Paths count from docker-compose.yml.
#   docker compose -f docker-compose.yml -f config/compose/real-api.yml up
services:
  sidecar:
    environment:
      # An empty variable counts as unset: these three undo the simulator's values.
      LI_UPSTREAM_URL: ""
      LI_CLIENT_ID: ""
      LI_CLIENT_SECRET: ""
      LI_CLIENT_ID_FILE: /run/secrets/client-id
      LI_CLIENT_SECRET_FILE: /run/secrets/client-secret
    secrets: [client-id, client-secret]

  app:
    # A real account gets only the searches that you make.
    environment: { SAMPLE_SEARCHES: "0" }

secrets:
  client-id: { file: ./secrets/client-id }
  client-secret: { file: ./secrets/client-secret }
