//! The grouped first layer, which starts from the embeddings, is held to automatic differentiation on a pooled input.

use super::*;
use crate::features::{ColumnBuilder, FeatureKind};

/// The first column and the dim of each feature. Each tower's input ends where a feature does.
const PLACES: [(usize, usize); 4] = [(41, 29), (0, 1), (23, 18), (1, 22)];
const SLOTS: usize = 90;

/// Features whose rows have none to three ids. The third feature is the same in all rows.
struct Features {
    columns: Vec<FeatureColumn>,
    /// Table after table.
    embeddings: Vec<BatchEmbeddings>,
}

impl Features {
    fn at(step: usize) -> Self {
        let column = |feature: usize| {
            let mut builder = ColumnBuilder::default();
            for row in (0..ROWS).map(|row| if feature == 2 { 0 } else { row }) {
                let weights = numbers("ids", row + step, (row + feature) % 4);
                builder.push_row(1, |ids| {
                    weights.iter().for_each(|weight| ids.add(&[(100.0 * weight.abs()) as u8], *weight))
                });
            }
            builder.column
        };
        let embeddings = |at: usize| {
            let (table, column) = (at / PLACES.len(), at % PLACES.len());
            let (offset, dim) = PLACES[column];
            BatchEmbeddings {
                kind: FeatureKind::Ids,
                table: table as u8,
                column,
                offset,
                dim,
                width: STRIDE,
                slots: (0..101).map(|id| id * 7 % SLOTS as u32).collect(),
                weights: numbers("table", at + step, SLOTS * dim),
                gradients: Vec::new(),
            }
        };
        Self {
            columns: (0..PLACES.len()).map(column).collect(),
            embeddings: (0..2 * PLACES.len()).map(embeddings).collect(),
        }
    }

    fn pooled(&self) -> Vec<Vec<f32>> {
        let mut inputs = vec![vec![0.0; ROWS * STRIDE]; 2];
        for batch in &self.embeddings {
            batch.pool(&self.columns[batch.column], 0, &mut inputs[usize::from(batch.table)]);
        }
        inputs
    }

    fn logits(&mut self, towers: &mut dyn TowerBackend, rows: &[Vec<u32>], pass: Pass<'_>) -> Vec<f32> {
        let embeddings: Vec<_> = self.embeddings.iter_mut().collect();
        towers.pool_and_forward(&embeddings, &self.columns, rows, pass).unwrap().unwrap().concat()
    }

    fn backward(&mut self, towers: &mut dyn TowerBackend, gradients: &[Vec<f32>]) -> bool {
        let mut embeddings: Vec<_> = self.embeddings.iter_mut().collect();
        towers.backward_to_embeddings(gradients, &mut embeddings, &self.columns).unwrap()
    }

    fn gradients(&self) -> Vec<f32> {
        self.embeddings.iter().flat_map(|batch| batch.gradients.clone()).collect()
    }
}

#[test]
fn the_grouped_first_layer_scores_as_a_pooled_input_does() {
    let (mut features, rows) = (Features::at(0), PassInputs::at(0).rows);
    let expected = autograd(&shapes()).forward(&features.pooled(), &rows, Pass::Training).unwrap().concat();
    for mut towers in in_f32().map(fused) {
        for constant in [&[][..], &[2]] {
            assert_close(&expected, &features.logits(&mut *towers, &rows, Pass::Scoring { constant }), 1e-5);
        }
    }
}

#[test]
fn grouped_training_gives_the_gradients_and_updates_of_automatic_differentiation() {
    for (kernel, share) in in_f32().flat_map(|kernel| [(kernel, 1.0), (kernel, 0.25)]) {
        let scaled: Vec<_> =
            shapes().into_iter().map(|shape| TowerShape { input_gradient: share, ..shape }).collect();
        let (mut grouped, mut reference) =
            (FusedBackend::new(kernel, &scaled, parameters(), true), autograd(&shapes()));
        for step in 0..4 {
            let mut features = Features::at(step);
            let case = PassInputs { inputs: features.pooled(), ..PassInputs::at(step) };
            let (logits, input_gradients) = case.pass(&mut *reference);
            assert_close(&logits, &features.logits(&mut grouped, &case.rows, Pass::Training), 1e-4);
            assert!(features.backward(&mut grouped, &case.gradients));
            let found: Vec<_> = features.gradients().iter().map(|gradient| gradient / share).collect();
            for batch in &mut features.embeddings {
                let of_table = &input_gradients[usize::from(batch.table) * ROWS * STRIDE..][..ROWS * STRIDE];
                batch.set_gradients(&features.columns[batch.column], of_table);
            }
            assert_close(&features.gradients(), &found, 1e-4);
            let update = TowerUpdate::at(step as u64 + 1, &TrainSettings::default());
            grouped.update(update, &Communicator::SINGLE).unwrap();
            reference.update(update, &Communicator::SINGLE).unwrap();
        }
        assert_same_parameters(&mut grouped, &mut *reference);
    }
}

#[test]
fn a_grouped_logit_does_not_depend_on_the_other_rows() {
    for mut towers in in_f32().map(fused) {
        let mut features = Features::at(0);
        let mut logits = |rows: Vec<u32>| {
            let rows = [rows, Vec::new(), Vec::new(), Vec::new(), Vec::new()];
            features.logits(&mut *towers, &rows, Pass::Scoring { constant: &[] })
        };
        let together = logits((0..ROWS as u32).collect());
        assert_eq!((0..ROWS as u32).flat_map(|row| logits(vec![row])).collect::<Vec<_>>(), together);
    }
}

#[test]
fn grouped_gradients_that_are_not_finite_are_noticed() {
    for kernel in in_f32() {
        let mut towers = FusedBackend::new(kernel, &shapes(), parameters(), true);
        let (mut features, mut case) = (Features::at(0), PassInputs::at(0));
        case.gradients[1][3] = f32::INFINITY;
        features.logits(&mut towers, &case.rows, Pass::Training);
        assert!(!features.backward(&mut towers, &case.gradients));
    }
}
