apiVersion: 1
providers:
  - name: scrampool
    type: file
    options: { path: /etc/grafana/dashboards }
