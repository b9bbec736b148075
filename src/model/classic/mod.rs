//! The models of editions 1 and 2: towers over shared embeddings, and in edition 2 a factorisation machine beside them.
//!
//! They are kept so that their checkpoints predict as they did, and train on. New work goes into `multitask`.

mod export;
mod factors;
mod layout;
mod local_rows;
mod objective;
mod optimizer;
mod predictor;
mod stored;
mod tables;
#[cfg(test)]
mod tables_tests;
#[cfg(test)]
mod tests;
mod towers;
mod upgrade;
mod warm_start;

use self::export::ExportedTowers;
pub use self::factors::FactorStart;
use self::factors::id_factors;
use self::factors::{FactorLogits, FactorModel, FactorPass};
use self::layout::ModelLayout;
use self::local_rows::{LocalLogits, LocalRows};
use self::objective::{Objective, RowSelection};
use self::predictor::{PublishedTowers, TowerPredictor};
use self::tables::TowerTables;
use self::towers::{Pass, TowerBackend, TowerParameters, TowerShape, TowerUpdate};
pub use self::upgrade::upgrade;
pub use self::warm_start::warm_start;
use super::batch::{Batch, BatchRow};
use super::embedding::{EmbeddingTables, TableLayout, TrainingLookup};
use super::estimator::sigmoid;
use super::family::{Exportable, ModelFamily, ModelSource, Published, Trainable, TrainedStep};
use super::levels::{ConversionEvidence, FittedRate, Levels};
use super::progress::ModelProgress;
use super::scores::{BatchLoss, RowScores};
use super::tower::Tower;
use crate::comm::Communicator;
use crate::config::{Settings, TrainSettings};
use crate::features::{FeatureColumn, FeatureSettings};
use crate::model::device::Hardware;
use crate::model::kernel::Kernel;
use crate::state::{PagedArray, WriteBatch, keys};
use crate::types::{EventTime, Result};

/// The models of editions 1 and 2.
pub struct ClassicFamily;

impl ModelFamily for ClassicFamily {
    fn open_for_training(&self, model: ModelSource<'_>, comm: &Communicator) -> Result<Box<dyn Trainable>> {
        Ok(Box::new(TowerModel::open(model, comm)?))
    }

    fn open_for_scoring(&self, model: ModelSource<'_>, with_imputation: bool) -> Result<Box<dyn Published>> {
        Ok(Box::new(TowerPredictor::open(model, with_imputation)?))
    }

    fn open_for_export(&self, model: ModelSource<'_>) -> Result<Box<dyn Exportable>> {
        Ok(Box::new(ExportedTowers::read(model)?))
    }

    fn table_layouts(&self, settings: &Settings) -> Vec<TableLayout> {
        tables::table_layouts(settings)
    }

    fn parameters_per_id(&self, settings: &Settings, feature: &FeatureSettings) -> usize {
        let factors = if settings.model.factors { id_factors::PARAMETERS } else { 0 };
        settings.dim_of(feature) * usize::from(ModelLayout::new(settings).tables) + factors
    }

    fn dense_parameters(&self, settings: &Settings) -> Result<usize> {
        Ok(dense_parameters(settings))
    }
}

/// How many weights the towers have.
fn dense_parameters(settings: &Settings) -> usize {
    ModelLayout::new(settings).shapes.iter().map(TowerShape::size).sum()
}

/// A model of edition 1 or 2 in training.
pub struct TowerModel {
    comm: Communicator,
    train: TrainSettings,
    hardware: Hardware,
    layout: ModelLayout,
    objective: Objective,
    embeddings: TowerTables,
    towers: Box<dyn TowerBackend>,
    factors: Option<FactorModel>,
    levels: Levels,
    feature_names: Vec<String>,
    /// The weight 1/p that each sample was trained with, by click id, for as long as its click may give rows.
    propensity_weights: PagedArray<f32>,
    /// For each table, the towers' input and its gradient.
    inputs: Vec<Vec<f32>>,
    input_gradients: Vec<Vec<f32>>,
}

impl Trainable for TowerModel {
    /// Each worker runs its own rows through the towers, but all apply the estimator to all the logits. So τ, λ and
    /// the step itself are those of one process.
    fn step(&mut self, batch: &mut Batch, progress: &mut ModelProgress) -> Result<TrainedStep> {
        if !progress.biases_initialized {
            // Amounts that are all zero give a value no scale to start from.
            if batch
                .rows
                .iter()
                .all(|row| row.amount().is_some_and(|change| change.amount == 0.0 || !row.is_new()))
            {
                return Ok(TrainedStep::Waiting);
            }
            self.init_output_biases(batch, progress)?;
        }
        let named = |(feature, scale): &(usize, _)| (self.feature_names[*feature].clone(), *scale);
        progress.number_scales.extend(batch.new_scales.iter().map(named));
        let evidence = self.levels.count(&batch.conversions(0), progress.curve.clicks());
        let selection = self.objective.select(&batch.rows, &evidence);
        let local = LocalRows::of(&selection.rows, &batch.local_rows);
        let (own_logits, own_factors) = self.forward(batch, progress, &selection, &evidence, &local.rows)?;
        let logits = LocalLogits::concatenate(&self.comm.all_gather(local.tag(own_logits))?);
        let mut scored = self.objective.score(&batch.rows, &batch.weights, &selection, &logits, &evidence);
        self.keep_propensities(&batch.rows, &mut scored, progress)?;
        let (mut outcome, gradients) = self.objective.evaluate(batch, &selection, &evidence, scored);
        progress.weighted_clicks =
            batch.oldest_open_click..progress.weighted_clicks.end.max(batch.oldest_open_click);
        self.propensity_weights.trim(batch.oldest_open_click);

        let safe = outcome.loss.values().all(|loss| loss.is_finite())
            && self.backward(batch, &local.select_local(&gradients))?
            && self
                .factors
                .as_ref()
                .is_none_or(|factors| factors.sum_evidence(&batch.columns, self.embeddings.factors()));
        if self.comm.any(!safe)? {
            return Ok(TrainedStep::Skipped);
        }
        let step = progress.steps + 1;
        let update = TowerUpdate { frozen: selection.frozen_towers, ..TowerUpdate::at(step, &self.train) };
        self.towers.update(update, &self.comm)?;
        if let Some(factors) = &mut self.factors {
            factors.update(batch.rows.len(), &self.comm);
        }
        self.embeddings.update(step, &self.comm)?;
        if batch.rows.first().and_then(BatchRow::amount).is_some() {
            let dispersion = progress.dispersion.get_or_insert_default();
            for (row, scored) in batch.rows.iter().zip(&outcome.scored).filter(|(row, _)| row.is_new()) {
                dispersion.record(row.amount().map_or(0.0, |change| change.amount), scored.z[Tower::Cvr]);
            }
        }
        self.measure_levels(batch, step, &evidence, &own_factors, &mut outcome)?;
        Ok(TrainedStep::Taken(outcome))
    }

    fn save(&mut self, progress: &ModelProgress, writes: &mut WriteBatch) -> Result<()> {
        self.propensity_weights.save()?;
        let towers = self.towers.parameters(&self.comm)?;
        stored::write(progress, &self.layout, towers, &self.levels, self.factors.as_ref(), writes)
    }

    fn publish_levels(&mut self, ended: EventTime) -> f32 {
        self.levels.published(ended)
    }

    fn predict_published(
        &mut self,
        columns: Vec<FeatureColumn>,
        rows: usize,
        progress: &ModelProgress,
    ) -> Result<Vec<Vec<f64>>> {
        let mut published = self.towers.parameters(&self.comm)?;
        stored::publish_level(&self.layout, &mut published, progress.level);
        let published = published.into_iter().map(|tower| TowerParameters::new(tower.average)).collect();
        let on_cpu = Hardware::Fused(Kernel::best(self.train.precision));
        let mut towers = PublishedTowers::new(&on_cpu, &self.layout, published, progress.steps)?;
        let logits = towers.logits(&mut self.embeddings, self.factors.as_mut(), &columns, rows)?;
        let rates =
            |tower: Tower| logits[tower].iter().flatten().map(|logit| sigmoid(f64::from(*logit))).collect();
        Ok(vec![rates(Tower::Ctr), rates(Tower::Cvr)])
    }

    fn tables(&mut self) -> &mut EmbeddingTables {
        &mut self.embeddings.tables
    }

    fn towers(&self) -> Vec<Tower> {
        self.layout.towers.clone()
    }
}

impl TowerModel {
    /// Opens the model that `store` holds, or a new one.
    pub fn open(
        ModelSource { settings, store, progress }: ModelSource<'_>,
        comm: &Communicator,
    ) -> Result<Self> {
        let layout = ModelLayout::new(settings);
        let parameters = stored::read_for_training(store, &layout, settings.train.seed)?;
        let (hardware, _) = Hardware::choose(settings, dense_parameters(settings))?;
        Ok(Self {
            comm: comm.clone(),
            objective: Objective::new(settings),
            embeddings: TowerTables::open(settings, progress.clock, store.clone()),
            towers: towers::build(&hardware, &layout.shapes, parameters)?,
            hardware,
            train: settings.train.clone(),
            factors: FactorModel::open(settings, &**store, progress.factors)?,
            levels: Levels::open(store)?,
            feature_names: settings.features.keys().cloned().collect(),
            propensity_weights: PagedArray::open(
                store.clone(),
                keys::WEIGHT_PAGES,
                settings.join.budget().propensity_weights,
                progress.weighted_clicks.clone(),
            ),
            inputs: vec![Vec::new(); layout.tables.into()],
            input_gradients: vec![Vec::new(); layout.tables.into()],
            layout,
        })
    }

    /// The logits of each tower for its `rows`, which are numbered among this worker's, and the factorisation machine's for
    /// all of those.
    fn forward(
        &mut self,
        batch: &Batch,
        progress: &ModelProgress,
        selection: &RowSelection,
        evidence: &[ConversionEvidence],
        rows: &[Vec<u32>],
    ) -> Result<(Vec<Vec<f32>>, Vec<FactorLogits>)> {
        let is_repeat = batch.rows.iter().all(|row| row.is_sample() && !row.is_new());
        let lookup = TrainingLookup { time: batch.time, is_repeat };
        self.embeddings.tables.fetch(&batch.columns, Some(lookup))?;
        self.embeddings.pool(&batch.columns, batch.local_rows.len(), &mut self.inputs);
        let mut logits = self.towers.forward(&self.inputs, rows, Pass::Training)?;
        let mut of_factors = Vec::new();
        if let Some(factors) = &mut self.factors {
            factors.dispersion = progress.dispersion.unwrap_or_default();
            let role = |at: &u32| {
                factors
                    .role(&batch.rows[*at as usize], evidence[*at as usize], selection.kept[*at as usize])
                    .weighing(batch.weights[*at as usize])
            };
            let roles: Vec<_> = batch.local_rows.iter().map(role).collect();
            let pass = FactorPass {
                columns: &batch.columns,
                ids: self.embeddings.factors(),
                roles: &roles,
                steps: progress.steps,
            };
            of_factors = factors.add_logits(pass, &self.layout.towers, rows, &mut logits);
        }
        Ok((logits, of_factors))
    }

    /// Tells the levels which rates the model gave. The factorisation machine is fitted to the labels without the towers, so
    /// where it carries the model, the levels follow its rates.
    fn measure_levels(
        &mut self,
        batch: &Batch,
        step: u64,
        evidence: &[ConversionEvidence],
        own_factors: &[FactorLogits],
        outcome: &mut BatchLoss,
    ) -> Result<()> {
        if !batch.rows.iter().any(|row| row.label().has_cohort()) {
            return Ok(());
        }
        if self.factors.as_ref().is_some_and(|factors| factors.share(step) == 1.0) {
            let own = batch
                .local_rows
                .iter()
                .zip(own_factors)
                .filter(|(at, _)| batch.rows[**at as usize].label().has_cohort());
            let own: Vec<_> = own.map(|(at, logits)| (*at, logits.clicked_rate)).collect();
            for (at, rate) in self.comm.all_gather(own)?.into_iter().flatten() {
                outcome.scored[at as usize].fitted = FittedRate { rate, leverage: 1.0 };
            }
        }
        let fitted: Vec<_> = outcome.scored.iter().map(|scores| scores.fitted).collect();
        self.levels.measure(&batch.conversions(0), evidence, &fitted);
        Ok(())
    }

    /// Takes the `gradients` at the logits back to the embeddings, and says whether the results are safe to apply.
    fn backward(&mut self, batch: &Batch, gradients: &[Vec<f32>]) -> Result<bool> {
        let Self { towers, embeddings, input_gradients, layout, .. } = self;
        for gradient in input_gradients.iter_mut() {
            gradient.resize(batch.local_rows.len() * layout.width, 0.0);
        }
        Ok(towers.backward(gradients, input_gradients)?
            && embeddings.backward(&batch.columns, input_gradients))
    }

    /// Sets each tower's output bias to the first batch's rate. Starting from one half, the first steps would
    /// distort every embedding that they touch just to learn that rates are low.
    fn init_output_biases(&mut self, batch: &Batch, progress: &mut ModelProgress) -> Result<()> {
        let mut base_logits = match batch.rows[..] {
            [BatchRow::Amount(_), ..] => [0.0, batch.amount_logarithm(0).unwrap_or(0.0)],
            _ => [batch.click_logit(), batch.conversion_logit(0)],
        };
        base_logits[1] = progress.factors.base_logits[1].unwrap_or(base_logits[1] - progress.level);
        let is_cold = |name: &str| !progress.warm_towers.iter().any(|warm| warm == name);
        let is_new = is_cold(Tower::Cvr.name()) && progress.factors.base_logits[1].is_none();
        if is_new && !batch.rows.iter().any(|row| row.label().is_complete()) {
            self.levels.start(base_logits[1]);
        }
        let mut parameters = self.towers.parameters(&self.comm)?;
        for (tower, parameters) in
            self.layout.towers.iter().zip(&mut parameters).filter(|(tower, _)| is_cold(tower.name()))
        {
            let bias = parameters.weights.len() - 1;
            parameters.weights[bias] = base_logits[usize::from(*tower != Tower::Ctr)];
            parameters.average[bias] = parameters.weights[bias];
        }
        if let Some(factors) = &mut self.factors {
            let start = &mut progress.factors;
            start.base_logits =
                std::array::from_fn(|task| start.base_logits[task].or(Some(base_logits[task])));
            factors.start = *start;
        }
        self.towers = towers::build(&self.hardware, &self.layout.shapes, parameters)?;
        progress.biases_initialized = true;
        Ok(())
    }

    /// Stores the propensities of the samples whose clicks may give more rows, and gives those rows theirs.
    fn keep_propensities(
        &mut self,
        rows: &[BatchRow],
        scored: &mut [RowScores],
        progress: &mut ModelProgress,
    ) -> Result<()> {
        let (mut lacking, mut known, mut weights) = (Vec::new(), 0.0, 0.0);
        for (row, scores) in rows.iter().zip(scored) {
            let weight = match *row {
                BatchRow::Sample { click_id: Some(click_id), .. } => {
                    let weight = scores.propensity.recip() as f32;
                    self.propensity_weights.set(click_id, weight)?;
                    progress.weighted_clicks.end = progress.weighted_clicks.end.max(click_id + 1);
                    weight
                }
                BatchRow::Cohort { click_id, .. } => match *self.propensity_weights.get(click_id)? {
                    weight if weight > 0.0 => {
                        scores.propensity = f64::from(weight).recip();
                        weight
                    }
                    _ => {
                        lacking.push(scores);
                        continue;
                    }
                },
                BatchRow::Sample { .. } | BatchRow::Amount(_) | BatchRow::Further { .. } => continue,
            };
            known += 1.0;
            weights += f64::from(weight);
        }
        // The clicks that a warm start took over have no propensity of their own.
        for scores in lacking {
            scores.propensity = if known > 0.0 { known / weights } else { 1.0 };
        }
        Ok(())
    }
}
