# Add to a Prometheus in the cluster: one job finds the daemons of every network.
scrape_configs:
  - job_name: gfs-stream
    kubernetes_sd_configs:
      - role: pod
    relabel_configs:
      - source_labels:
          - __meta_kubernetes_pod_label_app_kubernetes_io_name
          - __meta_kubernetes_pod_container_port_name
        regex: gfs-stream;http
        action: keep
      # A name that outlives the pod, so that a restart starts no new series.
      - source_labels:
          - __meta_kubernetes_namespace
          - __meta_kubernetes_pod_label_app_kubernetes_io_instance
        separator: /
        target_label: instance
