# Alert rules for Prometheus. ScrampoolDown expects the scrape job to be named "scrampool".
groups:
  - name: scrampool
    rules:
      - alert: ScrampoolDown
        expr: up{job="scrampool"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} does not answer scrapes.'

      - alert: ScrampoolHostDown
        expr: scrampool_host_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot reach {{ $labels.host }}.'
          description: SHOW HOSTS has the last error.

      - alert: ScrampoolTwoPrimaries
        expr: scrampool_host_conflict == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.host }} and another host both claim to be the primary.'
          description: Stop the old primary.

      - alert: ScrampoolClientsWaiting
        expr: scrampool_longest_wait_seconds > 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'Clients of {{ $labels.database }} wait {{ $value | humanizeDuration }} for a server.'
          description: Unless the database is paused, SHOW ACTIVITY names what holds the pool.

      - alert: ScrampoolIdleTransaction
        expr: scrampool_longest_idle_in_transaction_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: 'A client of {{ $labels.database }} has been idle in a transaction for {{ $value | humanizeDuration }}.'
          description: It keeps its locks and a server connection. SHOW ACTIVITY names it, and KILL_CLIENT ends it.

      - alert: ScrampoolPaused
        expr: scrampool_database_paused == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.database }} is still paused on {{ $labels.instance }}.'
          description: Its clients queue until RESUME, and fail after pool.wait_timeout.

      - alert: ScrampoolStatementBlocked
        expr: scrampool_blocked_statements > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} still refuses a statement.'
          description: SHOW BLOCKED lists it. UNBLOCK ends the block, and so does a restart.

      - alert: ScrampoolPoolPinned
        expr: scrampool_pinned_servers / (scrampool_pool_size > 0) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'Pinned clients hold most of the pool of {{ $labels.user }} on {{ $labels.database }}.'
          description: SHOW PINS names them.

      - alert: ScrampoolNearMaxClients
        expr: >-
          sum by (job, instance) (scrampool_client_connections)
          / on (job, instance) (scrampool_max_clients > 0) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} is at {{ $value | humanizePercentage }} of listen.max_clients.'

      - alert: ScrampoolServerErrors
        expr: rate(scrampool_server_errors_total[5m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Server connections of {{ $labels.database }} keep failing: {{ $labels.reason }}.'

      - alert: ScrampoolCredentialSourceFailing
        expr: rate(scrampool_credential_lookups_total{result=~"unreachable|refused"}[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Lookups in the {{ $labels.source }} source end as {{ $labels.result }}.'
          description: New logins wait or fail. Run scrampool doctor.

      - alert: ScrampoolLoginFailures
        expr: sum by (job, instance) (rate(scrampool_logins_total{result!="success"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'More than one login a second fails on {{ $labels.instance }}.'
          description: The log has the address, the role and the cause.

      - alert: ScrampoolCertificateExpiring
        expr: scrampool_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.file }} expires in {{ $value | humanizeDuration }}.'

      - alert: ScrampoolReloadFailed
        expr: scrampool_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} runs on an older configuration than its file.'
          description: It would not start again. Run scrampool check.

      - alert: ScrampoolSaturated
        expr: rate(scrampool_event_loop_busy_seconds_total[5m]) > 0.85
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'A process of {{ $labels.instance }} is busy {{ $value | humanizePercentage }} of the time.'
          description: Add workers or instances.

      - alert: ScrampoolLogLinesLost
        expr: increase(scrampool_log_lines_dropped_total{reason="stalled"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'The log of {{ $labels.instance }} is not being read.'
