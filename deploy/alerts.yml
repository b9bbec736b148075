# Prometheus alert rules. The thresholds suit the default settings; the description of each says what to do.
groups:
  - name: postclick
    rules:
      - alert: PostclickNotReady
        expr: postclick_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The trainer is still starting, or cannot reach Kafka."
          description: >-
            The log says every 30 s what cannot be reached. Training goes on by itself when the broker is back, and
            nothing is lost. If the log says that nothing has been read although Kafka has more records, the trainer is
            connecting again by itself. If that goes on, check the leader of the partition that it names, and the
            client's quota.
      - alert: PostclickTrainerDown
        expr: absent(postclick_ready) or (up == 0 and on (job, instance) present_over_time(postclick_ready[1d]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A trainer does not answer."
          description: >-
            Read the last line of the trainer's log, which names the cause, and start the trainer again. It resumes
            exactly. Servers keep their model meanwhile.
      - alert: PostclickCrashLoop
        expr: changes(postclick_start_time_seconds[30m]) >= 3
        labels: { severity: critical }
        annotations:
          summary: "The trainer has restarted three times in half an hour."
          description: >-
            The trainer fails for the same reason at every start. Look for a full disk, a kill for lack of memory (lower
            `embedding.memory` and `join.memory`), or records lost to retention.
      - alert: PostclickCheckpointOld
        expr: postclick_checkpoint_age_seconds > 900
        labels: { severity: critical }
        annotations:
          summary: "No checkpoint for 15 minutes."
          description: >-
            Look at the disk and the log. If `checkpoint.every` is over 15 minutes, raise the rule's threshold.
      - alert: PostclickFallingBehind
        expr: sum without (partition) (postclick_consumer_lag) > 100000 and sum without (partition) (deriv(postclick_consumer_lag[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The lag on {{ $labels.topic }} is large and growing."
          description: >-
            If a stream has stalled, the lag grows only because the trainer is waiting for that stream. Otherwise give
            the trainer more cores or workers, before retention removes unread records.
      - alert: PostclickWatermarkStalled
        expr: delta(postclick_watermark_seconds[15m]) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Event time stands still, so no window closes."
          description: >-
            See whether a stream has stalled, or the broker or the schema registry is down. The log says which.
      - alert: PostclickStreamStalled
        expr: postclick_stalled_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.stream }} are overdue, and training waits for them."
          description: >-
            The log names the topic and the partition. Mend the producer that writes to that partition, or end the
            producer's open transaction. If you do so within `source.max_stall`, nothing is lost.
      - alert: PostclickStreamSilent
        expr: increase(postclick_run_events_total{outcome="read"}[30m]) == 0 and increase(postclick_run_events_total{outcome="read"}[30m] offset 30m) > 1000
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.stream }} have stopped."
          description: >-
            A busy stream has had no event for half an hour. Check its producer, and whether it now writes to another
            topic. The alert clears by itself even if the stream stays silent, so act when it fires.
      - alert: PostclickGap
        expr: postclick_gap == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Next to no {{ $labels.stream }} are joined, so labels are censored."
          description: >-
            If the stream's events are read but orphaned, a deploy has changed their key. If none is read, the producer
            is down. The model is safe, but it learns no CVR during a gap in the conversions, and nothing at all during
            a gap in the clicks. If the events come later, roll back to learn from them.
      - alert: PostclickUnhealthy
        expr: postclick_checkpoint_healthy == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The gate holds new checkpoints back."
          description: >-
            `postclick checkpoints` gives the reasons. If the change is real, `--accept` the newest checkpoint. If not,
            mend the source and roll back, before the change is taken as normal.
      - alert: PostclickFeatureMissing
        expr: postclick_gate_faults{kind="missing"} > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A feature has gone missing from the exposures."
          description: >-
            The trainer's log names the missing feature. Restore the field, or give its new name in `exposure.rename`.
            Check that ranking requests still send it.
      - alert: PostclickRejectingEvents
        expr: (rate(postclick_run_events_total{outcome="rejected"}[10m]) - ignoring (outcome) (rate(postclick_run_events_total{outcome="censored"}[10m]) or ignoring (outcome) 0 * rate(postclick_run_events_total{outcome="rejected"}[10m]))) / ignoring (outcome) rate(postclick_run_events_total{outcome="read"}[10m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of {{ $labels.stream }} are rejected."
          description: >-
            The log has the place and the cause of the first few rejected events. Set `rejected.file` to keep them all.
      - alert: PostclickLateEvents
        expr: rate(postclick_run_events_total{outcome="late"}[10m]) / ignoring (outcome) rate(postclick_run_events_total{outcome="read"}[10m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of {{ $labels.stream }} are late."
          description: >-
            Look for a host whose clock is behind. If the producers really are that far out of order, raise
            `join.disorder`.
      - alert: PostclickOrphanedClicks
        expr: rate(postclick_run_events_total{outcome="orphan",stream="clicks"}[30m]) / ignoring (outcome) rate(postclick_run_events_total{outcome="read",stream="clicks"}[30m]) > 0.2
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over a fifth of the clicks find no exposure."
          description: >-
            Take an orphaned click, and check that its `click.key` fields equal those of its exposure. Then check that
            it came within `join.window` of that exposure.
      - alert: PostclickSkippingSteps
        expr: increase(postclick_run_steps_total{outcome="skipped"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Steps are skipped as not finite."
          description: >-
            The weights are unharmed. If steps go on being skipped, lower `train.learning_rate`.
      - alert: PostclickMiscalibrated
        expr: abs(postclick_progressive_calibration{task="ctr"} - 1) > 0.2 or abs(postclick_propensity_mean_weight - 1) > 0.3
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The propensities are off, and the debiasing rests on them."
          description: >-
            The traffic changes faster than the model learns. Look for bots or a new page, and consider a smaller
            `train.batch`.
      - alert: PostclickUploadBehind
        expr: postclick_upload_delay_seconds > 600
        labels: { severity: critical }
        annotations:
          summary: "The bucket has lacked the newest checkpoint for ten minutes."
          description: >-
            The trainer's log gives the bucket's last error. Training goes on, but servers get no new model, and a
            trainer that loses its disk would go back to the last upload. With no error in the log, the link is too
            slow: raise `checkpoint.every`.
      - alert: PostclickServerCutOff
        expr: postclick_serve_bucket_unreachable == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A server cannot reach its bucket."
          description: >-
            The server's log gives the bucket's error. The server keeps answering with the model that it has, and
            catches up by itself. Do not restart the server, because it would have no model until the bucket is back.
      - alert: PostclickServerDown
        expr: up == 0 and on (job, instance) present_over_time(postclick_serve_swap_failures_total[1d])
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "A server does not answer."
          description: >-
            Read the last line of the server's log, and start the server again. It needs only the training directory.
      - alert: PostclickServerHoldingBack
        expr: postclick_serve_holding_back == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The server has held unhealthy checkpoints back for half an hour."
          description: >-
            `/v1/model` gives the reasons. Do as for `PostclickUnhealthy`; the model that is being served is healthy,
            but gets staler while newer checkpoints are held back.
      - alert: PostclickServerCannotSwap
        expr: increase(postclick_serve_swap_failures_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The server cannot open a new checkpoint."
          description: >-
            The server's log says whether the checkpoint is damaged (check the disk) or from a newer release (upgrade
            the server).
      - alert: PostclickServerStale
        expr: time() - postclick_serve_trained_until_seconds > 6000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The served model has learned nothing of the last 100 minutes."
          description: >-
            Check the trainer's alerts first, and then check that the trainer and the server use the same directory.
            With a `join.window` over an hour, raise the rule's threshold.
      - alert: PostclickServerRefusing
        expr: sum without (status) (rate(postclick_serve_requests_total{status!="200"}[5m])) / sum without (status) (rate(postclick_serve_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 1% of requests get an error."
          description: >-
            Look at the `status` label. For 429, add servers; for 400 and 413, the reply tells the client what is wrong;
            503 means that there is no healthy checkpoint, or that requests pass their deadline.
      - alert: PostclickNoServer
        expr: absent(postclick_serve_ready == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No server is running with a model."
          description: >-
            Every server is gone, or has no model. Read their logs, and start them. If you run no server, remove this
            rule.
      - alert: PostclickServerWithoutModel
        expr: postclick_serve_ready == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "A server has never had a model."
          description: >-
            The server's log says what it waits for. Check that it follows the trainer's directory, and that `postclick
            checkpoints` lists a healthy checkpoint there.
      - alert: PostclickRequestsLackFeature
        expr: rate(postclick_serve_feature_missing_total[10m]) / rate(postclick_serve_feature_rows_total[10m]) - postclick_serve_training_missing_ratio > 0.25
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Requests lack {{ $labels.feature }} far more often than training's rows."
          description: >-
            A client leaves a field out, or misspells it, so its rows get the score of a row without that feature.
            Compare a request with `fields` in `/v1/model`.
      - alert: PostclickRequestsUnseenIds
        expr: rate(postclick_serve_feature_unseen_total[10m]) / rate(postclick_serve_feature_ids_total[10m]) - postclick_serve_training_unseen_ratio > 0.4
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The ids of {{ $labels.feature }} in requests are new far more often than in training."
          description: >-
            A client spells the feature's ids otherwise than the logs do, or asks about items that have never been
            shown. Compare a request with an exposure.
