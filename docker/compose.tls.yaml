# Adds TLS to compose.yaml, and lets the workers read only /data and the bucket or folder SHARPCQ_STORE:
#
#   export SHARPCQ_TLS=$PWD/tls SHARPCQ_STORE=s3://bucket/folder
#   docker compose -f docker/compose.yaml -f docker/compose.tls.yaml run --rm shell
#
# SHARPCQ_TLS holds ca.pem, and worker.pem with worker.key for the names worker1, worker2 and worker3.

x-worker: &worker
  command:
    - worker
    - --listen=0.0.0.0:7800
    - --allow=/data
    - --allow=${SHARPCQ_STORE:-/data}
    - --tls-cert=/tls/worker.pem
    - --tls-key=/tls/worker.key
    - --tls-ca=/tls/ca.pem
  volumes:
    - ${SHARPCQ_TLS:?set it to the folder with the certificates}:/tls:ro

services:
  worker1: *worker
  worker2: *worker
  worker3: *worker

  shell:
    entrypoint:
      - sharpcq
      - --workers=https://worker1:7800,https://worker2:7800,https://worker3:7800
      - --tls-ca=/tls/ca.pem
    volumes:
      - ${SHARPCQ_TLS}/ca.pem:/tls/ca.pem:ro
