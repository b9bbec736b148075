//! A mini-batch, as a training step takes it.

use serde::{Deserialize, Serialize};

use crate::features::{FeatureColumn, NumberScale};
use crate::types::{ClickId, EventTime};

/// One row of a batch, without its features: a sample with its labels, or later evidence on a clicked one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BatchRow {
    /// `id` numbers the samples of all epochs. `click_id` is set if a correction or a follow-up may come.
    Sample {
        id: u64,
        click: bool,
        conversion: bool,
        click_id: Option<ClickId>,
        /// Whether `conversion` is unknown, so that the sample trains CTR alone.
        unlabelled: bool,
        /// Whether the click counts as a chance to convert only with its follow-up.
        postponed: bool,
        /// Whether an earlier epoch had the sample.
        repeated: bool,
    },
    /// A conversion that came after its sample was trained.
    Correction { click_id: ClickId },
    /// Makes a postponed sample count.
    FollowUp { click_id: ClickId },
    /// The worth of a conversion. The model of a value has only these rows.
    Amount(f32),
}

impl BatchRow {
    /// A sample whose labels are final.
    pub fn labelled(id: u64, click: bool, conversion: bool) -> Self {
        Self::Sample {
            id,
            click,
            conversion,
            click_id: None,
            unlabelled: false,
            postponed: false,
            repeated: false,
        }
    }

    pub fn amount(&self) -> Option<f32> {
        if let Self::Amount(amount) = self { Some(*amount) } else { None }
    }

    pub fn is_sample(&self) -> bool {
        matches!(self, Self::Sample { .. })
    }

    /// Whether this is a sample or an amount that has not been trained on before.
    pub fn is_new(&self) -> bool {
        matches!(self, Self::Sample { repeated: false, .. } | Self::Amount(_))
    }

    /// What the row adds to the number of clicks that could have converted, and to the number of conversions.
    pub fn conversion_evidence(&self) -> [bool; 2] {
        match *self {
            Self::Sample { click, conversion, unlabelled, postponed, .. } => {
                [click && !unlabelled && !postponed, conversion]
            }
            Self::Correction { .. } => [false, true],
            Self::FollowUp { .. } => [true, false],
            Self::Amount(_) => [false; 2],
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
    /// When the batch's last row fell due.
    pub time: EventTime,
    /// The oldest click that can still convert. After this batch, the weights kept for earlier clicks may be
    /// freed.
    pub oldest_open_click: ClickId,
}

impl Batch {
    /// The logits of the batch's CTR and CVR, or for a batch of amounts the logarithm of their mean.
    pub fn base_logits(&self) -> [f32; 2] {
        let sum = |of: fn(&BatchRow) -> f32| {
            self.rows
                .iter()
                .zip(&self.weights)
                .map(|(row, weight)| f64::from(of(row)) * f64::from(*weight))
                .sum::<f64>()
        };
        if matches!(self.rows[..], [BatchRow::Amount(_), ..]) {
            let mean = sum(|row| row.amount().unwrap_or(0.0)) / sum(|_| 1.0);
            return [0.0, if mean > 0.0 { libm::log(mean) as f32 } else { 0.0 }];
        }
        let clicks = sum(|row| matches!(row, BatchRow::Sample { click: true, .. }).into());
        let chances = sum(|row| matches!(row, BatchRow::Sample { click: true, postponed: false, .. }).into());
        let conversions = sum(|row| matches!(row, BatchRow::Sample { conversion: true, .. }).into());
        let logit = |hits: f64, trials: f64| libm::log((hits + 1.0) / (trials - hits + 1.0)) as f32;
        [logit(clicks, sum(|_| 1.0)), logit(conversions, chances.max(conversions))]
    }
}
