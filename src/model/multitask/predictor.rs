//! Scores rows with the published weights: the averages of the network and of the pairs, and the newest levels.

use super::pooling::BatchIds;
use super::scoring::ScoringPass;
use super::shape::{CLICK, ModelShape};
use super::uncertainty::deviations;
use super::weights::DenseWeights;
use crate::config::Settings;
use crate::features::FeatureColumn;
use crate::model::device::Hardware;
use crate::model::embedding::EmbeddingTables;
use crate::model::estimator::sigmoid;
use crate::model::family::{ModelSource, Published};
use crate::model::prediction::{Prediction, Scores, value_of};
use crate::types::Result;

/// Scores rows, given a model's weights.
pub struct PublishedPass {
    shape: ModelShape,
    pass: ScoringPass,
    learns_clicks: bool,
    learns_conversions: bool,
    has_selection_effect: bool,
    imputed_ctcvr: bool,
    wants_deviations: bool,
}

impl PublishedPass {
    pub fn new(settings: &Settings, weights: &DenseWeights) -> Result<Self> {
        let shape = ModelShape::new(settings);
        let (hardware, _) = Hardware::choose(settings, weights.network.weights.len())?;
        Ok(Self {
            pass: ScoringPass::new(&shape, weights, &hardware)?,
            shape,
            learns_clicks: settings.has_exposures(),
            learns_conversions: settings.has_conversions(),
            has_selection_effect: settings.model.selection_effect && settings.has_exposures(),
            imputed_ctcvr: settings.model.imputed_ctcvr,
            wants_deviations: false,
        })
    }

    pub fn score(
        &mut self,
        dense: &DenseWeights,
        tables: &mut EmbeddingTables,
        (mut columns, rows): (Vec<FeatureColumn>, usize),
        constant: &[usize],
    ) -> Result<Scores> {
        let Self { shape, pass, .. } = self;
        dense.scales.encode(&mut columns, |_| 0);
        tables.fetch(&columns, None)?;
        let records: Vec<_> = tables.fetched().into_iter().map(|records| &*records).collect();
        let ids = BatchIds { columns: &columns, records: &records };
        let output = |output: usize, logit: f32| {
            let labels = &dense.labels[shape.fitted_head(output)];
            match shape.outputs[output].is_value {
                true if labels.has_started => value_of(logit.into()) as f32,
                false if self.learns_conversions => sigmoid(logit.into()) as f32,
                _ => f32::NAN,
            }
        };
        let mut scores = Scores { predictions: Vec::with_capacity(rows), ..Scores::default() };
        if rows == 0 {
            return Ok(scores);
        }
        if self.wants_deviations {
            scores.deviations = deviations(shape, &dense.heads, ids, rows);
        }
        for [shown, ranked] in pass.run(ids, rows, constant)? {
            let published = |at| output(at, ranked[shape.published_head(at)]);
            let ctr = if self.learns_clicks { sigmoid(shown[CLICK].into()) as f32 } else { f32::NAN };
            let selection = if self.has_selection_effect { (1.0 - ctr) * shown[shape.heads()] } else { 0.0 };
            let cvr = published(0);
            let imputed = output(0, shown[shape.fitted_head(0)] + selection);
            let ctcvr = ctr * if self.imputed_ctcvr { imputed } else { cvr };
            scores.predictions.push(Prediction {
                ctr,
                cvr,
                ctcvr,
                imputed: self.learns_conversions.then_some(imputed),
            });
            scores.extra.extend((1..shape.outputs.len()).map(published));
        }
        Ok(scores)
    }
}

/// A model of edition 3 that is open for scoring.
pub struct MultitaskPredictor {
    tables: EmbeddingTables,
    dense: DenseWeights,
    pass: PublishedPass,
}

impl MultitaskPredictor {
    pub fn open(ModelSource { settings, store, progress }: ModelSource<'_>) -> Result<Self> {
        let shape = ModelShape::new(settings);
        let dense = DenseWeights::open(settings, &shape, store)?;
        Ok(Self {
            tables: EmbeddingTables::open(
                settings,
                &[shape.table_layout(settings)],
                progress.clock,
                store.clone(),
            ),
            pass: PublishedPass::new(settings, &dense)?,
            dense,
        })
    }
}

impl Published for MultitaskPredictor {
    fn tables(&mut self) -> &mut EmbeddingTables {
        &mut self.tables
    }

    fn score(&mut self, columns: Vec<FeatureColumn>, rows: usize, constant: &[usize]) -> Result<Scores> {
        self.pass.score(&self.dense, &mut self.tables, (columns, rows), constant)
    }

    fn want_deviations(&mut self, are_wanted: bool) {
        self.pass.wants_deviations = are_wanted;
    }
}
