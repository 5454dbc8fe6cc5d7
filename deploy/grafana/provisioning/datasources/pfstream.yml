apiVersion: 1
datasources:
  - name: pfstream
    uid: pfstream-prometheus
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL
    jsonData:
      timeInterval: 15s
