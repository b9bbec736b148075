# Prometheus alert rules. The thresholds suit the default settings; docs/runbook.md says what to do about each.
groups:
  - name: postclick
    rules:
      - alert: PostclickNotReady
        expr: postclick_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The trainer is still starting, or cannot reach Kafka." }
      - alert: PostclickTrainerDown
        expr: absent(postclick_ready) or (up == 0 and on (job, instance) present_over_time(postclick_ready[1d]))
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "A trainer does not answer." }
      - alert: PostclickCrashLoop
        expr: changes(postclick_start_time_seconds[30m]) >= 3
        labels: { severity: critical }
        annotations: { summary: "The trainer has restarted three times in half an hour." }
      - alert: PostclickCheckpointOld
        expr: postclick_checkpoint_age_seconds > 900
        labels: { severity: critical }
        annotations: { summary: "No checkpoint for 15 minutes." }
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
      - alert: PostclickStreamStalled
        expr: postclick_stalled_seconds > 300
        labels: { severity: warning }
        annotations: { summary: "The {{ $labels.stream }} are overdue, and training waits for them." }
      - alert: PostclickStreamSilent
        expr: increase(postclick_run_events_total{outcome="read"}[30m]) == 0 and increase(postclick_run_events_total{outcome="read"}[30m] offset 30m) > 1000
        labels: { severity: critical }
        annotations: { summary: "The {{ $labels.stream }} have stopped." }
      - alert: PostclickGap
        expr: postclick_gap == 1
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Next to no {{ $labels.stream }} are joined, so labels are censored." }
      - alert: PostclickUnhealthy
        expr: postclick_checkpoint_healthy == 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The gate holds new checkpoints back." }
      - alert: PostclickFeatureMissing
        expr: postclick_gate_faults{kind="missing"} > 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "A feature has gone missing from the exposures." }
      - alert: PostclickRejectingEvents
        expr: (rate(postclick_run_events_total{outcome="rejected"}[10m]) - ignoring (outcome) (rate(postclick_run_events_total{outcome="censored"}[10m]) or ignoring (outcome) 0 * rate(postclick_run_events_total{outcome="rejected"}[10m]))) / ignoring (outcome) rate(postclick_run_events_total{outcome="read"}[10m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Over 1% of {{ $labels.stream }} are rejected." }
      - alert: PostclickLateEvents
        expr: rate(postclick_run_events_total{outcome="late"}[10m]) / ignoring (outcome) rate(postclick_run_events_total{outcome="read"}[10m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Over 1% of {{ $labels.stream }} are late." }
      - alert: PostclickOrphanedClicks
        expr: rate(postclick_run_events_total{outcome="orphan",stream="clicks"}[30m]) / ignoring (outcome) rate(postclick_run_events_total{outcome="read",stream="clicks"}[30m]) > 0.2
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Over a fifth of the clicks find no exposure." }
      - alert: PostclickSkippingSteps
        expr: increase(postclick_run_steps_total{outcome="skipped"}[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Steps are skipped as not finite." }
      - alert: PostclickMiscalibrated
        expr: abs(postclick_progressive_calibration{task="ctr"} - 1) > 0.2 or abs(postclick_propensity_mean_weight - 1) > 0.3
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The propensities are off, and the debiasing rests on them." }
      - alert: PostclickUploadBehind
        expr: postclick_upload_delay_seconds > 600
        labels: { severity: critical }
        annotations: { summary: "The bucket has lacked the newest checkpoint for ten minutes." }
      - alert: PostclickServerCutOff
        expr: postclick_serve_bucket_unreachable == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "A server cannot reach its bucket." }
      - alert: PostclickServerDown
        expr: up == 0 and on (job, instance) present_over_time(postclick_serve_swap_failures_total[1d])
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "A server does not answer." }
      - alert: PostclickServerHoldingBack
        expr: postclick_serve_holding_back == 1
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The server has held unhealthy checkpoints back for half an hour." }
      - alert: PostclickServerCannotSwap
        expr: increase(postclick_serve_swap_failures_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The server cannot open a new checkpoint." }
      - alert: PostclickServerStale
        expr: time() - postclick_serve_trained_until_seconds > 6000
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The served model has learned nothing of the last 100 minutes." }
      - alert: PostclickServerRefusing
        expr: sum without (status) (rate(postclick_serve_requests_total{status!="200"}[5m])) / sum without (status) (rate(postclick_serve_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Over 1% of requests get an error." }
      - alert: PostclickNoServer
        expr: absent(postclick_serve_ready == 1)
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "No server is running with a model." }
      - alert: PostclickServerWithoutModel
        expr: postclick_serve_ready == 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "A server has never had a model." }
      - alert: PostclickRequestsLackFeature
        expr: rate(postclick_serve_feature_missing_total[10m]) / rate(postclick_serve_feature_rows_total[10m]) - postclick_serve_training_missing_ratio > 0.25
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "Requests lack {{ $labels.feature }} far more often than training's rows." }
      - alert: PostclickRequestsUnseenIds
        expr: rate(postclick_serve_feature_unseen_total[10m]) / rate(postclick_serve_feature_ids_total[10m]) - postclick_serve_training_unseen_ratio > 0.4
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The ids of {{ $labels.feature }} in requests are new far more often than in training." }
