//! Scores rows with a model's averaged weights.

use super::factors::{FactorModel, FactorPass, RowRole};
use super::layout::ModelLayout;
use super::tables::TowerTables;
use super::towers::{Pass, TowerBackend, TowerParameters};
use super::{stored, towers};
use crate::features::FeatureColumn;
use crate::model::device::Hardware;
use crate::model::embedding::EmbeddingTables;
use crate::model::estimator::sigmoid;
use crate::model::family::{ModelSource, Published};
use crate::model::prediction::{Prediction, Scores, value_of};
use crate::model::tower::{PerTower, Tower};
use crate::types::Result;

/// The published towers, ready to score rows.
pub struct PublishedTowers {
    backend: Box<dyn TowerBackend>,
    /// The towers that are run.
    towers: Vec<Tower>,
    steps: u64,
    inputs: Vec<Vec<f32>>,
}

impl PublishedTowers {
    pub fn new(
        hardware: &Hardware,
        layout: &ModelLayout,
        weights: Vec<TowerParameters>,
        steps: u64,
    ) -> Result<Self> {
        Ok(Self {
            backend: towers::build(hardware, &layout.shapes, weights)?,
            towers: layout.towers.clone(),
            steps,
            inputs: vec![Vec::new(); layout.tables.into()],
        })
    }

    /// Each tower's logits for all `rows`, with those of the factorisation machine added.
    pub fn logits(
        &mut self,
        embeddings: &mut TowerTables,
        factors: Option<&mut FactorModel>,
        columns: &[FeatureColumn],
        rows: usize,
    ) -> Result<PerTower<Option<Vec<f32>>>> {
        embeddings.tables.fetch(columns, None)?;
        embeddings.pool(columns, rows, &mut self.inputs);
        let all_rows = vec![(0..rows as u32).collect(); self.towers.len()];
        let mut logits = self.backend.forward(&self.inputs, &all_rows, Pass::Scoring)?;
        if let Some(factors) = factors {
            let roles = &vec![RowRole::SCORED; rows];
            let pass = FactorPass { columns, ids: embeddings.factors(), roles, steps: self.steps };
            factors.add_logits(pass, &self.towers, &all_rows, &mut logits);
        }
        Ok(self.towers.iter().copied().zip(logits.into_iter().map(Some)).collect())
    }
}

/// A model of edition 1 or 2 that is open for scoring.
pub struct TowerPredictor {
    embeddings: TowerTables,
    towers: PublishedTowers,
    factors: Option<FactorModel>,
    is_trained: PerTower<bool>,
    imputed_ctcvr: bool,
    /// Whether the `cvr` of a prediction is the mean worth of a conversion.
    predicts_value: bool,
}

impl TowerPredictor {
    pub fn open(
        ModelSource { settings, store, progress }: ModelSource<'_>,
        with_imputation: bool,
    ) -> Result<Self> {
        let layout = ModelLayout::published(settings, with_imputation);
        let published = stored::read_published(&**store, &layout, settings.train.seed)?;
        let (hardware, _) = Hardware::choose(settings, super::dense_parameters(settings))?;
        Ok(Self {
            predicts_value: settings.model.predicts_value,
            embeddings: TowerTables::open(settings, progress.clock, store.clone()),
            towers: PublishedTowers::new(&hardware, &layout, published, progress.steps)?,
            factors: FactorModel::open(settings, &**store, progress.factors)?,
            imputed_ctcvr: settings.model.imputed_ctcvr,
            is_trained: PerTower::from_fn(|tower: Tower| {
                tower.is_trained(settings) && (progress.has_learned() || !settings.model.predicts_value)
            }),
        })
    }
}

impl Published for TowerPredictor {
    fn tables(&mut self) -> &mut EmbeddingTables {
        &mut self.embeddings.tables
    }

    fn score(&mut self, columns: Vec<FeatureColumn>, rows: usize, _: &[usize]) -> Result<Scores> {
        let logits = self.towers.logits(&mut self.embeddings, self.factors.as_mut(), &columns, rows)?;
        let prediction = |row: usize| {
            let link = if self.predicts_value { value_of } else { sigmoid };
            let rate = |tower: Tower| {
                let logits = logits[tower].as_ref().filter(|_| self.is_trained[tower])?;
                Some(link(logits[row].into()) as f32)
            };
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
