//! How far training on joined files has got, so that a restart neither repeats a row nor misses one.

use std::sync::Arc;

use crate::ingest::files::file_and_line;
use crate::ingest::{DedupFilter, RecentEvents};
use crate::state::schema::{EpochProgressRecord, Persist};
use crate::state::{StateStore, keys};
use crate::types::{Event, EventTime, Result};

/// Recognises the rows that other jobs took: timed ones by their time and hash, the others by their file and line.
#[derive(Clone, Default)]
pub struct ConsumedRows {
    pub timed: DedupFilter,
    /// For each file of this job, the last line that was taken.
    pub lines: Vec<u64>,
}

impl ConsumedRows {
    pub fn contains(&mut self, row: &Event, timed: bool) -> bool {
        let (file, line) = file_and_line(row);
        if timed { self.timed.is_duplicate(row) } else { line <= self.lines[file] }
    }
}

/// The position in a job, which is all the passes over one set of files.
#[derive(Default)]
pub struct EpochProgress {
    /// Names the job by the digests of its files and by its time range.
    pub identity: String,
    /// The rows that had been taken before this job began. The job trains on all the others.
    pub before: ConsumedRows,
    /// Whether the first epoch takes the rows in another order than they have.
    pub shuffled: bool,
    pub epoch: u32,
    /// How many rows of that epoch have gone into batches.
    pub fed: u64,
    /// The newest timed rows of all jobs.
    pub seen: RecentEvents,
}

/// The time of the newest joined row that the checkpoint in `store` has taken.
pub fn newest_joined_row(store: &Arc<dyn StateStore>) -> Result<EventTime> {
    Ok(store.state::<EpochProgress>(keys::EPOCH)?.unwrap_or_default().seen.newest_exposure())
}

impl Persist for EpochProgress {
    type Record = EpochProgressRecord;

    fn to_record(&self) -> EpochProgressRecord {
        EpochProgressRecord {
            identity: self.identity.clone(),
            consumed_rows: Some(self.before.timed.to_record()),
            consumed_lines: self.before.lines.clone(),
            shuffled: self.shuffled,
            epoch: self.epoch,
            fed: self.fed,
            recent: Some(self.seen.to_record()),
        }
    }

    fn from_record(record: EpochProgressRecord) -> Option<Self> {
        Some(Self {
            identity: record.identity,
            before: ConsumedRows {
                timed: DedupFilter::from_field(record.consumed_rows)?,
                lines: record.consumed_lines,
            },
            shuffled: record.shuffled,
            epoch: record.epoch,
            fed: record.fed,
            seen: RecentEvents::from_field(record.recent)?,
        })
    }
}
