//! Sums the rows' gradients and curvatures for each id, and keeps a burst of one id's rows from teaching the others.

use rayon::prelude::*;

use super::bursts;
use super::record::{CURVATURE, GRADIENT, ROWS};
use super::shape::ModelShape;
use crate::comm::Communicator;
use crate::features::{BatchEmbeddings, FeatureColumn, WeightedId, add_scaled};
use crate::types::Result;

/// The gradient and the curvature of one row's loss at the logit of one head.
#[derive(Clone, Copy, Debug)]
pub struct HeadGradient {
    pub row: u32,
    pub head: usize,
    pub gradient: f32,
    pub curvature: f32,
    /// How much of the row this is. A row of a burst counts as −1 for the id that explains it.
    pub rows: f32,
    /// The weight that the gradient and the curvature include.
    pub weight: f32,
}

/// A gradient that only one feature's weight learns from.
pub struct PrivateGradient {
    pub feature: usize,
    /// Whether it goes to the feature's empty id, and not to the row's own.
    pub is_probe: bool,
    pub of: HeadGradient,
}

/// What an id with this weight in a pooled row counts for in the curvature. The ids of a list move together, so a weight below 1
/// is not squared: the list as a whole must not overshoot.
#[inline(always)]
pub fn size(weight: f32) -> f32 {
    weight.abs() * weight.abs().max(1.0)
}

#[inline(always)]
fn add_to_weights(shape: &ModelShape, ids: &mut BatchEmbeddings, items: &[WeightedId], of: &HeadGradient) {
    for item in items {
        let start = ids.start_of(item) + shape.head_in_record(of.head);
        let size = size(item.weight);
        let sums = &mut ids.gradients[start..][..=ROWS];
        sums[GRADIENT] += item.weight * of.gradient;
        sums[CURVATURE] += size * of.curvature;
        sums[ROWS] += size * of.rows;
    }
}

/// Adds the `gradient` at a row's pooled vector to its ids, with the mean `curvature` of the vector's numbers.
#[inline(always)]
pub fn add_to_vectors(ids: &mut BatchEmbeddings, items: &[WeightedId], gradient: &[f32], curvature: f32) {
    for item in items {
        let start = ids.start_of(item);
        add_scaled(&mut ids.gradients[start..][..gradient.len()], gradient, item.weight);
        ids.gradients[start + gradient.len()] += size(item.weight) * curvature;
    }
}

/// Sets the evidence of each feature's ids to that on their weights.
///
/// A bot, say, gives many rows with the same surprise, which its own id explains. Such rows are taken out of the `gradients`,
/// which the rest of the model learns from, and teach that id alone.
pub fn sum_for_weights(
    shape: &ModelShape,
    columns: &[FeatureColumn],
    ids: &mut [&mut BatchEmbeddings],
    gradients: &mut [HeadGradient],
    mut private: Vec<PrivateGradient>,
    comm: &Communicator,
) -> Result<()> {
    let sum = |ids: &mut BatchEmbeddings, gradients: &[HeadGradient]| {
        ids.clear_gradients();
        let column = &columns[ids.column];
        gradients.iter().for_each(|of| add_to_weights(shape, ids, column.row_or_empty(of.row as usize), of));
    };
    ids.par_iter_mut().for_each(|ids| sum(ids, gradients));
    let bursts = bursts::find(shape, columns, ids, comm)?;
    if !bursts.is_empty() {
        for of in gradients.iter_mut().filter(|of| of.head < shape.fitted_heads()) {
            let strength = |feature: usize| match columns[feature].row_or_empty(of.row as usize) {
                [item] => {
                    let place = ids[feature].start_of(item) + shape.head_in_record(of.head);
                    Some((feature, *bursts.get(&(feature, place))?))
                }
                _ => None,
            };
            if let Some((feature, strength)) =
                (0..columns.len()).filter_map(strength).max_by(|a, b| a.1.total_cmp(&b.1))
            {
                let part = |share: f32, rows| HeadGradient {
                    gradient: share * of.gradient,
                    curvature: share * of.curvature,
                    rows,
                    ..*of
                };
                let shared = strength.recip();
                private.push(PrivateGradient { feature, is_probe: false, of: part(1.0 - shared, -1.0) });
                *of = part(shared, shared * of.rows);
            }
        }
        ids.par_iter_mut().for_each(|ids| sum(ids, gradients));
    }
    for PrivateGradient { feature, is_probe, of } in &private {
        let column = &columns[*feature];
        let items = if *is_probe { column.empty_row() } else { column.row_or_empty(of.row as usize) };
        add_to_weights(shape, ids[*feature], items, of);
    }
    Ok(())
}
