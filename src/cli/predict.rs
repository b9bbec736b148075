//! The `predict` command: scores rows with a checkpoint.

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::flags::CheckpointFlags;
use super::output::OutputFlags;
use super::row_writer::RowWriter;
use crate::eval::{RowReading, RowSource, ScoredRow, score};
use crate::ingest::files::expand;
use crate::ingest::{KeptFields, RecordRole};
use crate::model::{Explanation, NamedOutputs, Prediction};
use crate::state::HeapSize;
use crate::types::{Error, Result, quoted};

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
    /// Copy this field of each row to the output. Repeat it for more
    #[arg(long, value_name = "FIELD")]
    keep: Vec<String>,
    /// Add each feature's part in each output
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    output: OutputFlags,
}

/// One line of output. A rejected row gets a line too, so that line N always belongs to row N.
enum PredictionLine {
    Scored {
        prediction: Prediction,
        extra: Box<[f32]>,
        explanation: Option<Box<Explanation>>,
        /// The kept fields as members of a JSON object, with a comma before each.
        kept: String,
    },
    Rejected(String),
}

impl HeapSize for PredictionLine {
    fn heap_size(&self) -> usize {
        match self {
            Self::Scored { extra, explanation, kept, .. } => {
                size_of_val(&**extra) + explanation.as_deref().map_or(0, Explanation::bytes) + kept.len()
            }
            Self::Rejected(error) => error.len(),
        }
    }
}

impl PredictCommand {
    pub fn run(self) -> Result<()> {
        let (snapshot, settings) = self.checkpoint.open()?;
        let files = expand(&self.files)?;
        let names = NamedOutputs::names(&settings);
        let mut columns = [&names[..], &["explanation".into(), "error".into()]].concat();
        for field in &self.keep {
            if columns.contains(field) {
                return Err(Error::Settings(format!(
                    "--keep: the output has {} already; keep the field under another name, with --set joined.rename.NAME=FIELD",
                    quoted(field)
                )));
            }
            columns.push(field.clone());
        }
        let explanation = Vec::from_iter(self.explain.then(|| "explanation".into()));
        let output =
            self.output.open(files.iter(), &settings, [&self.keep[..], &names, &explanation].concat())?;
        let mut lines = RowWriter::create(output, move |line, out| render(line, &names, out));
        let reading = RowReading { role: RecordRole::Unlabelled, kept: &self.keep, explains: self.explain };
        let scored = score(&snapshot, &settings, &RowSource::Files(files), reading, |scored| {
            lines.push(match scored {
                ScoredRow::Row { prediction, extra, explanation, body, .. } => {
                    let member = |(name, json): (&String, &str)| {
                        format!(",{}:{}", json!(name), json.replace(['\n', '\r'], " "))
                    };
                    let kept = self.keep.iter().zip(KeptFields::of(body)).map(member).collect();
                    PredictionLine::Scored {
                        prediction,
                        extra: extra.into(),
                        explanation: explanation.map(Box::new),
                        kept,
                    }
                }
                ScoredRow::Rejected(row) => PredictionLine::Rejected(row.to_string()),
            })
        });
        scored.and_then(|()| lines.finish())
    }
}

// Writing numbers and text to a vector cannot fail.
fn render(line: &PredictionLine, names: &[String], out: &mut Vec<u8>) {
    match line {
        PredictionLine::Scored { prediction, extra, explanation, kept } => {
            let explanation = explanation.as_deref();
            _ = serde_json::to_writer(&mut *out, &NamedOutputs { prediction, names, extra, explanation });
            out.pop();
            out.extend_from_slice(kept.as_bytes());
            out.push(b'}');
        }
        PredictionLine::Rejected(error) => {
            let outputs = names.iter().map(|name| (name.as_str(), Value::Null));
            _ = serde_json::to_writer(
                out,
                &Value::from_iter(outputs.chain([("error", error.as_str().into())])),
            );
        }
    }
}
