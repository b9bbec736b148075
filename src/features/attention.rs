//! Histories that attend to the candidate, as in DIN (Zhou et al., KDD 2018).
//!
//! The model gets the mean of the history's embeddings in the *candidate's* table, weighted by a softmax of their cosines
//! with the candidate. To that is added the history's own embedding of how often it holds the candidate itself.

pub use super::column::AttendedHistory;
use super::column::{FeatureColumn, WeightedId};
use super::pooling::{BatchEmbeddings, add_scaled};

/// The factor on a cosine in the softmax. The candidate itself gets e⁴ times the weight of an unrelated id.
pub const SHARPNESS: f32 = 4.0;
/// It is added to a squared length, so that an embedding of zeros has a cosine.
pub const EPSILON: f32 = 1e-4;

/// The ids of how often a history holds the candidate. No id of a user's starts with a space.
const REPEATS: [&[u8]; 4] = [b" 0", b" 1", b" 2", b" 3"];

/// Whether an id of a history has an embedding in the towers' tables of the history itself.
pub fn is_own_id(id: &[u8]) -> bool {
    id.starts_with(b" ")
}

/// One id of a history, as one row's candidate sees it.
pub struct AttendedId {
    /// Where its embedding starts.
    start: usize,
    length: f32,
    cosine: f32,
    share: f32,
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl AttendedHistory {
    /// Adds the ids of the `history` to the candidate's column, so that they are looked up with its own, and adds to each
    /// row of the history how often it holds the candidate.
    pub fn link(columns: &mut [FeatureColumn], history: usize, candidate: usize) {
        let mut own = std::mem::take(&mut columns[history]);
        let numbers = columns[candidate].include(&own);
        let target = &columns[candidate];
        let ids =
            own.with_items(|item| WeightedId { id: numbers[item.id as usize], weight: item.weight.abs() });
        let repeats = |row: usize| {
            let is_candidate = |item: &&WeightedId| item.id == target.row(row)[0].id;
            ids.row(row).iter().filter(is_candidate).count().min(REPEATS.len() - 1)
        };
        own.append_to_rows(&REPEATS, repeats);
        own.attended = Some(Box::new(Self { candidate, ids }));
        columns[history] = own;
    }

    /// Weighs the ids of a row by the first `dim` numbers of their embeddings, and returns where the candidate's embedding starts, and its length.
    fn attend(
        &self,
        table: &BatchEmbeddings,
        candidates: &FeatureColumn,
        (row, dim): (usize, usize),
        ids: &mut Vec<AttendedId>,
    ) -> (usize, f32) {
        let embedding = |start: usize| &table.weights[start..][..dim];
        let length = |start: usize| (dot(embedding(start), embedding(start)) + EPSILON).sqrt();
        let candidate = table.start_of(&candidates.row(row)[0]);
        let candidate_length = length(candidate);
        ids.clear();
        ids.extend(self.ids.row(row).iter().map(|item| {
            let start = table.start_of(item);
            let length = length(start);
            let cosine = dot(embedding(start), embedding(candidate)) / (length * candidate_length);
            AttendedId { start, length, cosine, share: item.weight * libm::expf(SHARPNESS * cosine) }
        }));
        let total = ids.iter().map(|id| id.share).sum::<f32>().max(f32::MIN_POSITIVE);
        ids.iter_mut().for_each(|id| id.share /= total);
        (candidate, candidate_length)
    }

    /// Adds the attended mean to the history's columns of `input`, which start at `offset` and hold the rows from
    /// `first_row` on. `table` and `candidates` are the candidate's.
    pub fn pool(
        &self,
        table: &BatchEmbeddings,
        candidates: &FeatureColumn,
        offset: usize,
        first_row: usize,
        input: &mut [f32],
    ) {
        let mut ids = Vec::new();
        for (row, input) in (first_row..).zip(input.chunks_exact_mut(table.width)) {
            self.add_row((table, candidates), row, &mut input[offset..][..table.dim], &mut ids);
        }
    }

    /// Adds one row's attended mean to `sum`. `ids` is room to work in.
    pub fn add_row(
        &self,
        (table, candidates): (&BatchEmbeddings, &FeatureColumn),
        row: usize,
        sum: &mut [f32],
        ids: &mut Vec<AttendedId>,
    ) {
        let dim = sum.len();
        self.attend(table, candidates, (row, dim), ids);
        ids.iter().for_each(|id| add_scaled(sum, &table.weights[id.start..][..dim], id.share));
    }

    /// The backward pass of [`pool`](Self::pool): adds to the gradients of the candidate's table.
    pub fn add_gradient(
        &self,
        table: &mut BatchEmbeddings,
        candidates: &FeatureColumn,
        offset: usize,
        input_gradient: &[f32],
    ) {
        let (mut ids, dim) = (Vec::new(), table.dim);
        for (row, gradient) in input_gradient.chunks_exact(table.width).enumerate() {
            let (candidate, length) = self.attend(table, candidates, (row, dim), &mut ids);
            let gradient = &gradient[offset..][..dim];
            let BatchEmbeddings { weights, gradients, .. } = &mut *table;
            let embedding = |start: usize| &weights[start..][..dim];
            let mean: f32 = ids.iter().map(|id| id.share * dot(gradient, embedding(id.start))).sum();
            for id in &ids {
                let of_cosine = SHARPNESS * id.share * (dot(gradient, embedding(id.start)) - mean);
                add_scaled(&mut gradients[id.start..][..dim], gradient, id.share);
                for (own, own_length, other) in
                    [(id.start, id.length, candidate), (candidate, length, id.start)]
                {
                    let sum = &mut gradients[own..][..dim];
                    add_scaled(sum, embedding(other), of_cosine / (id.length * length));
                    add_scaled(sum, embedding(own), -of_cosine * id.cosine / (own_length * own_length));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::{ColumnBuilder, FeatureKind};

    #[test]
    fn the_gradient_is_that_of_the_pooling_and_repeats_are_counted() {
        let column = |ids: &[&str]| {
            let mut builder = ColumnBuilder::default();
            builder.push_row(1, |row| ids.iter().for_each(|id| row.add(id.as_bytes(), 1.0)));
            builder.column
        };
        let mut columns = [column(&["a"]), column(&["b", "a", "c", "a"])];
        AttendedHistory::link(&mut columns, 1, 0);
        let [candidates, history] = &columns;
        assert_eq!(history.id(&history.distinct[history.row(0)[4].id as usize]), b" 2");
        let weights = vec![0.3, -0.2, 0.25, 0.1, -0.1, -0.4];
        let mut table = BatchEmbeddings {
            kind: FeatureKind::Id,
            table: 0,
            column: 0,
            offset: 0,
            dim: 2,
            width: 2,
            slots: vec![0, 1, 2],
            gradients: vec![0.0; weights.len()],
            weights,
        };
        let attended = history.attended.as_ref().unwrap();
        let direction = [0.7, -1.3];
        attended.add_gradient(&mut table, candidates, 0, &direction);
        for at in 0..table.weights.len() {
            let [below, above] = [-1e-3, 1e-3].map(|step| {
                let mut moved = table.clone();
                let mut input = [0.0; 2];
                moved.weights[at] += step;
                attended.pool(&moved, candidates, 0, 0, &mut input);
                dot(&input, &direction)
            });
            assert!(((above - below) / 2e-3 - table.gradients[at]).abs() < 1e-3, "{at}");
        }
    }
}
