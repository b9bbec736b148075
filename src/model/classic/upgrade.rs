//! Starts a model of edition 3 from the factorisation machine of one of edition 2.
//!
//! The weights of the ids and their coefficients carry over as they are. An id's two vectors become the first two chunks of its
//! one, and each matrix over pairs of features is factored into that chunk's terms. What the towers had learned is lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::factors::head::Term;
use super::factors::id_factors::{self, Outcome, TASK_WIDTH, VECTOR_KNOWN, WEIGHT_KNOWN};
use super::factors::{FACTOR_TABLE, FactorModel};
use crate::config::Settings;
use crate::features::{NumberScale, add_scaled};
use crate::model::levels::Levels;
use crate::model::multitask::heads::HeadTerm;
use crate::model::multitask::pairs::{self, RANK, sign};
use crate::model::multitask::shape::{CHUNK, CLICK, KNOWN, ModelShape, WEIGHT};
use crate::model::multitask::warm_start::{RecordWriter, is_alike, write_dense};
use crate::model::multitask::weights::DenseWeights;
use crate::model::progress::ModelProgress;
use crate::state::schema::feature_scale_record::Scale;
use crate::state::schema::{KnotRecord, KnotsRecord};
use crate::state::{EmbeddingKey, EmbeddingValue, Snapshot, StateStore};
use crate::types::{EventTime, Result, RngKey, Worker};

/// The size of the coefficient of each term of the pairs. Their signs alternate.
const PAIRS_COEFFICIENT: f32 = 0.25;
/// Those coefficients start with this share of their prior variance, as the old model knew them well.
const PAIRS_VARIANCE_LEFT: f32 = 0.01;
/// A number's knots have only half of its weight in a row, so their records must be twice as large.
const KNOT_SIZE: f32 = 2.0;
const FACTORING_SWEEPS: usize = 200;
/// The mean of a vector's directions starts at zero, as the old weights assume, and as if it rested on so many vectors.
const INHERITED_VECTORS: f64 = 1e6;

/// The factorisation machine that one of the new model's fitted heads starts from.
struct OldHead {
    head: usize,
    task: Outcome,
    settings: Settings,
    store: Arc<dyn StateStore>,
    progress: ModelProgress,
    machine: FactorModel,
}

/// The old model, with the place of each of its parts in the new one.
struct Upgrade {
    shape: ModelShape,
    /// For each new feature, its index in the old model, if its ids mean the same there.
    features: Vec<Option<usize>>,
    heads: Vec<OldHead>,
}

/// Writes a model for the `new` settings to the empty store `target`.
pub fn upgrade(source: &Snapshot, new: &Settings, target: &dyn StateStore, worker: Worker) -> Result<()> {
    let old = &source.settings;
    let progress = ModelProgress::read(&source.store)?;
    let upgrade = Upgrade::new(source, new)?;
    let mut dense = DenseWeights::new(new, &upgrade.shape)?;
    dense.silence_network(&upgrade.shape)?;
    for head in &upgrade.heads {
        upgrade.take_head(head, &mut dense)?;
    }

    let mut records = RecordWriter::new(target, worker);
    let mut knots = vec![BTreeMap::new(); new.features.len()];
    let names: Vec<_> = new.features.keys().map(String::as_bytes).collect();
    progress.embeddings(old, &*source.store).visit_records(|key, stored| {
        let feature =
            names.binary_search(&key.feature).ok().filter(|feature| upgrade.features[*feature].is_some());
        let Some(feature) = feature.filter(|_| key.table == FACTOR_TABLE) else { return Ok(()) };
        let is_knot = upgrade.shape.numbers.contains(&feature);
        if let Some(knot) = str::from_utf8(key.id).ok().and_then(|id| id.parse().ok()).filter(|_| is_knot) {
            knots[feature].insert(knot, stored.occurrences);
        }
        let bytes = key.bytes();
        records.put(key, stored, |own| {
            upgrade.record(if is_knot { KNOT_SIZE } else { 1.0 }, |head| factors_in(head, &bytes, own))
        })
    })?;
    for (feature, origin) in upgrade.origins() {
        let missing = upgrade
            .record(1.0, |head| Ok(head.machine.coefficients.tasks[head.task].missing[origin].into()))?;
        for head in upgrade.heads.iter().map(|old| old.head) {
            dense.mean_row[upgrade.shape.weights(head).start + feature] =
                missing[upgrade.shape.head_in_record(head) + WEIGHT];
        }
        let stored = EmbeddingValue {
            last_seen: EventTime::MIN,
            occurrences: u32::MAX,
            numbers: bytemuck::cast_slice(&missing),
        };
        records
            .put(EmbeddingKey { table: 0, feature: names[feature], id: b"" }, stored, |own| Ok(own.into()))?;
        match &mut dense.scales.0[feature].scale {
            Some(Scale::Knots(own)) => {
                *own = sketch(progress.encoder(old).encodings[origin].scale, &knots[feature])
            }
            Some(Scale::Vector(centre)) => centre.count = INHERITED_VECTORS,
            None => {}
        }
    }
    records.finish()?;
    write_dense(&dense, &progress, target)
}

/// The factors that an id has for a head. The main model's are its `own`, and a companion's are under the same `key`.
fn factors_in(head: &OldHead, key: &[u8], own: &[f32]) -> Result<Vec<f32>> {
    let stored = if head.head > 1 { head.store.get(key)? } else { None };
    let of_companion =
        stored.as_deref().and_then(EmbeddingValue::read).map(|value| value.floats()).unwrap_or_default();
    let both = if head.head > 1 { &of_companion } else { own };
    Ok(both.chunks_exact(TASK_WIDTH).nth(head.task as usize).map_or(vec![0.0; TASK_WIDTH], Into::into))
}

/// A sketch with the knots of the old `scale`, given how often each was seen.
fn sketch(scale: Option<NumberScale>, occurrences: &BTreeMap<i32, u32>) -> KnotsRecord {
    let scale = scale.unwrap_or(NumberScale::WIDE);
    let mut sketch = KnotsRecord::default();
    for (id, count) in occurrences {
        // Each value was counted at the knots on both its sides.
        let count = f64::from(*count) / 2.0;
        sketch.knots.push(KnotRecord {
            id: *id,
            value: scale.value_of(*id),
            equal: count,
            ..KnotRecord::default()
        });
        sketch.total += count;
        sketch.next_id = id.saturating_add(1);
    }
    if !sketch.knots.is_empty() {
        sketch.refit();
    }
    sketch
}

impl Upgrade {
    fn new(source: &Snapshot, new: &Settings) -> Result<Self> {
        let old = &source.settings;
        let shape = ModelShape::new(new);
        let origin =
            |(name, is)| old.features.iter().position(|(other, was)| other == name && is_alike(was, is));
        let main = || (old.clone(), source.store.clone());
        let mut models = vec![(CLICK, main()), (shape.fitted_head(0), main())];
        for companion in old.companions() {
            let output = shape.outputs.iter().position(|output| output.name == companion.output);
            let Snapshot { settings, store, .. } = source.companion(&companion);
            models.extend(output.map(|output| (shape.fitted_head(output), (settings, store))));
        }
        let mut heads = Vec::new();
        for (head, (settings, store)) in models {
            let task = if head == CLICK { Outcome::Click } else { Outcome::Conversion };
            let progress = ModelProgress::read(&store)?;
            let has_labels = if head == CLICK { old.has_exposures() } else { old.has_conversions() };
            let machine = FactorModel::open(&settings, &*store, progress.factors)?;
            let machine =
                machine.filter(|_| has_labels && progress.factors.base_logits[task as usize].is_some());
            heads.extend(machine.map(|machine| OldHead { head, task, settings, store, progress, machine }));
        }
        Ok(Self { features: new.features.iter().map(origin).collect(), shape, heads })
    }

    /// Each new feature that the old model has, with its index there.
    fn origins(&self) -> impl Iterator<Item = (usize, usize)> {
        self.features.iter().enumerate().filter_map(|(feature, origin)| Some((feature, (*origin)?)))
    }

    /// The chunk that a head's old vectors go to. Those of goals and values go nowhere.
    fn chunk_of(&self, head: usize) -> Option<usize> {
        (head < 2 && head < self.shape.dim / CHUNK).then_some(head)
    }

    /// A record, from the `factors` that its id has for each head. Its weights and its vector are so many times their `size`.
    fn record(&self, size: f32, factors: impl Fn(&OldHead) -> Result<Vec<f32>>) -> Result<Vec<f32>> {
        let mut record = vec![0.0; self.shape.record_width()];
        for old in self.heads.iter().rev() {
            let own = factors(old)?;
            let start = self.shape.head_in_record(old.head);
            record[start + WEIGHT] = size * own[id_factors::WEIGHT];
            record[start + KNOWN] = own[WEIGHT_KNOWN];
            if let Some(chunk) = self.chunk_of(old.head) {
                add_scaled(&mut record[chunk * CHUNK..][..CHUNK], &own[..CHUNK], size);
                record[self.shape.vector_known()] = own[VECTOR_KNOWN];
            }
        }
        Ok(record)
    }

    fn take_head(&self, old: &OldHead, dense: &mut DenseWeights) -> Result<()> {
        let OldHead { head, task, machine, progress, .. } = old;
        let chunk = self.chunk_of(old.head);
        let source = &machine.heads[*task];
        let regression = &mut dense.heads.0[*head];
        // Only the machine of a goal or of the main model has learned clicks.
        let borrows = f32::from(old.settings.has_exposures());
        for (at, term) in HeadTerm::all(&self.shape, *head).into_iter().enumerate() {
            let origin = match term {
                HeadTerm::Bias => Some(Term::Bias),
                HeadTerm::Weight(feature) => self.features[feature].map(Term::Weight),
                HeadTerm::Novelty(feature) => self.features[feature].map(Term::Novelty),
                HeadTerm::ClickWeight(feature) => self.features[feature].map(Term::ClickWeight),
                HeadTerm::ClickPairs => Some(Term::ClickPairs),
                HeadTerm::Weights(CLICK) => Some(Term::ClickTotal),
                _ => None,
            };
            if let Some(place) =
                origin.and_then(|origin| source.terms.iter().position(|term| *term == origin))
            {
                regression.take_term(at, &source.regression, place);
            }
            let mean = &mut regression.means[at];
            match (term, origin) {
                (HeadTerm::Bias, _) => *mean += progress.factors.base_logit(*task),
                (_, Some(Term::ClickWeight(feature))) => {
                    *mean = borrows * machine.coefficients.click_weights[feature]
                }
                (HeadTerm::ClickPairs, _) => *mean = borrows * machine.coefficients.click_pairs,
                (HeadTerm::Weights(_), _) => *mean = 0.0,
                // The other half of a number's ids is new, which the old coefficient would take for a rare value.
                (HeadTerm::Novelty(feature), _) if self.shape.numbers.contains(&feature) => *mean = 0.0,
                (HeadTerm::Pairs(term), _) => {
                    *mean = if chunk == Some(term / RANK) { sign(term) * PAIRS_COEFFICIENT } else { 0.0 };
                    regression.variances[at] *= PAIRS_VARIANCE_LEFT;
                }
                _ => {}
            }
        }
        if let Some(chunk) = chunk {
            let terms = pairs::terms(&self.shape);
            let origins: Vec<_> = self.origins().collect();
            let matrix = &machine.coefficients.tasks[*task].pairs;
            let old_features = machine.coefficients.confounders.len();
            let weights = factor(origins.len(), |a, b| {
                matrix[origins[a].1 * old_features + origins[b].1] / PAIRS_COEFFICIENT
            });
            for ((feature, _), weights) in origins.iter().zip(weights) {
                for (term, weight) in weights.into_iter().enumerate() {
                    dense.pairs.set(feature * terms + chunk * RANK + term, weight);
                }
            }
        }

        let labels = &mut dense.labels[*head];
        labels.has_started = true;
        if *head != CLICK {
            labels.inherit_level(
                progress.level,
                Levels::open(&old.store)?.inherited_clicks(progress.curve.clicks()),
            );
        }
        if let Some(dispersion) = progress.dispersion {
            labels.set_dispersion(dispersion);
        }
        Ok(())
    }
}

/// For each of so many features, its weights in terms of alternating sign whose sum is near a symmetric `matrix`, off its
/// diagonal. This is alternating least squares.
fn factor(features: usize, matrix: impl Fn(usize, usize) -> f32) -> Vec<[f32; RANK]> {
    let rng = RngKey::seeded(0).named("upgrade");
    let first = |feature: usize| {
        std::array::from_fn(|term| rng.at((feature * RANK + term) as u64).uniform_within(0.5))
    };
    let mut weights: Vec<[f32; RANK]> = (0..features).map(first).collect();
    for (feature, term) in
        (0..FACTORING_SWEEPS * features * RANK).map(|at| (at % features, at / features % RANK))
    {
        // A little ridge keeps two terms from growing large only to cancel.
        let (mut sum, mut squares) = (0.0, 0.05);
        for other in (0..features).filter(|other| *other != feature) {
            let others = (0..RANK)
                .filter(|at| *at != term)
                .map(|at| sign(at) * weights[feature][at] * weights[other][at]);
            sum += (matrix(feature, other) - others.sum::<f32>()) * sign(term) * weights[other][term];
            squares += weights[other][term].powi(2);
        }
        weights[feature][term] = sum / squares;
    }
    weights
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_matrix_between_the_users_and_the_items_features_is_factored_closely() {
        let matrix = |a: usize, b: usize| {
            if (a < 3) == (b < 3) { 0.0 } else { (1 + a.min(b)) as f32 / (a.max(b) as f32 - 1.0) }
        };
        let weights = factor(8, matrix);
        for (a, b) in (0..8).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let found: f32 = (0..RANK).map(|term| sign(term) * weights[a][term] * weights[b][term]).sum();
            assert!((found - matrix(a, b)).abs() < 0.1, "{a}, {b}: {found}");
        }
    }
}
