# Prometheus rules for gfs-stream. They hold for any unit of reading, and ticks of up to an hour.
groups:
  - name: gfs-stream
    rules:
      # Without the instance, so that a network's history outlives a daemon's address.
      - record: network_kind:gfs_mse:max
        expr: >-
          label_replace(max by (network) (gfs_reconstruction_mse), "kind", "true", "", "")
          or label_replace(max by (network) (gfs_estimated_mse), "kind", "estimated", "", "")
          or label_replace(max by (network) (gfs_audit_mse), "kind", "audited", "", "")

      # By network, since a deleted pod leaves no target to be down.
      - alert: GfsDown
        expr: group by (network) (last_over_time(gfs_ready[1d])) unless on (network) gfs_ready
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The daemon of {{ $labels.network }} is gone."

      # For a daemon that never came up. HTTP answers only once the basis is computed.
      - alert: GfsTargetDown
        expr: up{job="gfs-stream"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: GfsNotReady
        expr: max by (network) (gfs_ready) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The daemon of {{ $labels.network }} cannot use its broker: see /readyz."

      - alert: GfsNoReadings
        expr: >-
          sum by (network) (increase(gfs_ticks_empty_total[10m])) > 0
          and sum by (network) (increase(gfs_fields_total[10m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No selected node of {{ $labels.network }} is reporting."

      # Ten quiet minutes on a clock that ticked at least every three; two hours on any clock.
      - alert: GfsNoTicks
        expr: >-
          (
            sum by (network) (increase(gfs_ticks_total[10m])) == 0
            and sum by (network) (increase(gfs_ticks_total[3h])) > 60
          ) or (
            sum by (network) (increase(gfs_ticks_total[2h])) == 0
            and on (network) gfs_ticks_total offset 2h
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The clock of {{ $labels.network }} has stopped."

      - alert: GfsTooFewNodes
        expr: max by (network) (gfs_nodes{state="online"}) < max by (network) (gfs_budget)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.network }} has {{ $value }} nodes online, fewer than its budget."

      - alert: GfsFieldUndetermined
        expr: max by (network) (gfs_field_determined) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The online nodes of {{ $labels.network }} cannot determine its field."

      # Medians, because one tick's error is noisy. Four times the MSE is twice the error.
      - alert: GfsErrorHigh
        expr: >-
          quantile_over_time(0.5, network_kind:gfs_mse:max[30m])
          > 4 * quantile_over_time(0.5, network_kind:gfs_mse:max[1d])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} error of {{ $labels.network }} is over twice the usual."

      - alert: GfsFallingBehind
        expr: >-
          sum by (network) (increase(gfs_ticks_skipped_total[5m])) > 0
          or max by (network) (min_over_time(gfs_backlog_ticks[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Ticks of {{ $labels.network }} come faster than the daemon handles them."
