//! `predict`.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::flags::Checkpoint;
use super::output::Output;
use super::row_writer::Lines;
use crate::eval::{Rows, Scored, score};
use crate::ingest::Role;
use crate::ingest::files::expand;
use crate::model::Prediction;
use crate::state::Weigh;
use crate::types::Result;

#[derive(Args)]
#[command(
    after_help = "Example: postclick predict --checkpoint checkpoints/shop rows.parquet --output scores.csv"
)]
pub struct Predict {
    #[command(flatten)]
    checkpoint: Checkpoint,
    /// Rows to score: files, directories or globs of JSON, CSV, Parquet or Avro; - is stdin
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// A rejected row gets a line too, so that line N is always row N's.
enum Line {
    Scored(Prediction),
    Rejected(String),
}

impl Weigh for Line {
    fn heap(&self) -> usize {
        if let Self::Rejected(error) = self { error.len() } else { 0 }
    }
}

impl Predict {
    pub fn run(self) -> Result<()> {
        let ((snapshot, settings), files) = (self.checkpoint.open()?, expand(&self.files)?);
        let mut lines =
            Lines::create(self.output.open(files.iter(), &settings, &["ctr", "cvr", "ctcvr"])?, render);
        let scored = score(&snapshot, &settings, &Rows::Files(files), Role::Unlabelled, |scored| {
            lines.push(match scored {
                Scored::Row { prediction, .. } => Line::Scored(prediction),
                Scored::Rejected(row) => Line::Rejected(row.to_string()),
            })
        });
        scored.and_then(|()| lines.finish())
    }
}

fn render(line: &Line, out: &mut Vec<u8>) {
    // Writing numbers and text to a vector cannot fail.
    _ = match line {
        Line::Scored(prediction) => serde_json::to_writer(out, prediction),
        Line::Rejected(error) => {
            serde_json::to_writer(out, &json!({ "ctr": null, "cvr": null, "ctcvr": null, "error": error }))
        }
    };
}
