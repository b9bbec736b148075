//! `compare`: estimators, or the values of a setting, over several seeds.

mod summary;

use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use strum::VariantArray;

use self::summary::ComparedVariant;
use super::flags::{ConfigFlags, InputFlags, ReportFlags};
use super::terminal::Terminal;
use crate::config::{EstimatorName, Settings, SettingsPurpose};
use crate::ingest::files::expand;
use crate::tools::experiments::{Comparison, TestSet};
use crate::types::{Error, Result};

#[derive(Args)]
#[command(after_help = "\
Example: postclick compare --config shop.toml --joined train.jsonl --test test.jsonl --estimators all --report shop.html
Example: postclick compare --config shop.toml --joined train.jsonl --sweep model.lambda=1,1.5,3")]
pub struct CompareCommand {
    #[command(flatten)]
    config: ConfigFlags,
    #[command(flatten)]
    files: InputFlags,
    /// Joined rows to test on
    #[arg(long, value_name = "FILE", num_args = 1..)]
    test: Vec<PathBuf>,
    /// Without --test: the share of the exposures, at the end, that is tested on and not trained
    #[arg(long, value_name = "SHARE", default_value_t = 0.2, conflicts_with = "test")]
    holdout: f64,
    /// Names with commas, or `all` [default: base,esmm,multi-ipw,multi-dr; with --sweep, the configured one]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    estimators: Vec<String>,
    /// Try each value of a setting, like model.share=0,0.5,0.9. Repeat it to sweep others, each by itself
    #[arg(long, value_name = "KEY=VALUES")]
    sweep: Vec<String>,
    /// Runs of each, counting up from train.seed
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=1000))]
    seeds: u64,
    /// The field whose values are the groups of the GAUC, and are resampled whole
    #[arg(long, value_name = "FIELD")]
    group_by: Option<String>,
    #[command(flatten)]
    report: ReportFlags,
}

impl CompareCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let Self { mut config, files, test, holdout, estimators, sweep, seeds, group_by, report } = self;
        let purpose = files.purpose();
        let (input, base) = files.open(&mut config)?;
        if !base.can_debias() && (sweep.is_empty() || !estimators.is_empty()) {
            return Err(Error::Settings(
                "without exposures or without conversions, `base` is the only estimator; use --sweep alone"
                    .into(),
            ));
        }
        let planned = plan(&config, purpose, &base, &estimators, &sweep)?;
        if !(holdout > 0.0 && holdout < 1.0) {
            return Err(Error::Settings("--holdout must be above 0 and below 1".into()));
        }
        if let Some((variant, _)) =
            planned.iter().find(|(_, settings)| test.is_empty() && !settings.decodes_like(&base))
        {
            return Err(Error::Settings(format!(
                "{} changes how events are read, and so which are held out; give --test",
                variant.name
            )));
        }
        report.check()?;
        let test = if test.is_empty() { TestSet::Holdout(holdout) } else { TestSet::Files(expand(&test)?) };

        let mut comparison = Comparison::new(base, input, test, group_by)?;
        let total = planned.len();
        let mut variants = Vec::new();
        for (at, (mut variant, mut settings)) in planned.into_iter().enumerate() {
            for seed in 1..=seeds {
                let doing = format!("{} ({} of {total}), seed {seed} of {seeds}", variant.name, at + 1);
                variant.trials.push(terminal.with_progress(
                    &doing,
                    |_| {},
                    |control| comparison.trial(&settings, control),
                )?);
                settings.train.seed = settings.train.seed.wrapping_add(1);
            }
            variants.push(variant);
        }
        let json = json!({ "variants": variants.iter().map(|variant| variant.json(&variants[0])).collect::<Vec<_>>() });
        let text = summary::blocks(&variants).iter().map(|block| block.text()).collect::<Vec<_>>().join("\n");
        report.write(|| summary::report(variants))?;
        terminal.print(json, &text)
    }
}

/// Lists every variant with its settings, so that a wrong one is refused before any is trained.
fn plan(
    config: &ConfigFlags,
    purpose: SettingsPurpose,
    base: &Settings,
    estimators: &[String],
    sweeps: &[String],
) -> Result<Vec<(ComparedVariant, Settings)>> {
    let estimators: Vec<String> = match estimators {
        [all] if all == "all" => EstimatorName::VARIANTS.iter().map(ToString::to_string).collect(),
        [] if sweeps.is_empty() => ["base", "esmm", "multi-ipw", "multi-dr"].map(String::from).into(),
        [] => vec![base.model.estimator.to_string()],
        given => given.to_vec(),
    };
    let mut points = if sweeps.is_empty() { vec![None] } else { Vec::new() };
    for sweep in sweeps {
        let wrong = || {
            Error::Settings("--sweep takes a key and its values, like --sweep model.lambda=1,1.5,3".into())
        };
        let (key, values) = sweep.split_once('=').ok_or_else(wrong)?;
        points
            .extend(split_values(values).map(|value| Some((key.trim().to_owned(), value.trim().to_owned()))));
    }
    let variant = |(point, estimator): (&Option<(String, String)>, &String)| {
        let swept = point.as_ref().map(|(key, value)| format!("{key}={value}"));
        let overrides: Vec<_> =
            [format!("model.estimator={estimator}")].into_iter().chain(swept.clone()).collect();
        let name = match swept {
            Some(swept) if estimators.len() > 1 => format!("{estimator}, {swept}"),
            swept => swept.unwrap_or(estimator.clone()),
        };
        let settings = config.load_with(&overrides, purpose)?;
        let estimator = settings.model.estimator.to_string();
        Ok((ComparedVariant { name, estimator, point: point.clone(), trials: Vec::new() }, settings))
    };
    points
        .iter()
        .flat_map(|point| estimators.iter().map(move |estimator| (point, estimator)))
        .map(variant)
        .collect()
}

/// Splits at the commas outside brackets, so that `[64],[128,64]` is two values.
fn split_values(values: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    values.split(move |c| {
        depth += i32::from("[{".contains(c)) - i32::from("]}".contains(c));
        c == ',' && depth == 0
    })
}
