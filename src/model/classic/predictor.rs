//! Scores rows with a model's averaged weights.

use std::sync::Arc;

use super::factors::{FactorModel, FactorPass, RowRole};
use super::layout::ModelLayout;
use super::tables::TowerTables;
use super::towers::{Pass, TowerBackend};
use super::{stored, towers};
use crate::config::Settings;
use crate::features::FeatureColumn;
use crate::model::device::Hardware;
use crate::model::embedding::EmbeddingTables;
use crate::model::estimator::sigmoid;
use crate::model::prediction::{Prediction, Scores, value_of};
use crate::model::predictor::Published;
use crate::model::progress::ModelProgress;
use crate::model::tower::{PerTower, Tower};
use crate::state::StateStore;
use crate::types::Result;

/// A model of edition 1 or 2 that is open for scoring.
pub struct TowerPredictor {
    embeddings: TowerTables,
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

impl TowerPredictor {
    pub fn open(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        progress: &ModelProgress,
        with_imputation: bool,
    ) -> Result<Self> {
        let layout = ModelLayout::published(settings, with_imputation);
        let published = stored::read_published(&**store, &layout, settings.train.seed)?;
        let (hardware, _) = Hardware::choose(settings, super::dense_parameters(settings))?;
        Ok(Self {
            predicts_value: settings.model.predicts_value,
            embeddings: TowerTables::open(settings, progress.clock, store.clone()),
            towers: towers::build(&hardware, settings.train.group_ids, &layout.shapes, published)?,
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
}

impl Published for TowerPredictor {
    fn tables(&mut self) -> &mut EmbeddingTables {
        &mut self.embeddings.tables
    }

    fn score(&mut self, columns: Vec<FeatureColumn>, rows: usize, constant: &[usize]) -> Result<Scores> {
        self.embeddings.tables.fetch(&columns, None)?;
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
            let link = if self.predicts_value { value_of } else { sigmoid };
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
        Ok(Scores { predictions: (0..rows).map(prediction).collect(), ..Scores::default() })
    }
}
