# Prometheus rules for gfs-stream. They hold for any unit of reading, and ticks of up to an hour.
groups:
  - name: gfs-stream
    rules:
      # Without the instance, so that a network's history outlives a daemon's address.
      - record: network_kind:gfs_mse:max
        expr: >-
          label_replace(max by (network, quantity) (gfs_reconstruction_mse), "kind", "true", "", "")
          or label_replace(max by (network, quantity) (gfs_estimated_mse), "kind", "estimated", "", "")
          or label_replace(max by (network, quantity) (gfs_audit_mse), "kind", "audited", "", "")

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

      # Beside a target, a budget is only a ceiling.
      - alert: GfsTooFewNodes
        expr: >-
          max by (network) (gfs_nodes{state="online"}) < max by (network) (gfs_budget)
          unless on (network) gfs_target_error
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
      # The error is meant to rise to a target, and when sensors begin to rest after warming up.
      - alert: GfsErrorHigh
        expr: >-
          quantile_over_time(0.5, network_kind:gfs_mse:max[30m])
          > 4 * quantile_over_time(0.5, network_kind:gfs_mse:max[1d])
          unless on (network, quantity) gfs_target_error
          unless on (network, quantity) max_over_time(gfs_warming_up[1d]) == 1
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

      - alert: GfsTargetMissed
        expr: min by (network, quantity) (gfs_target_held) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.network }} misses its target error{{ with $labels.quantity }} of {{ . }}{{ end }}.

      # An unknown verdict is an absent series, so GfsTargetMissed cannot see it.
      - alert: GfsErrorUnknown
        expr: >-
          group by (network, quantity) (gfs_target_error)
          unless on (network, quantity) gfs_target_held
          unless on (network, quantity) gfs_warming_up == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.network }} cannot tell whether it holds its target
            error{{ with $labels.quantity }} of {{ . }}{{ end }}.

      # The daemon has already applied the limit's own delay and hysteresis.
      - alert: GfsLimitCrossed
        expr: max by (network, quantity, kind) (gfs_alarms{kind=~"below|above"}) > 0
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.network }} has values {{ $labels.kind }} a
            limit{{ with $labels.quantity }} of {{ . }}{{ end }}: see its page.

      - alert: GfsNotificationsFail
        expr: >-
          sum by (network) (increase(gfs_notifications_total{outcome!="sent"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.network }} cannot send its notifications."

      - alert: GfsSuspectSensor
        expr: group by (network, quantity, node, reason) (gfs_suspect)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Sensor {{ $labels.node }} of {{ $labels.network }} is suspect: {{ $labels.reason }}."

      # A silent node is asked again now and then, and is not counted while it is.
      - alert: GfsSilentSensors
        expr: max by (network) (avg_over_time(gfs_nodes{state="silent"}[1h])) > 0.5
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "Sensors of {{ $labels.network }} have been silent for hours."

      # With memory the fields go on without readings, so GfsNoReadings stays quiet.
      - alert: GfsFleetSilent
        expr: >-
          sum by (network) (avg_over_time(gfs_nodes{state=~"silent|offline"}[10m]))
          > 0.5 * sum by (network) (gfs_nodes{state=~"online|offline"})
          and max by (network) (max_over_time(gfs_samples[30m])) == 0
          and sum by (network) (increase(gfs_ticks_empty_total[2h])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No sensor of {{ $labels.network }} reports: its field is from memory alone."

      # The live page has the same limits.
      - alert: GfsBatteryLow
        expr: >-
          group by (network) (gfs_lowest_battery_percent <= 20 or gfs_lowest_battery_days <= 14)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A battery of {{ $labels.network }} is down to 20% or to two weeks."

      - alert: GfsProblem
        expr: group by (network, subject) (gfs_problem{subject!~"(?s)target.*"})
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.network }} has a problem with {{ $labels.subject }}: see its log."

      - alert: GfsReloadRefused
        expr: sum by (network) (increase(gfs_reloads_total{result="refused"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.network }} refused a reload in the last hour: see its log."
