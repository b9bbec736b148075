//! The `import` command: converts a public data set to joined rows.

use std::path::PathBuf;

use clap::Subcommand;
use indicatif::HumanCount;

use super::output::OutputFlags;
use super::row_writer::RowWriter;
use super::terminal::Terminal;
use crate::config::Settings;
use crate::ingest::files::check_readable;
use crate::tools::ali_ccp;
use crate::types::{Error, Result};

pub const EXAMPLE: &str = "Example: postclick import ali-ccp --skeleton sample_skeleton_train.csv --common \
                           common_features_train.csv --output train.jsonl.gz";

#[derive(Subcommand)]
pub enum ImportCommand {
    /// One half of Ali-CCP, the paper's data set
    #[command(after_help = EXAMPLE)]
    AliCcp {
        /// The samples, plain or gzip
        #[arg(long, value_name = "FILE")]
        skeleton: PathBuf,
        /// The features that samples share
        #[arg(long, value_name = "FILE")]
        common: PathBuf,
        #[command(flatten)]
        output: OutputFlags,
    },
}

impl ImportCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let Self::AliCcp { skeleton, common, output } = self;
        check_readable(&skeleton).and(check_readable(&common))?;
        let destination = output.open(
            [&skeleton, &common].into_iter(),
            &Settings::default(),
            ["click", "conversion"].map(String::from).into(),
        )?;
        let mut lines =
            RowWriter::create(destination, |row: &String, out| out.extend_from_slice(row.as_bytes()));
        let imported = terminal.with_progress(
            "importing",
            |_| {},
            |control| {
                ali_ccp::import(
                    &skeleton,
                    &common,
                    || if control.stopped() { Err(Error::Interrupted) } else { Ok(()) },
                    |row| lines.push(row),
                )
            },
        )?;
        lines.finish()?;
        let [rows, clicks, conversions, stray, rejected] = [
            imported.rows,
            imported.clicks,
            imported.conversions,
            imported.conversions_without_click,
            imported.rejected,
        ]
        .map(HumanCount);
        let text = format!(
            "Wrote {rows} rows, with {clicks} clicks and {conversions} conversions ({stray} without a \
             click); {rejected} lines rejected."
        );
        if output.path().is_none() {
            tracing::info!("{text}");
            return Ok(());
        }
        terminal.print(imported, &text)
    }
}
