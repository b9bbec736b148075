# `docker compose config` has checked this file. It has not been started.
# `docker compose -f deploy/compose.yml up` loads a simulated shop into Kafka and trains on it.
name: postclick

x-postclick: &postclick
  build: { context: .., dockerfile: deploy/Dockerfile }
  volumes: ["data:/data"]

services:
  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_NUM_PARTITIONS: 4
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --list
      interval: 5s
      retries: 24

  load:
    <<: *postclick
    depends_on: { kafka: { condition: service_healthy } }
    entrypoint: ["sh", "-ec"]
    command:
      - |
        test -f loaded && exit
        postclick simulate --output shop
        postclick produce --config shop/postclick.toml --brokers kafka:9092 \
          --exposures shop/exposures.jsonl --clicks shop/clicks.jsonl --conversions shop/conversions.jsonl
        touch loaded

  train:
    <<: *postclick
    depends_on: { load: { condition: service_completed_successfully } }
    command: train --config shop/postclick.toml --brokers kafka:9092 --metrics 0.0.0.0:9464 --log-format json
    ports: ["127.0.0.1:9464:9464"]
    restart: on-failure
    stop_grace_period: 1m

volumes:
  data:
  kafka:
