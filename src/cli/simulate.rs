//! The `simulate` command: writes the logs of a shop whose true rates are known.

use std::path::PathBuf;

use clap::{Args, value_parser};
use indicatif::HumanCount;

use super::terminal::Terminal;
use crate::eval::report::figure;
use crate::tools::simulate::{CONFIG, FEATURES, Preset, Simulation, TEST, TrueRates, logs};
use crate::types::{Result, Span};

const DEFAULT: Simulation = Simulation::DEFAULT;

#[derive(Args)]
#[command(after_help = "Example: postclick simulate --output shop --exposures 200000 --seed 7")]
pub struct SimulateCommand {
    /// The directory for the three logs, postclick.toml and test.jsonl
    #[arg(long, value_name = "DIR", default_value = "shop")]
    output: PathBuf,
    /// The same seed gives the same shop and the same files
    #[arg(long, default_value_t = DEFAULT.seed)]
    seed: u64,
    /// A harder market, with long tails, tastes that no feature records, nights, and delays of up to a day
    #[arg(long, value_name = "NAME", conflicts_with_all = ["ids", "features", "ctr", "cvr", "late", "attribution", "drift"])]
    preset: Option<Preset>,
    /// With --preset: the same outcomes, but each conversion comes right after its click
    #[arg(long, requires = "preset")]
    prompt: bool,
    /// Exposures in the logs, at twenty a second or over the preset's days [default: 1000000, or the preset's]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(..=1_000_000_000))]
    exposures: Option<u64>,
    /// Rows in the test file
    #[arg(long, value_name = "N", default_value_t = DEFAULT.test_rows)]
    #[arg(value_parser = value_parser!(u64).range(..=1_000_000_000))]
    test_rows: u64,
    /// Users and items together; their frequencies follow Zipf's law
    #[arg(long, value_name = "N", default_value_t = DEFAULT.ids)]
    #[arg(value_parser = value_parser!(u64).range(2..=1 << 50))]
    ids: u64,
    /// Features of an exposure; those past ten are ids with weak effects
    #[arg(long, value_name = "N", default_value_t = FEATURES as u16)]
    #[arg(value_parser = value_parser!(u16).range(FEATURES as i64..=1000))]
    features: u16,
    /// The mean click rate
    #[arg(long, value_name = "RATE", default_value_t = DEFAULT.rates.ctr, value_parser = share)]
    ctr: f64,
    /// The mean conversion rate over all exposures
    #[arg(long, value_name = "RATE", default_value_t = DEFAULT.rates.cvr, value_parser = share)]
    cvr: f64,
    /// The share of conversions that come after their exposure's window
    #[arg(long, value_name = "SHARE", default_value_t = DEFAULT.late, value_parser = share)]
    late: f64,
    /// The longest that a conversion takes
    #[arg(long, value_name = "DURATION", default_value_t = DEFAULT.attribution, value_parser = over_a_minute)]
    attribution: Span,
    /// Let tastes drift, so that after this long they are wholly new
    #[arg(long, value_name = "DURATION", value_parser = over_a_minute)]
    drift: Option<Span>,
}

fn over_a_minute(text: &str) -> Result<Span, String> {
    text.parse().and_then(|span| {
        if span > Span::seconds(60) { Ok(span) } else { Err("it must be over a minute".into()) }
    })
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("it must be a number from 0 to 1")
}

impl SimulateCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let Self {
            output,
            seed,
            preset,
            prompt,
            exposures,
            test_rows,
            ids,
            features,
            ctr,
            cvr,
            late,
            attribution,
            drift,
        } = self;
        let written = Simulation {
            seed,
            preset,
            prompt,
            exposures: exposures.or(preset.map(Preset::exposures)).unwrap_or(DEFAULT.exposures),
            test_rows,
            ids,
            features: features.into(),
            rates: TrueRates { ctr, cvr },
            late,
            attribution,
            drift,
        }
        .write(&output)?;
        let [exposures, clicks, conversions] =
            [written.exposures, written.clicks, written.conversions].map(HumanCount);
        let logs = logs(&output)
            .map(|stream, path| format!("--{} {}", stream.plural(), path.display()))
            .as_slice()
            .join(" ");
        let [config, test] = [CONFIG, TEST].map(|name| output.join(name).display().to_string());
        let text = format!(
            "Wrote {exposures} exposures, {clicks} clicks and {conversions} conversions.\n\
             In the test file, the true CTR is {} and the true CVR over all exposures {}. Next:\n\n  \
             postclick replay --config {config} {logs} --flush\n  \
             postclick evaluate --checkpoint checkpoints/shop {test}",
            figure(written.true_ctr),
            figure(written.true_cvr)
        );
        terminal.print(written, &text)
    }
}
