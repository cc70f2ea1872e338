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

  - name: target and suspects
    interval: 1m
    input_series:
      - {series: 'gfs_target_held{network="lone"}', values: 1x5 0x60}
      - {series: 'gfs_target_held{network="two", quantity="humidity"}', values: 1x5 0x60}
      - {series: 'gfs_target_held{network="two", quantity="temperature"}', values: 1x65}
      - {series: 'gfs_target_held{network="storm"}', values: 1x25 0x20 1x20}
      - {series: 'gfs_suspect{network="lone", node="cellar", reason="stuck"}', values: _x10 1x55}
      - {series: 'gfs_suspect{network="lone", node="attic", reason="noisy"}', values: 1x9 stale}
    alert_rule_test:
      - {eval_time: 30m, alertname: GfsTargetMissed}
      - eval_time: 45m
        alertname: GfsTargetMissed
        exp_alerts:
          - exp_labels: {network: lone, severity: warning}
            exp_annotations: {summary: lone misses its target error.}
          - exp_labels: {network: two, quantity: humidity, severity: warning}
            exp_annotations: {summary: two misses its target error of humidity.}
      - {eval_time: 20m, alertname: GfsSuspectSensor}
      - eval_time: 30m
        alertname: GfsSuspectSensor
        exp_alerts:
          - exp_labels: {network: lone, node: cellar, reason: stuck, severity: warning}
            exp_annotations: {summary: "Sensor cellar of lone is suspect: stuck."}

  - name: unknown verdict
    interval: 1m
    input_series:
      - {series: 'gfs_target_error{network="two", quantity="humidity"}', values: 2x150}
      - {series: 'gfs_target_held{network="two", quantity="humidity"}', values: 0x10 stale}
      - {series: 'gfs_target_error{network="two", quantity="temperature"}', values: 0.3x150}
      - {series: 'gfs_target_held{network="two", quantity="temperature"}', values: 1x150}
      - {series: 'gfs_target_error{network="new"}', values: 0.3x150}
      - {series: 'gfs_warming_up{network="new"}', values: 1x150}
      - {series: 'gfs_target_error{network="outage"}', values: 0.3x150}
      - {series: 'gfs_target_held{network="outage"}', values: 1x10 stale _x60 1x80}
    alert_rule_test:
      - {eval_time: 60m, alertname: GfsTargetMissed}
      - {eval_time: 120m, alertname: GfsErrorUnknown}
      - eval_time: 140m
        alertname: GfsErrorUnknown
        exp_alerts:
          - exp_labels: {network: two, quantity: humidity, severity: warning}
            exp_annotations:
              summary: two cannot tell whether it holds its target error of humidity.

  - name: silence
    interval: 1m
    input_series:
      - {series: 'gfs_nodes{network="one", state="silent"}', values: 1x50 0x4 1x50 0x4 1x50}
      - {series: 'gfs_nodes{network="one", state="online"}', values: 9x160}
      - {series: 'gfs_samples{network="one"}', values: 0x160}
      - {series: 'gfs_ticks_empty_total{network="one"}', values: 0x160}
      - {series: 'gfs_nodes{network="blip", state="silent"}', values: 1x40 0x120}
      - {series: 'gfs_nodes{network="dead", state="silent"}', values: 0x100 9x60}
      - {series: 'gfs_nodes{network="dead", state="online"}', values: 9x160}
      - {series: 'gfs_samples{network="dead"}', values: 2x90 0x70}
      - {series: 'gfs_ticks_empty_total{network="dead"}', values: 1x160}
    alert_rule_test:
      - eval_time: 150m
        alertname: GfsSilentSensors
        exp_alerts:
          - exp_labels: {network: one, severity: warning}
            exp_annotations: {summary: Sensors of one have been silent for hours.}
      - {eval_time: 110m, alertname: GfsFleetSilent}
      - eval_time: 150m
        alertname: GfsFleetSilent
        exp_alerts:
          - exp_labels: {network: dead, severity: critical}
            exp_annotations: {summary: "No sensor of dead reports: its field is from memory alone."}

  - name: chores
    interval: 1m
    input_series:
      - {series: 'gfs_lowest_battery_percent{network="low"}', values: 19x70}
      - {series: 'gfs_lowest_battery_percent{network="draining"}', values: 60x70}
      - {series: 'gfs_lowest_battery_days{network="draining"}', values: 9x70}
      - {series: 'gfs_lowest_battery_percent{network="cold night"}', values: 30x40 18x30}
      - {series: 'gfs_problem{network="full", subject="state"}', values: 1x70}
      - {series: 'gfs_problem{network="full", subject="target of humidity"}', values: 1x70}
      - {series: 'gfs_reloads_total{network="typo", result="refused"}', values: 0x4 1x70}
      - {series: 'gfs_reloads_total{network="fine", result="taken"}', values: 0x4 1x70}
    alert_rule_test:
      - eval_time: 65m
        alertname: GfsBatteryLow
        exp_alerts:
          - exp_labels: {network: low, severity: warning}
            exp_annotations: {summary: A battery of low is down to 20% or to two weeks.}
          - exp_labels: {network: draining, severity: warning}
            exp_annotations: {summary: A battery of draining is down to 20% or to two weeks.}
      - eval_time: 35m
        alertname: GfsProblem
        exp_alerts:
          - exp_labels: {network: full, subject: state, severity: warning}
            exp_annotations: {summary: "full has a problem with state: see its log."}
      - eval_time: 10m
        alertname: GfsReloadRefused
        exp_alerts:
          - exp_labels: {network: typo, severity: warning}
            exp_annotations: {summary: "typo refused a reload in the last hour: see its log."}
      - {eval_time: 70m, alertname: GfsReloadRefused}

  - name: alarms
    interval: 1m
    input_series:
      - {series: 'gfs_alarms{network="farm", quantity="air", kind="below"}', values: 0x4 2x5 0x20}
      - {series: 'gfs_alarms{network="farm", quantity="air", kind="missing"}', values: 1x30}
      - {series: 'gfs_notifications_total{network="farm", outcome="sent"}', values: 0+1x30}
      - {series: 'gfs_notifications_total{network="farm", outcome="failed"}', values: 0x4 2x25}
      - {series: 'gfs_notifications_total{network="mute", outcome="failed"}', values: 0+1x30}
    alert_rule_test:
      - eval_time: 5m
        alertname: GfsLimitCrossed
        exp_alerts:
          - exp_labels: {network: farm, quantity: air, kind: below, severity: critical}
            exp_annotations: {summary: "farm has values below a limit of air: see its page."}
      - {eval_time: 12m, alertname: GfsLimitCrossed}
      - eval_time: 16m
        alertname: GfsNotificationsFail
        exp_alerts:
          - exp_labels: {network: mute, severity: warning}
            exp_annotations: {summary: mute cannot send its notifications.}

  # After warming up the error rises to the target, and most ticks have no reading.
  - name: healthy autopilots
    interval: 1m
    input_series:
      - {series: 'gfs_ready{network="pilot"}', values: 1x300}
      - {series: 'gfs_ticks_total{network="pilot"}', values: 0+1x300}
      - {series: 'gfs_fields_total{network="pilot"}', values: 0+1x300}
      - {series: 'gfs_ticks_empty_total{network="pilot"}', values: 1x300}
      - {series: 'gfs_samples{network="pilot"}', values: 9x200 0x45 1 0x53}
      - {series: 'gfs_nodes{network="pilot", state="online"}', values: 9x300}
      - {series: 'gfs_nodes{network="pilot", state="silent"}', values: 0x300}
      - {series: 'gfs_field_determined{network="pilot"}', values: 1x300}
      - {series: 'gfs_estimated_mse{network="pilot"}', values: 0.001x200 0.08x99}
      - {series: 'gfs_target_error{network="pilot"}', values: 0.3x300}
      - {series: 'gfs_target_held{network="pilot"}', values: 1x300}
      - {series: 'gfs_lowest_battery_percent{network="pilot"}', values: 80x300}
      - {series: 'gfs_target_error{network="ceiling", quantity="a"}', values: 0.3x300}
      - {series: 'gfs_target_held{network="ceiling", quantity="a"}', values: 1x300}
      - {series: 'gfs_budget{network="ceiling"}', values: 20x300}
      - {series: 'gfs_nodes{network="ceiling", state="online"}', values: 9x300}
      - {series: 'gfs_warming_up{network="no target"}', values: 1x200 0x99}
      - {series: 'gfs_estimated_mse{network="no target"}', values: 0.001x200 0.08x99}
    promql_expr_test:
      - {expr: "count_over_time(ALERTS[5h])", eval_time: 299m, exp_samples: []}
