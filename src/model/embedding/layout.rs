//! What the rows of an embedding table hold.

use std::ops::Range;

use crate::types::Span;

/// The layout of one table, which has a row for each id of each feature.
#[derive(Clone, Debug)]
pub struct TableLayout {
    /// The table's number in the keys of a checkpoint.
    pub table: u8,
    /// For each feature, how many numbers of a row a batch fetches.
    pub dims: Vec<usize>,
    /// A row holds so many times that many numbers. Those that are not fetched are an optimiser's state.
    pub copies: usize,
    /// The columns that start at random. All others start at zero.
    pub random_columns: Vec<Range<usize>>,
    /// Those random numbers are uniform within this bound.
    pub initial_bound: f32,
    /// The columns that hold a known share, each with the event time over which it falls by half while the id is not seen.
    pub fading_columns: Vec<(usize, Span)>,
    pub missing: MissingIds,
}

/// What a table does with a missing value, and with an id that has no row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MissingIds {
    /// Both take the feature's shared row, of which every worker has a copy.
    SharedRow,
    /// Both are all zeros.
    Zeros,
    /// A missing value is the empty id, which has a row like any other. An id that has no row is all zeros.
    OwnRow,
}

impl TableLayout {
    /// Lets the known shares of a row fade, for the time that has `elapsed` since its id was last seen.
    #[inline(always)]
    pub fn fade(&self, row: &mut [f32], elapsed: Span) {
        for (column, memory) in &self.fading_columns {
            row[*column] /= fading(elapsed, *memory);
        }
    }
}

/// What a known share is divided by after some time.
#[inline(always)]
pub fn fading(elapsed: Span, memory: Span) -> f32 {
    1.0 + elapsed.0.max(0) as f32 / memory.0 as f32
}
