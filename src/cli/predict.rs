//! `predict`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::flags::Checkpoint;
use crate::error::{Doing, Result};
use crate::eval::{Rows, Scored, score};
use crate::event::Role;

#[derive(Args)]
#[command(after_help = "Example: postclick predict --checkpoint checkpoints/shop rows.jsonl > scores.jsonl")]
pub struct Predict {
    #[command(flatten)]
    checkpoint: Checkpoint,
    /// Rows to score: JSON Lines or CSV, plain or gzip; - is stdin
    #[arg(value_name = "FILE")]
    file: PathBuf,
}

impl Predict {
    /// A rejected row gets a line too, so that line N is always row N's.
    pub fn run(self) -> Result<()> {
        let (snapshot, settings) = self.checkpoint.open()?;
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout());
        score(&snapshot, &settings, &Rows::Files(vec![self.file]), Role::Unlabelled, |scored| {
            let written = match scored {
                Scored::Row { prediction, .. } => serde_json::to_writer(&mut out, &prediction),
                Scored::Rejected(row) => {
                    let error = format!("{}: {}", row.place, row.cause);
                    serde_json::to_writer(
                        &mut out,
                        &json!({ "ctr": null, "cvr": null, "ctcvr": null, "error": error }),
                    )
                }
            };
            written.map_err(io::Error::from).and_then(|()| out.write_all(b"\n")).doing("write to stdout")
        })?;
        out.flush().doing("write to stdout")
    }
}
