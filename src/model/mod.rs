//! The model: shared embeddings, towers over them, and the estimator that trains them.

mod adam;
mod batch;
mod curve;
mod dispersion;
mod embedding;
mod estimator;
mod factors;
mod layout;
mod levels;
mod local_rows;
mod metrics;
mod monitor;
mod objective;
mod predictor;
mod published;
mod scorer;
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
pub use self::embedding::StoredEmbeddings;
use self::embedding::{EmbeddingTables, TrainingLookup};
use self::estimator::sigmoid;
pub use self::factors::{FACTOR_TABLE, NamedArray, id_factors};
use self::factors::{FactorLogits, FactorModel, FactorPass, RowRole};
use self::layout::ModelLayout;
pub use self::layout::design;
use self::levels::{ConversionEvidence, Levels};
use self::local_rows::{LocalLogits, LocalRows};
pub use self::metrics::{BinaryMetrics, MetricAccumulator, cross_entropy, weighted_auc};
use self::monitor::ProgressiveMonitor;
pub use self::monitor::TrainMetrics;
use self::objective::{Objective, RowScores, RowSelection};
pub use self::predictor::Prediction;
#[cfg(test)]
pub use self::predictor::Predictor;
pub use self::published::{LinearLayer, PublishedModel};
pub use self::scorer::{NamedOutputs, Scorer, Scores};
pub use self::stored::ModelProgress;
pub use self::tally::{FeatureTally, TrainingTally};
pub use self::tower::Tower;
pub use self::towers::{CudaSupport, Hardware, Kernel, check_device};
use self::towers::{Pass, TowerBackend, TowerParameters, TowerUpdate};
pub use self::warm_start::warm_start;
use crate::comm::Communicator;
use crate::config::{Backend, Settings, TrainSettings};
use crate::features::FeatureColumn;
use crate::state::{PagedArray, StateStore, WriteBatch, keys};
use crate::types::{EventTime, Result, Span};

/// A model in training.
pub struct Model {
    comm: Communicator,
    train: TrainSettings,
    layout: ModelLayout,
    objective: Objective,
    embeddings: EmbeddingTables,
    towers: Box<dyn TowerBackend>,
    factors: Option<FactorModel>,
    levels: Levels,
    /// How long after its exposure a window closes.
    window: Span,
    feature_names: Vec<String>,
    /// The weight 1/p that each sample was trained with, by click id, for as long as its click may give rows.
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
        let parameters = stored::read_for_training(store, &layout, settings.train.seed)?;
        let mut embeddings =
            EmbeddingTables::open(settings, layout.tables, &layout.offsets, progress.clock, store.clone());
        embeddings.preload()?;
        // Attention's gradient goes to the ids of another feature, which grouping does not follow.
        let attends = settings.features.values().any(|feature| feature.attend.is_some());
        let train =
            TrainSettings { group_ids: settings.train.group_ids && !attends, ..settings.train.clone() };
        Ok(Self {
            comm: comm.clone(),
            objective: Objective::new(settings),
            embeddings: embeddings.sharded(comm),
            towers: towers::build(&train, &layout.shapes, parameters)?,
            train,
            factors: FactorModel::open(settings, &**store, progress.factors)?,
            levels: Levels::open(store)?,
            window: settings.join.window,
            feature_names: settings.features.keys().cloned().collect(),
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

    /// Does what [`open`](Self::open) does, for a process that has no other workers.
    pub fn open_alone(settings: &Settings, store: &Arc<dyn StateStore>) -> Result<Self> {
        Self::open(settings, store, &Communicator::SINGLE)
    }

    /// Trains on one batch. A step that would make a weight non-finite is skipped and counted.
    ///
    /// Each worker runs its own rows through the towers, but all apply the estimator to all the logits. So τ, λ and
    /// the step itself are those of one process.
    pub fn step(&mut self, batch: &Batch) -> Result<()> {
        if !self.progress.biases_initialized {
            // Amounts that are all zero give a value no scale to start from.
            if batch
                .rows
                .iter()
                .all(|row| row.amount().is_some_and(|change| change.amount == 0.0 || !row.is_new()))
            {
                return Ok(());
            }
            self.init_output_biases(batch)?;
        }
        let named = |(feature, scale): &(usize, _)| (self.feature_names[*feature].clone(), *scale);
        self.progress.number_scales.extend(batch.new_scales.iter().map(named));
        let evidence = self.levels.count(batch, &self.progress.curve);
        let selection = self.objective.select(&batch.rows, &evidence);
        let local = LocalRows::of(&selection.rows, &batch.local_rows);
        let (own_logits, own_factors) = self.forward(batch, &selection, &evidence, &local.rows)?;
        let logits = LocalLogits::concatenate(&self.comm.all_gather(local.tag(own_logits))?);
        let mut scored = self.objective.score(&batch.rows, &batch.weights, &selection, &logits, &evidence);
        self.keep_propensities(&batch.rows, &mut scored)?;
        let mut outcome = self.objective.evaluate(batch, &selection, &evidence, scored);

        let safe = outcome.loss.values().all(|loss| loss.is_finite())
            && self.backward(batch, &local.select_local(&outcome.gradients))?
            && self.factors.iter().all(|factors| factors.backward(&batch.columns, self.embeddings.factors()));
        if !self.comm.any(!safe)? {
            self.progress.steps += 1;
            let update = TowerUpdate::at(self.progress.steps, &self.train);
            self.towers.update(TowerUpdate { frozen: selection.frozen_towers, ..update }, &self.comm)?;
            self.factors.iter_mut().for_each(|factors| factors.update(batch.rows.len(), &self.comm));
            self.embeddings.update(self.progress.steps)?;
            if batch.rows.first().and_then(BatchRow::amount).is_some() {
                self.progress.dispersion.get_or_insert_default().record(batch, &outcome.scored);
            }
            self.measure_levels(batch, &evidence, &own_factors, &mut outcome.scored)?;
            self.progress.curve.record(batch, &outcome);
            self.tally.record(batch, &outcome);
            self.monitor.record(batch, outcome);
        } else {
            self.skip_step();
        }
        self.progress.delays = batch.delays.coverage_if_fitted().or(self.progress.delays);
        self.progress.weighted_clicks =
            batch.oldest_open_click..self.progress.weighted_clicks.end.max(batch.oldest_open_click);
        self.propensity_weights.trim(batch.oldest_open_click);
        Ok(())
    }

    /// Does a part of the work of the next [`save`](Self::save).
    pub fn prepare_save(&mut self) -> Result<()> {
        self.embeddings.prepare_save()
    }

    /// Saves what has changed. Large state goes straight to the store, and the rest into `writes`.
    pub fn save(&mut self, newest_event: EventTime, writes: &mut WriteBatch) -> Result<()> {
        self.read_until(newest_event);
        self.embeddings.save()?;
        self.propensity_weights.save()?;
        self.progress.clock = self.embeddings.clock();
        stored::write(
            &self.progress,
            &self.layout,
            self.towers.parameters(&self.comm)?,
            &self.levels,
            self.factors.as_ref(),
            writes,
        )
    }

    /// Takes the time of the newest event that has been read, which decides whose level is published.
    pub fn read_until(&mut self, newest_event: EventTime) {
        self.progress.newest_event = self.progress.newest_event.max(newest_event);
        self.progress.level = self.levels.published(self.progress.newest_event - self.window);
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
        self.embeddings.fetch(columns, None)?;
        let mut published = self.towers.parameters(&self.comm)?;
        stored::publish_level(&self.layout, &mut published, self.progress.level);
        let published = published.into_iter().map(|tower| TowerParameters::new(tower.average)).collect();
        let on_cpu = TrainSettings { backend: Backend::Fused, ..self.train.clone() };
        let all = vec![(0..rows as u32).collect(); self.layout.towers.len()];
        let (mut towers, pass) =
            (towers::build(&on_cpu, &self.layout.shapes, published)?, Pass::Scoring { constant: &[] });
        let mut logits =
            self.embeddings.run_towers(&mut *towers, (columns, rows), &all, pass, &mut self.inputs)?;
        if let Some(factors) = &mut self.factors {
            let (ids, roles) = (self.embeddings.factors(), &vec![RowRole::SCORED; rows]);
            factors.add_logits(
                FactorPass { columns, ids, roles, steps: self.progress.steps },
                &self.layout.towers,
                &all,
                &mut logits,
            );
        }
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
            delays: self.progress.delays,
            recent: with_scores.then(|| self.monitor.recent(&self.layout.towers)).flatten(),
        }
    }

    /// The logits of each tower for its `rows`, which are numbered among this worker's, and the factorisation machine's for
    /// all of those.
    fn forward(
        &mut self,
        batch: &Batch,
        selection: &RowSelection,
        evidence: &[ConversionEvidence],
        rows: &[Vec<u32>],
    ) -> Result<(Vec<Vec<f32>>, Vec<FactorLogits>)> {
        let is_repeat = batch.rows.iter().all(|row| row.is_sample() && !row.is_new());
        let lookup = TrainingLookup { time: batch.time, is_repeat };
        self.embeddings.fetch(&batch.columns, Some(lookup))?;
        let columns = (&batch.columns[..], batch.local_rows.len());
        let mut logits =
            self.embeddings.run_towers(&mut *self.towers, columns, rows, Pass::Training, &mut self.inputs)?;
        let mut of_factors = Vec::new();
        if let Some(factors) = &mut self.factors {
            factors.dispersion = self.progress.dispersion.unwrap_or_default();
            let role = |at: &u32| {
                factors
                    .role(&batch.rows[*at as usize], evidence[*at as usize], selection.kept[*at as usize])
                    .weighing(batch.weights[*at as usize])
            };
            let roles: Vec<_> = batch.local_rows.iter().map(role).collect();
            let pass = FactorPass {
                columns: &batch.columns,
                ids: self.embeddings.factors(),
                roles: &roles,
                steps: self.progress.steps,
            };
            of_factors = factors.add_logits(pass, &self.layout.towers, rows, &mut logits);
        }
        Ok((logits, of_factors))
    }

    /// Tells the levels which rates the model gave. The factorisation machine is fitted to the labels without the towers, so
    /// where it carries the model, the levels follow its rates.
    fn measure_levels(
        &mut self,
        batch: &Batch,
        evidence: &[ConversionEvidence],
        own_factors: &[FactorLogits],
        scored: &mut [RowScores],
    ) -> Result<()> {
        if !batch.rows.iter().any(|row| row.label().has_cohort()) {
            return Ok(());
        }
        if self.factors.as_ref().is_some_and(|factors| factors.share(self.progress.steps) == 1.0) {
            let own = batch
                .local_rows
                .iter()
                .zip(own_factors)
                .filter(|(at, _)| batch.rows[**at as usize].label().has_cohort());
            let own: Vec<_> = own.map(|(at, logits)| (*at, logits.clicked_rate)).collect();
            for (at, rate) in self.comm.all_gather(own)?.into_iter().flatten() {
                (scored[at as usize].levelled_rate, scored[at as usize].leverage) = (rate, 1.0);
            }
        }
        self.levels.measure(batch, evidence, scored);
        Ok(())
    }

    /// Takes the `gradients` at the logits back to the embeddings, and says whether the results are safe to apply.
    fn backward(&mut self, batch: &Batch, gradients: &[Vec<f32>]) -> Result<bool> {
        let Self { towers, embeddings, input_gradients, layout, .. } = self;
        if let Some(safe) =
            towers.backward_to_embeddings(gradients, &mut embeddings.for_towers(), &batch.columns)
        {
            return Ok(safe);
        }
        input_gradients
            .iter_mut()
            .for_each(|gradient| gradient.resize(batch.local_rows.len() * layout.width, 0.0));
        Ok(towers.backward(gradients, input_gradients)?
            && embeddings.backward(&batch.columns, input_gradients))
    }

    /// Sets each tower's output bias to the first batch's rate. Starting from one half, the first steps would
    /// distort every embedding that they touch just to learn that rates are low.
    fn init_output_biases(&mut self, batch: &Batch) -> Result<()> {
        let mut base_logits = batch.base_logits();
        base_logits[1] = self.progress.factors.base_logits[1].unwrap_or(base_logits[1] - self.progress.level);
        let is_cold = |name: &str| !self.progress.warm_towers.iter().any(|warm| warm == name);
        let is_new = is_cold(Tower::Cvr.name()) && self.progress.factors.base_logits[1].is_none();
        if is_new && !batch.rows.iter().any(|row| row.label().is_complete()) {
            self.levels.start(base_logits[1]);
        }
        let mut parameters = self.towers.parameters(&self.comm)?;
        for (tower, parameters) in
            self.layout.towers.iter().zip(&mut parameters).filter(|(tower, _)| is_cold(tower.name()))
        {
            let bias = parameters.weights.len() - 1;
            parameters.weights[bias] = base_logits[usize::from(*tower != Tower::Ctr)];
            parameters.average[bias] = parameters.weights[bias];
        }
        if let Some(factors) = &mut self.factors {
            let start = &mut self.progress.factors;
            start.base_logits =
                std::array::from_fn(|task| start.base_logits[task].or(Some(base_logits[task])));
            factors.start = *start;
        }
        self.towers = towers::build(&self.train, &self.layout.shapes, parameters)?;
        self.progress.biases_initialized = true;
        Ok(())
    }

    /// Stores the propensities of the samples whose clicks may give more rows, and gives those rows theirs.
    fn keep_propensities(&mut self, rows: &[BatchRow], scored: &mut [RowScores]) -> Result<()> {
        let (mut lacking, mut known, mut weights) = (Vec::new(), 0.0, 0.0);
        for (row, scores) in rows.iter().zip(scored) {
            let weight = match *row {
                BatchRow::Sample { click_id: Some(click_id), .. } => {
                    let weight = scores.propensity.recip() as f32;
                    self.propensity_weights.set(click_id, weight)?;
                    self.progress.weighted_clicks.end = self.progress.weighted_clicks.end.max(click_id + 1);
                    weight
                }
                BatchRow::Cohort { click_id, .. } => match *self.propensity_weights.get(click_id)? {
                    weight if weight > 0.0 => {
                        scores.propensity = f64::from(weight).recip();
                        weight
                    }
                    _ => {
                        lacking.push(scores);
                        continue;
                    }
                },
                BatchRow::Sample { .. } | BatchRow::Amount(_) => continue,
            };
            known += 1.0;
            weights += f64::from(weight);
        }
        // The clicks that a warm start took over have no propensity of their own.
        for scores in lacking {
            scores.propensity = if known > 0.0 { known / weights } else { 1.0 };
        }
        Ok(())
    }

    fn skip_step(&mut self) {
        self.progress.skipped_steps += 1;
        let skipped = self.progress.skipped_steps;
        if skipped.is_power_of_two() && self.comm.is_root() {
            tracing::warn!(
                "a step was skipped, as its gradients were not finite ({skipped} so far); if this goes \
                 on, lower train.learning_rate"
            );
        }
    }
}
