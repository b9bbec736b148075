//! Finds and mends orders of joined rows that would mislead training: by label, or by features within one time.

use std::collections::BTreeSet;
use std::path::Path;

use crate::ingest::files::{ExternalSorter, SortedEvents};
use crate::types::{Event, EventTime, Labels, Result, RngKey};

/// About the rows of one batch. Fewer rows than this may come in any order.
const BLOCK: u64 = 1024;

/// A block is uneven if its rate is this factor and this many standard deviations from the rate of all rows.
const UNEVEN: (f64, f64) = (3.0, 6.0);

/// Labels are sorted if the uneven blocks have this share of the rows or of the positive labels.
const SORTED_SHARE: f64 = 0.2;

/// The bytes before the body of a row that has been shuffled: its sort key, and its time.
const PREFIX: usize = 16;

/// What one pass over the rows shows of their order.
#[derive(Default)]
pub struct OrderSurvey {
    /// The rows, clicks and conversions of each block.
    blocks: Vec<[f64; 3]>,
    /// The time of the last row, and how many rows have it.
    tie: (EventTime, u64),
    /// The times that more than a block of rows have.
    crowded: BTreeSet<EventTime>,
}

impl OrderSurvey {
    pub fn add(&mut self, row: &Event) {
        if self.blocks.last().is_none_or(|block| block[0] == BLOCK as f64) {
            self.blocks.push([0.0; 3]);
        }
        let Labels { click, conversion } = Labels::of(row.body.bytes());
        let sums = self.blocks.last_mut().into_iter().flatten();
        sums.zip([true, click, click && conversion]).for_each(|(sum, label)| *sum += f64::from(label));
        self.tie = (row.time, if self.tie.0 == row.time { self.tie.1 + 1 } else { 1 });
        if self.tie.1 == BLOCK + 1 {
            self.crowded.insert(row.time);
        }
    }

    pub fn has_crowded_times(&self) -> bool {
        !self.crowded.is_empty()
    }

    /// Whether the clicks or the conversions are bunched far more than drift would explain.
    pub fn is_sorted_by_label(&self) -> bool {
        let total = |column: usize| self.blocks.iter().map(|block| block[column]).sum::<f64>();
        [1, 2].into_iter().any(|label| {
            let trials = total(label - 1);
            let hits = total(label);
            let is_uneven = |block: &&[f64; 3]| {
                let expected = block[label - 1] * hits / trials;
                let found = block[label];
                let is_far = found > UNEVEN.0 * expected || UNEVEN.0 * found < expected;
                is_far && (found - expected).abs() > UNEVEN.1 * expected.max(1.0).sqrt()
            };
            let uneven =
                |column: usize| self.blocks.iter().filter(is_uneven).map(|block| block[column]).sum::<f64>();
            uneven(label - 1) > SORTED_SHARE * trials || uneven(label) > SORTED_SHARE * hits
        })
    }

    /// Shuffles the rows that share a crowded time, or all rows if they are not `timed`. Read them with [`restore`].
    pub fn shuffle(
        &self,
        mut next: impl FnMut() -> Result<Option<Event>>,
        timed: bool,
        rng: RngKey,
        scratch: &Path,
    ) -> Result<SortedEvents> {
        let mut sorter = ExternalSorter::new(scratch);
        let mut position = 0;
        while let Some(row) = next()? {
            let key =
                if !timed || self.crowded.contains(&row.time) { rng.at(position).bits() } else { position };
            let bytes = with_time(&row, key);
            sorter.push(if timed { row.time } else { EventTime(key as i64) }, row.stream, &bytes)?;
            position += 1;
        }
        sorter.finish()
    }
}

/// The bytes of a row that is to be sorted by something other than its time. Rows that tie are sorted by `key`.
pub fn with_time(row: &Event, key: u64) -> Vec<u8> {
    [&key.to_be_bytes(), &row.time.0.to_be_bytes(), row.body.bytes()].concat()
}

/// A row as it was before [`with_time`].
pub fn restore(row: Event) -> Event {
    let (prefix, body) = row.body.bytes().split_at(PREFIX);
    Event {
        time: EventTime(i64::from_be_bytes(prefix.as_chunks().0[1])),
        stream: row.stream,
        body: body.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{EventBody, Stream};

    /// Whether 40,000 rows are sorted, if each has the CTR and the CVR that `rates` gives for its place from 0 to 1.
    fn is_sorted(rates: fn(f64) -> (f64, f64)) -> bool {
        let mut survey = OrderSurvey::default();
        for at in 0..40_000 {
            let (ctr, cvr) = rates(at as f64 / 40_000.0);
            let rng = RngKey::seeded(at);
            let labels = [rng.at(0).uniform() < ctr, rng.at(1).uniform() < cvr].map(u8::from);
            survey.add(&Event {
                time: EventTime(at as i64),
                stream: Stream::Exposure,
                body: EventBody::of([&[], &[], &[], &labels]),
            });
        }
        survey.is_sorted_by_label()
    }

    #[test]
    fn tables_sorted_by_either_label_are_found_and_drift_is_not() {
        assert!(is_sorted(|at| (f64::from(at < 0.2), 0.2)));
        assert!(is_sorted(|at| (f64::from(at > 0.995), 0.2)));
        assert!(is_sorted(|at| (f64::from(at % 0.2 < 0.1), 0.2)));
        assert!(is_sorted(|at| (1.0, f64::from(at < 0.01))));
        assert!(!is_sorted(|_| (0.01, 0.01)));
        assert!(!is_sorted(|_| (0.0, 0.0)));
        assert!(!is_sorted(|at| (0.1 + 0.15 * at, 0.3 - 0.2 * at)));
    }
}
