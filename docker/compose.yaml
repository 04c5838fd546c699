# Three workers and a shell:
#
#   export SHARPCQ_TOKEN=$(openssl rand -hex 32) SHARPCQ_DATA=$PWD/data
#   docker compose -f docker/compose.yaml build shell
#   docker compose -f docker/compose.yaml run --rm shell
#
# All four see SHARPCQ_DATA, or else an empty volume, as /data, and get those AWS_* variables below that are set. No port
# is published. compose.tls.yaml adds TLS, and confines the workers.

name: sharpcq

x-common: &common
  image: sharpcq
  pull_policy: never
  environment:
    SHARPCQ_TOKEN: ${SHARPCQ_TOKEN:?set it to a secret}
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_REGION:
    AWS_ENDPOINT:
    AWS_ALLOW_HTTP:

x-worker: &worker
  <<: *common
  command: [worker, --listen, "0.0.0.0:7800"]
  restart: on-failure
  volumes:
    - ${SHARPCQ_DATA:-data}:/data:ro
  healthcheck:
    test: [CMD, bash, -c, ": < /dev/tcp/127.0.0.1/7800"]
    interval: 2s

services:
  worker1: *worker
  worker2: *worker
  worker3: *worker

  shell:
    <<: *common
    build:
      context: ..
      dockerfile: docker/Dockerfile
    entrypoint: [sharpcq, --workers, "http://worker1:7800,http://worker2:7800,http://worker3:7800"]
    stdin_open: true
    tty: true
    volumes:
      - ${SHARPCQ_DATA:-data}:/data
    depends_on:
      worker1: { condition: service_healthy }
      worker2: { condition: service_healthy }
      worker3: { condition: service_healthy }

volumes:
  data:
