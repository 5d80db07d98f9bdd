groups:
  - name: reconcild
    rules:
      - alert: PlantAlarm
        expr: reconcild_alarms_active > 0
        annotations: { summary: "{{ $labels.plant }} has a standing alarm" }
      - alert: DaemonGone
        # No daemon at all; one that cannot be scraped; or fewer than there should be, as when a pod is Pending.
        expr: >
          absent(reconcild_build_info)
          or (up == 0 and on (job, instance) last_over_time(reconcild_build_info[1d]))
          or (
            count by (job) (reconcild_build_info)
              < (max by (job) (reconcild_replicas) or max_over_time(count by (job) (reconcild_build_info)[1d:1m]))
            unless on (job) (up == 0 and on (job, instance) last_over_time(reconcild_build_info[1d]))
          )
        for: 2m
        annotations: { summary: "reconcild is gone, so no sensor is being checked" }
      - alert: BrokerUnreachable
        expr: reconcild_broker_connected == 0
        for: 5m
        annotations: { summary: reconcild cannot reach its broker }
      - alert: PlantStalled
        expr: reconcild_plant_stalled == 1
        for: 1m
        annotations: { summary: "the ticks of {{ $labels.plant }} have stopped or fallen behind" }
      - alert: PublishingStalled
        expr: reconcild_publish_backlog_seconds > 60 and reconcild_broker_connected == 1
        annotations: { summary: results are not reaching the broker }
      - alert: SessionLost
        expr: >
          increase(reconcild_sessions_lost_total[15m]) > 0
          or (reconcild_sessions_lost_total > 0 and time() - reconcild_start_time_seconds < 900)
        annotations: { summary: the broker has lost the readings that it had queued }
      - alert: StateUnsafe
        # Damage that is found at a start is counted before the first scrape, so the counter is never seen to rise.
        expr: >
          increase(reconcild_state_errors_total[15m]) > 0
          or (reconcild_state_errors_total > 0 unless reconcild_state_errors_total offset 15m)
          or (reconcild_state_errors_total > 0 and time() - reconcild_start_time_seconds < 900)
        annotations: { summary: reconcild cannot store its state }
      - alert: ArchiveFailing
        expr: >
          increase(reconcild_archive_errors_total[15m]) > 0
          or (reconcild_archive_errors_total > 0 and time() - reconcild_start_time_seconds < 900)
        annotations: { summary: reconcild cannot write or read its archive }
      - alert: ReadingsDropped
        expr: increase(reconcild_rejected_total{reason="overflow"}[15m]) > 0
        annotations: { summary: reconcild has fallen behind the readings }
