# The daemon with a Postgres and the simulator, for trying it out:
#   docker compose -f deploy/compose.yaml up --build --detach
#   docker compose -f deploy/compose.yaml exec reconciler singapay-reconciler track disbursement PAYOUT-1 --amount 50000
#   docker compose -f deploy/compose.yaml exec reconciler singapay-reconciler show PAYOUT-1
name: singapay-reconciler

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-alpine}
    environment:
      POSTGRES_PASSWORD: for-trying-only

  simulator:
    build: ..
    command: [simulate, --listen, "0.0.0.0:8089", --scenario, /scenario.json]
    volumes: ["./scenario.json:/scenario.json:ro"]
    healthcheck:
      disable: true

  reconciler:
    build: ..
    depends_on: [postgres, simulator]
    read_only: true
    cap_drop: [ALL]
    # Longer than singapay.timeout, so that the answers in flight are stored.
    stop_grace_period: 20s
    ports: ["127.0.0.1:9464:9464"]
    environment:
      DATABASE_URL: postgres://postgres:for-trying-only@postgres/postgres
      RECONCILER_SINGAPAY__BASE_URL: http://simulator:8089
      RECONCILER_SINGAPAY__ALLOW_HTTP: "true"
      RECONCILER_SINGAPAY__CLIENT_ID: sim-client
      RECONCILER_SINGAPAY__CLIENT_SECRET: sim-secret
      RECONCILER_SINGAPAY__API_KEY: sim-key
      RECONCILER_SINGAPAY__ACCOUNT_ID: DEMO
