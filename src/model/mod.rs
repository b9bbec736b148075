//! The models, and all that they share: embeddings, estimators, the levels of CVR, and the figures of training.
//!
//! `multitask` is the model of the newest edition. `classic` has those of editions 1 and 2.

mod adam;
mod batch;
#[cfg(feature = "candle")]
mod candle_device;
mod classic;
#[cfg(feature = "cuda")]
mod cuda;
mod curve;
mod device;
mod dispersion;
mod embedding;
mod estimator;
mod explainer;
mod explanation;
mod family;
mod kernel;
mod levels;
mod likelihood;
mod metrics;
mod monitor;
mod multitask;
pub mod onnx;
mod prediction;
mod predictor;
mod progress;
mod regression;
mod row_inputs;
mod scorer;
mod scores;
mod tally;
#[cfg(test)]
mod tests;
mod tower;

use std::sync::Arc;

pub use self::batch::{Batch, BatchRow, FurtherOutcome};
pub use self::curve::LearningCurve;
pub use self::device::{CudaSupport, Hardware};
pub use self::embedding::StoredEmbeddings;
pub use self::estimator::{design, sigmoid};
pub use self::explainer::Explainer;
pub use self::explanation::Explanation;
pub use self::family::{Exportable, ModelSource};
use self::family::{ModelFamily, Trainable, TrainedStep};
pub use self::kernel::Kernel;
pub use self::metrics::{BinaryMetrics, MetricAccumulator, cross_entropy, weighted_auc};
use self::monitor::ProgressiveMonitor;
pub use self::monitor::TrainMetrics;
pub use self::prediction::{NamedOutputs, Prediction, Scores};
pub use self::predictor::Predictor;
pub use self::progress::ModelProgress;
pub use self::row_inputs::RowInputs;
pub use self::scorer::{PassedLimit, Scorer, ScoringLimits};
#[cfg(test)]
pub use self::tally::MinuteLabels;
pub use self::tally::{FeatureTally, Ratio, RecentFeatures, TrainingTally};
pub use self::tower::Tower;
use crate::comm::Communicator;
use crate::config::{FurtherOutput, Settings};
use crate::features::FeatureColumn;
use crate::state::{Snapshot, StateStore, WriteBatch, keys};
use crate::types::{Error, EventTime, Result, Span, Worker};

/// The family of the model that the settings describe.
pub fn family(settings: &Settings) -> &'static dyn ModelFamily {
    if settings.edition.is_classic() { &classic::ClassicFamily } else { &multitask::MultitaskFamily }
}

/// How many weights the towers or the network have. It fails if the settings name a network that there is not.
pub fn dense_parameters(settings: &Settings) -> Result<usize> {
    family(settings).dense_parameters(settings)
}

/// A model in training.
pub struct Model {
    comm: Communicator,
    weights: Box<dyn Trainable>,
    /// How long after its exposure a window closes.
    window: Span,
    further_outputs: Vec<FurtherOutput>,
    progress: ModelProgress,
    monitor: ProgressiveMonitor,
    tally: TrainingTally,
}

impl Model {
    /// Opens the model that `store` holds, or a new one.
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>, comm: &Communicator) -> Result<Self> {
        let progress = ModelProgress::read(store)?;
        let model = ModelSource { settings, store, progress: &progress };
        let mut weights = family(settings).open_for_training(model, comm)?;
        weights.tables().preload()?;
        weights.tables().shard(comm);
        Ok(Self {
            comm: comm.clone(),
            weights,
            window: settings.join.window,
            further_outputs: settings.further_outputs(),
            progress,
            monitor: ProgressiveMonitor::default(),
            tally: TrainingTally::default(),
        })
    }

    /// Does what [`open`](Self::open) does, for a process that has no other workers.
    pub fn open_alone(settings: &Settings, store: &Arc<dyn StateStore>) -> Result<Self> {
        Self::open(settings, store, &Communicator::SINGLE)
    }

    /// Trains on one batch. A step that would make a weight non-finite is skipped and counted.
    pub fn step(&mut self, mut batch: Batch) -> Result<()> {
        match self.weights.step(&mut batch, &mut self.progress)? {
            TrainedStep::Taken(outcome) => {
                self.progress.steps += 1;
                self.progress.curve.record(&batch, &outcome);
                self.tally.record(&batch, &outcome);
                self.monitor.record(&batch, outcome);
            }
            TrainedStep::Skipped => self.progress.skip_step(self.comm.is_root()),
            TrainedStep::Waiting => {}
        }
        self.progress.delays = batch.delays_of(0).coverage_if_fitted().or(self.progress.delays);
        Ok(())
    }

    /// Waits for the last step, which a device may still be taking.
    pub fn finish_step(&mut self) -> Result<()> {
        self.weights.finish_step(&mut self.progress)
    }

    /// Does a part of the work of the next [`save`](Self::save).
    pub fn prepare_save(&mut self) -> Result<()> {
        if self.weights.tables().is_ready_to_save() {
            return Ok(());
        }
        self.finish_step()?;
        self.weights.tables().write_next_shards()
    }

    /// Saves what has changed. Large state goes straight to the store, and the rest into `writes`.
    pub fn save(&mut self, newest_event: EventTime, writes: &mut WriteBatch) -> Result<()> {
        self.finish_step()?;
        self.read_until(newest_event);
        self.weights.tables().save()?;
        self.progress.clock = self.weights.tables().clock();
        self.weights.save(&self.progress, writes)?;
        writes.put_json(keys::MODEL, &self.progress)
    }

    /// Takes the time of the newest event that has been read, which decides whose level is published.
    pub fn read_until(&mut self, newest_event: EventTime) {
        self.progress.newest_event = self.progress.newest_event.max(newest_event);
        self.progress.level = self.weights.publish_levels(self.progress.newest_event - self.window);
    }

    pub fn progress(&self) -> &ModelProgress {
        &self.progress
    }

    /// Takes out the sums of all workers since the last call. Every worker must call this at the same point.
    pub fn take_tally(&mut self) -> Result<TrainingTally> {
        let mut tally = std::mem::take(&mut self.tally);
        for (feature, FeatureTally { ids, unseen, .. }) in
            tally.features.iter_mut().zip(self.weights.tables().take_tallies())
        {
            feature.ids = ids;
            feature.unseen = unseen;
        }
        let add = |own: Vec<FeatureTally>, other: Vec<_>| {
            own.iter().zip(other).map(|(own, other)| own.plus(other)).collect()
        };
        Ok(TrainingTally { features: self.comm.all_reduce(tally.features, add)?, ..tally })
    }

    /// What a checkpoint taken now would predict for this worker's `rows` rows: their CTR, their CVR, and then the model's
    /// further outputs. It changes nothing that training depends on. Every worker must call this at the same point.
    pub fn predict_published(&mut self, columns: Vec<FeatureColumn>, rows: usize) -> Result<Vec<Vec<f64>>> {
        self.finish_step()?;
        self.weights.predict_published(columns, rows, &self.progress)
    }

    /// Embeddings last seen before this will never be used again.
    pub fn expiry_cutoff(&mut self) -> EventTime {
        self.weights.tables().expiry_cutoff()
    }

    /// The current training metrics. `with_scores` adds AUC and log loss, which take a few milliseconds.
    pub fn metrics(&mut self, with_scores: bool) -> TrainMetrics {
        TrainMetrics {
            steps: self.progress.steps,
            skipped_steps: self.progress.skipped_steps,
            resident_ids: self.weights.tables().resident(),
            embedding_bytes: self.weights.tables().bytes(),
            delays: self.progress.delays,
            recent: with_scores
                .then(|| self.monitor.recent(&self.weights.towers(), &self.further_outputs))
                .flatten(),
        }
    }
}

/// Writes a model for the `new` settings to the empty store `target`, starting from the model in `source`.
pub fn warm_start(source: &Snapshot, new: &Settings, target: &dyn StateStore, worker: Worker) -> Result<()> {
    let old = &source.settings;
    if !new.features.keys().any(|name| old.features.contains_key(name)) {
        return Err(Error::Settings("--warm-start: the two models have no feature in common".into()));
    }
    match (old.edition.is_classic(), new.edition.is_classic()) {
        (true, true) => classic::warm_start(old, &source.store, new, target, worker),
        (false, false) => multitask::warm_start(old, &source.store, new, target, worker),
        (true, false) if old.model.factors => classic::upgrade(source, new, target, worker),
        _ => Err(Error::Settings(format!(
            "--warm-start: a model of edition {} has no weights that fit edition {}; start from a backfill, or go from edition 1 \
             to 3 by way of 2",
            old.edition.0, new.edition.0
        ))),
    }
}

/// Logs which device the settings select, and why. It fails if that is absent, and warns if it lacks their precision.
pub fn check_device(settings: &Settings) -> Result<()> {
    let (hardware, reason) = Hardware::choose(settings, dense_parameters(settings)?)?;
    tracing::info!("the model runs on {}, because {reason}", hardware.name());
    if !hardware.has(settings.train.precision) {
        tracing::warn!(
            "train.precision is bf16, but this model has no bf16 products on {}; using f32",
            hardware.name()
        );
    }
    Ok(())
}

/// Refuses a network that there is not, and notes the settings that mean nothing to the model, or are likely a mistake.
pub fn check_model(settings: &Settings) -> Result<()> {
    for key in settings.settings_without_effect() {
        tracing::info!("{key} has no effect in edition {}", settings.edition.0);
    }
    for goal in settings.goals_among_conversions() {
        tracing::warn!(
            "the events of goals.{goal} also count as conversions; if they are none, set conversion.where"
        );
    }
    dense_parameters(settings).map(drop)
}
