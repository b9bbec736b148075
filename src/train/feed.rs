//! What fills the batches: three streams through the join, or rows that are joined already.

use super::learner::Learner;
use super::status::WorkerStatus;
use crate::ingest::RejectionLog;
use crate::state::WriteBatch;
use crate::types::{EventCounts, EventTime, Result};

/// A source of rows for the batcher. Every worker must call these methods at the same point, apart from
/// those that take `&self`.
pub trait SampleFeed {
    /// Reads the next few events, and passes the rows that fall due to the `learners`: that of `[conversion]`, and then
    /// that of each goal. Returns false at the end of the input.
    fn advance(&mut self, learners: &mut [Learner], rejections: &mut RejectionLog) -> Result<bool>;

    /// At the end of the input, passes on all rows that still wait, as if no more events could come.
    fn flush(&mut self, learners: &mut [Learner]) -> Result<()>;

    fn save(&mut self, writes: &mut WriteBatch) -> Result<()>;

    /// A hash of how far this worker has read its topics. It moves even for records that give no event.
    fn position(&self) -> u64;

    /// Whether a side table has changed since the last [`save`](Self::save).
    fn has_unsaved_tables(&self) -> bool;

    /// The time of the newest event that has been read by any worker.
    fn newest_event(&self) -> EventTime;

    /// Called once the checkpoint that `save` wrote to is safe on disk.
    fn on_checkpoint_complete(&mut self);

    /// Adds this worker's figures to its status, with the events that wait in the feed.
    fn describe(&self, share: &mut WorkerStatus);

    /// Warns of what looks wrong in the counts of all workers.
    fn diagnose(&mut self, _before: &EventCounts, _now: &EventCounts, _ended: bool) -> Result<()> {
        Ok(())
    }
}
