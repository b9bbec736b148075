//! What a training step asks of the code that computes it: the fused path on the CPU, or candle's tensors on any device.

use super::evidence::HeadGradient;
use super::pass::logits_width;
use super::pooling::RowView;
use super::shape::ModelShape;
use super::update::{CurrentStep, LiveModel};
use crate::types::Result;

/// The ways in which a step sees this worker's rows.
pub struct StepViews {
    /// Every row, in order, as it was shown.
    pub shown: Vec<RowView>,
    /// The rows that train the published heads, as they are ranked. There are none in a model without confounders.
    pub ranked: Vec<RowView>,
    pub probed: Vec<RowView>,
}

/// The logits of a step, one row after another.
pub struct StepLogits {
    /// Those of this worker's rows. The published heads have theirs from the row as it is ranked.
    pub own: Vec<f32>,
    pub probed: Vec<f32>,
}

impl StepLogits {
    /// Takes the views of each kind with their logits. Only the probes must be in order.
    pub fn new<'a>(
        shape: &ModelShape,
        rows: usize,
        [shown, ranked, probed]: [impl Iterator<Item = (&'a RowView, &'a [f32])>; 3],
    ) -> Self {
        let width = logits_width(shape);
        let published = shape.fitted_heads()..shape.heads();
        let mut own = vec![0.0; rows * width];
        for (view, logits) in shown {
            own[view.row as usize * width..][..width].copy_from_slice(logits);
        }
        for (view, logits) in ranked {
            own[view.row as usize * width..][published.clone()].copy_from_slice(&logits[published.clone()]);
        }
        Self { own, probed: probed.flat_map(|(_, logits)| logits).copied().collect() }
    }
}

/// The passes and the updates of a step, which calls these in order. Gradients are those of this worker's rows, in their order.
pub trait StepBackend: Send {
    /// Fetches the batch's records, and computes its logits.
    fn forward(
        &mut self,
        model: &mut LiveModel,
        step: CurrentStep<'_>,
        views: &StepViews,
    ) -> Result<StepLogits>;

    /// Sums the gradients of the dense weights, and the evidence on the vectors. The tables have that on the ids' weights.
    fn backward(
        &mut self,
        model: &mut LiveModel,
        step: CurrentStep<'_>,
        gradients: &[HeadGradient],
    ) -> Result<()>;

    /// In a later epoch, takes out of each shown row what its ids have learned from the row itself, and computes its logits again.
    fn leave_rows_out(
        &mut self,
        model: &LiveModel,
        views: &StepViews,
        gradients: &[HeadGradient],
    ) -> Result<StepLogits>;

    /// Replaces the gradients of the dense weights with those from the rows that were left out.
    fn backward_to_dense(&mut self, model: &LiveModel, gradients: &[HeadGradient]) -> Result<()>;

    /// Updates the records and the dense weights, unless a gradient or some worker's loss is not finite. Says whether it does.
    fn update(&mut self, model: &mut LiveModel, step: CurrentStep<'_>, is_finite: bool) -> Result<bool>;

    /// Waits for the last update, and stores its records.
    fn store_records(&mut self, _: &mut LiveModel) -> Result<()> {
        Ok(())
    }

    /// Brings the model's dense weights up to date.
    fn store_dense(&mut self, _: &mut LiveModel) -> Result<()> {
        Ok(())
    }

    /// Takes the model's dense weights, which were brought up to date and then changed.
    fn load_dense(&mut self, _: &LiveModel) -> Result<()> {
        Ok(())
    }
}
