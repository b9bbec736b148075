//! The server's metrics. `docs/serving.md` lists them, and a test holds the two together.

use std::time::Duration;

use axum::http::StatusCode;
use metrics::{
    Counter, Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
    with_local_recorder,
};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusRecorder};

use crate::config::Settings;
use crate::model::{FeatureTally, ModelProgress, NamedOutputs, RecentFeatures, Scores};
use crate::state::GateReason;
use crate::types::EventTime;

const SECONDS: [f64; 13] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0];

const OUTPUT: &str = "postclick_serve_output";

/// The counters of each feature, in the order of a [`FeatureTally`].
const OF_FEATURES: [(&str, &str); 4] = [
    ("postclick_serve_feature_rows_total", "Rows in which the feature was looked for"),
    ("postclick_serve_feature_missing_total", "Those of them that lacked it"),
    ("postclick_serve_feature_ids_total", "The feature's ids in the other rows"),
    ("postclick_serve_feature_unseen_total", "Those of them that the model does not know"),
];

/// The metrics of one model's outputs and features.
pub struct ModelMetrics {
    outputs: Vec<Histogram>,
    features: Vec<[Counter; 4]>,
}

impl ModelMetrics {
    pub fn record(&self, scores: &Scores, tallies: &[FeatureTally]) {
        for (row, prediction) in scores.predictions.iter().enumerate() {
            for (histogram, output) in
                self.outputs.iter().zip(prediction.rates().iter().chain(scores.extra(row)))
            {
                // An output that the model has not learned is NaN.
                if output.is_finite() {
                    histogram.record(*output);
                }
            }
        }
        for (counters, FeatureTally { rows, missing, ids, unseen }) in self.features.iter().zip(tallies) {
            for (counter, count) in counters.iter().zip([rows, missing, ids, unseen]) {
                counter.increment(*count);
            }
        }
    }
}

/// The server's Prometheus metrics.
pub struct ServeMetrics(PrometheusRecorder);

impl ServeMetrics {
    pub fn new() -> Self {
        // These bounds cover rates, and the amounts that a value has.
        let of_decade =
            |power| [1.0, 2.0, 5.0].map(|digit: f64| format!("{digit}e{power}").parse().unwrap_or(digit));
        let outputs: Vec<f64> = (-4..6).flat_map(of_decade).collect();
        let builder = PrometheusBuilder::new().set_buckets(&SECONDS);
        let builder = builder
            .and_then(|builder| builder.set_buckets_for_metric(Matcher::Full(OUTPUT.into()), &outputs));
        let recorder = builder.unwrap_or_default().build_recorder();
        with_local_recorder(&recorder, || {
            describe_histogram!(OUTPUT, "Each output of each row that was scored");
            OF_FEATURES.into_iter().for_each(|(name, help)| describe_counter!(name, help));
            describe_gauge!(
                "postclick_serve_training_missing_ratio",
                "The share of training's recent rows that lacked the feature"
            );
            describe_gauge!(
                "postclick_serve_training_unseen_ratio",
                "The share of the feature's recent ids in training that were new"
            );
            describe_gauge!("postclick_serve_ready", "1 once a model is served");
            gauge!("postclick_serve_ready").set(0);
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

    pub fn of_model(&self, settings: &Settings) -> ModelMetrics {
        let of_feature =
            |feature: &String| OF_FEATURES.map(|(name, _)| counter!(name, "feature" => feature.clone()));
        with_local_recorder(&self.0, || ModelMetrics {
            outputs: NamedOutputs::names(settings)
                .into_iter()
                .map(|name| histogram!(OUTPUT, "output" => name))
                .collect(),
            features: settings.features.keys().map(of_feature).collect(),
        })
    }

    pub fn swapped(&self, progress: &ModelProgress, training: &RecentFeatures) {
        with_local_recorder(&self.0, || {
            gauge!("postclick_serve_ready").set(1);
            for (name, FeatureTally { rows, missing, ids, unseen }) in &training.0 {
                gauge!("postclick_serve_training_missing_ratio", "feature" => name.clone())
                    .set(*missing as f64 / *rows as f64);
                gauge!("postclick_serve_training_unseen_ratio", "feature" => name.clone())
                    .set(*unseen as f64 / *ids as f64);
            }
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
