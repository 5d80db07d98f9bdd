groups:
  - name: reconcild
    rules:
      - alert: PlantAlarm
        expr: reconcild_alarms_active > 0
        annotations: { summary: "{{ $labels.plant }} has a standing alarm" }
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
