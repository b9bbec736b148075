//! A mini-batch, as a training step takes it.

use serde::{Deserialize, Serialize};

use crate::features::Column;
use crate::join::Hold;
use crate::types::EventTime;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Row {
    /// `id` numbers the samples of all epochs. A `hold` may be followed by a correction.
    Sample {
        id: u64,
        click: bool,
        conversion: bool,
        hold: Option<Hold>,
    },
    Correction {
        hold: Hold,
    },
}

#[derive(Clone, Debug)]
pub struct Batch {
    /// Those of all workers.
    pub rows: Vec<Row>,
    /// The places of this worker's rows.
    pub own: Vec<u32>,
    /// The features of its own rows, in order of their names.
    pub columns: Vec<Column>,
    /// When its last row fell due.
    pub time: EventTime,
    /// After this batch, no correction comes for a hold below this.
    pub expired: Hold,
}
