apiVersion: 1
providers:
  - name: shm-service
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
