//! Scores rows with a model's averaged weights.

use std::sync::Arc;

use serde::Serialize;

use super::embedding::EmbeddingTables;
use super::estimator::sigmoid;
use super::factors::{FactorModel, FactorPass, RowRole};
use super::layout::ModelLayout;
use super::stored::ModelProgress;
use super::tower::{PerTower, Tower};
use super::towers::{Pass, TowerBackend};
use super::{stored, towers};
use crate::config::Settings;
use crate::features::{ColumnEncoder, FeatureColumn};
use crate::lookup::Counters;
use crate::state::{ChangedRange, StateStore};
use crate::types::{BodyPart, EventBody, Result};

/// Keeps a predicted value finite.
const MAX_LOG_VALUE: f64 = 80.0;

/// What a model expects of one exposure.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Prediction {
    /// The chance of a click. It is NaN for a model that was trained without exposures.
    pub ctr: f32,
    /// The chance of a conversion, given a click. It is NaN for a model that was trained without conversions.
    pub cvr: f32,
    /// The chance of a click and then a conversion.
    pub ctcvr: f32,
    /// The imputed label, if it was asked for and the model has one.
    #[serde(skip)]
    pub(crate) imputed: Option<f32>,
}

impl Prediction {
    pub(crate) const NAMES: [&str; 3] = ["ctr", "cvr", "ctcvr"];

    /// The rates, in the order of their names.
    pub(crate) fn rates(&self) -> [f32; 3] {
        [self.ctr, self.cvr, self.ctcvr]
    }
}

/// A model that is open for scoring. It never changes the checkpoint.
pub struct Predictor {
    encoder: ColumnEncoder,
    counters: Option<Counters>,
    embeddings: EmbeddingTables,
    towers: Box<dyn TowerBackend>,
    /// The model's layout, with only the towers that are run.
    layout: ModelLayout,
    factors: Option<FactorModel>,
    steps: u64,
    is_trained: PerTower<bool>,
    imputed_ctcvr: bool,
    /// Whether the `cvr` of a prediction is the mean worth of a conversion.
    predicts_value: bool,
    inputs: Vec<Vec<f32>>,
}

impl Predictor {
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>, with_imputation: bool) -> Result<Self> {
        let (layout, progress) =
            (ModelLayout::published(settings, with_imputation), ModelProgress::read(store)?);
        let published = stored::read_published(&**store, &layout, settings.train.seed)?;
        Ok(Self {
            encoder: progress.encoder(settings),
            counters: Counters::open(settings, store)?,
            predicts_value: settings.model.predicts_value,
            embeddings: EmbeddingTables::open(
                settings,
                layout.tables,
                &layout.offsets,
                progress.clock,
                store.clone(),
            )
            .read_only(),
            towers: towers::build(&settings.train, &layout.shapes, published)?,
            factors: FactorModel::open(settings, &**store, progress.factors)?,
            steps: progress.steps,
            imputed_ctcvr: settings.model.imputed_ctcvr,
            is_trained: PerTower::from_fn(|tower: Tower| {
                tower.is_trained(settings) && (progress.has_learned() || !settings.model.predicts_value)
            }),
            inputs: vec![Vec::new(); layout.tables.into()],
            layout,
        })
    }

    /// Loads the embeddings in one scan. For many rows, that is faster than reading each as it is needed.
    pub fn preload(&mut self) -> Result<()> {
        self.embeddings.preload()
    }

    /// Takes over what `old` has cached, and updates the rows that have `changed` since its checkpoint.
    pub fn inherit(&mut self, old: &mut Self, changed: ChangedRange<'_>) -> Result<()> {
        self.counters.iter_mut().zip(&mut old.counters).for_each(|(new, old)| new.inherit(old, changed));
        self.embeddings.inherit(&mut old.embeddings, changed)
    }

    #[cfg(test)]
    pub fn predict(&mut self, rows: &[EventBody]) -> Result<Vec<Prediction>> {
        self.predict_sharing(rows, &[])
    }

    /// Scores rows that all take the `shared` features, given by their indexes, from the first row.
    pub fn predict_sharing(&mut self, rows: &[EventBody], shared: &[usize]) -> Result<Vec<Prediction>> {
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
        self.counters.iter_mut().try_for_each(|counters| counters.fill(&mut columns, rows.len()))?;
        Ok(columns)
    }

    /// The weight of one of the rows whose [`columns`](Self::columns) were made last.
    pub fn weight(&self, row: usize) -> f32 {
        self.encoder.tails.get(row).map_or(1.0, |tail| tail.weight)
    }

    pub fn predict_columns(&mut self, columns: Vec<FeatureColumn>, rows: usize) -> Result<Vec<Prediction>> {
        self.run(columns, rows, &[])
    }

    /// `constant` are the features whose share of the towers' input is the same in all rows.
    fn run(
        &mut self,
        mut columns: Vec<FeatureColumn>,
        rows: usize,
        constant: &[usize],
    ) -> Result<Vec<Prediction>> {
        if rows == 0 {
            return Ok(Vec::new());
        }
        self.encoder.link_histories(&mut columns);
        self.embeddings.fetch(&columns, None)?;
        let all = vec![(0..rows as u32).collect(); self.layout.towers.len()];
        let pass = Pass::Scoring { constant };
        let mut logits =
            self.embeddings.run_towers(&mut *self.towers, (&columns, rows), &all, pass, &mut self.inputs)?;
        if let Some(factors) = &mut self.factors {
            let (ids, roles) = (self.embeddings.factors(), &vec![RowRole::SCORED; rows]);
            factors.add_logits(
                FactorPass { columns: &columns, ids, roles, steps: self.steps },
                &self.layout.towers,
                &all,
                &mut logits,
            );
        }
        let logits = PerTower::from_fn(|tower| {
            self.layout.index_of(tower).filter(|_| self.is_trained[tower]).map(|at| &logits[at])
        });
        let prediction = |row: usize| {
            let link = |logit: f64| {
                if self.predicts_value { logit.min(MAX_LOG_VALUE).exp() } else { sigmoid(logit) }
            };
            let rate = |tower: Tower| logits[tower].map(|logits| link(logits[row].into()) as f32);
            let ctr = rate(Tower::Ctr).unwrap_or(f32::NAN);
            let cvr = rate(Tower::Cvr).unwrap_or(f32::NAN);
            let imputed = rate(Tower::Imputation);
            Prediction {
                ctr,
                cvr,
                ctcvr: ctr * imputed.filter(|_| self.imputed_ctcvr).unwrap_or(cvr),
                imputed,
            }
        };
        Ok((0..rows).map(prediction).collect())
    }
}
