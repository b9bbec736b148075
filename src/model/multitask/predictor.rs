//! Scores rows with the published weights: the averages of the network and of the pairs, and the newest levels.

use std::sync::Arc;

use super::network::Network;
use super::pass::{PassWeights, RowPass};
use super::pooling::{BatchIds, HiddenFeatures, RowView};
use super::shape::{CLICK, ModelShape};
use super::weights::DenseWeights;
use crate::config::Settings;
use crate::features::FeatureColumn;
use crate::model::embedding::EmbeddingTables;
use crate::model::estimator::sigmoid;
use crate::model::prediction::{Prediction, Scores, value_of};
use crate::model::predictor::Published;
use crate::model::progress::ModelProgress;
use crate::state::StateStore;
use crate::types::Result;

/// Scores rows, given a model's weights.
pub struct PublishedPass {
    shape: ModelShape,
    network: Network,
    learns_clicks: bool,
    learns_conversions: bool,
    has_selection_effect: bool,
    imputed_ctcvr: bool,
    /// The passes over the rows as they are shown, and as they are ranked.
    shown: RowPass,
    ranked: RowPass,
}

impl PublishedPass {
    pub fn new(settings: &Settings, weights: &DenseWeights) -> Result<Self> {
        let shape = ModelShape::new(settings);
        Ok(Self {
            network: Network::new(&shape.network, &settings.train, &weights.network.average)?,
            shape,
            learns_clicks: settings.has_exposures(),
            learns_conversions: settings.has_conversions(),
            has_selection_effect: settings.model.selection_effect && settings.has_exposures(),
            imputed_ctcvr: settings.model.imputed_ctcvr,
            shown: RowPass::default(),
            ranked: RowPass::default(),
        })
    }

    pub fn score(
        &mut self,
        dense: &DenseWeights,
        tables: &mut EmbeddingTables,
        mut columns: Vec<FeatureColumn>,
        rows: usize,
    ) -> Result<Scores> {
        let Self { shape, network, shown, ranked, .. } = self;
        dense.scales.encode(&mut columns, |_| 0);
        tables.fetch(&columns, None)?;
        let records: Vec<_> = tables.fetched().into_iter().map(|records| &*records).collect();
        let ids = BatchIds { columns: &columns, records: &records };
        let gates = &shape.gates_by_column(&dense.gates.average);
        let weights = PassWeights {
            shape,
            network,
            pairs: &dense.pairs.average,
            gates,
            heads: &dense.heads,
            mean_row: &dense.mean_row,
        };
        let is_before_click = self.has_selection_effect;
        let views =
            |hidden| (0..rows as u32).map(|row| RowView { row, hidden, is_before_click }).collect::<Vec<_>>();
        shown.run(weights, ids, &views(HiddenFeatures::None))?;
        if shape.has_confounders() {
            ranked.run(weights, ids, &views(HiddenFeatures::Confounders))?;
        }
        let ranked = if shape.has_confounders() { &*ranked } else { &*shown };

        let output = |output: usize, logit: f32| {
            let labels = &dense.labels[shape.fitted_head(output)];
            match shape.outputs[output].is_value {
                true if labels.has_started => value_of(logit.into()) as f32,
                false if self.learns_conversions => sigmoid((logit + labels.level).into()) as f32,
                _ => f32::NAN,
            }
        };
        let mut scores = Scores { predictions: Vec::with_capacity(rows), extra: Vec::new() };
        for ((_, shown), (_, ranked)) in shown.logits(shape).zip(ranked.logits(shape)) {
            let published = |at| output(at, ranked[shape.published_head(at)]);
            let ctr = if self.learns_clicks { sigmoid(shown[CLICK].into()) as f32 } else { f32::NAN };
            let (cvr, imputed) = (published(0), output(0, shown[shape.fitted_head(0)]));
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
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>, progress: &ModelProgress) -> Result<Self> {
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

    fn score(&mut self, columns: Vec<FeatureColumn>, rows: usize, _: &[usize]) -> Result<Scores> {
        self.pass.score(&self.dense, &mut self.tables, columns, rows)
    }
}
