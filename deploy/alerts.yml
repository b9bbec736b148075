# Prometheus alert rules. The thresholds suit the default settings; docs/operations.md says what to do.
groups:
  - name: postclick
    rules:
      - alert: PostclickNotReady
        expr: postclick_ready == 0 or absent(postclick_ready)
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The trainer is down, still starting, or cannot reach Kafka." }
      - alert: PostclickCheckpointOld
        expr: postclick_checkpoint_age_seconds > 900
        labels: { severity: critical }
        annotations: { summary: "No checkpoint for 15 minutes. Look at the disk and the log." }
      - alert: PostclickFallingBehind
        expr: sum without (partition) (postclick_consumer_lag) > 100000 and sum without (partition) (deriv(postclick_consumer_lag[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The lag on {{ $labels.topic }} is large and growing." }
      - alert: PostclickWatermarkStalled
        expr: delta(postclick_watermark_seconds[15m]) == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Event time stands still, so no window closes." }
      - alert: PostclickRejectingEvents
        expr: rate(postclick_events_rejected_total[10m]) / rate(postclick_events_read_total[10m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Over 1% of {{ $labels.stream }} are rejected. The log has the causes." }
      - alert: PostclickLateEvents
        expr: rate(postclick_events_late_total[10m]) / rate(postclick_events_read_total[10m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Over 1% of {{ $labels.stream }} are late. Raise join.disorder." }
      - alert: PostclickOrphanedClicks
        expr: rate(postclick_events_orphan_total{stream="clicks"}[30m]) / rate(postclick_events_read_total{stream="clicks"}[30m]) > 0.2
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Over a fifth of the clicks find no exposure. Check click.key and join.window." }
      - alert: PostclickSkippingSteps
        expr: increase(postclick_skipped_steps_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Steps are skipped as not finite. Lower train.learning_rate." }
      - alert: PostclickMiscalibrated
        expr: abs(postclick_progressive_calibration{task="ctr"} - 1) > 0.2 or abs(postclick_propensity_mean_weight - 1) > 0.3
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The propensities are off, and the debiasing rests on them." }
