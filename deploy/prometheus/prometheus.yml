# For a daemon on the same machine. Compose uses ../compose/prometheus.yml.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: pfstream
    static_configs:
      - targets: ["127.0.0.1:9753"]
    # If the daemon has a token:
    # authorization:
    #   credentials_file: /etc/prometheus/pfstream-token
