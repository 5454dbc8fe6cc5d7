apiVersion: 1
providers:
  - name: pfstream
    type: file
    options:
      path: /etc/grafana/dashboards
