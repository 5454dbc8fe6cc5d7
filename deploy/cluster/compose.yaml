# Three NATS servers, a bridge with its standby, and two workers, beside a broker of your own.
# Put the variables below in .env, then: docker compose up -d --build
# NATS reads a password as it would a setting, so start each with a letter and use only letters and digits.

x-nats: &nats
  image: nats:2.12
  restart: unless-stopped
  command: [-c, /etc/nats/nats.conf]

x-nats-environment: &nats-environment
  NATS_PASSWORD: ${NATS_PASSWORD:?set it in .env}
  NATS_ROUTE_PASSWORD: ${NATS_ROUTE_PASSWORD:?set it in .env}
  NATS_ROUTE_1: '"nats://route:${NATS_ROUTE_PASSWORD}@nats1:6222"'
  NATS_ROUTE_2: '"nats://route:${NATS_ROUTE_PASSWORD}@nats2:6222"'
  NATS_ROUTE_3: '"nats://route:${NATS_ROUTE_PASSWORD}@nats3:6222"'

x-role: &role
  build: {context: ../.., dockerfile: deploy/cluster/Dockerfile}
  restart: unless-stopped
  stop_grace_period: 25s
  read_only: true
  cap_drop: [ALL]
  deploy: {replicas: 2}

x-role-environment: &role-environment
  PFSTREAM_NATS_USERNAME: pfstream
  PFSTREAM_NATS_PASSWORD: ${NATS_PASSWORD}
  PFSTREAM_HTTP_TOKEN: ${PFSTREAM_HTTP_TOKEN:?set it in .env}

services:
  nats1:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats1}
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats1:/data"]
  nats2:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats2}
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats2:/data"]
  nats3:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats3}
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats3:/data"]

  bridge:
    <<: *role
    command: [bridge, "--nats=nats1,nats2,nats3", "--http=0.0.0.0:9753", "--broker=${BROKER_URL:?set it in .env}"]
    environment:
      <<: *role-environment
      PFSTREAM_MQTT_USERNAME: ${PFSTREAM_MQTT_USERNAME:-}
      PFSTREAM_MQTT_PASSWORD: ${PFSTREAM_MQTT_PASSWORD:-}

  worker:
    <<: *role
    command: [worker, "--nats=nats1,nats2,nats3", "--http=0.0.0.0:9753", "--model=${MODEL:-ebike}"]
    environment: *role-environment

volumes: {nats1: {}, nats2: {}, nats3: {}}
