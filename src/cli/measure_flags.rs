//! The flags that say what `evaluate` and `backtest` measure.

use clap::Args;

use crate::eval::{EvalOptions, Evaluation, RESAMPLES, RankingOptions};
use crate::expression::Expression;

#[derive(Args)]
pub struct MeasureFlags {
    /// The field whose values are the groups of the GAUC, and are resampled whole
    #[arg(long, value_name = "FIELD")]
    group_by: Option<String>,
    /// Also give the figures and the calibration for each value of this field
    #[arg(long, visible_alias = "slice", value_name = "FIELD")]
    pub slice_by: Option<String>,
    /// Resamples for the 95% intervals; 0 for none
    #[arg(long, value_name = "N", default_value_t = RESAMPLES, value_parser = resamples)]
    pub bootstrap: u32,
    /// The field that names a row's page. With it, the worth of rankings is estimated
    #[arg(long, value_name = "FIELD", requires = "position")]
    request: Option<String>,
    /// The field with the slot that the row was shown in
    #[arg(long, value_name = "FIELD", requires = "request")]
    position: Option<String>,
    /// What to order each page by: outputs and fields, like 'ctcvr * value'. Repeat it for more [default: ctcvr]
    #[arg(long, value_name = "EXPR", requires = "request", allow_hyphen_values = true, value_parser = score)]
    rank: Vec<Expression>,
    /// The field with the chance that this item got this position
    #[arg(long, value_name = "FIELD", requires = "request")]
    propensity: Option<String>,
}

/// Parses `--bootstrap`. With under 40 resamples, the 2.5% tails that an interval cuts off would be empty.
fn resamples(text: &str) -> Result<u32, &'static str> {
    text.parse()
        .ok()
        .filter(|count| matches!(count, 0 | 40..=100_000))
        .ok_or("it must be 0, or from 40 to 100000")
}

fn score(text: &str) -> Result<Expression, String> {
    let expression: Expression = text.parse()?;
    if expression.is_text() { Err("it gives text, but a score is a number".into()) } else { Ok(expression) }
}

impl MeasureFlags {
    pub fn ranking(&self) -> Option<RankingOptions> {
        let (request, position) = self.request.clone().zip(self.position.clone())?;
        Some(RankingOptions { request, position, propensity: self.propensity.clone(), by: self.rank.clone() })
    }

    pub fn options<'a>(&'a self, ranking: Option<&'a RankingOptions>) -> EvalOptions<'a> {
        EvalOptions {
            group: self.group_by.as_deref(),
            slice: self.slice_by.as_deref(),
            importance: false,
            ranking,
        }
    }
}

/// Logs the caveats of the rankings, for those who read only the JSON's figures.
pub fn warn_of_caveats(evaluation: &Evaluation) {
    for caveat in evaluation.ranking.iter().flat_map(|ranking| &ranking.caveats) {
        tracing::warn!("{caveat}");
    }
}
