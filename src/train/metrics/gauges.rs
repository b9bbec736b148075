//! Every metric, by name. `docs/operations.md` lists them, and a test holds the two together.

use std::time::Instant;

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};

use crate::model::{BinaryMetrics, TrainMetrics};
use crate::state::GateReason;
use crate::train::status::TrainStatus;
use crate::types::{EventTime, Stream};

fn count(name: String, help: String, labels: Vec<Label>, value: u64) {
    describe_counter!(name.clone(), help);
    counter!(name, labels).absolute(value);
}

/// Sets a gauge. An undefined value is NaN, so that no stale one stands in for it.
fn set(
    name: &'static str,
    help: &'static str,
    labels: &[(&'static str, &str)],
    value: impl Into<Option<f64>>,
) {
    let labels: Vec<_> = labels.iter().map(|(key, value)| Label::new(*key, (*value).to_owned())).collect();
    describe_gauge!(name, help);
    gauge!(name, labels).set(value.into().unwrap_or(f64::NAN));
}

/// Records every metric of a status. Until there is a checkpoint, its age is counted from `started`.
pub fn record(status: &TrainStatus, started: (Instant, EventTime)) {
    set(
        "postclick_ready",
        "1 once training has begun, while the source is reachable",
        &[],
        f64::from(status.reading.is_none() && !status.backlog.disconnected && !status.backlog.stuck),
    );
    let saved = status.last_checkpoint.as_ref();
    set(
        "postclick_checkpoint_age_seconds",
        "Time since the last checkpoint",
        &[],
        saved.map_or(started.0, |saved| saved.at).elapsed().as_secs_f64(),
    );
    set(
        "postclick_start_time_seconds",
        "When this trainer started, as a Unix time",
        &[],
        started.1.seconds(),
    );
    // The counts are not known yet, and zeros would look like a reset.
    if status.reading.is_some() {
        return;
    }
    set(
        "postclick_checkpoint_duration_seconds",
        "How long the last checkpoint paused training",
        &[],
        saved.map(|saved| saved.pause.as_secs_f64()),
    );
    set(
        "postclick_upload_delay_seconds",
        "How long checkpoint.remote has lacked the newest checkpoint",
        &[],
        status.upload_delay.map(|delay| delay.as_secs_f64()),
    );
    events(status);
    upstream(status);
    learning(&status.metrics);
    for (topic, partition, lag) in &status.backlog.lag {
        set(
            "postclick_consumer_lag",
            "Offsets not yet read",
            &[("topic", topic), ("partition", &partition.to_string())],
            *lag as f64,
        );
    }
    let watermark = status.watermark.date().map(|_| status.watermark.seconds());
    set("postclick_watermark_seconds", "The watermark, as a Unix time", &[], watermark);
    set(
        "postclick_watermark_delay_seconds",
        "How far the watermark is behind the wall clock",
        &[],
        watermark.map(|watermark| EventTime::now().seconds() - watermark),
    );
    set(
        "postclick_clicked_exposures",
        "Clicked exposures held for their conversions",
        &[],
        status.clicked as f64,
    );
    set(
        "postclick_resident_ids",
        "Ids whose embeddings are in memory",
        &[],
        status.total(|worker| worker.resident_ids) as f64,
    );
    for (state, bytes) in [
        ("join", status.total(|worker| worker.join_bytes)),
        ("embeddings", status.total(|worker| worker.embedding_bytes)),
    ] {
        set(
            "postclick_state_bytes",
            "Memory that counts against a budget",
            &[("state", state)],
            bytes as f64,
        );
    }
}

/// Records the counts since the `first` status of this process. The lifetime counts step back when a trainer resumes after a crash,
/// which Prometheus would take for a reset, and so for a huge rate.
pub fn record_run(status: &TrainStatus, first: &TrainStatus) {
    for stream in Stream::ALL {
        for ((outcome, now), (_, before)) in
            status.counts.named(stream).into_iter().zip(first.counts.named(stream))
        {
            if outcome != "pending" {
                let labels = vec![Label::new("stream", stream.plural()), Label::new("outcome", outcome)];
                let help = "The summary's counts, since this trainer started";
                count("postclick_run_events_total".into(), help.into(), labels, now.saturating_sub(before));
            }
        }
    }
    let [now, before] = [status, first].map(|status| [status.metrics.steps, status.metrics.skipped_steps]);
    for (at, outcome) in ["taken", "skipped"].into_iter().enumerate() {
        let labels = vec![Label::new("outcome", outcome)];
        let help = "Training steps, since this trainer started";
        count("postclick_run_steps_total".into(), help.into(), labels, now[at].saturating_sub(before[at]));
    }
}

fn events(status: &TrainStatus) {
    for (goal, counts) in &status.goals {
        for (outcome, value) in
            counts.named(Stream::Conversion).into_iter().filter(|(outcome, _)| *outcome != "pending")
        {
            let labels = vec![Label::new("goal", goal.clone()), Label::new("outcome", outcome)];
            count(
                "postclick_goal_events_total".into(),
                "The summary's counts of each goal".into(),
                labels,
                value,
            );
        }
    }
    for stream in Stream::ALL {
        for (outcome, value) in status.counts.named(stream) {
            if outcome == "pending" {
                set(
                    "postclick_events_pending",
                    "Events whose outcome is open",
                    &[("stream", stream.plural())],
                    value as f64,
                );
            } else {
                let help =
                    format!("The summary's count `{outcome}`, since the checkpoint directory was created");
                count(
                    format!("postclick_events_{outcome}_total"),
                    help,
                    vec![Label::new("stream", stream.plural())],
                    value,
                );
            }
        }
    }
}

fn learning(metrics: &TrainMetrics) {
    count("postclick_steps_total".into(), "Training steps taken".into(), Vec::new(), metrics.steps);
    count(
        "postclick_skipped_steps_total".into(),
        "Steps skipped as not finite".into(),
        Vec::new(),
        metrics.skipped_steps,
    );
    set(
        "postclick_cvr_extrapolated_ratio",
        "The share of CVR's level that is expected at delays which no click has reached",
        &[],
        metrics.delays.map(|delays| delays.extrapolated.into()),
    );
    let Some(recent) = &metrics.recent else { return };
    for (tower, loss) in &recent.loss {
        set("postclick_loss", "Recent loss per sample", &[("tower", tower.name())], *loss);
    }
    set(
        "postclick_propensity_floored_ratio",
        "Share of recent propensities raised to the floor",
        &[],
        recent.floored,
    );
    set(
        "postclick_propensity_effective_sample_ratio",
        "Effective sample size of the weights 1/p, over the clicks",
        &[],
        recent.effective_share,
    );
    set(
        "postclick_propensity_mean_weight",
        "Recent mean of o/p; near 1 when propensities are right",
        &[],
        recent.mean_weight,
    );
    let further = recent.further.iter().map(|(output, sums)| {
        let mean = |sum: f64| (sums.trials > 0.0).then(|| sum / sums.trials);
        let logloss = mean(sums.loss).filter(|_| !output.is_value);
        (
            output.name.as_str(),
            BinaryMetrics {
                logloss,
                mean: mean(sums.predicted),
                observed: mean(sums.observed),
                ..Default::default()
            },
        )
    });
    for (task, scores) in [("ctr", recent.ctr), ("cvr", recent.cvr)].into_iter().chain(further) {
        let calibration = scores
            .mean
            .zip(scores.observed.filter(|observed| *observed > 0.0))
            .map(|(mean, observed)| mean / observed);
        set(
            "postclick_progressive_auc",
            "AUC of recent samples, scored before training",
            &[("task", task)],
            scores.auc,
        );
        set(
            "postclick_progressive_logloss",
            "Log loss of recent samples, scored before training",
            &[("task", task)],
            scores.logloss,
        );
        set(
            "postclick_progressive_calibration",
            "Mean prediction over mean label of recent samples",
            &[("task", task)],
            calibration,
        );
    }
}

fn upstream(status: &TrainStatus) {
    for stream in Stream::ALL {
        let labels = [("stream", stream.plural())];
        let stalls = status.backlog.stalls.iter().filter(|stall| stall.stream == stream);
        set(
            "postclick_stalled_seconds",
            "How long a stall of the stream has held the watermark",
            &labels,
            stalls.map(|stall| stall.seconds).fold(0.0, f64::max),
        );
        set(
            "postclick_gap",
            "1 while next to none of the stream's events are joined",
            &labels,
            f64::from(status.gaps[stream]),
        );
    }
    let reasons = status.last_checkpoint.as_ref().map_or(&[][..], |saved| &saved.reasons);
    set(
        "postclick_checkpoint_healthy",
        "0 if the gate found the last checkpoint unhealthy",
        &[],
        f64::from(reasons.is_empty()),
    );
    for kind in GateReason::KINDS {
        let inputs = status.changed_inputs.iter().filter(|change| !reasons.contains(change));
        let count = reasons.iter().chain(inputs).filter(|reason| reason.kind() == kind).count();
        set(
            "postclick_gate_faults",
            "The signals of this kind that the last checkpoint failed",
            &[("kind", kind)],
            count as f64,
        );
    }
}
