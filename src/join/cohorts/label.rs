//! The rows that a learner gets, and what they say of conversions.

use serde::{Deserialize, Serialize};

use crate::types::{ClickId, EventTime};

/// What one row says of a click's conversion: whether it came between two ages.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ConversionLabel {
    /// The time that the click's age is counted from. It is [`EventTime::MIN`] if the label belongs to no cohort.
    pub cohort: EventTime,
    /// The two ages, as positions on the grid of ages.
    pub ages: [f32; 2],
    /// 1 for a conversion, −1 for one that was taken back, and otherwise 0.
    pub successes: i8,
    /// How many clicks the row stands for, where rows without a conversion are sampled. It is zero for a conversion that
    /// counts for its cohort's level alone.
    pub sampling_weight: f32,
}

impl ConversionLabel {
    /// The label of a sample whose conversions cannot have been reported yet.
    pub const UNKNOWN: Self =
        Self { cohort: EventTime::MIN, ages: [0.0; 2], successes: 0, sampling_weight: 1.0 };

    /// A label that covers all ages.
    pub fn complete(converted: bool) -> Self {
        Self { ages: [0.0, f32::INFINITY], successes: converted.into(), ..Self::UNKNOWN }
    }

    pub fn is_known(&self) -> bool {
        self.ages[0] < self.ages[1] || self.successes != 0
    }

    pub fn is_complete(&self) -> bool {
        self.ages == [0.0, f32::INFINITY]
    }

    /// Whether this is the first that is known of the click's conversion.
    pub fn is_first(&self) -> bool {
        self.ages[0] == 0.0 && self.is_known()
    }

    pub fn has_cohort(&self) -> bool {
        self.cohort > EventTime::MIN
    }
}

/// A change in the conversions whose worth is known, and in their total worth.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct AmountChange {
    /// 1 for a new conversion, −1 for one that was taken back, and 0 for one whose worth has changed.
    pub conversions: i8,
    pub amount: f32,
}

impl AmountChange {
    /// The change from one worth of a conversion to another, unless they are the same.
    pub fn between(before: Option<f32>, after: Option<f32>) -> Option<Self> {
        (before != after).then(|| Self {
            conversions: i8::from(after.is_some()) - i8::from(before.is_some()),
            amount: after.unwrap_or(0.0) - before.unwrap_or(0.0),
        })
    }
}

/// A row for a learner, without its features.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LabelledRow {
    /// An exposure whose window has closed.
    Sample { click: Option<ClickId>, label: ConversionLabel },
    /// A click that has left an age bucket.
    Cohort { click_id: ClickId, label: ConversionLabel },
    /// A change in the worth of a click whose sample has been passed on.
    Amount { click_id: ClickId, change: AmountChange },
}
