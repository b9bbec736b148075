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
#[cfg(test)]
mod tests;
mod towers;
mod warm_start;

use std::sync::Arc;

pub use self::batch::{Batch, Row};
pub use self::curve::Curve;
use self::embedding::Embeddings;
pub use self::embedding::Shelved;
pub use self::estimator::Tower;
use self::layout::Layout;
pub use self::layout::design;
use self::local_rows::Share;
pub use self::metrics::{Scores, Tally, cross_entropy, weighted_auc};
use self::monitor::Monitor;
pub use self::monitor::Vitals;
use self::objective::{Objective, Scored};
pub use self::predictor::{Prediction, Predictor};
pub use self::published::{Linear, Published};
pub use self::stored::Progress;
pub use self::towers::check_device;
use self::towers::{Towers, Update};
pub use self::warm_start::warm_start;
use crate::comm::Crew;
use crate::config::{self, Settings};
use crate::state::{Changes, Pages, Shelf, keys};
use crate::types::{EventTime, Result};

/// A model in training.
pub struct Model {
    crew: Crew,
    train: config::Train,
    layout: Layout,
    objective: Objective,
    embeddings: Embeddings,
    towers: Box<dyn Towers>,
    /// 1/p of each sample that may yet be corrected, by its hold.
    weights: Pages<f32>,
    progress: Progress,
    monitor: Monitor,
    /// For each table, the towers' input and its gradient.
    inputs: Vec<Vec<f32>>,
    input_gradients: Vec<Vec<f32>>,
}

impl Model {
    /// The model that `shelf` holds, or a new one.
    pub fn open(settings: &Settings, shelf: &Arc<dyn Shelf>, crew: &Crew) -> Result<Self> {
        let layout = Layout::new(settings);
        let progress = Progress::read(shelf)?;
        let parameters = stored::read_or_draw(&**shelf, &layout, settings.train.seed)?;
        let mut embeddings =
            Embeddings::open(settings, layout.tables, &layout.offsets, progress.clock, shelf.clone());
        embeddings.preload()?;
        Ok(Self {
            crew: crew.clone(),
            train: settings.train.clone(),
            objective: Objective::new(settings),
            embeddings: embeddings.shared_by(crew),
            towers: towers::build(&settings.train, &layout.towers, parameters)?,
            weights: Pages::open(
                shelf.clone(),
                keys::WEIGHT_PAGES,
                settings.join.memory.0 / 16,
                progress.holds.clone(),
            ),
            progress,
            monitor: Monitor::default(),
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
        if !self.progress.primed {
            self.prime(&batch.rows)?;
        }
        self.embeddings.gather(&batch.columns, batch.own.len(), Some(batch.time), &mut self.inputs)?;
        let selection = self.objective.select(&batch.rows);
        let share = Share::of(&selection.rows, &batch.own);
        let logits = share.gather(self.towers.forward(&self.inputs, &share.rows)?, &self.crew)?;
        let scored = self.objective.score(&batch.rows, &selection, &logits);
        let stored = self.exchange_weights(&batch.rows, &scored)?;
        let outcome = self.objective.evaluate(&batch.rows, &selection, scored, &stored);

        self.input_gradients.iter_mut().for_each(|gradient| gradient.resize(self.inputs[0].len(), 0.0));
        let safe = outcome.loss.iter().all(|loss| loss.is_finite())
            && self.towers.backward(&share.pick(&outcome.gradients), &mut self.input_gradients)?
            && self.embeddings.collect(&batch.columns, &self.input_gradients);
        if !self.crew.any(!safe)? {
            self.progress.steps += 1;
            self.towers.update(Update::at(self.progress.steps, &self.train), &self.crew)?;
            self.embeddings.update(self.progress.steps)?;
            self.progress.curve.note(&batch.rows, &outcome);
            self.monitor.note(&batch.rows, outcome);
        } else {
            self.skip(&batch.rows)?;
        }
        self.progress.holds = batch.expired..self.progress.holds.end.max(batch.expired);
        self.weights.trim(batch.expired);
        Ok(())
    }

    /// Writes what has changed: large state to the shelf, and the rest to `changes`.
    pub fn save(&mut self, changes: &mut Changes) -> Result<()> {
        self.embeddings.save()?;
        self.weights.save()?;
        self.progress.clock = self.embeddings.clock();
        stored::write(&self.progress, self.towers.parameters(&self.crew)?, changes)
    }

    /// Embeddings last seen before this will never be used again.
    pub fn horizon(&self) -> EventTime {
        self.embeddings.horizon()
    }

    /// `with_scores` adds the figures that take a few milliseconds.
    pub fn vitals(&self, with_scores: bool) -> Vitals {
        Vitals {
            steps: self.progress.steps,
            skipped_steps: self.progress.skipped_steps,
            resident_ids: self.embeddings.resident(),
            embedding_bytes: self.embeddings.bytes(),
            recent: with_scores.then(|| self.monitor.recent(self.layout.towers.len())).flatten(),
        }
    }

    /// Starts each tower's output at the first batch's rate. From one half, the first steps would spend
    /// every embedding that they touch on learning that rates are low.
    fn prime(&mut self, rows: &[Row]) -> Result<()> {
        let count = |test: fn(&Row) -> bool| rows.iter().filter(|row| test(row)).count() as f64;
        let clicks = count(|row| matches!(row, Row::Sample { click: true, .. }));
        let conversions = count(|row| matches!(row, Row::Sample { conversion: true, .. }));
        let logit = |hits: f64, trials: f64| libm::log((hits + 1.0) / (trials - hits + 1.0)) as f32;
        let mut parameters = self.towers.parameters(&self.crew)?;
        for (tower, parameters) in Tower::ALL.into_iter().zip(&mut parameters) {
            let bias = parameters.weights.len() - 1;
            parameters.weights[bias] = if tower == Tower::Ctr {
                logit(clicks, rows.len() as f64)
            } else {
                logit(conversions, clicks)
            };
            parameters.average[bias] = parameters.weights[bias];
        }
        self.towers = towers::build(&self.train, &self.layout.towers, parameters)?;
        self.progress.primed = true;
        Ok(())
    }

    /// Stores the weights of the samples that may be corrected, and fetches those of the corrections.
    fn exchange_weights(&mut self, rows: &[Row], scored: &[Scored]) -> Result<Vec<f32>> {
        let mut stored = Vec::new();
        for (row, scored) in rows.iter().zip(scored) {
            match *row {
                Row::Sample { hold: Some(hold), .. } => {
                    self.weights.set(hold, (1.0 / scored.propensity) as f32)?;
                    self.progress.holds.end = self.progress.holds.end.max(hold + 1);
                }
                Row::Sample { .. } => {}
                Row::Correction { hold } => stored.push(*self.weights.get(hold)?),
            }
        }
        Ok(stored)
    }

    fn skip(&mut self, rows: &[Row]) -> Result<()> {
        self.progress.skipped_steps += 1;
        let skipped = self.progress.skipped_steps;
        if skipped.is_power_of_two() && self.crew.is_first() {
            tracing::warn!(
                "a step was skipped, as its gradients were not finite ({skipped} so far); if this goes \
                 on, lower train.learning_rate"
            );
        }
        rows.iter().try_for_each(|row| match row {
            Row::Sample { hold: Some(hold), .. } => self.weights.set(*hold, 0.0),
            _ => Ok(()),
        })
    }
}
