//! Teaches each feature's empty id what a row without the feature should get, even if no row of training lacks it.
//!
//! A *probe* is a sample that is scored again without one feature. The empty id's weights are moved until such rows get, on
//! average, the rates of the whole rows. So a request without a user gets the mean over users.

use super::evidence::{HeadGradient, PrivateGradient};
use super::pooling::{HiddenFeatures, RowView};
use super::shape::{CLICK, ModelShape};
use crate::model::batch::{Batch, BatchRow};
use crate::model::estimator::sigmoid;
use crate::state::schema::LabelStatisticsRecord;
use crate::types::RngKey;

/// The share of the samples that probe each feature. Where the feature is missing more often, the labels of those rows decide.
const PROBE_SHARE: f64 = 0.003;

/// Chooses the probes among the `shown` rows.
pub fn choose(batch: &Batch, shown: &[RowView]) -> Vec<RowView> {
    let features = batch.columns.len();
    let probe = |view: &RowView| {
        let BatchRow::Sample { id, repeated: false, .. } = *batch.local_row(view.row) else {
            return None;
        };
        let feature = RngKey::seeded(id).below(((1.0 / PROBE_SHARE) as u64).max(features as u64)) as usize;
        let is_there = feature < features && !batch.columns[feature].is_missing(view.row as usize);
        is_there.then_some(RowView { hidden: HiddenFeatures::One(feature), needs_conversions: true, ..*view })
    };
    shown.iter().filter_map(probe).collect()
}

/// The gradients of one probe, given its logits `without` the feature and `with` it, and its `level` for each head.
pub fn gradients(
    shape: &ModelShape,
    view: &RowView,
    [without, with]: [&[f32]; 2],
    level: impl Fn(usize) -> f32,
    labels: &[LabelStatisticsRecord],
) -> Vec<PrivateGradient> {
    let HiddenFeatures::One(feature) = view.hidden else { return Vec::new() };
    let rate = |head: usize, logits: &[f32]| sigmoid((logits[head] + level(head)).into()) as f32;
    let clicks = if labels[CLICK].has_started { rate(CLICK, with) } else { 1.0 };
    let is_rate =
        |head: &usize| labels[*head].has_started && (*head == CLICK || !shape.outputs[head - 1].is_value);
    let of_head = |head: usize| {
        let without = rate(head, without);
        let with = rate(head, with);
        // Only clicks have conversions.
        let rows = if head == CLICK { 1.0 } else { clicks };
        let curvature = rows * (without * (1.0 - without)).max(with * (1.0 - with));
        let of = HeadGradient {
            row: view.row,
            head,
            gradient: rows * (without - with),
            curvature,
            rows,
            weight: rows,
        };
        PrivateGradient { feature, is_probe: true, of }
    };
    (0..shape.fitted_heads()).filter(is_rate).map(of_head).collect()
}
