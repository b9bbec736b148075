//! Scores rows with a model's averaged weights.

use std::sync::Arc;

use serde::Serialize;

use super::embedding::EmbeddingTables;
use super::estimator::sigmoid;
use super::layout::{ModelLayout, design};
use super::stored::ModelProgress;
use super::tower::{PerTower, Tower};
use super::towers::{TowerBackend, TowerParameters};
use super::{stored, towers};
use crate::config::Settings;
use crate::features::ColumnEncoder;
use crate::state::StateStore;
use crate::types::{BodyPart, EventBody, Result};

/// What a model expects of one exposure.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Prediction {
    /// The chance of a click. It is NaN for a model that was trained without exposures.
    pub ctr: f32,
    /// The chance of a conversion, given a click.
    pub cvr: f32,
    /// The product of the two.
    pub ctcvr: f32,
    /// The imputed label, if it was asked for and the model has one.
    #[serde(skip)]
    pub(crate) imputed: Option<f32>,
}

/// A model that is open for scoring. It never changes the checkpoint.
pub struct Predictor {
    encoder: ColumnEncoder,
    embeddings: EmbeddingTables,
    towers: Box<dyn TowerBackend>,
    /// The model's layout, with only the towers that are run.
    layout: ModelLayout,
    has_ctr: bool,
    inputs: Vec<Vec<f32>>,
}

impl Predictor {
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>, with_imputation: bool) -> Result<Self> {
        let imputes = with_imputation && design(settings).imputes_label();
        let layout = ModelLayout::new(settings)
            .keeping(|tower| tower.spec().is_published || (imputes && tower == Tower::Imputation));
        let trained = stored::read_or_init(&**store, &layout, settings.train.seed)?;
        let published = trained.into_iter().map(|tower| TowerParameters::new(tower.average)).collect();
        Ok(Self {
            encoder: ColumnEncoder::new(settings.features.values().map(|feature| feature.kind)),
            embeddings: EmbeddingTables::open(
                settings,
                layout.tables,
                &layout.offsets,
                ModelProgress::read(store)?.clock,
                store.clone(),
            ),
            towers: towers::build(&settings.train, &layout.shapes, published)?,
            has_ctr: settings.has_exposures(),
            inputs: vec![Vec::new(); layout.tables.into()],
            layout,
        })
    }

    /// Loads the embeddings in one scan. For many rows, that is faster than reading each as it is needed.
    pub fn preload(&mut self) -> Result<()> {
        self.embeddings.preload()
    }

    pub fn predict(&mut self, rows: &[EventBody]) -> Result<Vec<Prediction>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let columns = self.encoder.encode(rows.iter().map(|body| (body.part(BodyPart::Features), false)));
        self.embeddings.forward(&columns, rows.len(), None, &mut self.inputs)?;
        let all: Vec<u32> = (0..rows.len() as u32).collect();
        let logits = self.towers.predict(&self.inputs, &vec![all; self.layout.towers.len()])?;
        let logits = PerTower::from_fn(|tower| self.layout.index_of(tower).map(|at| &logits[at]));
        let prediction = |row: usize| {
            let rate = |tower: Tower| logits[tower].map(|logits| sigmoid(f64::from(logits[row])) as f32);
            let ctr = rate(Tower::Ctr).filter(|_| self.has_ctr).unwrap_or(f32::NAN);
            let cvr = rate(Tower::Cvr).unwrap_or(f32::NAN);
            Prediction { ctr, cvr, ctcvr: ctr * cvr, imputed: rate(Tower::Imputation) }
        };
        Ok((0..rows.len()).map(prediction).collect())
    }
}
