global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: pfstream
    static_configs:
      - targets: ["pfstream:9753"]
    authorization:
      credentials_file: /tmp/pfstream-token
