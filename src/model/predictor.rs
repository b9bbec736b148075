//! Scores rows with a model's published weights.

use std::sync::Arc;

use super::family::{ModelSource, Published};
use super::prediction::{Prediction, Scores};
use super::progress::ModelProgress;
use super::tally::FeatureTally;
use crate::config::Settings;
use crate::features::{ColumnEncoder, ExpandedSize, FeatureColumn};
use crate::lookup::Counters;
use crate::state::StateStore;
use crate::types::{BodyPart, EventBody, Result};

/// A model that is open for scoring. It never changes the checkpoint.
pub struct Predictor {
    encoder: ColumnEncoder,
    counters: Option<Counters>,
    model: Box<dyn Published>,
}

impl Predictor {
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>, with_imputation: bool) -> Result<Self> {
        let progress = ModelProgress::read(store)?;
        let stored = ModelSource { settings, store, progress: &progress };
        let mut model = super::family(settings).open_for_scoring(stored, with_imputation)?;
        model.tables().make_read_only();
        Ok(Self { encoder: progress.encoder(settings), counters: Counters::open(settings, store)?, model })
    }

    /// Loads the embeddings in one scan. For many rows, that is faster than reading each as it is needed.
    pub fn preload(&mut self) -> Result<()> {
        self.model.tables().preload()
    }

    /// See [`EmbeddingTables::read_through`](super::embedding::EmbeddingTables::read_through).
    pub fn read_through(&mut self) {
        self.model.tables().read_through();
    }

    /// See [`Published::want_deviations`].
    pub fn want_deviations(&mut self, are_wanted: bool) {
        self.model.want_deviations(are_wanted);
    }

    /// What each feature of a row expands to.
    pub fn measure(&self, row: &EventBody) -> impl Iterator<Item = ExpandedSize> {
        self.encoder.measure(row.part(BodyPart::Features))
    }

    pub fn take_feature_tallies(&mut self) -> Vec<FeatureTally> {
        self.model.tables().take_tallies().collect()
    }

    #[cfg(test)]
    pub fn predict(&mut self, rows: &[EventBody]) -> Result<Vec<Prediction>> {
        Ok(self.predict_sharing(rows, &[])?.predictions)
    }

    /// Scores rows that all take the `shared` features, given by their indexes, from the first row.
    pub fn predict_sharing(&mut self, rows: &[EventBody], shared: &[usize]) -> Result<Scores> {
        let mut columns = self.columns(rows)?;
        shared.iter().for_each(|feature| columns[*feature].repeat_first_row());
        // What a history adds to the input depends on its candidate too.
        let is_constant = |feature: &&usize| {
            self.encoder.encodings[**feature].attends.is_none_or(|candidate| shared.contains(&candidate))
        };
        let constant: Vec<_> = shared.iter().filter(is_constant).copied().collect();
        self.run(columns, rows.len(), &constant)
    }

    /// The rows' features. No column depends on another yet.
    pub fn columns(&mut self, rows: &[EventBody]) -> Result<Vec<FeatureColumn>> {
        let mut columns = self.encoder.encode(rows.iter().map(|body| (body.part(BodyPart::Features), false)));
        if let Some(counters) = &mut self.counters {
            counters.fill(&mut columns, rows.len())?;
        }
        Ok(columns)
    }

    /// The weight of one of the rows whose [`columns`](Self::columns) were made last.
    pub fn weight(&self, row: usize) -> f32 {
        self.encoder.tails.get(row).map_or(1.0, |tail| tail.weight)
    }

    pub fn predict_columns(&mut self, columns: Vec<FeatureColumn>, rows: usize) -> Result<Vec<Prediction>> {
        Ok(self.run(columns, rows, &[])?.predictions)
    }

    fn run(&mut self, mut columns: Vec<FeatureColumn>, rows: usize, constant: &[usize]) -> Result<Scores> {
        if rows == 0 {
            return Ok(Scores::default());
        }
        self.encoder.link_histories(&mut columns);
        self.model.score(columns, rows, constant)
    }
}
