//! A mini-batch, as a training step takes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::levels::ConversionEvidence;
use crate::features::{FeatureColumn, NumberScale};
use crate::join::{AmountChange, ConversionLabel, DelayCurve};
use crate::types::{ClickId, EventTime};

/// One row of a batch, without its features.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BatchRow {
    /// An exposure. `id` numbers the samples of all epochs. `click_id` is set if more rows may come for its click.
    Sample {
        id: u64,
        click: bool,
        label: ConversionLabel,
        click_id: Option<ClickId>,
        /// Whether an earlier epoch had the sample.
        repeated: bool,
    },
    /// A click that has left an age bucket.
    Cohort { click_id: ClickId, label: ConversionLabel },
    /// The model of a value has only these rows.
    Amount(AmountChange),
}

impl BatchRow {
    /// A sample whose labels are final.
    pub fn labelled(id: u64, click: bool, conversion: bool) -> Self {
        Self::Sample {
            id,
            click,
            label: ConversionLabel::complete(conversion),
            click_id: None,
            repeated: false,
        }
    }

    pub fn amount(&self) -> Option<AmountChange> {
        if let Self::Amount(change) = self { Some(*change) } else { None }
    }

    pub fn is_sample(&self) -> bool {
        matches!(self, Self::Sample { .. })
    }

    /// Whether this is a sample or a conversion's amount that has not been trained on before.
    pub fn is_new(&self) -> bool {
        matches!(
            self,
            Self::Sample { repeated: false, .. } | Self::Amount(AmountChange { conversions: 1, .. })
        )
    }

    /// What the row says of a click's conversion.
    pub fn label(&self) -> ConversionLabel {
        match *self {
            Self::Sample { click: true, label, .. } | Self::Cohort { label, .. } => label,
            _ => ConversionLabel::UNKNOWN,
        }
    }
}

/// A mini-batch. Every worker has the labels of all rows, and the features of its own.
#[derive(Clone, Debug)]
pub struct Batch {
    /// The rows of all workers.
    pub rows: Vec<BatchRow>,
    /// How many exposures each of those rows stands for.
    pub weights: Vec<f32>,
    /// The indexes in `rows` of this worker's rows.
    pub local_rows: Vec<u32>,
    /// The features of this worker's rows: a column for each, in order of the features' names.
    pub columns: Vec<FeatureColumn>,
    /// The scales of the numbers that had their first values in this batch, by the features' indexes.
    pub new_scales: Vec<(usize, NumberScale)>,
    /// What the ages in the rows' labels stand for.
    pub delays: Arc<DelayCurve>,
    /// When the batch's last row fell due.
    pub time: EventTime,
    /// The oldest click that can still give a row. After this batch, the weights kept for earlier clicks may be
    /// freed.
    pub oldest_open_click: ClickId,
}

impl Batch {
    /// The logits of the batch's CTR and CVR, or for a batch of amounts the logarithm of their mean.
    pub fn base_logits(&self) -> [f32; 2] {
        let sum = |of: &dyn Fn(&BatchRow) -> f32| {
            self.rows
                .iter()
                .zip(&self.weights)
                .map(|(row, weight)| f64::from(of(row)) * f64::from(*weight))
                .sum::<f64>()
        };
        if matches!(self.rows[..], [BatchRow::Amount(_), ..]) {
            let new = |row: &BatchRow| row.amount().filter(|_| row.is_new());
            let mean = sum(&|row| new(row).map_or(0.0, |new| new.amount)) / sum(&|row| row.is_new().into());
            return [0.0, if mean > 0.0 { libm::log(mean) as f32 } else { 0.0 }];
        }
        let evidence = |row: &BatchRow| ConversionEvidence::of(&row.label(), &self.delays);
        let clicks = sum(&|row| matches!(row, BatchRow::Sample { click: true, .. }).into());
        let trials = sum(&|row| evidence(row).share * evidence(row).sampling_weight);
        let conversions = sum(&|row| evidence(row).successes).max(0.0);
        // Until conversions are reported, the clicks that have had none are all that is known.
        let trials = if trials > 0.0 { trials.max(conversions) } else { clicks.max(conversions) };
        let logit = |hits: f64, trials: f64| libm::log((hits + 1.0) / (trials - hits + 1.0)) as f32;
        [logit(clicks, sum(&|row| row.is_sample().into())), logit(conversions, trials)]
    }
}
