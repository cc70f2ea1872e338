# For `promtool test rules`. A value a minute. Beside each network in trouble stand ones that
# look alike and must stay quiet; a check without exp_alerts expects silence.
rule_files: [../../dashboards/alerts.yml]
evaluation_interval: 1m

tests:
  - name: down
    interval: 1m
    input_series:
      - {series: 'gfs_ready{network="gone", instance="a"}', values: 1x10 stale}
      - {series: 'gfs_ready{network="moved", instance="b"}', values: 1x10 stale}
      - {series: 'gfs_ready{network="moved", instance="c"}', values: _x13 1x30}
      - {series: 'gfs_ready{network="cut off", instance="d"}', values: 1x10 0x30}
      - {series: 'gfs_ready{network="blip", instance="e"}', values: 1x15 0 1x30}
      - {series: 'up{job="gfs-stream", instance="never"}', values: 0x30}
      - {series: 'up{job="gfs-stream", instance="slow start"}', values: 0x10 1x20}
      - {series: 'up{job="other", instance="f"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 14m, alertname: GfsDown}
      - eval_time: 20m
        alertname: GfsDown
        exp_alerts:
          - exp_labels: {network: gone, severity: critical}
            exp_annotations: {summary: The daemon of gone is gone.}
      - eval_time: 16m
        alertname: GfsNotReady
        exp_alerts:
          - exp_labels: {network: cut off, severity: critical}
            exp_annotations: {summary: "The daemon of cut off cannot use its broker: see /readyz."}
      - {eval_time: 10m, alertname: GfsTargetDown}
      - eval_time: 20m
        alertname: GfsTargetDown
        exp_alerts:
          - exp_labels: {job: gfs-stream, instance: never, severity: warning}
            exp_annotations: {summary: never does not answer scrapes.}

  - name: no readings
    interval: 1m
    input_series:
      - {series: 'gfs_fields_total{network="mute"}', values: 0+60x10 600x30}
      - {series: 'gfs_ticks_empty_total{network="mute"}', values: 0x10 60+60x30}
      - {series: 'gfs_fields_total{network="patchy"}', values: 0+30x40}
      - {series: 'gfs_ticks_empty_total{network="patchy"}', values: 0+30x40}
      - {series: 'gfs_fields_total{network="hourly"}', values: 7x40}
      - {series: 'gfs_ticks_empty_total{network="hourly"}', values: 1x40}
    alert_rule_test:
      - {eval_time: 15m, alertname: GfsNoReadings}
      - eval_time: 30m
        alertname: GfsNoReadings
        exp_alerts:
          - exp_labels: {network: mute, severity: critical}
            exp_annotations: {summary: No selected node of mute is reporting.}

  - name: no ticks
    interval: 1m
    input_series:
      - {series: 'gfs_ticks_total{network="stopped"}', values: 0+60x10 600x30 stale}
      - {series: 'gfs_ticks_total{network="restarted"}', values: 0+60x20 0+60x130}
      - {series: 'gfs_ticks_total{network="hourly"}', values: 1x59 2x59 3x59}
      - {series: 'gfs_ticks_total{network="never"}', values: 0x150}
    alert_rule_test:
      - {eval_time: 15m, alertname: GfsNoTicks}
      - eval_time: 30m
        alertname: GfsNoTicks
        exp_alerts:
          - exp_labels: {network: stopped, severity: critical}
            exp_annotations: {summary: The clock of stopped has stopped.}
      - eval_time: 125m
        alertname: GfsNoTicks
        exp_alerts:
          - exp_labels: {network: never, severity: critical}
            exp_annotations: {summary: The clock of never has stopped.}

  - name: too few nodes
    interval: 1m
    input_series:
      - {series: 'gfs_nodes{network="thin", state="online"}', values: 30x5 12x30}
      - {series: 'gfs_budget{network="thin"}', values: 20x35}
      - {series: 'gfs_field_determined{network="thin"}', values: 1x5 0x30}
      - {series: 'gfs_nodes{network="enough", state="online"}', values: 20x35}
      - {series: 'gfs_nodes{network="enough", state="offline"}', values: 3x35}
      - {series: 'gfs_budget{network="enough"}', values: 20x35}
      - {series: 'gfs_field_determined{network="enough"}', values: 1x18 0 0 1x15}
    alert_rule_test:
      - {eval_time: 10m, alertname: GfsTooFewNodes}
      - eval_time: 20m
        alertname: GfsTooFewNodes
        exp_alerts:
          - exp_labels: {network: thin, severity: warning}
            exp_annotations: {summary: "thin has 12 nodes online, fewer than its budget."}
      - eval_time: 20m
        alertname: GfsFieldUndetermined
        exp_alerts:
          - exp_labels: {network: thin, severity: critical}
            exp_annotations: {summary: The online nodes of thin cannot determine its field.}

  - name: error high
    interval: 1m
    input_series:
      - {series: 'gfs_audit_mse{network="worse", instance="a"}', values: 0.01x120 stale}
      - {series: 'gfs_audit_mse{network="worse", instance="b"}', values: _x121 0.05x60}
      - {series: 'gfs_estimated_mse{network="worse"}', values: 0.01x120 0.03x60}
      - {series: 'gfs_estimated_mse{network="large unit"}', values: 5000x180}
      - {series: 'gfs_reconstruction_mse{network="spike"}', values: 1x140 1000x5 1x40}
    alert_rule_test:
      - {eval_time: 130m, alertname: GfsErrorHigh}
      - eval_time: 160m
        alertname: GfsErrorHigh
        exp_alerts:
          - exp_labels: {network: worse, kind: audited, severity: warning}
            exp_annotations: {summary: The audited error of worse is over twice the usual.}

  - name: falling behind
    interval: 1m
    input_series:
      - {series: 'gfs_ticks_skipped_total{network="skips"}', values: 0+5x30}
      - {series: 'gfs_backlog_ticks{network="queues"}', values: 2x30}
      - {series: 'gfs_ticks_skipped_total{network="hiccup"}', values: 0x10 9x20}
      - {series: 'gfs_backlog_ticks{network="hiccup"}', values: 0x10 3 0x20}
    alert_rule_test:
      - {eval_time: 5m, alertname: GfsFallingBehind}
      - eval_time: 14m
        alertname: GfsFallingBehind
        exp_alerts:
          - exp_labels: {network: skips, severity: warning}
            exp_annotations: {summary: Ticks of skips come faster than the daemon handles them.}
          - exp_labels: {network: queues, severity: warning}
            exp_annotations: {summary: Ticks of queues come faster than the daemon handles them.}
