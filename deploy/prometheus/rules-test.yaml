rule_files: [rules.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'reconcild_alarms_active{plant="north"}', values: 0x4 1x10 }
      - { series: reconcild_broker_connected, values: 1x4 0x10 }
      - { series: reconcild_state_errors_total, values: 0x4 1x10 }
      - { series: 'reconcild_rejected_total{reason="overflow"}', values: 0x4 9x10 }
    alert_rule_test:
      - { eval_time: 3m, alertname: PlantAlarm }
      - { eval_time: 7m, alertname: BrokerUnreachable }
      - eval_time: 6m
        alertname: PlantAlarm
        exp_alerts: [{ exp_labels: { plant: north }, exp_annotations: { summary: north has a standing alarm } }]
      - eval_time: 12m
        alertname: BrokerUnreachable
        exp_alerts: [{ exp_annotations: { summary: reconcild cannot reach its broker } }]
      - eval_time: 6m
        alertname: StateUnsafe
        exp_alerts: [{ exp_annotations: { summary: reconcild cannot store its state } }]
      - eval_time: 6m
        alertname: ReadingsDropped
        exp_alerts: [{ exp_labels: { reason: overflow }, exp_annotations: { summary: reconcild has fallen behind the readings } }]
  - interval: 1m
    input_series:
      - { series: 'reconcild_build_info{job="a",instance="0"}', values: 1x20 }
      - { series: 'reconcild_build_info{job="a",instance="1"}', values: 1x4 stale }
      - { series: 'up{job="a",instance="1"}', values: 1x4 0x15 }
      - { series: 'up{job="other",instance="1"}', values: 0x20 }
    alert_rule_test:
      - { eval_time: 6m, alertname: DaemonGone }
      - eval_time: 15m
        alertname: DaemonGone
        exp_alerts: [{ exp_labels: { job: a, instance: "1" }, exp_annotations: &gone { summary: "reconcild is gone, so no sensor is being checked" } }]
      - eval_time: 30m
        alertname: DaemonGone
        exp_alerts: [{ exp_annotations: *gone }]
  - interval: 1m
    input_series:
      - { series: 'reconcild_build_info{job="pending",instance="0"}', values: 1x20 }
      - { series: 'reconcild_replicas{job="pending",instance="0"}', values: 2x20 }
      - { series: 'reconcild_build_info{job="moved",instance="0"}', values: 1x20 }
      - { series: 'reconcild_build_info{job="moved",instance="1"}', values: 1x4 stale }
      - { series: 'up{job="moved",instance="2"}', values: _x5 0x15 }
      - { series: 'reconcild_build_info{job="scaled down",instance="0"}', values: 1x20 }
      - { series: 'reconcild_build_info{job="scaled down",instance="1"}', values: 1x4 stale }
      - { series: 'reconcild_replicas{job="scaled down",instance="0"}', values: 2x4 1x15 }
    alert_rule_test:
      - eval_time: 15m
        alertname: DaemonGone
        exp_alerts:
          - { exp_labels: { job: pending }, exp_annotations: *gone }
          - { exp_labels: { job: moved }, exp_annotations: *gone }
  - interval: 1m
    input_series:
      - { series: reconcild_state_errors_total, values: 1x60 }
      - { series: reconcild_sessions_lost_total, values: 1x60 }
      - { series: reconcild_start_time_seconds, values: 0x39 2400x20 }
      - { series: 'reconcild_plant_stalled{plant="north"}', values: 0x4 1x10 }
      - { series: reconcild_publish_backlog_seconds, values: 0x4 70x10 }
      - { series: reconcild_broker_connected, values: 1x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: StateUnsafe, exp_alerts: &unsafe [{ exp_annotations: { summary: reconcild cannot store its state } }] }
      - { eval_time: 30m, alertname: StateUnsafe }
      - { eval_time: 45m, alertname: StateUnsafe, exp_alerts: *unsafe }
      - { eval_time: 3m, alertname: PlantStalled }
      - eval_time: 8m
        alertname: PlantStalled
        exp_alerts: [{ exp_labels: { plant: north }, exp_annotations: { summary: the ticks of north have stopped or fallen behind } }]
      - eval_time: 8m
        alertname: PublishingStalled
        exp_alerts: [{ exp_annotations: { summary: results are not reaching the broker } }]
      - eval_time: 2m
        alertname: SessionLost
        exp_alerts: [{ exp_annotations: { summary: the broker has lost the readings that it had queued } }]
