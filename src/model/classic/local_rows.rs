//! One worker's part of the rows that each tower sees.

use serde::{Deserialize, Serialize};

/// Which of each tower's rows this worker computes.
pub struct LocalRows {
    /// For each tower, the rows that it computes here, as row numbers of this worker's input matrix.
    pub rows: Vec<Vec<u32>>,
    /// For the same rows, where their logits go in the tower's logits for the whole batch.
    positions: Vec<Vec<u32>>,
}

impl LocalRows {
    /// Intersects each tower's `seen` rows with this worker's `own`. Both are indexes into the batch, in
    /// ascending order.
    pub fn of(seen: &[Vec<u32>], own: &[u32]) -> Self {
        let both = |seen: &Vec<u32>| {
            let mut own = (0u32..).zip(own).peekable();
            let own_position = |(position, row): (u32, &u32)| {
                while own.next_if(|(_, own)| *own < row).is_some() {}
                own.next_if(|(_, own)| *own == row).map(|(at, _)| (at, position))
            };
            (0..).zip(seen).filter_map(own_position).unzip()
        };
        let (rows, positions) = seen.iter().map(both).unzip();
        Self { rows, positions }
    }

    /// Pairs each tower's logits for this worker's rows with their positions, for sending to the other workers.
    pub fn tag(&self, logits: Vec<Vec<f32>>) -> LocalLogits {
        LocalLogits { positions: self.positions.clone(), logits }
    }

    /// Picks the values of this worker's rows out of each tower's values for all rows.
    pub fn select_local(&self, values: &[Vec<f32>]) -> Vec<Vec<f32>> {
        let own = |(positions, values): (&Vec<u32>, &Vec<f32>)| {
            positions.iter().map(|position| values[*position as usize]).collect()
        };
        self.positions.iter().zip(values).map(own).collect()
    }
}

/// One worker's logits for each tower, with their positions among all the rows that the tower sees.
#[derive(Serialize, Deserialize)]
pub struct LocalLogits {
    positions: Vec<Vec<u32>>,
    logits: Vec<Vec<f32>>,
}

impl LocalLogits {
    /// From the logits of every worker, each tower's logits for all of its rows.
    pub fn concatenate(workers: &[Self]) -> Vec<Vec<f32>> {
        let of_tower = |tower: usize| {
            let mut all = vec![0.0; workers.iter().map(|worker| worker.positions[tower].len()).sum()];
            let placed =
                workers.iter().flat_map(|worker| worker.positions[tower].iter().zip(&worker.logits[tower]));
            placed.for_each(|(position, logit)| all[*position as usize] = *logit);
            all
        };
        (0..workers[0].positions.len()).map(of_tower).collect()
    }
}
