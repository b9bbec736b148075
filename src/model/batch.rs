//! A mini-batch, as a training step takes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::levels::{ConversionRows, smoothed_logit};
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
    /// In editions 1 and 2, the model of a value has only these rows.
    Amount(AmountChange),
    /// What has become known of a click for a goal or a value. `output` counts those from 1.
    Further {
        output: u8,
        click_id: Option<ClickId>,
        outcome: FurtherOutcome,
        /// Whether the row comes with its click's sample.
        with_sample: bool,
        repeated: bool,
    },
}

/// What a row says of a goal or of a value.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FurtherOutcome {
    Label(ConversionLabel),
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
        match self {
            Self::Amount(change) | Self::Further { outcome: FurtherOutcome::Amount(change), .. } => {
                Some(*change)
            }
            _ => None,
        }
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

    /// The number of the output whose conversions the row is about. That of `cvr` is 0.
    pub fn output(&self) -> usize {
        if let Self::Further { output, .. } = self { usize::from(*output) } else { 0 }
    }

    /// What the row says of the conversions of the output with this number.
    pub fn label_of(&self, output: usize) -> ConversionLabel {
        match *self {
            _ if self.output() != output => ConversionLabel::UNKNOWN,
            Self::Further { outcome: FurtherOutcome::Label(label), .. } => label,
            _ => self.label(),
        }
    }

    /// Whether the row is trained with its click's sample, and for the first time.
    pub fn is_before_click(&self) -> bool {
        matches!(self, Self::Sample { .. } | Self::Further { with_sample: true, .. }) && !self.is_repeated()
    }

    /// Whether an earlier epoch had the row.
    pub fn is_repeated(&self) -> bool {
        matches!(self, Self::Sample { repeated: true, .. } | Self::Further { repeated: true, .. })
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
    /// What the ages in the rows' labels stand for, by the number of their output.
    pub delays: Vec<Arc<DelayCurve>>,
    /// When the batch's last row fell due.
    pub time: EventTime,
    /// The oldest click that can still give a row. After this batch, the weights kept for earlier clicks may be
    /// freed.
    pub oldest_open_click: ClickId,
}

impl Batch {
    /// The row with this index among this worker's.
    pub fn local_row(&self, row: u32) -> &BatchRow {
        &self.rows[self.local_rows[row as usize] as usize]
    }

    pub fn delays_of(&self, output: usize) -> &DelayCurve {
        &self.delays[output]
    }

    /// What the rows say of the conversions of the output with this number.
    pub fn conversions(&self, output: usize) -> ConversionRows<'_> {
        let labels = self.rows.iter().map(|row| row.label_of(output)).collect();
        ConversionRows { labels, weights: &self.weights, delays: self.delays_of(output) }
    }

    /// The logit of the samples' CTR.
    pub fn click_logit(&self) -> f32 {
        smoothed_logit(self.clicks(), self.sum(|row| row.is_sample().into()))
    }

    /// The logit of the rate of the output with this number.
    pub fn conversion_logit(&self, output: usize) -> f32 {
        self.conversions(output).base_logit(self.clicks())
    }

    /// The logarithm of the mean of the new amounts for the output with this number, if that mean is above zero.
    pub fn amount_logarithm(&self, output: usize) -> Option<f32> {
        let new =
            |row: &BatchRow| row.amount().filter(|change| change.conversions == 1 && row.output() == output);
        let mean = self.sum(|row| new(row).map_or(0.0, |new| new.amount))
            / self.sum(|row| new(row).is_some().into());
        (mean > 0.0).then(|| libm::log(mean) as f32)
    }

    fn clicks(&self) -> f64 {
        self.sum(|row| matches!(row, BatchRow::Sample { click: true, .. }).into())
    }

    /// The weighted sum over the rows.
    fn sum(&self, of: impl Fn(&BatchRow) -> f32) -> f64 {
        self.rows.iter().zip(&self.weights).map(|(row, weight)| f64::from(of(row)) * f64::from(*weight)).sum()
    }
}
