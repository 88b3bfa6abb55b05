# A demo, reachable from this machine only:
#
#   docker compose up --build
#   psql postgres://demo:demo@127.0.0.1:6432/demo
#
# Grafana is at http://127.0.0.1:3000 and Prometheus at http://127.0.0.1:9090.

services:
  # Prints the SQL that PostgreSQL runs at its first start to install the lookup function.
  setup-sql:
    build: .
    user: root
    network_mode: none
    entrypoint: [sh, -c, scrampool setup-sql --auth-user scrampool_auth > /setup/lookup.sql]
    healthcheck: { disable: true }
    volumes:
      - setup:/setup

  postgres:
    image: postgres:18
    depends_on:
      setup-sql: { condition: service_completed_successfully }
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-postgres}
      POSTGRES_HOST_AUTH_METHOD: scram-sha-256
      AUTH_PASSWORD: ${AUTH_PASSWORD:-lookup}
      DEMO_PASSWORD: ${DEMO_PASSWORD:-demo}
      LOOKUP_SQL: /setup/lookup.sql
    volumes:
      - setup:/setup:ro
      - ./deploy/compose/init.sql:/docker-entrypoint-initdb.d/init.sql:ro
    healthcheck:
      # Over TCP, since the server that runs init.sql listens only on its socket.
      test: [CMD, pg_isready, -h, 127.0.0.1]
      interval: 2s
      retries: 30

  scrampool:
    build: .
    depends_on:
      postgres: { condition: service_healthy }
    environment:
      SCRAMPOOL_CONFIG: /etc/scrampool/scrampool.yaml
      AUTH_PASSWORD: ${AUTH_PASSWORD:-lookup}
    volumes:
      - ./deploy/compose/scrampool.yaml:/etc/scrampool/scrampool.yaml:ro
    ports:
      - 127.0.0.1:6432:6432
      - 127.0.0.1:9930:9930
    read_only: true
    cap_drop: [ALL]
    # Longer than the proxy's shutdown.timeout.
    stop_grace_period: 35s

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./config/prometheus-alerts.yml:/etc/prometheus/alerts.yml:ro
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: 'true'
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/scrampool.json
    volumes:
      - ./deploy/compose/grafana-datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./deploy/compose/grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/scrampool.yml:ro
      - ./config/grafana-dashboard.json:/etc/grafana/dashboards/scrampool.json:ro
    ports:
      - 127.0.0.1:3000:3000

volumes:
  setup:
