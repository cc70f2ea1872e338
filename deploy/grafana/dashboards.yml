apiVersion: 1
providers:
  - name: gfs-stream
    type: file
    options:
      path: /etc/grafana/dashboards
