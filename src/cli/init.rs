//! The `init` command: samples logs or topics, and writes settings for them.

use std::io::Write;
use std::path::PathBuf;

use clap::Args;

use super::flags::{BrokerFlags, LogFlags};
use super::terminal::Terminal;
use crate::tools::init::{SampleSources, for_shell, guess};
use crate::types::{Error, IoContext, Result};

#[derive(Args)]
#[command(after_help = "\
Example: postclick init logs/ --output shop.toml
Example: postclick init --brokers localhost:9092 --topics views,clicks,orders --set registry.url=http://localhost:8081")]
pub struct InitCommand {
    /// Logs, or rows with their labels: files, directories or globs. Their names and sizes tell which is which
    #[arg(value_name = "FILE", required_unless_present_any = ["logs", "topics"])]
    files: Vec<PathBuf>,
    #[command(flatten)]
    logs: LogFlags,
    #[command(flatten)]
    brokers: BrokerFlags,
    /// Topics to sample instead of files
    #[arg(long, alias = "topic", value_name = "NAMES", num_args = 1.., value_delimiter = ',', conflicts_with_all = ["files", "logs"])]
    topics: Vec<String>,
    /// What is known, like columns=["ts","user"], click.key=request_id or joined.click=visit, or a key of [kafka] or [registry]
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Write the settings to this new file instead of to stdout
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl InitCommand {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        if let Some(path) =
            self.output.as_ref().filter(|path| path.metadata().is_ok_and(|file| file.len() > 0))
        {
            return Err(Error::Settings(format!(
                "--output: {} exists; remove it, or choose another",
                path.display()
            )));
        }
        let sources = if self.topics.is_empty() && self.brokers.brokers.is_none() {
            let said = self
                .logs
                .given()
                .into_iter()
                .flat_map(|(stream, paths)| paths.into_iter().map(move |path| (Some(stream), path)));
            SampleSources::Files(said.chain(self.files.into_iter().map(|path| (None, path))).collect())
        } else {
            self.topics.extend(self.files.iter().map(|name| name.to_string_lossy().into_owned()));
            SampleSources::Topics(self.topics)
        };
        self.set.extend(self.brokers.brokers.map(|brokers| format!("kafka.bootstrap.servers={brokers}")));
        let guess =
            terminal.with_progress("sampling", |_| {}, |control| guess(&sources, &self.set, control))?;
        let name = self.output.as_ref().map_or("postclick.toml".into(), |path| path.display().to_string());
        let words = [&guess.command[..1], &["--config".into(), name.clone()], &guess.command[1..]].concat();
        let next =
            format!("postclick {}", words.iter().map(|word| for_shell(word)).collect::<Vec<_>>().join(" "));
        if let Some(path) = &self.output {
            std::fs::File::create(path)
                .and_then(|mut file| file.write_all(guess.config.as_bytes()))
                .at("write", path)?;
            let notes: String = guess.notes.iter().map(|note| format!("{note}\n")).collect();
            return terminal.print(
                &guess,
                &format!("{notes}Wrote {name}, which says what else was guessed. Next:\n\n  {next}"),
            );
        }
        guess.notes.iter().for_each(|note| tracing::info!("{note}"));
        tracing::info!("save the settings as {name}, and run: {next}");
        terminal.print(&guess, &guess.config)
    }
}
