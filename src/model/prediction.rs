//! What a model predicts.

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::explanation::Explanation;
use crate::config::Settings;

/// Keeps a predicted value finite.
pub const MAX_LOG_VALUE: f64 = 80.0;

/// The value that has this logarithm.
pub fn value_of(logarithm: f64) -> f64 {
    logarithm.min(MAX_LOG_VALUE).exp()
}

/// What a model expects of one exposure.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Prediction {
    /// The chance of a click. It is NaN for a model that was trained without exposures.
    pub ctr: f32,
    /// The chance of a conversion, given a click. It is NaN for a model that was trained without conversions.
    pub cvr: f32,
    /// The chance of a click and then a conversion.
    pub ctcvr: f32,
    /// The imputed label, if it was asked for and the model has one.
    #[serde(skip)]
    pub(crate) imputed: Option<f32>,
}

impl Prediction {
    pub(crate) const NAMES: [&str; 3] = ["ctr", "cvr", "ctcvr"];

    /// The rates, in the order of their names.
    pub(crate) fn rates(&self) -> [f32; 3] {
        [self.ctr, self.cvr, self.ctcvr]
    }
}

/// The outputs for some rows.
#[derive(Default)]
pub struct Scores {
    pub predictions: Vec<Prediction>,
    /// The outputs for goals and values, row after row.
    pub(super) extra: Vec<f32>,
    /// If they were asked for: how unsure the model is of the logit of CTR, of CVR, and of each of those outputs, row after row.
    pub deviations: Vec<f32>,
}

impl Scores {
    /// The outputs for goals and values for one row.
    pub fn extra(&self, row: usize) -> &[f32] {
        let width = self.extra.len() / self.predictions.len();
        &self.extra[row * width..][..width]
    }

    /// All outputs of one row, in the order of their [names](NamedOutputs::names).
    pub fn outputs(&self, row: usize) -> impl Iterator<Item = f32> {
        self.predictions[row].rates().into_iter().chain(self.extra(row).iter().copied())
    }

    /// One of the [`outputs`](Self::outputs) of a row, by its index.
    pub fn output(&self, row: usize, output: usize) -> f64 {
        self.outputs(row).nth(output).map_or(f64::NAN, f64::from)
    }

    /// Every row's CTR, every row's CVR, and so on through the outputs for goals and values.
    pub fn by_output(&self) -> Vec<Vec<f64>> {
        let mut outputs = vec![Vec::new(); 2 + self.extra.len() / self.predictions.len().max(1)];
        for (row, prediction) in self.predictions.iter().enumerate() {
            let own = [prediction.ctr, prediction.cvr].into_iter().chain(self.extra(row).iter().copied());
            outputs.iter_mut().zip(own).for_each(|(scores, score)| scores.push(score.into()));
        }
        outputs
    }
}

/// One row's outputs, as `predict` and `serve` write them.
pub struct NamedOutputs<'a> {
    pub prediction: &'a Prediction,
    /// The [names](Self::names) of all outputs, and the outputs for goals and values.
    pub names: &'a [String],
    pub extra: &'a [f32],
    pub explanation: Option<&'a Explanation>,
}

impl NamedOutputs<'_> {
    /// The names of all outputs of a model, in order.
    pub fn names(settings: &Settings) -> Vec<String> {
        let further = settings.further_outputs().into_iter().map(|output| output.name);
        Prediction::NAMES.map(String::from).into_iter().chain(further).collect()
    }
}

impl Serialize for NamedOutputs<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.extra.is_empty() && self.explanation.is_none() {
            return self.prediction.serialize(serializer);
        }
        let mut map = serializer.serialize_map(None)?;
        let mut outputs =
            self.names.iter().zip(self.prediction.rates().into_iter().chain(self.extra.iter().copied()));
        outputs.try_for_each(|(name, output)| map.serialize_entry(name, &output))?;
        if let Some(explanation) = self.explanation {
            map.serialize_entry("explanation", explanation)?;
        }
        map.end()
    }
}
