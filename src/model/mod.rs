//! The model: shared embeddings, towers over them, and the estimator that trains them.

mod adam;
mod batch;
mod curve;
mod embedding;
mod estimator;
mod layout;
mod local_rows;
mod metrics;
mod monitor;
mod objective;
mod predictor;
mod published;
mod stored;
mod tally;
#[cfg(test)]
mod tests;
mod tower;
mod towers;
mod warm_start;

use std::sync::Arc;

pub use self::batch::{Batch, BatchRow};
pub use self::curve::LearningCurve;
use self::embedding::EmbeddingTables;
pub use self::embedding::StoredEmbeddings;
use self::estimator::sigmoid;
use self::layout::ModelLayout;
pub use self::layout::design;
use self::local_rows::{LocalLogits, LocalRows};
pub use self::metrics::{BinaryMetrics, MetricAccumulator, cross_entropy, weighted_auc};
use self::monitor::ProgressiveMonitor;
pub use self::monitor::TrainMetrics;
use self::objective::{Objective, RowScores};
pub use self::predictor::{Prediction, Predictor};
pub use self::published::{LinearLayer, PublishedModel};
pub use self::stored::ModelProgress;
pub use self::tally::{FeatureTally, TrainingTally};
pub use self::tower::Tower;
pub use self::towers::check_device;
use self::towers::{TowerBackend, TowerParameters, TowerUpdate};
pub use self::warm_start::warm_start;
use crate::comm::Communicator;
use crate::config::{Backend, Settings, TrainSettings};
use crate::features::FeatureColumn;
use crate::state::{PagedArray, StateStore, WriteBatch, keys};
use crate::types::{EventTime, Result};

/// A model in training.
pub struct Model {
    comm: Communicator,
    train: TrainSettings,
    layout: ModelLayout,
    objective: Objective,
    embeddings: EmbeddingTables,
    towers: Box<dyn TowerBackend>,
    /// The weight 1/p that each sample was trained with, by click id, for as long as a correction may follow.
    propensity_weights: PagedArray<f32>,
    progress: ModelProgress,
    monitor: ProgressiveMonitor,
    tally: TrainingTally,
    /// For each table, the towers' input and its gradient.
    inputs: Vec<Vec<f32>>,
    input_gradients: Vec<Vec<f32>>,
}

impl Model {
    /// Opens the model that `store` holds, or a new one.
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>, comm: &Communicator) -> Result<Self> {
        let layout = ModelLayout::new(settings);
        let progress = ModelProgress::read(store)?;
        let parameters = stored::read_or_init(&**store, &layout, settings.train.seed)?;
        let mut embeddings =
            EmbeddingTables::open(settings, layout.tables, &layout.offsets, progress.clock, store.clone());
        embeddings.preload()?;
        Ok(Self {
            comm: comm.clone(),
            train: settings.train.clone(),
            objective: Objective::new(settings),
            embeddings: embeddings.sharded(comm),
            towers: towers::build(&settings.train, &layout.shapes, parameters)?,
            propensity_weights: PagedArray::open(
                store.clone(),
                keys::WEIGHT_PAGES,
                settings.join.budget().propensity_weights,
                progress.weighted_clicks.clone(),
            ),
            progress,
            monitor: ProgressiveMonitor::default(),
            tally: TrainingTally::default(),
            inputs: vec![Vec::new(); layout.tables.into()],
            input_gradients: vec![Vec::new(); layout.tables.into()],
            layout,
        })
    }

    /// Trains on one batch. A step that would make a weight non-finite is skipped and counted.
    ///
    /// Each worker runs its own rows through the towers, but all apply the estimator to all the logits. So τ, λ and
    /// the step itself are those of one process.
    pub fn step(&mut self, batch: &Batch) -> Result<()> {
        if !self.progress.biases_initialized {
            self.init_output_biases(&batch.rows)?;
        }
        self.embeddings.forward(
            &batch.columns,
            batch.local_rows.len(),
            Some(batch.time),
            &mut self.inputs,
        )?;
        let selection = self.objective.select(&batch.rows);
        let local = LocalRows::of(&selection.rows, &batch.local_rows);
        let own_logits = local.tag(self.towers.forward(&self.inputs, &local.rows)?);
        let logits = LocalLogits::concatenate(&self.comm.all_gather(own_logits)?);
        let scored = self.objective.score(&batch.rows, &selection, &logits);
        let stored = self.store_and_fetch_weights(&batch.rows, &scored)?;
        let outcome = self.objective.evaluate(&batch.rows, &selection, scored, &stored);

        self.input_gradients.iter_mut().for_each(|gradient| gradient.resize(self.inputs[0].len(), 0.0));
        let safe = outcome.loss.values().all(|loss| loss.is_finite())
            && self.towers.backward(&local.select_local(&outcome.gradients), &mut self.input_gradients)?
            && self.embeddings.backward(&batch.columns, &self.input_gradients);
        if !self.comm.any(!safe)? {
            self.progress.steps += 1;
            let update = TowerUpdate::at(self.progress.steps, &self.train);
            self.towers
                .update(TowerUpdate { frozen: selection.frozen_towers(&batch.rows), ..update }, &self.comm)?;
            self.embeddings.update(self.progress.steps)?;
            self.progress.curve.record(&batch.rows, &outcome);
            self.tally.record(batch, &outcome);
            self.monitor.record(&batch.rows, outcome);
        } else {
            self.skip_step(&batch.rows)?;
        }
        self.progress.weighted_clicks =
            batch.oldest_open_click..self.progress.weighted_clicks.end.max(batch.oldest_open_click);
        self.propensity_weights.trim(batch.oldest_open_click);
        Ok(())
    }

    /// Saves what has changed. Large state goes straight to the store, and the rest into `writes`.
    pub fn save(&mut self, newest_event: EventTime, writes: &mut WriteBatch) -> Result<()> {
        self.embeddings.save()?;
        self.propensity_weights.save()?;
        self.progress.clock = self.embeddings.clock();
        self.progress.newest_event = self.progress.newest_event.max(newest_event);
        stored::write(&self.progress, &self.layout, self.towers.parameters(&self.comm)?, writes)
    }

    pub fn progress(&self) -> &ModelProgress {
        &self.progress
    }

    /// Takes out the sums of all workers since the last call. Every worker must call this at the same point.
    pub fn take_tally(&mut self) -> Result<TrainingTally> {
        let mut tally = std::mem::take(&mut self.tally);
        for (feature, [ids, unseen]) in tally.features.iter_mut().zip(self.embeddings.take_id_counts()) {
            (feature.ids, feature.unseen) = (ids, unseen);
        }
        self.comm.all_reduce(tally, TrainingTally::merged)
    }

    /// The CTR and CVR that a checkpoint taken now would predict for this worker's `rows` rows. It changes nothing that
    /// training depends on. Every worker must call this at the same point.
    pub fn predict_published(&mut self, columns: &[FeatureColumn], rows: usize) -> Result<[Vec<f64>; 2]> {
        self.embeddings.forward(columns, rows, None, &mut self.inputs)?;
        let published = self
            .towers
            .parameters(&self.comm)?
            .into_iter()
            .map(|tower| TowerParameters::new(tower.average))
            .collect();
        let on_cpu = TrainSettings { backend: Backend::Fused, ..self.train.clone() };
        let all = vec![(0..rows as u32).collect(); self.layout.towers.len()];
        let logits = towers::build(&on_cpu, &self.layout.shapes, published)?.predict(&self.inputs, &all)?;
        let rates = |at: usize| logits[at].iter().map(|logit| sigmoid(f64::from(*logit))).collect();
        Ok([Tower::Ctr, Tower::Cvr].map(|tower| self.layout.index_of(tower).map(rates).unwrap_or_default()))
    }

    /// Embeddings last seen before this will never be used again.
    pub fn expiry_cutoff(&self) -> EventTime {
        self.embeddings.expiry_cutoff()
    }

    /// The current training metrics. `with_scores` adds AUC and log loss, which take a few milliseconds.
    pub fn metrics(&self, with_scores: bool) -> TrainMetrics {
        TrainMetrics {
            steps: self.progress.steps,
            skipped_steps: self.progress.skipped_steps,
            resident_ids: self.embeddings.resident(),
            embedding_bytes: self.embeddings.bytes(),
            recent: with_scores.then(|| self.monitor.recent(&self.layout.towers)).flatten(),
        }
    }

    /// Sets each tower's output bias to the first batch's rate. Starting from one half, the first steps would
    /// distort every embedding that they touch just to learn that rates are low.
    fn init_output_biases(&mut self, rows: &[BatchRow]) -> Result<()> {
        let count = |test: fn(&BatchRow) -> bool| rows.iter().filter(|row| test(row)).count() as f64;
        let clicks = count(|row| matches!(row, BatchRow::Sample { click: true, .. }));
        let chances = count(|row| matches!(row, BatchRow::Sample { click: true, postponed: false, .. }));
        let conversions = count(|row| matches!(row, BatchRow::Sample { conversion: true, .. }));
        let logit = |hits: f64, trials: f64| libm::log((hits + 1.0) / (trials - hits + 1.0)) as f32;
        let mut parameters = self.towers.parameters(&self.comm)?;
        for (tower, parameters) in self.layout.towers.iter().copied().zip(&mut parameters) {
            let bias = parameters.weights.len() - 1;
            parameters.weights[bias] = if tower == Tower::Ctr {
                logit(clicks, rows.len() as f64)
            } else {
                logit(conversions, chances.max(conversions))
            };
            parameters.average[bias] = parameters.weights[bias];
        }
        self.towers = towers::build(&self.train, &self.layout.shapes, parameters)?;
        self.progress.biases_initialized = true;
        Ok(())
    }

    /// Stores the weights of the samples that may be corrected, and fetches those of the other rows.
    fn store_and_fetch_weights(&mut self, rows: &[BatchRow], scored: &[RowScores]) -> Result<Vec<f32>> {
        let mut stored = Vec::new();
        for (row, scored) in rows.iter().zip(scored) {
            match *row {
                BatchRow::Sample { click_id: Some(click_id), .. } => {
                    self.propensity_weights.set(click_id, (1.0 / scored.propensity) as f32)?;
                    self.progress.weighted_clicks.end = self.progress.weighted_clicks.end.max(click_id + 1);
                }
                BatchRow::Sample { .. } => {}
                BatchRow::Correction { click_id } | BatchRow::FollowUp { click_id } => {
                    stored.push(*self.propensity_weights.get(click_id)?)
                }
            }
        }
        Ok(stored)
    }

    fn skip_step(&mut self, rows: &[BatchRow]) -> Result<()> {
        self.progress.skipped_steps += 1;
        let skipped = self.progress.skipped_steps;
        if skipped.is_power_of_two() && self.comm.is_root() {
            tracing::warn!(
                "a step was skipped, as its gradients were not finite ({skipped} so far); if this goes \
                 on, lower train.learning_rate"
            );
        }
        rows.iter().try_for_each(|row| match row {
            BatchRow::Sample { click_id: Some(click_id), .. } => self.propensity_weights.set(*click_id, 0.0),
            _ => Ok(()),
        })
    }
}
