//! What a model of any edition must do. There are two *families*: `multitask` for edition 3, and `classic` for the others.

use std::sync::Arc;

use serde_json::Value;

use super::batch::Batch;
use super::embedding::{EmbeddingTables, TableLayout};
use super::onnx::NamedArray;
use super::prediction::Scores;
use super::progress::ModelProgress;
use super::scores::BatchLoss;
use super::tower::Tower;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::features::{FeatureColumn, FeatureSettings};
use crate::state::{StateStore, WriteBatch};
use crate::types::{EventTime, Result};

/// What a model is opened from. An empty store gives a new one.
#[derive(Clone, Copy)]
pub struct ModelSource<'a> {
    pub settings: &'a Settings,
    pub store: &'a Arc<dyn StateStore>,
    pub progress: &'a ModelProgress,
}

/// The dimensions of a family's models, and the three ways to open one.
pub trait ModelFamily {
    fn open_for_training(&self, model: ModelSource<'_>, comm: &Communicator) -> Result<Box<dyn Trainable>>;

    fn open_for_scoring(&self, model: ModelSource<'_>, with_imputation: bool) -> Result<Box<dyn Published>>;

    fn open_for_export(&self, model: ModelSource<'_>) -> Result<Box<dyn Exportable>>;

    fn table_layouts(&self, settings: &Settings) -> Vec<TableLayout>;

    /// How many weights an id of this feature has in all tables.
    fn parameters_per_id(&self, settings: &Settings, feature: &FeatureSettings) -> usize;

    /// How many weights the towers or the network have.
    fn dense_parameters(&self, settings: &Settings) -> Result<usize>;
}

/// What came of a batch.
pub enum TrainedStep {
    Taken(BatchLoss),
    /// The step would have made a weight non-finite.
    Skipped,
    /// The model cannot start from this batch.
    Waiting,
}

/// The weights of a model of any edition, with their optimisers. Every worker must call each method at the same point.
pub trait Trainable: Send {
    fn step(&mut self, batch: &mut Batch, progress: &mut ModelProgress) -> Result<TrainedStep>;

    /// Waits for a step that a device is still taking, so that the tables hold its results.
    fn finish_step(&mut self, _: &mut ModelProgress) -> Result<()> {
        Ok(())
    }

    /// Saves all but the embeddings and the progress.
    fn save(&mut self, progress: &ModelProgress, writes: &mut WriteBatch) -> Result<()>;

    /// Publishes the levels of the newest cohorts whose windows have ended by `ended`, and returns that of CVR.
    fn publish_levels(&mut self, ended: EventTime) -> f32;

    /// See [`Model::predict_published`](super::Model::predict_published).
    fn predict_published(
        &mut self,
        columns: Vec<FeatureColumn>,
        rows: usize,
        progress: &ModelProgress,
    ) -> Result<Vec<Vec<f64>>>;

    fn tables(&mut self) -> &mut EmbeddingTables;

    /// The towers, or the heads that stand for them, whose losses a step gives.
    fn towers(&self) -> Vec<Tower>;
}

/// The published weights of a model of any edition.
pub trait Published: Send {
    fn tables(&mut self) -> &mut EmbeddingTables;

    /// Scores one or more rows. `constant` are the features that are the same in all of them.
    fn score(&mut self, columns: Vec<FeatureColumn>, rows: usize, constant: &[usize]) -> Result<Scores>;

    /// Says whether the next scores are to have their [deviations](Scores::deviations). Editions 1 and 2 give none.
    fn want_deviations(&mut self, _: bool) {}
}

/// The published weights of a model of any edition, laid out for other programs. `docs/export.md` describes them.
pub trait Exportable {
    /// Adds the export's `format` and the graph's inputs to a manifest.
    fn describe(&self, manifest: &mut Value);

    fn arrays(&self) -> Result<Vec<NamedArray>>;

    /// The bytes of the ONNX file.
    fn onnx(&self) -> Result<Vec<u8>>;

    /// The embedding tables that the graph reads.
    fn tables(&self) -> Vec<u8>;

    /// The rows for a missing value that no table stores, each with the name of its feature and with its table.
    fn missing_rows(&self) -> Vec<(&str, u8, Vec<f32>)> {
        Vec::new()
    }
}
