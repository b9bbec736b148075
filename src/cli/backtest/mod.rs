//! `backtest`: how a model would have done, period by period, knowing only what a live one knew.

mod summary;

use std::path::PathBuf;

use clap::Args;

use self::summary::BacktestSummary;
use super::flags::{ConfigFlags, InputFlags, ReportFlags};
use super::measure_flags::{MeasureFlags, warn_of_caveats};
use super::terminal::Terminal;
use crate::config::Settings;
use crate::eval::report::CaptionedTable;
use crate::tools::experiments::{BacktestPlan, backtest};
use crate::train::TrainInput;
use crate::types::{Error, EventTime, Result, Span, TimeParser};

#[derive(Args)]
#[command(after_help = "\
Example: postclick backtest --config shop.toml --joined rows.parquet --every 1d --against new.toml --report shop.html
Example: postclick backtest --config shop.toml --joined rows.parquet --request request_id --position position --rank ctcvr")]
pub struct BacktestCommand {
    #[command(flatten)]
    config: ConfigFlags,
    #[command(flatten)]
    files: InputFlags,
    /// The length of a period
    #[arg(long, value_name = "TIME", default_value = "1d")]
    every: Span,
    /// When the first period starts [default: one period after the first exposure]
    #[arg(long, value_name = "TIME", value_parser = TimeParser::read_argument)]
    score_from: Option<EventTime>,
    /// Other settings to train beside these, and to compare with them. --set applies to all. Repeat it for more
    #[arg(long, value_name = "FILE")]
    against: Vec<PathBuf>,
    #[command(flatten)]
    measures: MeasureFlags,
    #[command(flatten)]
    report: ReportFlags,
}

impl BacktestCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let Self { mut config, files, every, score_from, against, measures, report } = self;
        let purpose = files.purpose();
        let (input, settings) = files.open(&mut config)?;
        let others = against.iter().map(|path| config.load_other(path, purpose));
        let variants = [Ok(settings)].into_iter().chain(others).collect::<Result<Vec<_>>>()?;
        check(&input, &variants, every)?;
        report.check()?;

        let ranking = measures.ranking();
        let options = measures.options(ranking.as_ref());
        let plan = BacktestPlan { input, every, score_from, options, resamples: measures.bootstrap };
        let result =
            terminal.with_progress("backtesting", |_| {}, |control| backtest(&variants, &plan, control))?;
        let names = [&config.config].into_iter().chain(&against).map(|path| path.display().to_string());
        let summary = BacktestSummary { names: names.collect(), result, slice_by: options.slice };
        if terminal.json {
            warn_of_caveats(&summary.result.overall.evaluations[0].1);
        }
        let json = summary.json();
        let text = summary.blocks().iter().map(CaptionedTable::text).collect::<Vec<_>>().join("\n");
        report.write(|| summary.report())?;
        terminal.print(json, &text)
    }
}

/// Refuses what can be refused before the logs are read.
fn check(input: &TrainInput, variants: &[Settings], every: Span) -> Result<()> {
    if every == Span::ZERO {
        return Err(Error::Settings("--every must be above zero".into()));
    }
    if input.is_joined() && variants.iter().any(|settings| settings.joined.time.is_none()) {
        let message =
            "a backtest needs joined.time, the field that holds each row's time; without one, use `compare`";
        return Err(Error::Settings(message.into()));
    }
    if variants.iter().any(|other| !other.decodes_like(&variants[0])) && !input.can_be_reread() {
        return Err(Error::Settings(
            "--against has other features, so the logs are read again; give files and not a pipe".into(),
        ));
    }
    variants.iter().try_for_each(|settings| input.check(settings))
}
