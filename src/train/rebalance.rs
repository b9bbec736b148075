//! Spreads a batch's rows evenly over the workers. The join leaves each row with the owner of its key, and a
//! step would wait for the worker that has the most.

use crate::comm::Communicator;
use crate::model::BatchRow;
use crate::types::{FieldReader, Result, put_id};

/// A row's index in the batch, and its features.
pub type IndexedRow<'a> = (u32, &'a [u8]);

/// The rows that this worker is to train on, as the messages that each worker sent.
pub struct RebalancedRows(Vec<Vec<u8>>);

impl RebalancedRows {
    /// Sends away the rows whose features this worker has, and receives those that it is to train on.
    pub fn exchange<'a>(
        rows: &[BatchRow],
        local_rows: impl Iterator<Item = IndexedRow<'a>>,
        comm: &Communicator,
    ) -> Result<Self> {
        let trainers = assign_workers(rows, comm.size());
        let mut messages = vec![Vec::new(); comm.size()];
        for (index, features) in local_rows {
            let message = &mut messages[trainers[index as usize]];
            message.extend_from_slice(&index.to_le_bytes());
            put_id(message, features);
        }
        comm.all_to_all(messages).map(Self)
    }

    /// The rows, in the batch's order.
    pub fn rows(&self) -> Vec<IndexedRow<'_>> {
        let mut rows = Vec::new();
        for mut message in self.0.iter().map(|message| FieldReader(message)) {
            while !message.0.is_empty() {
                rows.push((u32::from_le_bytes(message.take()), message.id()));
            }
        }
        rows.sort_by_key(|(index, _)| *index);
        rows
    }
}

/// Chooses the worker of each row, round-robin. Clicked rows cost more, as they train conversions too, so
/// they are spread first.
fn assign_workers(rows: &[BatchRow], workers: usize) -> Vec<usize> {
    let is_light = |row: &BatchRow| matches!(row, BatchRow::Sample { click: false, .. });
    let mut turns = [0, rows.iter().filter(|row| !is_light(row)).count()];
    let next = |row| {
        let turn = &mut turns[usize::from(is_light(row))];
        std::mem::replace(turn, *turn + 1) % workers
    };
    rows.iter().map(next).collect()
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::comm::threads;

    #[test]
    fn workers_get_equal_shares_of_the_rows_and_of_the_clicks_though_one_holds_them_all() {
        let row = |id| BatchRow::labelled(id, id % 3 == 0, false);
        let rows = (0..90).map(row).collect::<Vec<_>>();
        let features = (0..90).map(|at| vec![7; 5 * at]).collect::<Vec<_>>();
        let shares = threads::run(3, |comm| {
            let local_rows = (0..).zip(features.iter().map(Vec::as_slice)).filter(|_| comm.rank() == 1);
            let received = RebalancedRows::exchange(&rows, local_rows, &comm).unwrap();
            assert!(received.rows().iter().all(|(index, own)| *own == features[*index as usize]));
            received.rows().iter().map(|(index, _)| *index).collect::<Vec<_>>()
        });
        for share in &shares {
            assert!(share.is_sorted());
            assert_eq!((share.len(), share.iter().filter(|index| *index % 3 == 0).count()), (30, 10));
        }
        assert!((0..90).all(|index| shares.concat().contains(&index)));
    }
}
