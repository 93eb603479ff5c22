# Prometheus for OBSTA. The file `token` holds the controller's api_read_token.
rule_files: [alerts.yml]
scrape_configs:
  - job_name: obsta
    scrape_interval: 15s
    authorization: {credentials_file: token}
    static_configs:
      - targets: ["127.0.0.1:8080"]
