//! The model of edition 3: one record for each id, one dense network, and a head for each output. `docs/model.md` describes it.
//!
//! ```text
//!             ┌ weights ──────────────────┐
//! id ─ record ┤                ┌ pairs ───┼─ a logit for each head ─ level ─ likelihood, or the estimator's loss
//!             └ vector ─ gate ─┴ network ─┘
//! number ─ rank, logarithm ─ gate ─┘
//! ```
//!
//! Records and heads take Kalman steps, and the network, the pairs and the gates those of Adam.

mod backend;
mod bursts;
mod evidence;
mod export;
mod fused;
pub(super) mod heads;
mod labels;
mod linear_heads;
mod network;
mod objective;
pub(super) mod pairs;
mod pass;
mod pooling;
mod predictor;
mod probes;
mod record;
mod scales;
mod scoring;
pub(super) mod shape;
#[cfg(feature = "candle")]
mod tensors;
#[cfg(test)]
mod tests;
mod uncertainty;
mod update;
pub(super) mod warm_start;
mod weighting;
pub(super) mod weights;

use self::backend::{StepBackend, StepLogits, StepViews};
use self::evidence::HeadGradient;
use self::export::ExportedModel;
use self::fused::FusedStep;
use self::objective::{BatchGradients, BatchLabels, MultitaskObjective};
use self::pass::logits_width;
use self::pooling::{HiddenFeatures, RowView};
use self::predictor::{MultitaskPredictor, PublishedPass};
use self::shape::ModelShape;
use self::update::{CurrentStep, LiveModel};
pub use self::warm_start::warm_start;
use self::weights::DenseWeights;
use super::batch::{Batch, BatchRow};
use super::device::Hardware;
use super::embedding::{EmbeddingTables, TableLayout};
use super::family::{Exportable, ModelFamily, ModelSource, Published, Trainable, TrainedStep};
use super::progress::ModelProgress;
use super::tower::Tower;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::features::{FeatureColumn, FeatureSettings};
use crate::state::WriteBatch;
use crate::types::{EventTime, Result};

/// The models of edition 3.
pub struct MultitaskFamily;

impl ModelFamily for MultitaskFamily {
    fn open_for_training(&self, model: ModelSource<'_>, comm: &Communicator) -> Result<Box<dyn Trainable>> {
        Ok(Box::new(MultitaskModel::open(model, comm)?))
    }

    /// The imputation is a head like any other, so it is always computed.
    fn open_for_scoring(&self, model: ModelSource<'_>, _: bool) -> Result<Box<dyn Published>> {
        Ok(Box::new(MultitaskPredictor::open(model)?))
    }

    fn open_for_export(&self, model: ModelSource<'_>) -> Result<Box<dyn Exportable>> {
        Ok(Box::new(ExportedModel::read(model.settings, model.store)?))
    }

    fn table_layouts(&self, settings: &Settings) -> Vec<TableLayout> {
        vec![ModelShape::new(settings).table_layout(settings)]
    }

    fn parameters_per_id(&self, settings: &Settings, _: &FeatureSettings) -> usize {
        ModelShape::new(settings).parameters_per_id()
    }

    fn dense_parameters(&self, settings: &Settings) -> Result<usize> {
        Ok(ModelShape::new(settings).network.arrays()?.len())
    }
}

/// A model of edition 3 in training.
pub struct MultitaskModel {
    settings: Settings,
    objective: MultitaskObjective,
    model: LiveModel,
    backend: Box<dyn StepBackend>,
}

impl Trainable for MultitaskModel {
    /// Each worker takes its own rows through the model, but all apply the losses to all the logits. So τ, λ and the levels
    /// are those of one process.
    fn step(&mut self, batch: &mut Batch, progress: &mut ModelProgress) -> Result<TrainedStep> {
        self.model.dense.scales.learn_and_encode(batch, &self.model.comm)?;
        self.start_heads(batch)?;
        let labels = self.objective.read_labels(&self.model.shape, batch, &mut self.model.dense.labels);
        let is_repeat = batch.rows.iter().any(BatchRow::is_repeated);
        let step = CurrentStep { batch, number: progress.steps + 1, is_repeat };
        let views = self.views(batch, &labels);

        let StepLogits { own, probed } = self.backend.forward(&mut self.model, step, &views)?;
        self.count_late_skips(progress);
        let logits = self.gather_logits(batch, own)?;
        let result = self.loss((batch, &labels), &logits);
        let mut gradients = local_gradients(batch, &result.gradients);
        self.sum_for_weights((batch, &labels), &views, [&logits, &probed], &mut gradients)?;
        self.backend.backward(&mut self.model, step, &gradients)?;
        if is_repeat {
            // The records have seen these rows, so the dense weights learn from what they would be without them.
            let left_out = self.backend.leave_rows_out(&self.model, &views, &gradients)?;
            let left_out = self.loss((batch, &labels), &self.gather_logits(batch, left_out.own)?);
            self.backend.backward_to_dense(&self.model, &local_gradients(batch, &left_out.gradients))?;
        }
        let is_finite = result.outcome.loss.values().all(|loss| loss.is_finite());
        if !self.backend.update(&mut self.model, step, is_finite)? {
            return Ok(TrainedStep::Skipped);
        }

        let LiveModel { shape, dense, .. } = &mut self.model;
        MultitaskObjective::measure(
            shape,
            (batch, &labels),
            &by_row(shape, &logits),
            &result,
            &mut dense.labels,
        );
        progress.biases_initialized = true;
        Ok(TrainedStep::Taken(result.outcome))
    }

    fn finish_step(&mut self, progress: &mut ModelProgress) -> Result<()> {
        self.backend.store_records(&mut self.model)?;
        self.count_late_skips(progress);
        Ok(())
    }

    fn save(&mut self, _: &ModelProgress, writes: &mut WriteBatch) -> Result<()> {
        self.backend.store_dense(&mut self.model)?;
        self.model.dense.save(writes);
        Ok(())
    }

    fn publish_levels(&mut self, ended: EventTime) -> f32 {
        for labels in &mut self.model.dense.labels[1..] {
            labels.level = labels.with_levels(|levels| levels.published(ended));
        }
        self.model.dense.labels[self.model.shape.fitted_head(0)].level
    }

    fn predict_published(
        &mut self,
        columns: Vec<FeatureColumn>,
        rows: usize,
        _: &ModelProgress,
    ) -> Result<Vec<Vec<f64>>> {
        self.backend.store_dense(&mut self.model)?;
        let scores = PublishedPass::new(&self.settings, &self.model.dense)?.score(
            &self.model.dense,
            &mut self.model.tables,
            (columns, rows),
            &[],
        )?;
        Ok(scores.by_output())
    }

    fn tables(&mut self) -> &mut EmbeddingTables {
        &mut self.model.tables
    }

    fn towers(&self) -> Vec<Tower> {
        vec![Tower::Ctr, Tower::Cvr, Tower::Imputation]
    }
}

impl MultitaskModel {
    /// Opens the model that `store` holds, or a new one.
    pub fn open(
        ModelSource { settings, store, progress }: ModelSource<'_>,
        comm: &Communicator,
    ) -> Result<Self> {
        let shape = ModelShape::new(settings);
        let model = LiveModel {
            comm: comm.clone(),
            train: settings.train.clone(),
            tables: EmbeddingTables::open(
                settings,
                &[shape.table_layout(settings)],
                progress.clock,
                store.clone(),
            ),
            dense: DenseWeights::open(settings, &shape, store)?,
            shape,
            late_skips: 0,
        };
        let backend: Box<dyn StepBackend> =
            match Hardware::choose(settings, model.dense.network.weights.len())?.0 {
                hardware @ Hardware::Fused(_) => Box::new(FusedStep::new(&model, &hardware)?),
                #[cfg(feature = "candle")]
                Hardware::Candle(device) => Box::new(tensors::TensorStep::new(&model, device)?),
            };
        Ok(Self { settings: settings.clone(), objective: MultitaskObjective::new(settings), model, backend })
    }

    /// Starts each head's bias at the rate of the first batch that has its labels. Otherwise the first steps would distort
    /// every record that they touch, just to learn that rates are low.
    fn start_heads(&mut self, batch: &Batch) -> Result<()> {
        for head in 0..self.model.shape.fitted_heads() {
            let labels = &mut self.model.dense.labels[head];
            let bias = match head.checked_sub(1) {
                _ if labels.has_started => None,
                None if self.settings.has_exposures() => Some(batch.click_logit()),
                Some(output) if self.model.shape.outputs[output].is_value => batch.amount_logarithm(output),
                Some(output) if self.settings.has_conversions() => {
                    let logit = batch.conversion_logit(output) - labels.level;
                    if !batch.rows.iter().any(|row| row.label_of(output).is_complete()) {
                        labels.with_levels(|levels| levels.start(logit));
                    }
                    Some(logit)
                }
                _ => None,
            };
            if let Some(bias) = bias {
                labels.has_started = true;
                self.backend.store_dense(&mut self.model)?;
                self.model.dense.heads.0[head].means[0] = bias;
                self.backend.load_dense(&self.model)?;
            }
        }
        Ok(())
    }

    fn views(&self, batch: &Batch, labels: &BatchLabels) -> StepViews {
        let has_selection_effect = self.settings.model.selection_effect && self.settings.has_exposures();
        let view = |(row, at): (u32, &u32)| RowView {
            row,
            hidden: HiddenFeatures::None,
            is_before_click: has_selection_effect && batch.rows[*at as usize].is_before_click(),
            needs_conversions: labels.sampling_weights[*at as usize] > 0.0,
        };
        let mut shown: Vec<_> = (0..).zip(&batch.local_rows).map(view).collect();
        let ranked = shown.iter().filter(|view| view.needs_conversions && self.model.shape.has_confounders());
        let ranked = ranked.map(|view| RowView { hidden: HiddenFeatures::Confounders, ..*view }).collect();
        let probed = probes::choose(batch, &shown);
        probed.iter().for_each(|probe| shown[probe.row as usize].needs_conversions = true);
        StepViews { shown, ranked, probed }
    }

    /// The logits of all workers' rows, given this worker's `own`.
    fn gather_logits(&self, batch: &Batch, own: Vec<f32>) -> Result<Vec<f32>> {
        let width = logits_width(&self.model.shape);
        let mut all = vec![0.0; batch.rows.len() * width];
        for (rows, logits) in self.model.comm.all_gather((batch.local_rows.clone(), own))? {
            for (row, logits) in rows.iter().zip(logits.chunks_exact(width)) {
                all[*row as usize * width..][..width].copy_from_slice(logits);
            }
        }
        Ok(all)
    }

    fn loss(&mut self, labelled: (&Batch, &BatchLabels), logits: &[f32]) -> BatchGradients {
        let LiveModel { shape, dense, .. } = &mut self.model;
        self.objective.gradients(shape, labelled, &by_row(shape, logits), &mut dense.labels)
    }

    /// Gives the tables the evidence on the ids' weights, from the rows' `gradients` and from the probes.
    fn sum_for_weights(
        &mut self,
        (batch, labels): (&Batch, &BatchLabels),
        views: &StepViews,
        [logits, probed]: [&[f32]; 2],
        gradients: &mut [HeadGradient],
    ) -> Result<()> {
        let LiveModel { shape, dense, tables, comm, .. } = &mut self.model;
        let width = logits_width(shape);
        let of_probe = |(view, without): (&RowView, &[f32])| {
            let row = batch.local_rows[view.row as usize] as usize;
            let with = &logits[row * width..][..width];
            probes::gradients(shape, view, [without, with], |head| labels.level(head, row), &dense.labels)
        };
        let probes = views.probed.iter().zip(probed.chunks_exact(width)).flat_map(of_probe).collect();
        evidence::sum_for_weights(shape, &batch.columns, &mut tables.fetched(), gradients, probes, comm)
    }

    fn count_late_skips(&mut self, progress: &mut ModelProgress) {
        for _ in 0..std::mem::take(&mut self.model.late_skips) {
            progress.skip_step(self.model.comm.is_root());
        }
    }
}

fn by_row<'a>(shape: &ModelShape, logits: &'a [f32]) -> Vec<&'a [f32]> {
    logits.chunks_exact(logits_width(shape)).collect()
}

/// The gradients of this worker's rows, with each row numbered among those.
fn local_gradients(batch: &Batch, gradients: &[HeadGradient]) -> Vec<HeadGradient> {
    let mut own = (0..).zip(&batch.local_rows).peekable();
    let renumbered = |of: &HeadGradient| {
        while own.next_if(|(_, row)| **row < of.row).is_some() {}
        own.peek().filter(|(_, row)| **row == of.row).map(|(row, _)| HeadGradient { row: *row, ..*of })
    };
    gradients.iter().filter_map(renumbered).collect()
}
