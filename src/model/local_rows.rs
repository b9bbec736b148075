//! One worker's part of the rows that each tower sees.

use crate::comm::Communicator;
use crate::types::Result;

pub struct LocalRows {
    /// For each tower, the rows that it sees here, by their places among this worker's.
    pub rows: Vec<Vec<u32>>,
    /// The same rows, by their places among all that the tower sees.
    positions: Vec<Vec<u32>>,
}

impl LocalRows {
    /// Each tower's `seen` rows and this worker's `own` are places in the batch, in ascending order.
    pub fn of(seen: &[Vec<u32>], own: &[u32]) -> Self {
        let both = |seen: &Vec<u32>| {
            let mut own = (0u32..).zip(own).peekable();
            let own_place = |(place, row): (u32, &u32)| {
                while own.next_if(|(_, own)| *own < row).is_some() {}
                own.next_if(|(_, own)| *own == row).map(|(at, _)| (at, place))
            };
            (0..).zip(seen).filter_map(own_place).unzip()
        };
        let (rows, places) = seen.iter().map(both).unzip();
        Self { rows, positions: places }
    }

    /// From each tower's logits for this worker's rows, its logits for all.
    pub fn gather(&self, logits: Vec<Vec<f32>>, comm: &Communicator) -> Result<Vec<Vec<f32>>> {
        let shares = comm.all_gather((self.positions.clone(), logits))?;
        let whole = |tower: usize| {
            let mut all = vec![0.0; shares.iter().map(|(places, _)| places[tower].len()).sum()];
            let placed = shares.iter().flat_map(|(places, logits)| places[tower].iter().zip(&logits[tower]));
            placed.for_each(|(place, logit)| all[*place as usize] = *logit);
            all
        };
        Ok((0..self.positions.len()).map(whole).collect())
    }

    /// From each tower's values for all rows, those for this worker's.
    pub fn select_local(&self, values: &[Vec<f32>]) -> Vec<Vec<f32>> {
        let own = |(places, values): (&Vec<u32>, &Vec<f32>)| {
            places.iter().map(|place| values[*place as usize]).collect()
        };
        self.positions.iter().zip(values).map(own).collect()
    }
}
