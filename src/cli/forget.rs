//! The `forget` command: erases ids from every checkpoint of a training directory.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::terminal::Terminal;
use crate::config::read_text;
use crate::tools::forget::forget;
use crate::types::{Error, Result};

#[derive(Args)]
#[command(after_help = "Stop the trainer first. Servers may keep running, and take the change.\n\n\
    Example: postclick forget --checkpoint checkpoints/shop --field user_id 4711")]
pub struct ForgetCommand {
    /// The training directory, or its URL
    #[arg(long, value_name = "DIR")]
    checkpoint: PathBuf,
    /// The field that has the ids, like `user_id`
    #[arg(long, value_name = "FIELD")]
    field: String,
    /// A file with one id on each line
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// The ids to erase
    #[arg(value_name = "VALUE", required_unless_present = "file", allow_negative_numbers = true)]
    values: Vec<String>,
}

impl ForgetCommand {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        if let Some(path) = &self.file {
            let text = read_text(path, "ids")?;
            self.values.extend(
                text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).map(str::to_owned),
            );
            if self.values.is_empty() {
                return Err(Error::Settings(format!("{} has no id; write one on each line", path.display())));
            }
        }
        let done = forget(&self.checkpoint, &self.field, &self.values)?;
        if done.records == 0 {
            tracing::warn!(
                "no checkpoint had a record of these ids; if one should have, check their spelling"
            );
        }
        let text = format!(
            "Checkpoints rewritten: {}. Ids of {} erased: {}. Records deleted: {}.\n\
             Exports, rejected events and your logs still have the ids.",
            done.checkpoints.len(),
            self.field,
            done.values,
            done.records
        );
        terminal.print(json!(done), &text)
    }
}
