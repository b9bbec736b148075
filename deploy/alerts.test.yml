# `promtool test rules deploy/alerts.test.yml`: each rule fires on its trouble, and none on a calm system.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: PostclickNotReady
    interval: 1m
    input_series:
      - { series: 'postclick_ready', values: '0x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickNotReady", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickTrainerDown
    interval: 1m
    input_series:
      - { series: 'postclick_ready{instance="a"}', values: '1x10 stale' }
      - { series: 'postclick_ready{instance="b"}', values: '1x120' }
      - { series: 'up{instance="a"}', values: '1x10 0x110' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickTrainerDown", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickCrashLoop
    interval: 1m
    input_series:
      - { series: 'postclick_start_time_seconds', values: '1x100 2x5 3x5 4x10' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickCrashLoop", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickCheckpointOld
    interval: 1m
    input_series:
      - { series: 'postclick_checkpoint_age_seconds', values: '0+60x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickCheckpointOld", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickFallingBehind
    interval: 1m
    input_series:
      - { series: 'postclick_consumer_lag{topic="exposures",partition="0"}', values: '0+10000x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickFallingBehind", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickWatermarkStalled
    interval: 1m
    input_series:
      - { series: 'postclick_watermark_seconds', values: '1000x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickWatermarkStalled", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickStreamStalled
    interval: 1m
    input_series:
      - { series: 'postclick_stalled_seconds{stream="clicks"}', values: '0+60x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickStreamStalled", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickStreamSilent
    interval: 1m
    input_series:
      - { series: 'postclick_run_events_total{outcome="read",stream="exposures"}', values: '0+1000x80 80000x40' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickStreamSilent", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickGap
    interval: 1m
    input_series:
      - { series: 'postclick_gap{stream="conversions"}', values: '0x60 1x60' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickGap", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickUnhealthy
    interval: 1m
    input_series:
      - { series: 'postclick_checkpoint_healthy', values: '1x60 0x60' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickUnhealthy", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickFeatureMissing
    interval: 1m
    input_series:
      - { series: 'postclick_gate_faults{kind="missing"}', values: '0x60 1x60' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickFeatureMissing", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickRejectingEvents
    interval: 1m
    input_series:
      - { series: 'postclick_run_events_total{outcome="rejected",stream="clicks"}', values: '0+20x120' }
      - { series: 'postclick_run_events_total{outcome="read",stream="clicks"}', values: '0+1000x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickRejectingEvents", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickLateEvents
    interval: 1m
    input_series:
      - { series: 'postclick_run_events_total{outcome="late",stream="clicks"}', values: '0+20x120' }
      - { series: 'postclick_run_events_total{outcome="read",stream="clicks"}', values: '0+1000x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickLateEvents", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickOrphanedClicks
    interval: 1m
    input_series:
      - { series: 'postclick_run_events_total{outcome="orphan",stream="clicks"}', values: '0+300x120' }
      - { series: 'postclick_run_events_total{outcome="read",stream="clicks"}', values: '0+1000x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickOrphanedClicks", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickSkippingSteps
    interval: 1m
    input_series:
      - { series: 'postclick_run_steps_total{outcome="skipped"}', values: '0+1x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickSkippingSteps", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickMiscalibrated
    interval: 1m
    input_series:
      - { series: 'postclick_progressive_calibration{task="ctr"}', values: '1.4x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickMiscalibrated", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickUploadBehind
    interval: 1m
    input_series:
      - { series: 'postclick_upload_delay_seconds', values: '0x60 0+60x60' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickUploadBehind", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickServerCutOff
    interval: 1m
    input_series:
      - { series: 'postclick_serve_bucket_unreachable', values: '0x60 1x60' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickServerCutOff", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickServerDown
    interval: 1m
    input_series:
      - { series: 'postclick_serve_swap_failures_total{instance="s"}', values: '0x10 stale' }
      - { series: 'up{instance="s"}', values: '1x10 0x110' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickServerDown", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickServerHoldingBack
    interval: 1m
    input_series:
      - { series: 'postclick_serve_holding_back', values: '0x60 1x60' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickServerHoldingBack", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickServerCannotSwap
    interval: 1m
    input_series:
      - { series: 'postclick_serve_swap_failures_total', values: '0+1x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickServerCannotSwap", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickServerStale
    interval: 1m
    input_series:
      - { series: 'postclick_serve_trained_until_seconds', values: '0x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickServerStale", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickServerRefusing
    interval: 1m
    input_series:
      - { series: 'postclick_serve_requests_total{status="200"}', values: '0+100x120' }
      - { series: 'postclick_serve_requests_total{status="429"}', values: '0+10x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickServerRefusing", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickNoServer
    interval: 1m
    input_series:
      - { series: 'postclick_serve_ready', values: '1x10 stale' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickNoServer", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickServerWithoutModel
    interval: 1m
    input_series:
      - { series: 'postclick_serve_ready', values: '0x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickServerWithoutModel", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickRequestsLackFeature
    interval: 1m
    input_series:
      - { series: 'postclick_serve_feature_rows_total{feature="item"}', values: '0+1000x120' }
      - { series: 'postclick_serve_feature_missing_total{feature="item"}', values: '0+900x120' }
      - { series: 'postclick_serve_training_missing_ratio{feature="item"}', values: '0.1x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickRequestsLackFeature", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: PostclickRequestsUnseenIds
    interval: 1m
    input_series:
      - { series: 'postclick_serve_feature_ids_total{feature="item"}', values: '0+1000x120' }
      - { series: 'postclick_serve_feature_unseen_total{feature="item"}', values: '0+900x120' }
      - { series: 'postclick_serve_training_unseen_ratio{feature="item"}', values: '0.1x120' }
    promql_expr_test:
      - expr: count(ALERTS{alertname="PostclickRequestsUnseenIds", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ value: 1 }]
  - name: calm, with one restart, a short stall, an excluded period and a night without orders
    interval: 1m
    input_series:
      - { series: 'up', values: '1x120' }
      - { series: 'postclick_ready', values: '0 1x119' }
      - { series: 'postclick_start_time_seconds', values: '1x100 2x20' }
      - { series: 'postclick_checkpoint_age_seconds', values: '30x120' }
      - { series: 'postclick_consumer_lag{topic="exposures",partition="0"}', values: '900000-5000x120' }
      - { series: 'postclick_watermark_seconds', values: '0+60x120' }
      - { series: 'postclick_stalled_seconds{stream="clicks"}', values: '0x115 20 0x5' }
      - { series: 'postclick_gap{stream="clicks"}', values: '0x120' }
      - { series: 'postclick_checkpoint_healthy', values: '1x115 0 1x5' }
      - { series: 'postclick_gate_faults{kind="missing"}', values: '0x120' }
      - { series: 'postclick_run_events_total{outcome="read",stream="exposures"}', values: '0+1000x120' }
      - { series: 'postclick_run_events_total{outcome="rejected",stream="exposures"}', values: '0+101x120' }
      - { series: 'postclick_run_events_total{outcome="censored",stream="exposures"}', values: '0+100x120' }
      - { series: 'postclick_run_events_total{outcome="read",stream="clicks"}', values: '0+100x120' }
      - { series: 'postclick_run_events_total{outcome="orphan",stream="clicks"}', values: '0+5x120' }
      - { series: 'postclick_run_events_total{outcome="late",stream="clicks"}', values: '0x120' }
      - { series: 'postclick_run_events_total{outcome="read",stream="conversions"}', values: '0+1x70 70x50' }
      - { series: 'postclick_run_steps_total{outcome="skipped"}', values: '3x120' }
      - { series: 'postclick_progressive_calibration{task="ctr"}', values: '1.05x120' }
      - { series: 'postclick_propensity_mean_weight', values: '0.95x120' }
      - { series: 'postclick_serve_swap_failures_total', values: '0x120' }
      - { series: 'postclick_serve_holding_back', values: '0x120' }
      - { series: 'postclick_serve_ready', values: '0 1x119' }
      - { series: 'postclick_serve_feature_rows_total{feature="item"}', values: '0+1000x120' }
      - { series: 'postclick_serve_feature_missing_total{feature="item"}', values: '0+500x120' }
      - { series: 'postclick_serve_training_missing_ratio{feature="item"}', values: '0.4x120' }
      - { series: 'postclick_serve_feature_ids_total{feature="item"}', values: '0+500x120' }
      - { series: 'postclick_serve_feature_unseen_total{feature="item"}', values: '0+200x120' }
      - { series: 'postclick_serve_training_unseen_ratio{feature="item"}', values: '0.2x120' }
      - { series: 'postclick_serve_trained_until_seconds', values: '-700+60x120' }
      - { series: 'postclick_serve_requests_total{status="200"}', values: '0+1000x120' }
      - { series: 'postclick_serve_requests_total{status="400"}', values: '0+1x120' }
    promql_expr_test:
      - expr: max_over_time(ALERTS{alertstate="firing"}[2h])
        eval_time: 2h
        exp_samples: []
