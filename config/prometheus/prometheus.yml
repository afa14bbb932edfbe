# The Prometheus of docker-compose.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yaml]

scrape_configs:
  # The rules know a sidecar by this job name.
  - job_name: li-token-proxy
    static_configs:
      - targets: ["sidecar:8643"]
        labels: { namespace: single }
    # The replicas of the fleet profile, if it is on.
    dns_sd_configs:
      - names: [li-fleet]
        type: A
        port: 8643
    relabel_configs:
      # Alerts and dashboard tell groups of sidecars apart by namespace, as in Kubernetes.
      - source_labels: [__meta_dns_name]
        regex: li-(.+)
        target_label: namespace
