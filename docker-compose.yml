# Kafka, two workers and one pass over the crash data. See docs/how-to/local-kafka.md.

x-streambma: &streambma
  build:
    context: .
    dockerfile: infra/Dockerfile
  # Without an init process, SIGTERM is ignored until Python has installed a handler.
  init: true
  depends_on:
    kafka:
      condition: service_healthy

services:
  kafka:
    image: apache/kafka:4.4.0
    ports:
      # The broker has no authentication, so only this machine may reach it.
      - "127.0.0.1:9092:9092"
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      # Clients connect to the address a listener advertises, so the host and the containers need one each.
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      # streambma creates its topics. One created by the broker first would have a single partition.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-topics.sh", "--bootstrap-server", "localhost:19092", "--list"]
      interval: 10s
      timeout: 20s
      retries: 6
      start_period: 30s

  worker:
    <<: *streambma
    command: ["run", "/config/crashes.toml"]
    volumes:
      - ./infra/compose:/config:ro
    restart: on-failure
    deploy:
      replicas: 2

  feed:
    <<: *streambma
    command: ["send", "/config/crashes.toml", "/data/nassCDS.csv.gz"]
    volumes:
      - ./infra/compose:/config:ro
      - ./pipeline/streambma/data:/data:ro
    # A second attempt would publish the same rows again.
    restart: "no"
