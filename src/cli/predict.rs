//! The `predict` command: scores rows with a checkpoint.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::flags::CheckpointFlags;
use super::output::OutputFlags;
use super::row_writer::RowWriter;
use crate::eval::{RowSource, ScoredRow, score};
use crate::ingest::RecordRole;
use crate::ingest::files::expand;
use crate::model::Prediction;
use crate::state::HeapSize;
use crate::types::Result;

#[derive(Args)]
#[command(
    after_help = "Example: postclick predict --checkpoint checkpoints/shop rows.parquet --output scores.csv"
)]
pub struct PredictCommand {
    #[command(flatten)]
    checkpoint: CheckpointFlags,
    /// Rows to score: files, directories or globs of JSON, CSV, Parquet or Avro; - is stdin
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputFlags,
}

/// One line of output. A rejected row gets a line too, so that line N always belongs to row N.
enum PredictionLine {
    Scored(Prediction),
    Rejected(String),
}

impl HeapSize for PredictionLine {
    fn heap_size(&self) -> usize {
        if let Self::Rejected(error) = self { error.len() } else { 0 }
    }
}

impl PredictCommand {
    pub fn run(self) -> Result<()> {
        let ((snapshot, settings), files) = (self.checkpoint.open()?, expand(&self.files)?);
        let mut lines =
            RowWriter::create(self.output.open(files.iter(), &settings, &["ctr", "cvr", "ctcvr"])?, render);
        let scored =
            score(&snapshot, &settings, &RowSource::Files(files), RecordRole::Unlabelled, |scored| {
                lines.push(match scored {
                    ScoredRow::Row { prediction, .. } => PredictionLine::Scored(prediction),
                    ScoredRow::Rejected(row) => PredictionLine::Rejected(row.to_string()),
                })
            });
        scored.and_then(|()| lines.finish())
    }
}

fn render(line: &PredictionLine, out: &mut Vec<u8>) {
    // Writing numbers and text to a vector cannot fail.
    _ = match line {
        PredictionLine::Scored(prediction) => serde_json::to_writer(out, prediction),
        PredictionLine::Rejected(error) => {
            serde_json::to_writer(out, &json!({ "ctr": null, "cvr": null, "ctcvr": null, "error": error }))
        }
    };
}
