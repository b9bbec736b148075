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
}

impl BatchRow {
    /// A sample whose labels are final.
    #[cfg(test)]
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

    pub fn is_sample(&self) -> bool {
        matches!(self, Self::Sample { .. })
    }

    /// Whether this is a sample that has not been trained on before.
    pub fn is_new(&self) -> bool {
        matches!(self, Self::Sample { repeated: false, .. })
    }

    /// What the row adds to the number of clicks that could have converted, and to the number of conversions.
    pub fn conversion_evidence(&self) -> [bool; 2] {
        match *self {
            Self::Sample { click, conversion, unlabelled, postponed, .. } => {
                [click && !unlabelled && !postponed, conversion]
            }
            Self::Correction { .. } => [false, true],
            Self::FollowUp { .. } => [true, false],
        }
    }
}

/// A mini-batch. Every worker has the labels of all rows, and the features of its own.
#[derive(Clone, Debug)]
pub struct Batch {
    /// The rows of all workers.
    pub rows: Vec<BatchRow>,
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
