//! The `predict` command: scores rows with a checkpoint.

use std::path::PathBuf;

use clap::Args;
use serde_json::Value;

use super::flags::CheckpointFlags;
use super::output::OutputFlags;
use super::row_writer::RowWriter;
use crate::eval::{RowSource, ScoredRow, score};
use crate::ingest::RecordRole;
use crate::ingest::files::expand;
use crate::model::{NamedOutputs, Prediction};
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
    Scored(Prediction, Box<[f32]>),
    Rejected(String),
}

impl HeapSize for PredictionLine {
    fn heap_size(&self) -> usize {
        match self {
            Self::Scored(_, extra) => size_of_val(&**extra),
            Self::Rejected(error) => error.len(),
        }
    }
}

impl PredictCommand {
    pub fn run(self) -> Result<()> {
        let ((snapshot, settings), files) = (self.checkpoint.open()?, expand(&self.files)?);
        let names = NamedOutputs::names(&settings);
        let output = self.output.open(files.iter(), &settings, names.clone())?;
        let mut lines = RowWriter::create(output, move |line, out| render(line, &names, out));
        let scored =
            score(&snapshot, &settings, &RowSource::Files(files), RecordRole::Unlabelled, |scored| {
                lines.push(match scored {
                    ScoredRow::Row { prediction, extra, .. } => {
                        PredictionLine::Scored(prediction, extra.into())
                    }
                    ScoredRow::Rejected(row) => PredictionLine::Rejected(row.to_string()),
                })
            });
        scored.and_then(|()| lines.finish())
    }
}

fn render(line: &PredictionLine, names: &[String], out: &mut Vec<u8>) {
    // Writing numbers and text to a vector cannot fail.
    _ = match line {
        PredictionLine::Scored(prediction, extra) => {
            serde_json::to_writer(out, &NamedOutputs { prediction, names, extra })
        }
        PredictionLine::Rejected(error) => {
            let outputs = names.iter().map(|name| (name.as_str(), Value::Null));
            serde_json::to_writer(out, &Value::from_iter(outputs.chain([("error", error.as_str().into())])))
        }
    };
}
