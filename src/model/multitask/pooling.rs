//! Sums the records of a row's ids into one pooled row, which is all that the rest of the model sees.

use super::shape::{KNOWN, ModelShape, WEIGHT};
use crate::features::{BatchEmbeddings, FeatureColumn, add_scaled};
use crate::model::kernel::prefetch;

/// So many pooled rows stay in the fastest cache while all their features are written.
const POOLED_AT_ONCE: usize = 32;

/// The share of the prior variance that is left, given the `known` share.
#[inline(always)]
pub fn novelty(known: f32) -> f32 {
    (1.0 - known).clamp(0.0, 1.0)
}

/// A batch's features, with the records of their ids.
#[derive(Clone, Copy)]
pub struct BatchIds<'a> {
    pub columns: &'a [FeatureColumn],
    pub records: &'a [&'a BatchEmbeddings],
}

/// A row of a batch, as one pass sees it.
#[derive(Clone, Copy)]
pub struct RowView {
    /// The row's index among this worker's.
    pub row: u32,
    pub hidden: HiddenFeatures,
    /// Whether the ids have yet to learn of the row's click.
    pub is_before_click: bool,
    /// Whether more is wanted than the logit of a click. Most rows are unclicked, and no estimator has sampled them.
    pub needs_conversions: bool,
}

/// What a pass does not see of a row.
#[derive(Clone, Copy, PartialEq)]
pub enum HiddenFeatures {
    None,
    /// The row is seen as when it is ranked, with its confounders at their mean.
    Confounders,
    /// The row is seen as if it lacked the feature with this index.
    One(usize),
}

impl BatchIds<'_> {
    /// Pools some `features` of each of the `views` into its row of `rows`, which lie `stride` apart, and applies the `gates`.
    /// Confounders are not hidden here.
    #[inline(always)]
    pub fn pool(
        &self,
        (shape, gates): (&ModelShape, &[f32]),
        features: &[usize],
        views: &[RowView],
        (rows, stride): (&mut [f32], usize),
    ) {
        let mut sum = vec![0.0; shape.record_width()];
        for (views, rows) in views.chunks(POOLED_AT_ONCE).zip(rows.chunks_mut(POOLED_AT_ONCE * stride)) {
            for feature in features {
                self.pool_feature((shape, gates), *feature, views, (rows, stride), &mut sum);
            }
        }
    }

    /// `sum` is room for one record.
    #[inline(always)]
    fn pool_feature(
        &self,
        (shape, gates): (&ModelShape, &[f32]),
        feature: usize,
        views: &[RowView],
        (rows, stride): (&mut [f32], usize),
        sum: &mut [f32],
    ) {
        let column = &self.columns[feature];
        let records = self.records[feature];
        let dim = shape.dim;
        let features = shape.features();
        let first_weight = shape.weights(0).start + feature;
        let number = shape.numbers.binary_search(&feature).ok().map(|number| shape.number_inputs(number));
        let gate = gates[feature * dim];
        let mut attended = Vec::new();
        for (view, pooled) in views.iter().zip(rows.chunks(stride)) {
            if let Some(item) = column.row(view.row as usize).first() {
                prefetch(&records.weights[records.start_of(item)..][..records.dim]);
            }
            prefetch(&pooled[feature * dim..][..dim]);
        }
        for (view, pooled) in views.iter().zip(rows.chunks_mut(stride)) {
            let row = view.row as usize;
            let is_hidden = view.hidden == HiddenFeatures::One(feature);
            let record = match if is_hidden { column.empty_row() } else { column.row_or_empty(row) } {
                [item] if item.weight == 1.0 => &records.weights[records.start_of(item)..][..records.dim],
                items => {
                    sum.fill(0.0);
                    for item in items {
                        add_scaled(
                            sum,
                            &records.weights[records.start_of(item)..][..records.dim],
                            item.weight,
                        );
                    }
                    // A known share is a mean over the ids, whatever the signs and the sum of their weights.
                    let total: f32 = items.iter().map(|item| item.weight.abs()).sum();
                    if total > 1.0 + f32::EPSILON || items.iter().any(|item| item.weight < 0.0) {
                        for at in shape.known_columns() {
                            let known = |item| records.weights[records.start_of(item) + at];
                            sum[at] = items.iter().map(|item| item.weight.abs() * known(item)).sum::<f32>()
                                / total.max(1.0);
                        }
                    }
                    &*sum
                }
            };
            let vector = &mut pooled[feature * dim..][..dim];
            if let Some(history) = column.attended.as_ref().filter(|_| !is_hidden) {
                let candidates = (self.records[history.candidate], &self.columns[history.candidate]);
                vector.copy_from_slice(&record[..dim]);
                history.add_row(candidates, row, vector, &mut attended);
                vector.iter_mut().for_each(|number| *number *= gate);
            } else {
                for (to, from) in vector.as_chunks_mut::<8>().0.iter_mut().zip(record.as_chunks().0) {
                    let from: [f32; 8] = *from;
                    *to = std::array::from_fn(|at| gate * from[at]);
                }
            }
            for head in 0..shape.heads() {
                let from = shape.head_in_record(head);
                let to = first_weight + 2 * features * head;
                pooled[to] = record[from + WEIGHT];
                pooled[to + features] = novelty(record[from + KNOWN]);
            }
            pooled[first_weight + 2 * features * shape.heads()] = novelty(record[shape.vector_known()]);
            if let Some(inputs) = &number {
                for (to, from) in inputs.clone().zip(&column.unscaled[row * inputs.len()..]) {
                    pooled[to] = if is_hidden { 0.0 } else { gates[to] * *from as f32 };
                }
            }
        }
    }
}
