//! The command line, with a file per command. Results go to stdout; logs and progress go to stderr.

mod backtest;
mod checkpoints;
mod compare;
mod completions;
mod demo;
mod doctor;
mod evaluate;
mod examples;
mod export;
mod flags;
mod forget;
mod import;
mod init;
mod inspect;
mod join;
mod listener;
mod measure_flags;
mod output;
mod predict;
mod print;
mod produce;
mod row_writer;
mod serve;
mod simulate;
mod terminal;
mod train;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::terminal::{LogFormat, Terminal};
use crate::api::ApiError;
use crate::types::{Error, Result};

/// Learns debiased post-click conversion rates from exposures, clicks and conversions.
#[derive(Parser)]
#[command(name = "postclick", version, after_help = "Start with: postclick demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the result as one JSON object
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
    /// How logs on stderr are written
    #[arg(long, global = true, value_enum, default_value_t, help_heading = "Output")]
    log_format: LogFormat,
}

#[derive(Subcommand)]
enum Command {
    /// Stream a simulated shop through Kafka, and compare a biased and a debiased model with the truth
    Demo(demo::DemoCommand),
    /// Sample logs or topics, and write settings for them
    Init(init::InitCommand),
    /// Train from Kafka topics
    Train(train::TrainCommand),
    /// Train from log files
    Replay(train::ReplayCommand),
    /// Write each exposure of three logs with its labels
    Join(join::JoinCommand),
    /// Load three logs into their Kafka topics
    Produce(produce::ProduceCommand),
    /// Measure a checkpoint on labelled rows
    Evaluate(evaluate::EvaluateCommand),
    /// Score rows with a checkpoint
    Predict(predict::PredictCommand),
    /// Show what a checkpoint holds
    Inspect(inspect::InspectCommand),
    /// List the checkpoints of a training directory with their verdicts; pin, unpin or accept one
    Checkpoints(checkpoints::CheckpointsCommand),
    /// Go back to an earlier checkpoint, and set the later ones aside
    Rollback(checkpoints::RollbackCommand),
    /// Erase ids, such as a shopper's, from every checkpoint
    Forget(forget::ForgetCommand),
    /// Answer HTTP requests with the newest healthy checkpoint
    Serve(serve::ServeCommand),
    /// Write a model as safetensors, ONNX and Parquet
    Export(export::ExportCommand),
    /// Replay logs period by period, and score each with the model as it stood before
    Backtest(backtest::BacktestCommand),
    /// Train several estimators or settings on the same logs, and tabulate them
    Compare(compare::CompareCommand),
    /// Convert a public data set to joined rows
    #[command(subcommand, after_help = import::EXAMPLE)]
    Import(import::ImportCommand),
    /// Write the logs of a shop whose true rates are known
    Simulate(simulate::SimulateCommand),
    /// Show the build and the devices, and check that each device trains as the CPU does
    Doctor(doctor::DoctorCommand),
    /// Print a script that completes commands and flags in a shell
    Completions(completions::CompletionsCommand),
}

/// Runs the command that the process's arguments name, and returns its exit code:
/// 0 on success, 2 for wrong usage or settings, and 1 otherwise.
#[must_use]
pub fn run() -> u8 {
    let matches = examples::wrap_examples(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let terminal = Terminal::start(
        cli.log_format,
        cli.json,
        matches!(cli.command, Command::Demo(_) | Command::Compare(_) | Command::Backtest(_)),
    );
    crate::state::raise_open_file_limit();
    match cli.command.run(&terminal) {
        Ok(()) => 0,
        // A closed pipe means that the program reading our output has all it wants, as with `| head`.
        Err(Error::Io { source, .. }) if source.kind() == std::io::ErrorKind::BrokenPipe => 0,
        Err(error) => {
            terminal.fail(&error);
            error.exit_code()
        }
    }
}

/// Runs one command inside another program, and returns what it would print with `--json`. Setting `stop` acts as Ctrl-C does. Only
/// the Python package may use this.
#[doc(hidden)]
pub fn run_embedded(arguments: &[String], stop: Arc<AtomicBool>) -> Result<serde_json::Value, ApiError> {
    let cli = Cli::try_parse_from(["postclick"].into_iter().chain(arguments.iter().map(String::as_str)));
    let cli = cli.map_err(|error| {
        Error::Settings(error.to_string().split("\n\n").next().unwrap_or_default().into())
    })?;
    crate::state::raise_open_file_limit();
    let terminal = Terminal::embedded(stop);
    cli.command.run(&terminal)?;
    Ok(terminal.into_result())
}

impl Command {
    fn run(self, terminal: &Terminal) -> Result<()> {
        match self {
            Self::Demo(command) => command.run(terminal),
            Self::Doctor(command) => command.run(terminal),
            Self::Init(command) => command.run(terminal),
            Self::Train(command) => command.run(terminal),
            Self::Replay(command) => command.run(terminal),
            Self::Join(command) => command.run(terminal),
            Self::Produce(command) => command.run(terminal),
            Self::Evaluate(command) => command.run(terminal),
            Self::Predict(command) => command.run(),
            Self::Inspect(command) => command.run(terminal),
            Self::Checkpoints(command) => command.run(terminal),
            Self::Rollback(command) => command.run(terminal),
            Self::Forget(command) => command.run(terminal),
            Self::Serve(command) => command.run(terminal),
            Self::Export(command) => command.run(terminal),
            Self::Completions(command) => command.run(),
            Self::Backtest(command) => command.run(terminal),
            Self::Compare(command) => command.run(terminal),
            Self::Import(command) => command.run(terminal),
            Self::Simulate(command) => command.run(terminal),
        }
    }
}
