//! The `completions` command: prints a shell's completion script.

use std::io::Write;

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::types::{IoContext, Result};

#[derive(Args)]
#[command(
    after_help = "Example: postclick completions bash > ~/.local/share/bash-completion/completions/postclick"
)]
pub struct CompletionsCommand {
    /// The shell to write a script for
    shell: Shell,
}

impl CompletionsCommand {
    pub fn run(self) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Cli::command(), "postclick", &mut script);
        std::io::stdout().write_all(&script).context("write to stdout")
    }
}
