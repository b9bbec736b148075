//! A mini-batch, as a training step takes it.

use serde::{Deserialize, Serialize};

use crate::features::FeatureColumn;
use crate::types::{ClickId, EventTime};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BatchRow {
    /// `id` numbers the samples of all epochs. A `hold` may be followed by a correction.
    Sample {
        id: u64,
        click: bool,
        conversion: bool,
        click_id: Option<ClickId>,
    },
    Correction {
        click_id: ClickId,
    },
}

#[derive(Clone, Debug)]
pub struct Batch {
    /// Those of all workers.
    pub rows: Vec<BatchRow>,
    /// The places of this worker's rows.
    pub local_rows: Vec<u32>,
    /// The features of its own rows, in order of their names.
    pub columns: Vec<FeatureColumn>,
    /// When its last row fell due.
    pub time: EventTime,
    /// After this batch, no correction comes for a hold below this.
    pub oldest_open_click: ClickId,
}
