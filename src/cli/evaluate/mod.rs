//! `evaluate`: one checkpoint, several on the same rows, or each new one as it is written.

pub mod tables;

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::flags::{OverrideFlags, ReportFlags};
use super::measure_flags::{MeasureFlags, warn_of_caveats};
use super::terminal::Terminal;
use crate::config::Settings;
use crate::eval::report::{CaptionedTable, Report, ReportedModel, TrainingHistory};
use crate::eval::{DebiasReference, EvalOptions, EvalSet, RowSource, measure};
use crate::ingest::files::{can_reread, expand};
use crate::model::{ModelProgress, design};
use crate::state::{CheckpointLocation, CheckpointWatcher, Snapshot};
use crate::train::RunControl;
use crate::types::{Error, Result};

#[derive(Args)]
#[command(after_help = "Example: postclick evaluate --checkpoint checkpoints/shop test.jsonl --slice-by \
     device --report shop.html")]
pub struct EvaluateCommand {
    /// A training directory, meaning its newest checkpoint, or one checkpoint in it. Repeat it to compare
    #[arg(long, value_name = "DIR", required = true)]
    checkpoint: Vec<PathBuf>,
    #[command(flatten)]
    reading: OverrideFlags,
    /// Rows with their labels, as `join` writes them: files, directories or globs
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    measures: MeasureFlags,
    /// Also give the rise in log loss when each feature is shuffled among the rows
    #[arg(long)]
    importance: bool,
    /// Go on, and evaluate each new checkpoint: a line for each, until interrupted
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    report: ReportFlags,
}

/// One checkpoint's results.
struct EvaluatedCheckpoint {
    model: ReportedModel,
    path: PathBuf,
    steps: u64,
    /// Whether the model debiases over confounders, so that its CVR is meant to differ from the rate among
    /// clicked rows.
    confounded: bool,
    /// Whether `ctcvr` sees the confounders of a conversion too.
    has_calibrated_ctcvr: bool,
}

impl EvaluateCommand {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        self.report.check()?;
        self.files = expand(&self.files)?;
        if (self.follow || self.checkpoint.len() > 1) && !self.files.iter().all(|path| can_reread(path)) {
            return Err(Error::Settings(
                "the rows are read once for each checkpoint, so give files and not a pipe".into(),
            ));
        }
        if self.follow {
            return match &self.checkpoint[..] {
                [directory] if !CheckpointLocation::of(directory)?.is_one_checkpoint() => {
                    self.follow(directory, terminal)
                }
                _ => Err(Error::Settings("--follow takes one training directory".into())),
            };
        }
        let opened = self.checkpoint.iter().map(|path| self.reading.open(path));
        let evaluated = self.evaluate(opened.collect::<Result<_>>()?)?;
        let blocks = tables::blocks(&evaluated, self.measures.slice_by.as_deref());
        if terminal.json {
            evaluated.iter().for_each(|one| warn_of_caveats(&one.model.evaluation));
        }
        let text = blocks.iter().map(CaptionedTable::text).collect::<Vec<_>>().join("\n");
        let json = match &evaluated[..] {
            [one] => one.json(),
            all => {
                let compared = |one: &EvaluatedCheckpoint| {
                    let mut json = one.json();
                    json["difference"] =
                        json!(one.model.evaluation.difference_from(&all[0].model.evaluation));
                    json
                };
                json!({ "checkpoints": all.iter().map(compared).collect::<Vec<_>>() })
            }
        };
        self.write_report(evaluated)?;
        terminal.print(json, &text)
    }

    fn evaluate(&self, opened: Vec<(Snapshot, Settings)>) -> Result<Vec<EvaluatedCheckpoint>> {
        let rows = RowSource::Files(self.files.clone());
        let ranking = self.measures.ranking();
        let options = EvalOptions { importance: self.importance, ..self.measures.options(ranking.as_ref()) };
        let score =
            |(snapshot, settings): &(Snapshot, Settings)| EvalSet::score(snapshot, settings, &rows, options);
        let mut eval_sets = opened.iter().map(score).collect::<Result<Vec<_>>>()?;
        EvalSet::align(&mut eval_sets);
        let imputes =
            |settings: &Settings| !settings.edition.is_classic() || design(settings).imputes_label();
        let imputer = opened.iter().position(|(_, settings)| imputes(settings));
        let reference = DebiasReference::from(&eval_sets[imputer.unwrap_or(0)]);
        let evaluated = |(((snapshot, settings), eval_set), path): ((&(Snapshot, _), &EvalSet), &PathBuf)| {
            let name = format!("{} ({})", path.display(), snapshot.settings.model.estimator);
            Ok(EvaluatedCheckpoint {
                model: ReportedModel {
                    name,
                    evaluation: measure(eval_set, &reference, self.measures.bootstrap),
                    history: TrainingHistory::of(snapshot, eval_set)?,
                },
                path: snapshot.path.clone(),
                steps: ModelProgress::read(&snapshot.store)?.steps,
                confounded: design(settings).debiases
                    && settings.features.values().any(|feature| feature.confounder),
                has_calibrated_ctcvr: settings.model.imputed_ctcvr && imputes(settings),
            })
        };
        opened.iter().zip(&eval_sets).zip(&self.checkpoint).map(evaluated).collect()
    }

    /// Evaluates each new checkpoint until interrupted. If they come faster than that, it skips to the newest.
    fn follow(&self, directory: &Path, terminal: &Terminal) -> Result<()> {
        let location = CheckpointLocation::of(directory)?;
        if !location.catalog().is_ok_and(|mut entries| entries.next().is_some()) {
            tracing::info!("waiting for a checkpoint in {}", directory.display());
        }
        let mut watch = CheckpointWatcher::new(location);
        let follow = |control: &RunControl<'_>| {
            while !control.stopped() {
                match watch.poll() {
                    None => std::thread::sleep(CheckpointWatcher::INTERVAL),
                    Some(Err(error @ Error::Damaged(_))) => tracing::warn!("{error}; waiting for the next"),
                    Some(snapshot) => {
                        let evaluated = self.evaluate(vec![self.reading.apply(snapshot?)?])?;
                        let json = evaluated[0].json();
                        let line = tables::line(&evaluated[0]);
                        self.write_report(evaluated).and_then(|()| terminal.print(json, &line))?;
                    }
                }
            }
            Ok(())
        };
        terminal.with_progress("following", |_| {}, follow)
    }

    fn write_report(&self, evaluated: Vec<EvaluatedCheckpoint>) -> Result<()> {
        self.report.write(|| Report {
            title: "postclick evaluation",
            blocks: tables::blocks(&evaluated, self.measures.slice_by.as_deref()),
            sections: Vec::new(),
            models: evaluated.into_iter().map(|evaluated| evaluated.model).collect(),
        })
    }
}

impl EvaluatedCheckpoint {
    fn json(&self) -> Value {
        let mut json = json!(self.model.evaluation);
        json["checkpoint"] = self.path.to_string_lossy().into();
        json["steps"] = self.steps.into();
        json
    }
}
