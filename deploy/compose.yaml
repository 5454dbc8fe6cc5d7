# The whole stack. Run compose/make-secrets once, then: docker compose up -d --build
# Ports are published on loopback, unless PUBLISH_ON names another of the host's addresses.

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  mosquitto:
    <<: *hardened
    image: eclipse-mosquitto:2.0
    user: mosquitto
    entrypoint: [sh, /deploy/compose/start-mosquitto, "1883", 0.0.0.0, /mosquitto/data]
    environment:
      PFSTREAM_MQTT_PASSWORD: ${PFSTREAM_MQTT_PASSWORD:?run compose/make-secrets}
      OPERATOR_MQTT_PASSWORD: ${OPERATOR_MQTT_PASSWORD:?run compose/make-secrets}
    ports: ["${PUBLISH_ON:-127.0.0.1}:1883:1883"]
    volumes:
      - ./compose:/deploy/compose:ro
      - ./mosquitto:/deploy/mosquitto:ro
      - mosquitto:/mosquitto/data

  pfstream:
    <<: *hardened
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - run
      - /etc/pfstream/pfstream.toml
      - --broker=mqtt://mosquitto:1883
      - --http=0.0.0.0:9753
      - --state-dir=/var/lib/pfstream
    environment:
      PFSTREAM_MQTT_PASSWORD: ${PFSTREAM_MQTT_PASSWORD:?run compose/make-secrets}
      PFSTREAM_HTTP_TOKEN: ${PFSTREAM_HTTP_TOKEN:?run compose/make-secrets}
    ports: ["${PUBLISH_ON:-127.0.0.1}:9753:9753"]
    volumes:
      - ./config:/etc/pfstream:ro
      - pfstream:/var/lib/pfstream
    depends_on: [mosquitto]

  # It has no login, so its port is not published.
  prometheus:
    <<: *hardened
    image: prom/prometheus:v3.5.0
    entrypoint: [sh, -c]
    command:
      - >-
        printenv PFSTREAM_HTTP_TOKEN >/tmp/pfstream-token &&
        exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    environment:
      PFSTREAM_HTTP_TOKEN: ${PFSTREAM_HTTP_TOKEN:?run compose/make-secrets}
    volumes:
      - ./compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    <<: *hardened
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run compose/make-secrets}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pfstream.json
      PROMETHEUS_URL: http://prometheus:9090
    ports: ["${PUBLISH_ON:-127.0.0.1}:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]

volumes:
  mosquitto:
  pfstream:
  prometheus:
  grafana:
