global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: memrouter
    static_configs:
      - targets: ["sidecar:9442"]
