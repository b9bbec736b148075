//! `inspect`.

use clap::Args;
use indicatif::{DecimalBytes, HumanCount};
use serde_json::json;

use super::flags::Checkpoint;
use super::print::{Summary, table};
use super::terminal::Terminal;
use crate::embedding::Embeddings;
use crate::error::Result;
use crate::model::Progress;
use crate::shelf::keys;

#[derive(Args)]
#[command(after_help = "Example: postclick inspect --checkpoint checkpoints/shop --json")]
pub struct Inspect {
    #[command(flatten)]
    checkpoint: Checkpoint,
}

impl Inspect {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let (snapshot, _) = self.checkpoint.open()?;
        let (settings, counts, progress) =
            (&snapshot.settings, snapshot.counts()?, Progress::read(&snapshot.shelf)?);
        let mut census = Embeddings::census(&*snapshot.shelf, progress.horizon(settings))?;
        settings.features.keys().for_each(|name| _ = census.entry(name.clone()).or_default());
        let summary =
            Summary { counts: &counts, steps: progress.steps, skipped_steps: progress.skipped_steps };
        let dense = Progress::dense_parameters(settings);

        let mut json = summary.json();
        let details = [
            ("checkpoint", json!(snapshot.path.to_string_lossy())),
            ("format", json!(snapshot.format())),
            ("bytes", json!(snapshot.bytes())),
            ("trained_until", json!(progress.clock.date().map(|_| progress.clock.millis()))),
            ("dense_parameters", json!(dense)),
            ("embeddings", json!(census)),
            ("kafka_positions", snapshot.shelf.json(keys::KAFKA)?.unwrap_or_default()),
            ("settings", json!(settings)),
        ];
        json.extend(details.map(|(key, value)| (key.to_owned(), value)));

        let features = settings.features.iter().map(|(name, feature)| {
            let kind = format!("{:?}{}", feature.kind, if feature.confounder { ", confounder" } else { "" })
                .to_lowercase();
            vec![
                name.escape_debug().to_string(),
                kind,
                settings.dim_of(feature).to_string(),
                HumanCount(census[name]).to_string(),
            ]
        });
        let text = [
            format!(
                "{} (format {}, {})",
                snapshot.path.display(),
                snapshot.format(),
                DecimalBytes(snapshot.bytes())
            ),
            format!(
                "{}, hidden {:?}, {} dense weights",
                settings.model.estimator,
                settings.model.hidden,
                HumanCount(dense as u64)
            ),
            progress.clock.date().map_or(String::new(), |date| format!("trained until {date}\n")),
            table(["feature", "kind", "dim", "embeddings"], features),
            summary.text("trained/joined"),
        ];
        terminal.print(json, &text.join("\n"))
    }
}
