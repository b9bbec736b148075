//! The `export` command: writes a model for use outside postclick.

use std::path::PathBuf;

use clap::Args;

use super::flags::CheckpointFlags;
use super::terminal::Terminal;
#[cfg(feature = "parquet")]
use crate::export::{FILES, export};
use crate::types::Result;

#[derive(Args)]
#[command(after_help = "Example: postclick export --checkpoint checkpoints/shop --output exported")]
pub struct ExportCommand {
    #[command(flatten)]
    checkpoint: CheckpointFlags,
    /// The directory to write to. An earlier export there is replaced
    #[arg(long, value_name = "DIR")]
    output: PathBuf,
}

impl ExportCommand {
    #[cfg(not(feature = "parquet"))]
    pub fn run(self, _: &Terminal) -> Result<()> {
        Err(crate::types::Error::Settings(crate::types::built_without("parquet")))
    }

    #[cfg(feature = "parquet")]
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let (snapshot, settings) = self.checkpoint.open()?;
        let manifest = export(&snapshot, &settings, &self.output)?;
        let step = &manifest["step"];
        let embeddings = &manifest["embeddings"];
        let output = self.output.display();
        let text =
            format!("Wrote step {step}, with {embeddings} embeddings, to {output}: {}.", FILES.join(", "));
        terminal.print(&manifest, &text)
    }
}
