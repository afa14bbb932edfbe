# Has the Grafana of docker-compose.yml load dashboard.json, which is mounted in this folder.
apiVersion: 1
providers:
  - name: li-token-proxy
    type: file
    options:
      path: /etc/dashboards
