global:
  scrape_interval: 5s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: scrampool
    static_configs:
      - targets: ['scrampool:9930']
