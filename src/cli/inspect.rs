//! The `inspect` command: shows what a checkpoint holds.

use clap::Args;
use indicatif::{DecimalBytes, HumanCount};

use super::flags::CheckpointFlags;
use super::print::RunSummary;
use super::terminal::Terminal;
use crate::eval::report::table;
use crate::export::CheckpointSummary;
use crate::model::dense_parameters;
use crate::state::CatalogEntry;
use crate::types::Result;

#[derive(Args)]
#[command(after_help = "Example: postclick inspect --checkpoint checkpoints/shop --json")]
pub struct InspectCommand {
    #[command(flatten)]
    checkpoint: CheckpointFlags,
}

impl InspectCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let (snapshot, _) = self.checkpoint.open()?;
        let CheckpointSummary { counts, goals, progress, ids_per_feature, json } =
            CheckpointSummary::of(&snapshot)?;
        let settings = &snapshot.settings;
        let dense = dense_parameters(&snapshot.settings)?;
        let summary = RunSummary {
            counts: &counts,
            goals: &goals,
            steps: progress.steps,
            skipped_steps: progress.skipped_steps,
        };
        let features = settings.features.iter().map(|(name, feature)| {
            let kind = format!("{:?}{}", feature.kind, if feature.confounder { ", confounder" } else { "" })
                .to_lowercase();
            vec![
                name.escape_debug().to_string(),
                kind,
                settings.dim_of(feature).to_string(),
                HumanCount(ids_per_feature[name]).to_string(),
            ]
        });
        let entry = CatalogEntry::at(&snapshot.path);
        let reasons: String = entry.reasons().iter().map(|reason| format!("\n  {reason}")).collect();
        let held = if entry.is_held_back() { ", so `serve` holds it back" } else { "" };
        let text = [
            format!(
                "{} (format {}, {})",
                snapshot.path.display(),
                snapshot.format(),
                DecimalBytes(snapshot.bytes())
            ),
            format!(
                "{}, {}hidden {:?}, {} dense weights",
                settings.model.estimator,
                settings.model.network.as_ref().map_or(String::new(), |network| format!("{network}, ")),
                settings.model.hidden,
                HumanCount(dense as u64)
            ),
            format!("{}{held}{reasons}", entry.verdict()),
            progress.trained_until().map_or(String::new(), |date| format!("trained until {date}\n")),
            table(["feature", "kind", "dim", "embeddings"], features),
            summary.text("trained/joined")
                + &progress.delays.and_then(|delays| delays.remark()).unwrap_or_default(),
        ];
        terminal.print(json, &text.join("\n"))
    }
}
