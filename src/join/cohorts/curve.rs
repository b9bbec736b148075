//! The share of all conversions that have come by each age.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::Span;

/// How far the delays of conversions have been seen.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DelayCoverage {
    /// The share of CVR's level that is expected at ages which no click has reached, from 0 to 1.
    pub extrapolated: f32,
    /// The oldest age at which clicks have been seen to convert or not.
    pub seen_seconds: f64,
}

impl Default for DelayCoverage {
    /// Nothing has been seen.
    fn default() -> Self {
        Self { extrapolated: 1.0, seen_seconds: 0.0 }
    }
}

impl DelayCoverage {
    /// A line for a summary, unless next to none of the level is extrapolated.
    pub fn remark(&self) -> Option<String> {
        let percent = 100.0 * self.extrapolated;
        let seen = Span::seconds(self.seen_seconds as i64);
        match self.extrapolated {
            _ if self.seen_seconds == 0.0 => {
                Some("No conversions have been learned yet, so CVR is a guess.\n".into())
            }
            0.005.. => Some(format!(
                "{percent:.0}% of CVR's level is extrapolated: delays have been seen up to {seen}.\n"
            )),
            _ => None,
        }
    }
}

/// The estimate of the delays that rows are weighed by.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DelayCurve {
    /// For each edge of the grid of ages, the conversions that stand at that age, over those that stand in the
    /// end. With refunds, that can be above 1.
    pub shares: Vec<f32>,
    /// Whether conversions can be taken back.
    pub has_refunds: bool,
    pub coverage: DelayCoverage,
}

impl DelayCurve {
    /// The coverage, unless this is the curve of rows whose labels are all complete.
    pub fn coverage_if_fitted(&self) -> Option<DelayCoverage> {
        (!self.shares.is_empty()).then_some(self.coverage)
    }

    pub fn at_edge(&self, edge: usize) -> f32 {
        self.shares.get(edge).copied().unwrap_or(f32::from(edge > 0))
    }

    /// The share at a position on the grid.
    pub fn at(&self, position: f32) -> f32 {
        if position.is_infinite() {
            return 1.0;
        }
        let from = self.at_edge(position as usize);
        let to = self.at_edge(position as usize + 1);
        from + position.fract() * (to - from)
    }
}
