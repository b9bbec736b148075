//! The update of one embedding. A row holds its weights, and then its optimiser's state.

use super::factors::id_factors::KalmanStep;
use crate::config::EmbeddingOptimizer;
use crate::model::adam::Adam;

/// Where Adagrad's sum of squared gradients starts. From zero, an id's first step would have full size
/// however small its gradient.
const INITIAL_ACCUMULATOR: f32 = 0.05;

/// The embeddings' optimiser, with its constants for one step.
#[derive(Clone, Copy)]
pub enum EmbeddingUpdate {
    Adagrad {
        rate: f32,
    },
    Adam(Adam),
    /// For the factors' table.
    Kalman(KalmanStep),
}

/// How many floats a row of a tower's table holds for each weight: the weight, and the optimiser's state for it.
pub fn floats_per_weight(optimizer: EmbeddingOptimizer) -> usize {
    match optimizer {
        EmbeddingOptimizer::Adagrad => 2,
        EmbeddingOptimizer::Adam => 3,
    }
}

impl EmbeddingUpdate {
    /// Updates one row. `gradient` is summed over the batch, not averaged, so its meaning does not change with
    /// the batch size.
    #[inline(always)]
    pub fn apply(self, row: &mut [f32], gradient: &[f32]) {
        let (weights, state) = row.split_at_mut(gradient.len());
        match self {
            Self::Adagrad { rate } => {
                for ((weight, squares), gradient) in weights.iter_mut().zip(state).zip(gradient) {
                    *squares += gradient * gradient;
                    *weight -= rate * gradient / (*squares + INITIAL_ACCUMULATOR).sqrt();
                }
            }
            Self::Kalman(step) => step.apply(weights, gradient),
            // A row with no gradient keeps its moments, as in PyTorch's SparseAdam.
            Self::Adam(_) if gradient.iter().all(|gradient| *gradient == 0.0) => {}
            Self::Adam(adam) => {
                let (means, squares) = state.split_at_mut(gradient.len());
                for (((weight, mean), square), gradient) in
                    weights.iter_mut().zip(means).zip(squares).zip(gradient)
                {
                    *weight -= adam.change(mean, square, *gradient);
                }
            }
        }
    }
}
