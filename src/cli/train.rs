//! `train` and `replay`: one pipeline with two sources.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::flags::{BrokerFlags, ConfigFlags, InputFlags, time_range};
use super::listener::listen;
use super::print::RunSummary;
use super::terminal::Terminal;
use crate::comm::launch;
use crate::config::{Settings, SettingsPurpose};
use crate::train::{MetricsServer, TrainInput, TrainJob, TrainStatus};
use crate::types::{Error, EventTime, Result, Span, TimeParser};

#[derive(Args)]
#[command(
    after_help = "Example: postclick train --config shop.toml --brokers localhost:9092 --metrics 127.0.0.1:9464"
)]
pub struct TrainCommand {
    #[command(flatten)]
    training: TrainingFlags,
    #[command(flatten)]
    brokers: BrokerFlags,
    /// Stop at the offsets where the topics end now
    #[arg(long)]
    stop_at_end: bool,
}

#[derive(Args)]
#[command(after_help = "Example: postclick replay --config shop.toml --exposures e.jsonl --clicks c.jsonl \
     --conversions v.jsonl --flush")]
pub struct ReplayCommand {
    #[command(flatten)]
    training: TrainingFlags,
    #[command(flatten)]
    files: InputFlags,
}

#[derive(Args)]
struct TrainingFlags {
    #[command(flatten)]
    config: ConfigFlags,
    /// Where checkpoints go, instead of checkpoint.dir, or for a URL checkpoint.remote. One that is there is resumed
    #[arg(long, value_name = "DIR|URL")]
    checkpoint: Option<PathBuf>,
    /// Start a new directory from this checkpoint's weights
    #[arg(long, value_name = "DIR")]
    warm_start: Option<PathBuf>,
    /// With --warm-start: go on reading where that checkpoint stopped
    #[arg(long, requires = "warm_start")]
    keep_positions: bool,
    /// Take events from this time on: ISO 8601, or an epoch time
    #[arg(long, value_name = "TIME", value_parser = TimeParser::read_argument)]
    from: Option<EventTime>,
    /// Take events before this time
    #[arg(long, value_name = "TIME", value_parser = TimeParser::read_argument)]
    until: Option<EventTime>,
    /// At the end of the input, train the open windows and the partial batch too
    #[arg(long)]
    flush: bool,
    /// Serve /metrics, /healthz and /readyz here
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
    /// How many processes mpirun starts for this job [default: 1]
    #[arg(long, value_name = "N")]
    workers: Option<usize>,
    /// End the job once a worker's host has been unreachable for this long
    #[arg(long, value_name = "TIME", default_value = "30s")]
    worker_timeout: Span,
}

impl TrainCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let mut settings = self.training.config.load(SettingsPurpose::Train)?;
        self.brokers.apply(&mut settings);
        self.training.run(settings, TrainInput::Kafka { stop_at_end: self.stop_at_end }, terminal)
    }
}

impl ReplayCommand {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        let (input, settings) = self.files.open(&mut self.training.config)?;
        self.training.run(settings, input, terminal)
    }
}

impl TrainingFlags {
    fn run(self, mut settings: Settings, input: TrainInput, terminal: &Terminal) -> Result<()> {
        let bounds = time_range(self.from, self.until)?;
        settings.checkpoint.train_into(self.checkpoint.unwrap_or(settings.checkpoint.dir.clone()))?;
        settings.checkpoint.remote_url()?;
        let comm = launch(self.workers, self.worker_timeout)?;
        let job = TrainJob {
            input,
            bounds,
            flush: self.flush,
            warm_start: self.warm_start,
            keep_positions: self.keep_positions,
            comm: comm.clone(),
        };
        if !comm.is_root() {
            terminal.silence_progress();
        }
        let result = train(&settings, &job, self.metrics.as_deref(), terminal);
        if let (Err(error), false) = (&result, comm.is_single()) {
            // `finalize` aborts the whole job, this process included, so the error must be printed first.
            terminal.fail(format_args!("worker {}: {error}", comm.rank()));
        }
        comm.finalize(result.as_ref().map_or_else(Error::exit_code, |()| 0));
        result
    }
}

/// Runs the job. Only the root worker prints the summary and serves metrics.
fn train(settings: &Settings, job: &TrainJob, metrics: Option<&str>, terminal: &Terminal) -> Result<()> {
    let is_root = job.comm.is_root();
    if is_root && !settings.has_exposures() {
        tracing::warn!(
            "there are no exposures, so nothing can be debiased: only the CVR of clicks is trained, by `base`"
        );
    }
    if is_root && !settings.has_conversions() {
        tracing::warn!("the rows have no label for conversions, so only CTR is trained");
    }
    let server = metrics
        .filter(|_| is_root)
        .map(|address| MetricsServer::serve(listen("--metrics", address)?))
        .transpose()?;
    let publish = |status: &TrainStatus| {
        if let Some(server) = &server {
            server.observe(status);
        }
    };
    match terminal.with_progress("training", publish, |control| crate::train::run(settings, job, control)) {
        Err(Error::Interrupted) if job.comm.is_single() => {
            let text = "Stopped before training began; the checkpoints are as they were.";
            terminal.print(json!({ "interrupted": true }), text)
        }
        Ok(status) if is_root => print(&status, terminal),
        result => result.map(drop),
    }
}

fn print(status: &TrainStatus, terminal: &Terminal) -> Result<()> {
    let summary = RunSummary {
        counts: &status.counts,
        goals: &status.goals,
        steps: status.metrics.steps,
        skipped_steps: status.metrics.skipped_steps,
    };
    let mut json = summary.json();
    let mut text = summary.text("trained/joined");
    if let Some(recent) = &status.metrics.recent {
        let (floored, effective, weight) = (recent.floored, recent.effective_share, recent.mean_weight);
        let figures =
            json!({ "floored": floored, "effective_sample_share": effective, "mean_weight": weight });
        json.insert("propensity".into(), figures);
        if weight > 0.0 {
            let floored = 100.0 * floored;
            let effective = 100.0 * effective;
            text += &format!(
                "Recent propensities: {floored:.1}% floored, effective sample {effective:.0}% of the \
                 clicks, mean o/p {weight:.2}.\n"
            );
        }
    }
    if let Some(delays) = status.metrics.delays {
        json.insert("delays".into(), json!(delays));
        text += &delays.remark().unwrap_or_default();
    }
    json.insert("workers".into(), json!(status.workers));
    if let Some(saved) = &status.last_checkpoint {
        let reasons: Vec<_> = saved.reasons.iter().map(|reason| &reason.text).collect();
        json.insert("verdict".into(), if reasons.is_empty() { "healthy" } else { "unhealthy" }.into());
        json.insert("reasons".into(), json!(reasons));
        json.insert("checkpoint".into(), saved.path.to_string_lossy().into());
        text += &format!("Checkpoint: {}\n", saved.path.display());
        if let Some(url) = &saved.uploaded {
            json.insert("remote".into(), url.clone().into());
            text += &format!("Uploaded: {url}\n");
        }
    }
    terminal.print(json, &text)
}
