//! How unsure the model is of a row's logits, from the variances of its ids' weights.

use super::heads::Heads;
use super::pooling::{BatchIds, novelty};
use super::record::WEIGHT_VARIANCE;
use super::shape::{KNOWN, ModelShape};

/// The standard deviation of each fitted head's logit, row after row.
///
/// Only the features that tell the rows apart count. The error of one that all rows share, like the user, moves them all alike
/// and cannot change their order.
pub fn deviations(shape: &ModelShape, heads: &Heads, ids: BatchIds<'_>, rows: usize) -> Vec<f32> {
    let mut variances = vec![0.0; rows * shape.fitted_heads()];
    for feature in (0..shape.features()).filter(|feature| !shape.confounders[*feature]) {
        let column = &ids.columns[feature];
        let records = ids.records[feature];
        let ids_of = |row| column.row_or_empty(row).iter().map(|item| (item.id, item.weight));
        if (1..rows).all(|row| ids_of(row).eq(ids_of(0))) {
            continue;
        }
        for head in 0..shape.fitted_heads() {
            let prior = WEIGHT_VARIANCE * heads.weight_scales(shape, head)[feature].powi(2);
            for (row, variances) in variances.chunks_exact_mut(shape.fitted_heads()).enumerate() {
                for item in column.row_or_empty(row) {
                    let known = records.weights[records.start_of(item) + shape.head_in_record(head) + KNOWN];
                    variances[head] += prior * item.weight.powi(2) * novelty(known);
                }
            }
        }
    }
    variances.into_iter().map(f32::sqrt).collect()
}
