//! The step in candle's own operations, for any of its devices. A test holds it to the fused one.
//!
//! The device pools, computes every term, goes back, and takes the steps of both optimisers. The host finds, gathers and stores the
//! records, and turns the logits into the loss's gradients. It waits once, for the logits, and gets the records of the step before
//! with them. So it fetches a batch while the device is still updating the last one.
//!
//! ```text
//! host     fetch n ─ queue ─ wait ─ store n−1, loss ─ queue ─ fetch n+1 ─ queue ─ wait
//! device   … update n−1 ─ forward n                   backward n, update n ─ forward n+1
//! ```
//!
//! Several workers must add up their gradients on the host. So they wait a second time, and update there.

mod heads;
mod ids;
mod layout;
mod optimisers;
mod pass;
mod pooling;
mod records;
mod sums;
#[cfg(test)]
mod tests;
mod transfer;
mod weights;

use candle_core::{DType, Tensor};

use self::ids::ViewedIds;
use self::layout::{TensorLayout, sum_over_rows};
use self::optimisers::{DenseOptimisers, StepGuard};
use self::pass::{LossTensors, TensorPass, VectorGradients};
use self::records::{RecordTensors, SlotTensors};
use self::sums::SumPlan;
use self::transfer::download;
use self::weights::{DenseSums, PassTensors};
use super::backend::{StepBackend, StepLogits, StepViews};
use super::evidence::HeadGradient;
use super::network::{CandleNetwork, WeightArrays};
use super::pass::{DenseGradients, logits_width};
use super::pooling::{BatchIds, HiddenFeatures, RowView};
use super::shape::ModelShape;
use super::update::{CurrentStep, LiveModel};
use crate::model::adam::{LARGEST_GRADIENT, is_safe};
use crate::model::candle_device::OpenDevice;
use crate::model::embedding::{CarriedRows, LentRows};
use crate::model::regression::SUMS;
use crate::types::Result;

/// A batch after its forward pass. Its rows are the shown views, the ranked ones and the probes, in that order.
struct ForwardStep {
    network: CandleNetwork,
    records: Tensor,
    unpooling: SumPlan,
    is_before_click: Tensor,
    is_sample: Tensor,
    /// For each of this worker's rows, the index of the view in which it is ranked.
    ranked_views: Vec<usize>,
    pass: TensorPass,
}

/// What the backward pass has given.
struct BackwardStep {
    loss: LossTensors,
    sums: DenseSums,
    vectors: VectorGradients,
}

/// An update that the device may still be computing.
struct PendingUpdate {
    rows: LentRows,
    records: Tensor,
    /// 1 unless the device has left the update out.
    is_taken: Tensor,
}

/// The backend of tensors.
pub struct TensorStep {
    layout: TensorLayout,
    arrays: WeightArrays,
    operands: DType,
    weights: PassTensors,
    /// Several workers leave these on the host.
    optimisers: Option<DenseOptimisers>,
    forward: Option<ForwardStep>,
    backward: Option<BackwardStep>,
    pending: Option<PendingUpdate>,
}

impl TensorStep {
    pub fn new(model: &LiveModel, OpenDevice { device, operands, .. }: OpenDevice) -> Result<Self> {
        let layout = TensorLayout::new(&model.shape, &device)?;
        Ok(Self {
            arrays: model.shape.network.arrays()?,
            operands,
            weights: PassTensors::upload(&model.dense, &device)?,
            optimisers: model
                .comm
                .is_single()
                .then(|| DenseOptimisers::upload(&layout, &model.dense))
                .transpose()?,
            layout,
            forward: None,
            backward: None,
            pending: None,
        })
    }

    /// Queues the forward pass. `carried` takes the records of the pending update into the batch's.
    fn queue_forward(
        &self,
        model: &mut LiveModel,
        (step, views): (CurrentStep<'_>, &StepViews),
        carried: &CarriedRows,
    ) -> Result<ForwardStep> {
        let TensorLayout { shape, device, .. } = &self.layout;
        let carry = |pending: &PendingUpdate| {
            (model.tables.origins(&pending.rows, carried), model.tables.fading(carried))
        };
        let carry = self.pending.as_ref().map(carry);
        let fetched: Vec<_> = model.tables.fetched().into_iter().map(|records| &*records).collect();
        let all_views = [&views.shown[..], &views.ranked, &views.probed].concat();
        let ids = ViewedIds::new(BatchIds { columns: &step.batch.columns, records: &fetched }, &all_views);
        let mut records = ids.records(shape, device)?;
        if let (Some(pending), Some((origins, fading))) = (&self.pending, carry) {
            let faded = pending.records.broadcast_div(&Tensor::new(fading, device)?)?;
            records = Tensor::cat(&[records, faded], 0)?.index_select(&Tensor::new(origins, device)?, 0)?;
        }

        let is_sample = |view: &RowView| {
            view.hidden == HiddenFeatures::None && step.batch.local_row(view.row).is_sample()
        };
        let is_before_click = ids.flags(|view| view.is_before_click, device)?;
        let is_sample = ids.flags(is_sample, device)?;
        let network = CandleNetwork::new(&shape.network, &self.arrays, &self.weights.network, self.operands)?;
        let pooled = pooling::pool(&self.layout, &self.weights, &ids, &records)?;
        let pass = TensorPass::new(&self.layout, (&self.weights, &network), pooled, &is_before_click)?;

        let mut ranked_views = vec![0; views.shown.len()];
        (views.shown.len()..).zip(&views.ranked).for_each(|(at, view)| ranked_views[view.row as usize] = at);
        let unpooling = ids.unpooling(views.shown.len(), device)?;
        Ok(ForwardStep { network, records, unpooling, is_before_click, is_sample, ranked_views, pass })
    }

    fn queue_backward(&self, gradients: &[HeadGradient]) -> Result<BackwardStep> {
        let ForwardStep { network, ranked_views, pass, .. } = begun(self.forward.as_ref())?;
        let of_view = |of: &HeadGradient| {
            let row = of.row as usize;
            let is_ranked = self.layout.shape.is_trained_as_ranked(of.head);
            (if is_ranked { ranked_views[row] } else { row }, *of)
        };
        let loss = LossTensors::new(&self.layout, pass.pooled.dim(0)?, gradients.iter().map(of_view))?;
        let (sums, vectors) = pass.backward(&self.layout, (&self.weights, network), &loss)?;
        Ok(BackwardStep { loss, sums, vectors })
    }

    /// Updates the model on the host, with the other workers. `of_vectors` is the evidence on the records' vectors.
    fn update_on_host(
        &mut self,
        model: &mut LiveModel,
        step: CurrentStep<'_>,
        (sums, of_vectors, row_sum): (&DenseSums, &Tensor, &Tensor),
        is_finite: bool,
    ) -> Result<bool> {
        let [network, pairs, gates, heads, of_vectors, mut row_sum] =
            download([&sums.network, &sums.pairs, &sums.gates, &sums.heads, of_vectors, row_sum])?;
        let width = self.weights.heads.dim(1)?;
        let of_head = |(padded, terms): (&[f32], usize)| {
            padded.chunks_exact(width).flat_map(|sums| &sums[..terms]).copied().collect()
        };
        let terms = model.dense.heads.0.iter().map(|head| head.means.len());
        let heads = heads.chunks_exact(SUMS * width).zip(terms).map(of_head).collect();
        let mut sums = DenseGradients { network, pairs, gates, heads };
        let slots =
            model.tables.fetched().into_iter().flat_map(|ids| ids.gradients.chunks_exact_mut(ids.dim));
        for (evidence, of_vector) in slots.zip(of_vectors.chunks_exact(model.shape.dim + 1)) {
            evidence[..of_vector.len()].copy_from_slice(of_vector);
        }
        let is_safe = is_finite && sums.are_safe() && is_safe(&of_vectors);
        model.update(step, (&mut sums, &mut row_sum), is_safe, |_, dense| {
            self.weights = PassTensors::upload(dense, &self.layout.device)?;
            Ok(())
        })
    }
}

impl StepBackend for TensorStep {
    fn forward(
        &mut self,
        model: &mut LiveModel,
        step: CurrentStep<'_>,
        views: &StepViews,
    ) -> Result<StepLogits> {
        if model.tables.would_move_rows(step.batch.time) {
            self.store_records(model)?;
        }
        model.fetch(step)?;
        let carried =
            self.pending.as_ref().map(|pending| model.tables.carried(&pending.rows)).unwrap_or_default();
        let forward = self.queue_forward(model, (step, views), &carried)?;
        let logits = &self.forward.insert(forward).pass.heads.logits;
        let logits = match self.pending.take() {
            Some(pending) => {
                let [records, is_taken, logits] = download([&pending.records, &pending.is_taken, logits])?;
                pending.store(model, [&records, &is_taken], &carried);
                logits
            }
            None => download([logits])?.concat(),
        };
        Ok(step_logits(&model.shape, views, &logits))
    }

    fn backward(&mut self, _: &mut LiveModel, _: CurrentStep<'_>, gradients: &[HeadGradient]) -> Result<()> {
        self.backward = Some(self.queue_backward(gradients)?);
        Ok(())
    }

    fn leave_rows_out(
        &mut self,
        model: &LiveModel,
        views: &StepViews,
        _: &[HeadGradient],
    ) -> Result<StepLogits> {
        let ForwardStep { network, is_before_click, pass, .. } = begun(self.forward.as_mut())?;
        let BackwardStep { loss, vectors, .. } = begun(self.backward.as_ref())?;
        let pooled = pass.rows_left_out(&self.layout, &self.weights, (loss, vectors), views.shown.len())?;
        *pass = TensorPass::new(&self.layout, (&self.weights, network), pooled, is_before_click)?;
        Ok(step_logits(&model.shape, views, &download([&pass.heads.logits])?.concat()))
    }

    fn backward_to_dense(&mut self, _: &LiveModel, gradients: &[HeadGradient]) -> Result<()> {
        let sums = self.queue_backward(gradients)?.sums;
        begun(self.backward.as_mut())?.sums = sums;
        Ok(())
    }

    fn update(&mut self, model: &mut LiveModel, step: CurrentStep<'_>, is_finite: bool) -> Result<bool> {
        let ForwardStep { mut records, unpooling, is_sample, pass, .. } = begun(self.forward.take())?;
        let BackwardStep { sums, vectors, .. } = begun(self.backward.take())?;
        let is_finite = is_finite && model.tables.fetched().iter().all(|ids| is_safe(&ids.gradients));
        let of_vectors = pooling::unpool(&self.layout, &unpooling, &vectors.gradients, &vectors.curvatures)?;
        let row_sum = sum_over_rows(&is_sample, &pass.pooled)?.flatten_all()?;
        let Some(optimisers) = &mut self.optimisers else {
            return self.update_on_host(model, step, (&sums, &of_vectors, &row_sum), is_finite);
        };
        if !is_finite {
            return Ok(false);
        }

        let guard = guard([&sums.network, &sums.pairs, &sums.gates, &sums.heads, &of_vectors])?;
        let slots = SlotTensors::upload(&self.layout, model.tables.lookups())?;
        let stepped = RecordTensors::new(&self.layout, &slots, [&records, &of_vectors, &self.weights.heads])?
            .step(step.is_repeat)?;
        guard.set(&mut records, &stepped)?;
        optimisers.step(
            &self.layout,
            &mut self.weights,
            (&sums, step.batch.rows.len()),
            model.adam_rates(step),
            &guard,
        )?;
        if let Some(rate) = model.mean_row_rate(step) {
            let old = &mut self.weights.mean_row;
            let moved = (&*old + (((row_sum / f64::from(step.samples()))? - &*old)? * f64::from(rate))?)?;
            guard.set(old, &moved)?;
        }
        self.pending = Some(PendingUpdate {
            rows: model.tables.lend(),
            records,
            is_taken: guard.0.to_dtype(DType::F32)?,
        });
        Ok(true)
    }

    fn store_records(&mut self, model: &mut LiveModel) -> Result<()> {
        if let Some(pending) = self.pending.take() {
            let [records, is_taken] = download([&pending.records, &pending.is_taken])?;
            pending.store(model, [&records, &is_taken], &CarriedRows::default());
        }
        Ok(())
    }

    fn store_dense(&mut self, model: &mut LiveModel) -> Result<()> {
        if let Some(optimisers) = &self.optimisers {
            optimisers.store(&self.weights, &mut model.dense)?;
        }
        Ok(())
    }

    fn load_dense(&mut self, model: &LiveModel) -> Result<()> {
        self.weights = PassTensors::upload(&model.dense, &self.layout.device)?;
        Ok(())
    }
}

impl PendingUpdate {
    /// Takes the numbers of this update's tensors.
    fn store(&self, model: &mut LiveModel, [records, is_taken]: [&[f32]; 2], carried: &CarriedRows) {
        model.tables.take_back(&self.rows, records, carried);
        model.late_skips += u32::from(is_taken != [1.0]);
    }
}

/// A stage of the step that is being taken.
fn begun<T>(stage: Option<T>) -> candle_core::Result<T> {
    stage.ok_or_else(|| candle_core::Error::msg("a step has left out one of its passes"))
}

/// The guard of a step with these `gradients`. It tests their length, as cuBLAS spreads a product over the whole GPU, where candle
/// would take a maximum on one multiprocessor.
fn guard(gradients: [&Tensor; 5]) -> candle_core::Result<StepGuard> {
    let all = gradients.iter().map(|own| own.reshape(((), 1))).collect::<candle_core::Result<Vec<_>>>()?;
    let all = Tensor::cat(&all, 0)?;
    Ok(StepGuard(sum_over_rows(&all, &all)?.flatten_all()?.lt(LARGEST_GRADIENT.powi(2))?))
}

/// Splits the `logits` of all `views` by their kind.
fn step_logits(shape: &ModelShape, views: &StepViews, logits: &[f32]) -> StepLogits {
    let width = logits_width(shape);
    let mut first = 0;
    let by_kind = [&views.shown, &views.ranked, &views.probed].map(|views| {
        let own = logits[first * width..].chunks_exact(width);
        first += views.len();
        views.iter().zip(own)
    });
    StepLogits::new(shape, views.shown.len(), by_kind)
}
