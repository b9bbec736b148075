//! `evaluate`.

use std::path::PathBuf;

use clap::Args;
use indicatif::HumanCount;

use super::flags::Checkpoint;
use super::print::{figure, table};
use super::terminal::Terminal;
use crate::error::Result;
use crate::eval::{Evaluation, evaluate};

const CONFOUNDED: &str = "
This model has confounders. Its CVR is the rate over all exposures, so it rightly differs from the rate
among clicked rows. Its CTCVR is a ranking score, not the calibrated chance of a conversion in a given slot.
";

#[derive(Args)]
#[command(
    after_help = "Example: postclick evaluate --checkpoint checkpoints/shop test.jsonl --group-by user_id"
)]
pub struct Evaluate {
    #[command(flatten)]
    checkpoint: Checkpoint,
    /// Rows with their labels, as `join` writes them: JSON Lines or CSV, plain or gzip
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The field whose values are the groups of the GAUC
    #[arg(long, value_name = "FIELD")]
    group_by: Option<String>,
}

impl Evaluate {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let (snapshot, settings) = self.checkpoint.open()?;
        let evaluation = evaluate(&snapshot, &settings, &self.files, self.group_by.as_deref())?;
        let Evaluation { rows, clicks, conversions, rejected, ctr, cvr, ctcvr } = evaluation;
        let [rows, clicks, conversions, rejected] = [rows, clicks, conversions, rejected].map(HumanCount);
        let mut text =
            format!("{rows} rows, {clicks} clicks, {conversions} conversions; {rejected} rows rejected\n\n");
        let lines = [("CTR", ctr), ("CVR (clicked rows)", cvr), ("CTCVR", ctcvr)].map(|(name, scores)| {
            [name.to_owned()]
                .into_iter()
                .chain([scores.auc, scores.gauc, scores.logloss, scores.mean, scores.observed].map(figure))
                .collect()
        });
        text += &table(["", "AUC", "GAUC", "log loss", "mean", "observed"], lines);
        if settings.features.values().any(|feature| feature.confounder) && settings.model.estimator.debiases()
        {
            text += CONFOUNDED;
        }
        terminal.print(evaluation, &text)
    }
}
