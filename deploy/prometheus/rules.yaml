groups:
  - name: reconcild
    rules:
      - alert: PlantAlarm
        expr: reconcild_alarms_active > 0
        annotations: { summary: "{{ $labels.plant }} has a standing alarm" }
      - alert: DaemonGone
        expr: absent(reconcild_build_info) or (up == 0 and on (job, instance) last_over_time(reconcild_build_info[1d]))
        for: 2m
        annotations: { summary: "reconcild is gone, so no sensor is being checked" }
      - alert: BrokerUnreachable
        expr: reconcild_broker_connected == 0
        for: 5m
        annotations: { summary: reconcild cannot reach its broker }
      - alert: StateUnsafe
        expr: increase(reconcild_state_errors_total[15m]) > 0
        annotations: { summary: reconcild cannot store its state }
      - alert: ReadingsDropped
        expr: increase(reconcild_rejected_total{reason="overflow"}[15m]) > 0
        annotations: { summary: reconcild has fallen behind the readings }
