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

mod bursts;
mod evidence;
mod export;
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
#[cfg(test)]
mod tests;
mod update;
pub(super) mod warm_start;
mod weighting;
pub(super) mod weights;

use std::sync::Arc;

use rayon::prelude::*;

use self::evidence::HeadGradient;
pub use self::export::ExportedModel;
use self::objective::{BatchLabels, MultitaskObjective};
use self::pass::{DenseGradients, PassWeights, RowPass, logits_width};
use self::pooling::{BatchIds, HiddenFeatures, RowView};
pub use self::predictor::MultitaskPredictor;
use self::predictor::PublishedPass;
use self::shape::CLICK;
pub use self::shape::ModelShape;
use self::update::{RecordEvidence, TrainedWeights};
pub use self::warm_start::warm_start;
use super::adam::is_safe;
use super::batch::{Batch, BatchRow};
use super::embedding::{EmbeddingTables, TrainingLookup};
use super::progress::ModelProgress;
use super::tower::Tower;
use super::{Trainable, TrainedStep};
use crate::comm::Communicator;
use crate::config::Settings;
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::state::{StateStore, WriteBatch};
use crate::types::{EventTime, Result, with_widest_simd};

/// A model of edition 3 in training.
pub struct MultitaskModel {
    comm: Communicator,
    settings: Settings,
    objective: MultitaskObjective,
    tables: EmbeddingTables,
    trained: TrainedWeights,
    /// The passes over this worker's rows as they were shown, over some as they are ranked, and over the probes.
    shown: RowPass,
    ranked: RowPass,
    probed: RowPass,
    sums: DenseGradients,
}

impl Trainable for MultitaskModel {
    /// Each worker takes its own rows through the model, but all apply the losses to all the logits. So τ, λ and the levels
    /// are those of one process.
    fn step(&mut self, batch: &mut Batch, progress: &mut ModelProgress) -> Result<TrainedStep> {
        self.trained.dense.scales.learn_and_encode(batch, &self.comm)?;
        self.start_heads(batch);
        let labels = self.objective.read_labels(&self.trained.shape, batch, &mut self.trained.dense.labels);
        let is_repeat = batch.rows.iter().any(BatchRow::is_repeated);
        self.tables.fetch(&batch.columns, Some(TrainingLookup { time: batch.time, is_repeat }))?;
        self.forward(batch, &labels)?;

        let logits = self.gather_logits(batch)?;
        let logits: Vec<_> = logits.chunks_exact(logits_width(&self.trained.shape)).collect();
        let result = self.objective.gradients(
            &self.trained.shape,
            (batch, &labels),
            &logits,
            &mut self.trained.dense.labels,
        );
        let mut gradients = local_gradients(batch, &result.gradients);
        let mut is_finite = self.backward((batch, &labels), &logits, &mut gradients)?;

        if is_repeat {
            // The records have seen these rows, so the dense weights learn from what they would be without them.
            self.shown.leave_rows_out(self.trained.for_pass(), &gradients)?;
            let logits = self.gather_logits(batch)?;
            let logits: Vec<_> = logits.chunks_exact(logits_width(&self.trained.shape)).collect();
            let left_out = self.objective.gradients(
                &self.trained.shape,
                (batch, &labels),
                &logits,
                &mut self.trained.dense.labels,
            );
            self.sum_dense_gradients(&local_gradients(batch, &left_out.gradients))?;
            self.shown.sum_for_network(self.trained.for_pass().network, &mut self.sums.network);
        }
        is_finite &= self.sums.are_safe() && result.outcome.loss.values().all(|loss| loss.is_finite());
        if !self.update(batch, is_repeat, is_finite, progress.steps + 1)? {
            return Ok(TrainedStep::Skipped);
        }
        MultitaskObjective::measure(
            &self.trained.shape,
            (batch, &labels),
            &logits,
            &result,
            &mut self.trained.dense.labels,
        );
        progress.biases_initialized = true;
        Ok(TrainedStep::Taken(result.outcome))
    }

    fn save(&mut self, _: &ModelProgress, writes: &mut WriteBatch) -> Result<()> {
        self.trained.dense.save(writes);
        Ok(())
    }

    fn publish_levels(&mut self, ended: EventTime) -> f32 {
        for labels in &mut self.trained.dense.labels[1..] {
            labels.level = labels.with_levels(|levels| levels.published(ended));
        }
        self.trained.dense.labels[self.trained.shape.fitted_head(0)].level
    }

    fn predict_published(
        &mut self,
        columns: Vec<FeatureColumn>,
        rows: usize,
        _: &ModelProgress,
    ) -> Result<Vec<Vec<f64>>> {
        let scores = PublishedPass::new(&self.settings, &self.trained.dense)?.score(
            &self.trained.dense,
            &mut self.tables,
            (columns, rows),
            &[],
        )?;
        let output = |head: usize| {
            let of_row = |row: usize| match head {
                CLICK => scores.predictions[row].ctr,
                1 => scores.predictions[row].cvr,
                _ => scores.extra(row)[head - 2],
            };
            (0..rows).map(|row| of_row(row).into()).collect()
        };
        Ok((0..self.trained.shape.fitted_heads()).map(output).collect())
    }

    fn tables(&mut self) -> &mut EmbeddingTables {
        &mut self.tables
    }

    fn towers(&self) -> Vec<Tower> {
        vec![Tower::Ctr, Tower::Cvr, Tower::Imputation]
    }
}

impl MultitaskModel {
    /// Opens the model that `store` holds, or a new one.
    pub fn open(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        progress: &ModelProgress,
        comm: &Communicator,
    ) -> Result<Self> {
        let trained = TrainedWeights::open(settings, store)?;
        Ok(Self {
            comm: comm.clone(),
            settings: settings.clone(),
            objective: MultitaskObjective::new(settings),
            tables: EmbeddingTables::open(
                settings,
                &[trained.shape.table_layout(settings)],
                progress.clock,
                store.clone(),
            ),
            trained,
            shown: RowPass::default(),
            ranked: RowPass::default(),
            probed: RowPass::default(),
            sums: DenseGradients::default(),
        })
    }

    /// Starts each head's bias at the rate of the first batch that has its labels. Otherwise the first steps would distort
    /// every record that they touch, just to learn that rates are low.
    fn start_heads(&mut self, batch: &Batch) {
        for (head, labels) in
            self.trained.dense.labels.iter_mut().enumerate().filter(|(_, labels)| !labels.has_started)
        {
            let bias = match head.checked_sub(1) {
                None if self.settings.has_exposures() => Some(batch.click_logit()),
                Some(output) if self.trained.shape.outputs[output].is_value => batch.amount_logarithm(output),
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
                self.trained.dense.heads.0[head].means[0] = bias;
                labels.has_started = true;
            }
        }
    }

    /// Computes the logits of this worker's rows, from the records that were fetched last.
    fn forward(&mut self, batch: &Batch, labels: &BatchLabels) -> Result<()> {
        let records: Vec<_> = self.tables.fetched().into_iter().map(|records| &*records).collect();
        let (ids, weights) =
            (BatchIds { columns: &batch.columns, records: &records }, self.trained.for_pass());
        let has_selection_effect = self.settings.model.selection_effect && self.settings.has_exposures();
        let view = |(row, at): (u32, &u32)| RowView {
            row,
            hidden: HiddenFeatures::None,
            is_before_click: has_selection_effect && batch.rows[*at as usize].is_before_click(),
            needs_conversions: labels.sampling_weights[*at as usize] > 0.0,
        };
        let mut shown: Vec<_> = (0..).zip(&batch.local_rows).map(view).collect();
        let ranked =
            shown.iter().filter(|view| view.needs_conversions && self.trained.shape.has_confounders());
        let ranked: Vec<_> =
            ranked.map(|view| RowView { hidden: HiddenFeatures::Confounders, ..*view }).collect();
        let probed = probes::choose(batch, &shown);
        probed.iter().for_each(|probe| shown[probe.row as usize].needs_conversions = true);
        let passes = [(&mut self.shown, shown), (&mut self.ranked, ranked), (&mut self.probed, probed)];
        passes.into_par_iter().try_for_each(|(pass, views)| pass.run(weights, ids, &views))
    }

    /// The logits of all workers' rows, one row after another. Those of the published heads are of the row as it is ranked.
    fn gather_logits(&self, batch: &Batch) -> Result<Vec<f32>> {
        let (shape, width) = (&self.trained.shape, logits_width(&self.trained.shape));
        let mut own = vec![0.0; batch.local_rows.len() * width];
        for (view, logits) in self.shown.logits(shape) {
            own[view.row as usize * width..][..width].copy_from_slice(logits);
        }
        let published = shape.fitted_heads()..shape.heads();
        for (view, logits) in self.ranked.logits(shape) {
            own[view.row as usize * width..][published.clone()].copy_from_slice(&logits[published.clone()]);
        }
        let mut all = vec![0.0; batch.rows.len() * width];
        for (rows, logits) in self.comm.all_gather((batch.local_rows.clone(), own))? {
            for (row, logits) in rows.iter().zip(logits.chunks_exact(width)) {
                all[*row as usize * width..][..width].copy_from_slice(logits);
            }
        }
        Ok(all)
    }

    /// Sums the evidence on each id and the gradients of the dense weights, and says whether the evidence is safe to apply.
    fn backward(
        &mut self,
        (batch, labels): (&Batch, &BatchLabels),
        logits: &[&[f32]],
        gradients: &mut [HeadGradient],
    ) -> Result<bool> {
        let of_probe = |(view, without): (&RowView, &[f32])| {
            let row = batch.local_rows[view.row as usize] as usize;
            let level = |head| labels.level(head, row);
            probes::gradients(
                &self.trained.shape,
                view,
                [without, logits[row]],
                level,
                &self.trained.dense.labels,
            )
        };
        let probes = self.probed.logits(&self.trained.shape).flat_map(of_probe).collect();
        evidence::sum_for_weights(
            &self.trained.shape,
            &batch.columns,
            &mut self.tables.fetched(),
            gradients,
            probes,
            &self.comm,
        )?;
        self.sum_dense_gradients(gradients)?;
        let (PassWeights { shape, network, .. }, shown) = (self.trained.for_pass(), &self.shown);
        let of_feature = |ids: &mut BatchEmbeddings| {
            with_widest_simd(
                #[inline(always)]
                || {
                    shown.sum_for_vectors(shape, &batch.columns[ids.column], ids);
                    is_safe(&ids.gradients)
                },
            )
        };
        let ((), is_safe) = rayon::join(
            || shown.sum_for_network(network, &mut self.sums.network),
            || self.tables.fetched().into_par_iter().all(of_feature),
        );
        Ok(is_safe)
    }

    /// Sums the gradients of the dense weights, but for the network's, which stay in the pass.
    fn sum_dense_gradients(&mut self, gradients: &[HeadGradient]) -> Result<()> {
        let weights = self.trained.for_pass();
        let is_ranked = |of: &HeadGradient| {
            of.head >= self.trained.shape.fitted_heads() && self.trained.shape.has_confounders()
        };
        let (ranked, shown): (Vec<_>, Vec<_>) = gradients.iter().copied().partition(is_ranked);
        self.sums.clear(weights);
        self.shown.backward(weights, &shown, &mut self.sums)?;
        self.ranked.backward(weights, &ranked, &mut self.sums)
    }

    /// Sums the gradients of all workers and applies them, unless those of any are not finite. Says whether it has applied them.
    fn update(&mut self, batch: &Batch, is_repeat: bool, is_finite: bool, step: u64) -> Result<bool> {
        let samples = batch.rows.iter().filter(|row| row.is_sample()).count();
        // Only a model with confounders needs the mean of the pooled rows.
        let mut row_sum = Vec::new();
        if self.trained.shape.has_confounders() && samples > 0 {
            row_sum.resize(self.trained.shape.row_width(), 0.0);
            self.shown.sum_rows(|row| batch.local_row(row).is_sample(), &mut row_sum);
        }
        let lookups = self.tables.collect_gradients()?;
        let (mut loads, mut faults) = (self.trained.loads(lookups, is_repeat), [f32::from(!is_finite)]);
        let mut summed: Vec<_> = self.sums.arrays().map(Vec::as_mut_slice).collect();
        summed.extend([loads.as_flattened_mut(), &mut row_sum, &mut faults]);
        self.comm.all_reduce_sums(&mut summed);
        if faults[0] > 0.0 {
            return Ok(false);
        }
        let evidence = RecordEvidence { lookups, loads: &loads, is_repeat };
        self.trained.update(evidence, (&mut self.sums, batch.rows.len()), step, &self.settings.train)?;
        self.trained.update_mean_row(&row_sum, samples as f32, step);
        Ok(true)
    }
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
