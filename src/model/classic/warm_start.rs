//! Starts a model from another's published weights, though their features, estimators or editions differ.

use std::sync::Arc;

use super::factors::{FACTOR_TABLE, FactorModel, FactorStart};
use super::layout::ModelLayout;
use super::stored;
use super::tables::table_layouts;
use super::towers::{TowerParameters, TowerShape};
use crate::config::Settings;
use crate::features::{FeatureSettings, NumberScale};
use crate::model::embedding::StoredEmbeddings;
use crate::model::estimator::design;
use crate::model::levels::Levels;
use crate::model::progress::ModelProgress;
use crate::model::tower::Tower;
use crate::state::{EmbeddingKey, EmbeddingValue, StateStore, WriteBatch, keys};
use crate::types::{Error, Result, Worker};

/// Writes a model for the `new` settings to the empty store `target`. A feature that is added starts with no
/// influence, so the predictions are at first the old model's.
pub fn warm_start(
    old: &Settings,
    source: &Arc<dyn StateStore>,
    new: &Settings,
    target: &dyn StateStore,
    worker: Worker,
) -> Result<()> {
    check(old, new)?;
    let old_progress = ModelProgress::read(source)?;
    let plan = WarmStartPlan::new(old, &old_progress, new);
    let old_towers = stored::read_for_training(source, &plan.old_layout, old.train.seed)?;
    let mut towers = stored::read_or_init(target, &plan.new_layout, new.train.seed)?;
    let mut progress =
        ModelProgress { number_scales: plan.number_scales().collect(), ..ModelProgress::default() };
    for ((tower, shape), parameters) in plan.new_layout.iter().zip(&mut towers) {
        if let Some(origin) = plan.tower_origin(tower) {
            *parameters = plan.carry_tower(shape, origin, &old_towers[origin].average);
            progress.warm_towers.push(tower.name().into());
        } else {
            tracing::warn!(
                "no tower of the old model fits the new {} tower, which starts afresh",
                tower.name()
            );
        }
    }
    let mut factors = FactorModel::open(new, target, FactorStart::default())?;
    match (&mut factors, FactorModel::open(old, &**source, old_progress.factors)?) {
        (Some(factors), Some(old_factors)) => {
            factors.take_over(&old_factors, &plan.features);
            progress.factors.phases_in = old_factors.share(old_progress.steps) < 1.0;
            let [click, conversion] = old_progress.factors.base_logits;
            progress.factors.base_logits =
                [click.filter(|_| old.has_exposures()), conversion.filter(|_| old.has_conversions())];
        }
        (Some(_), None) => progress.factors.phases_in = !progress.warm_towers.is_empty(),
        (None, Some(_)) => tracing::warn!(
            "the new model has no factorisation machine, so what the old one had learned there is lost"
        ),
        (None, None) => {}
    }
    if progress.warm_towers.iter().any(|tower| tower == Tower::Cvr.name())
        || progress.factors.base_logits[1].is_some()
    {
        progress.level = old_progress.level;
        progress.delays = old_progress.delays;
    }
    let clicks = Levels::open(source)?.inherited_clicks(old_progress.curve.clicks());
    let mut writes = WriteBatch::default();
    stored::write(
        &progress,
        &plan.new_layout,
        towers,
        &Levels::inheriting(progress.level, clicks),
        factors.as_ref(),
        &mut writes,
    )?;
    writes.put_json(keys::MODEL, &progress)?;
    target.write(&mut writes)?;
    plan.copy_embeddings(&old_progress.embeddings(old, &**source), target, worker)
}

/// Which parts of the old model each part of the new one starts from.
struct WarmStartPlan<'a> {
    old: &'a Settings,
    old_progress: &'a ModelProgress,
    new: &'a Settings,
    old_layout: ModelLayout,
    new_layout: ModelLayout,
    /// For each new feature, its index in the old model, if its ids mean the same there.
    features: Vec<Option<usize>>,
}

impl<'a> WarmStartPlan<'a> {
    fn new(old: &'a Settings, old_progress: &'a ModelProgress, new: &'a Settings) -> Self {
        let origin = |(name, is): (&String, &FeatureSettings)| {
            let keeps_knots = new.model.fit_numbers
                || old_progress.number_scales.get(name).is_none_or(|scale| *scale == NumberScale::WIDE);
            old.features
                .iter()
                .position(|(other, was)| other == name && is_alike(old, was, new, is))
                .filter(|_| keeps_knots)
        };
        let features = new.features.iter().map(origin).collect();
        Self {
            old,
            old_progress,
            new,
            old_layout: ModelLayout::new(old),
            new_layout: ModelLayout::new(new),
            features,
        }
    }

    /// The scales that the old model's knots were placed on.
    fn number_scales(&self) -> impl Iterator<Item = (String, NumberScale)> {
        let encodings = self.old_progress.encoder(self.old).encodings;
        let numbers = self
            .new
            .features
            .iter()
            .zip(&self.features)
            .filter(|((_, feature), _)| self.new.model.fit_numbers && feature.kind.ops().is_numeric());
        numbers.filter_map(move |((name, _), origin)| Some((name.clone(), encodings[(*origin)?].scale?)))
    }

    /// The old tower that is the best start for this one, whether or not its weights can be used.
    fn nearest_tower(&self, tower: Tower) -> Option<usize> {
        let old = design(self.old);
        let new = design(self.new);
        match tower {
            _ if !tower.is_trained(self.old) => None,
            Tower::Ctr => self.old_layout.index_of(tower),
            Tower::Imputation if old.imputes_error == new.imputes_error => {
                self.old_layout.index_of(tower).or(self.old_layout.index_of(Tower::Cvr))
            }
            _ => self.old_layout.index_of(Tower::Cvr),
        }
    }

    /// The old table that a new one starts from. Conversions are the scarcer labels, so where towers come to share a
    /// table, it is the CVR tower's.
    fn old_table(&self, table: usize) -> Option<usize> {
        let readers = [Tower::Cvr, Tower::Ctr, Tower::Imputation].into_iter().filter(|tower| {
            self.new_layout.index_of(*tower).is_some_and(|at| self.new_layout.shapes[at].table == table)
        });
        readers
            .filter_map(|tower| self.nearest_tower(tower))
            .map(|at| self.old_layout.shapes[at].table)
            .next()
    }

    /// The old tower whose weights this one takes. Without one, it starts as the towers of a new model do.
    fn tower_origin(&self, tower: Tower) -> Option<usize> {
        let shape = &self.new_layout.shapes[self.new_layout.index_of(tower)?];
        let fits = |at: &usize| {
            let old = &self.old_layout.shapes[*at];
            old.widths[1..] == shape.widths[1..] && self.old_table(shape.table) == Some(old.table)
        };
        let origin = if self.nearest_tower(tower).is_some_and(|at| fits(&at)) || tower != Tower::Imputation {
            self.nearest_tower(tower)
        } else {
            self.nearest_tower(Tower::Cvr)
        };
        // Beside a factorisation machine, a tower has learned only what that left over.
        let is_whole = self.new.model.factors || !self.old.model.factors;
        let is_trained = self.old_progress.has_learned();
        origin.filter(|at| fits(at) && is_whole && is_trained)
    }

    /// Copies the rows that fit the new model. An optimiser of the same kind keeps its state, which says how settled a row is.
    fn copy_embeddings(
        &self,
        source: &StoredEmbeddings<'_>,
        target: &dyn StateStore,
        worker: Worker,
    ) -> Result<()> {
        let layouts = table_layouts(self.new);
        let mut writes = WriteBatch::default();
        let same_optimizer = self.old.train.embedding_optimizer == self.new.train.embedding_optimizer;
        source.visit_records(|key, stored| {
            let column = self.new.features.keys().position(|name| name.as_bytes() == key.feature);
            let Some(column) = column.filter(|_| key.id.is_empty() || worker.owns(key.id)) else {
                return Ok(());
            };
            for layout in
                layouts.iter().filter(|layout| self.table_origin(layout.table, column) == Some(key.table))
            {
                let mut numbers = stored.numbers.to_vec();
                if !same_optimizer && !numbers.is_empty() {
                    let bytes = 4 * layout.dims[column];
                    numbers.truncate(bytes);
                    numbers.resize(bytes * layout.copies, 0);
                }
                writes.put_with(
                    |out| EmbeddingKey { table: layout.table, ..key }.write(out),
                    |out| EmbeddingValue { numbers: &numbers, ..stored }.write(out),
                );
            }
            writes.write_if_large(target)
        })?;
        target.write(&mut writes)
    }

    fn table_origin(&self, table: u8, column: usize) -> Option<u8> {
        self.features[column]?;
        if table == FACTOR_TABLE {
            return self.new.model.factors.then_some(table);
        }
        self.old_table(table.into()).map(|table| table as u8)
    }

    /// The weights of the old tower `origin`, with the rows of its first layer moved to the new features' places.
    fn carry_tower(&self, shape: &TowerShape, origin: usize, old_weights: &[f32]) -> TowerParameters {
        let old_inputs = self.old_layout.shapes[origin].widths[0];
        let outputs = shape.widths[1];
        let mut weights = vec![0.0; shape.widths[0] * outputs];
        for ((feature, to), origin) in
            self.new.features.values().zip(&self.new_layout.offsets).zip(&self.features)
        {
            let from = origin.map(|at| self.old_layout.offsets[at]);
            if let Some(from) = from.filter(|from| *from < old_inputs && *to < shape.widths[0]) {
                let length = self.new.dim_of(feature) * outputs;
                weights[to * outputs..][..length].copy_from_slice(&old_weights[from * outputs..][..length]);
            }
        }
        weights.extend_from_slice(&old_weights[old_inputs * outputs..]);
        TowerParameters::new(weights)
    }
}

fn is_alike(old: &Settings, was: &FeatureSettings, new: &Settings, is: &FeatureSettings) -> bool {
    (was.kind, was.size, &was.of) == (is.kind, is.size, &is.of) && old.dim_of(was) == new.dim_of(is)
}

fn check(old: &Settings, new: &Settings) -> Result<()> {
    let refuse = |key: &str, was: String| {
        Err(Error::Settings(format!(
            "--warm-start: {key} must be as it was: {was}; to change it, leave out --warm-start"
        )))
    };
    // Editions differ in their defaults, so between them whatever does not fit is left out.
    let is_strict = old.edition == new.edition;
    if is_strict && old.model.hidden != new.model.hidden {
        return refuse("model.hidden", format!("{:?}", old.model.hidden));
    }
    let shared =
        || new.features.iter().filter_map(|(name, feature)| Some((name, old.features.get(name)?, feature)));
    match shared().find(|(_, was, is)| is_strict && !is_alike(old, was, new, is)) {
        Some((name, was, _)) => refuse(
            &format!("features.{name}"),
            format!("{:?} with dim {}", was.kind, old.dim_of(was)).to_lowercase(),
        ),
        None => Ok(()),
    }
}
