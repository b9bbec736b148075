//! The server's metrics. `docs/serving.md` lists them, and a test holds the two together.

use std::time::Duration;

use axum::http::StatusCode;
use metrics::{
    counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram, with_local_recorder,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use crate::model::ModelProgress;
use crate::state::GateReason;
use crate::types::EventTime;

const SECONDS: [f64; 13] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0];

/// The server's Prometheus metrics.
pub struct ServeMetrics(PrometheusRecorder);

impl ServeMetrics {
    pub fn new() -> Self {
        let recorder = PrometheusBuilder::new().set_buckets(&SECONDS).unwrap_or_default().build_recorder();
        with_local_recorder(&recorder, || {
            describe_counter!("postclick_serve_requests_total", "Requests for predictions, by status");
            describe_histogram!(
                "postclick_serve_request_seconds",
                "From a request's head to its predictions"
            );
            describe_counter!("postclick_serve_rows_total", "Rows scored");
            describe_counter!("postclick_serve_swaps_total", "Checkpoints taken into service");
            describe_counter!("postclick_serve_swap_failures_total", "Checkpoints that could not be served");
            describe_gauge!(
                "postclick_serve_holding_back",
                "1 while the newest checkpoint is unhealthy, and is not served"
            );
            describe_gauge!("postclick_serve_gate_faults", "The signals of this kind that it failed");
            describe_gauge!(
                "postclick_serve_bucket_unreachable",
                "1 while the checkpoints in the bucket cannot be listed"
            );
            describe_gauge!("postclick_serve_step", "The step of the model that is served");
            describe_gauge!(
                "postclick_serve_trained_until_seconds",
                "The newest event time that it has learned"
            );
            describe_gauge!(
                "postclick_serve_cvr_extrapolated_ratio",
                "The share of its CVR's level that is extrapolated"
            );
            counter!("postclick_serve_swap_failures_total").absolute(0);
        });
        Self(recorder)
    }

    pub fn refused(&self, status: StatusCode) {
        let status = status.as_str().to_owned();
        with_local_recorder(&self.0, || {
            counter!("postclick_serve_requests_total", "status" => status).increment(1)
        });
    }

    pub fn answered(&self, rows: usize, took: Duration) {
        with_local_recorder(&self.0, || {
            counter!("postclick_serve_requests_total", "status" => "200").increment(1);
            counter!("postclick_serve_rows_total").increment(rows as u64);
            histogram!("postclick_serve_request_seconds").record(took);
        });
    }

    pub fn swapped(&self, progress: &ModelProgress) {
        with_local_recorder(&self.0, || {
            counter!("postclick_serve_swaps_total").increment(1);
            gauge!("postclick_serve_step").set(progress.steps as f64);
            let until = progress.trained_until().map_or(f64::NAN, EventTime::seconds);
            gauge!("postclick_serve_trained_until_seconds").set(until);
            let extrapolated = progress.delays.map_or(f64::NAN, |delays| delays.extrapolated.into());
            gauge!("postclick_serve_cvr_extrapolated_ratio").set(extrapolated);
        });
    }

    /// Records the reasons why the newest checkpoint is held back, which are none if it is not.
    pub fn hold_back<'a>(&self, reasons: impl Iterator<Item = &'a GateReason> + Clone) {
        with_local_recorder(&self.0, || {
            gauge!("postclick_serve_holding_back").set(f64::from(reasons.clone().next().is_some()));
            for kind in GateReason::KINDS {
                gauge!("postclick_serve_gate_faults", "kind" => kind)
                    .set(reasons.clone().filter(|reason| reason.kind() == kind).count() as f64);
            }
        });
    }

    pub fn reached_checkpoints(&self, reached: bool) {
        with_local_recorder(&self.0, || {
            gauge!("postclick_serve_bucket_unreachable").set(f64::from(!reached))
        });
    }

    pub fn swap_failed(&self) {
        with_local_recorder(&self.0, || counter!("postclick_serve_swap_failures_total").increment(1));
    }

    /// Folds the recorded times into their buckets, so that they do not pile up when no one scrapes.
    pub fn upkeep(&self) {
        self.0.handle().run_upkeep();
    }

    pub fn render(&self) -> String {
        self.0.handle().render()
    }
}
