//! Starts a model from another of edition 3, though their features, outputs, estimators or networks differ.

use std::sync::Arc;

use hashbrown::HashMap;

use super::heads::HeadTerm;
use super::network::NetworkShape;
use super::pairs;
use super::shape::{CLICK, HEAD_WIDTH, ModelShape};
use super::weights::DenseWeights;
use crate::config::Settings;
use crate::features::FeatureSettings;
use crate::model::progress::ModelProgress;
use crate::state::schema::AdamWeightsRecord;
use crate::state::{EmbeddingKey, EmbeddingValue, StateStore, WriteBatch, keys};
use crate::types::{Error, Result, Worker};

/// Writes a model for the `new` settings to the empty store `target`. A feature that is added starts with no influence, so the
/// predictions are at first the old model's.
pub fn warm_start(
    old: &Settings,
    source: &Arc<dyn StateStore>,
    new: &Settings,
    target: &dyn StateStore,
    worker: Worker,
) -> Result<()> {
    check(old, new)?;
    let origins = ModelOrigins::new(old, new);
    let old_progress = ModelProgress::read(source)?;
    let old_dense = DenseWeights::open(old, &origins.old, source)?;
    let mut dense = DenseWeights::new(new, &origins.new)?;
    origins.take_heads(&old_dense, &mut dense);
    origins.take_features(&old_dense, &mut dense);
    if old.model.network == new.model.network {
        origins.take_network(&old_dense.network, &mut dense.network)?;
        dense.network.inherited_steps = old_dense.network.inherited_steps + old_progress.steps;
    } else {
        tracing::warn!(
            "model.network has changed, so the network starts afresh; the ids, the pairs and the heads are kept"
        );
        dense.silence_network(&origins.new)?;
    }
    write_dense(&dense, &old_progress, target)?;

    let mut records = RecordWriter::new(target, worker);
    old_progress.embeddings(old, &**source).visit_records(|key, stored| {
        let is_kept = str::from_utf8(key.feature).is_ok_and(|name| new.features.contains_key(name));
        if is_kept { records.put(key, stored, |old| Ok(origins.record(old))) } else { Ok(()) }
    })?;
    records.finish()
}

/// Writes the weights that a warm start has made, with what the new model's progress takes from the `old` one's.
pub fn write_dense(dense: &DenseWeights, old: &ModelProgress, target: &dyn StateStore) -> Result<()> {
    let (mut writes, mut progress) = (WriteBatch::default(), ModelProgress::default());
    progress.level = dense.labels[1].level;
    progress.biases_initialized = old.has_learned();
    progress.delays = old.delays.filter(|_| dense.labels[1].has_started);
    dense.save(&mut writes);
    writes.put_json(keys::MODEL, &progress)?;
    target.write(&mut writes)
}

/// Writes one worker's records, from those of another model.
pub struct RecordWriter<'a> {
    target: &'a dyn StateStore,
    worker: Worker,
    writes: WriteBatch,
}

impl<'a> RecordWriter<'a> {
    pub fn new(target: &'a dyn StateStore, worker: Worker) -> Self {
        Self { target, worker, writes: WriteBatch::default() }
    }

    /// Writes the record that `convert` makes of the `stored` numbers, if the id is this worker's.
    pub fn put(
        &mut self,
        key: EmbeddingKey<'_>,
        stored: EmbeddingValue<'_>,
        convert: impl FnOnce(&[f32]) -> Result<Vec<f32>>,
    ) -> Result<()> {
        if !self.worker.owns(key.id) {
            return Ok(());
        }
        let record = if stored.numbers.is_empty() { Vec::new() } else { convert(&stored.floats())? };
        let value = EmbeddingValue { numbers: bytemuck::cast_slice(&record), ..stored };
        self.writes.put_with(|out| EmbeddingKey { table: 0, ..key }.write(out), |out| value.write(out));
        self.writes.write_if_large(self.target)
    }

    pub fn finish(mut self) -> Result<()> {
        self.target.write(&mut self.writes)
    }
}

/// Whether the ids of two features mean the same.
pub fn is_alike(was: &FeatureSettings, is: &FeatureSettings) -> bool {
    (was.kind, was.size, &was.of) == (is.kind, is.size, &is.of)
}

fn check(old: &Settings, new: &Settings) -> Result<()> {
    let refuse = |key: &str, was: String| {
        Err(Error::Settings(format!(
            "--warm-start: {key} must be as it was: {was}; to change it, leave out --warm-start"
        )))
    };
    if old.model.hidden != new.model.hidden && old.model.network == new.model.network {
        return refuse("model.hidden", format!("{:?}", old.model.hidden));
    }
    if old.model.dim != new.model.dim {
        return refuse("model.dim", old.model.dim.to_string());
    }
    match old.features.iter().find(|(name, was)| new.features.get(*name).is_some_and(|is| !is_alike(was, is)))
    {
        Some((name, was)) => refuse(&format!("features.{name}"), format!("{:?}", was.kind).to_lowercase()),
        None => Ok(()),
    }
}

/// Which part of the old model each part of the new one starts from.
struct ModelOrigins {
    old: ModelShape,
    new: ModelShape,
    /// For each new feature and each new head, its number in the old model.
    features: Vec<Option<usize>>,
    heads: Vec<Option<usize>>,
}

impl ModelOrigins {
    fn new(old_settings: &Settings, settings: &Settings) -> Self {
        let old = ModelShape::new(old_settings);
        let new = ModelShape::new(settings);
        let features = settings
            .features
            .keys()
            .map(|name| old_settings.features.keys().position(|old| old == name))
            .collect();
        let outputs =
            || new.outputs.iter().map(|output| old.outputs.iter().position(|old| old.name == output.name));
        // A published head is what one estimator adds to its fitted head.
        let has_same_estimator = old_settings.model.estimator == settings.model.estimator;
        let mut heads = vec![Some(CLICK)];
        heads.extend(outputs().map(|output| Some(old.fitted_head(output?))));
        heads
            .extend(outputs().map(|output| Some(old.published_head(output?)).filter(|_| has_same_estimator)));
        Self { old, new, features, heads }
    }

    fn record(&self, old: &[f32]) -> Vec<f32> {
        let mut record = old[..self.old.head_in_record(0)].to_vec();
        for head in &self.heads {
            record.extend(
                head.map_or(&[0.0; HEAD_WIDTH][..], |head| {
                    &old[self.old.head_in_record(head)..][..HEAD_WIDTH]
                }),
            );
        }
        record
    }

    /// The same term of a head in the old model.
    fn term(&self, term: HeadTerm) -> Option<HeadTerm> {
        Some(match term {
            HeadTerm::Weight(feature) => HeadTerm::Weight(self.features[feature]?),
            HeadTerm::Novelty(feature) => HeadTerm::Novelty(self.features[feature]?),
            HeadTerm::ClickWeight(feature) => HeadTerm::ClickWeight(self.features[feature]?),
            HeadTerm::Weights(head) => HeadTerm::Weights(self.heads[head]?),
            same => same,
        })
    }

    fn take_heads(&self, old: &DenseWeights, new: &mut DenseWeights) {
        for (head, origin) in
            self.heads.iter().enumerate().filter_map(|(head, origin)| Some((head, (*origin)?)))
        {
            let places: HashMap<_, _> = HeadTerm::all(&self.old, origin).into_iter().zip(0..).collect();
            for (at, term) in HeadTerm::all(&self.new, head).into_iter().enumerate() {
                if let Some(place) = self.term(term).and_then(|term| places.get(&term)) {
                    new.heads.0[head].take_term(at, &old.heads.0[origin], *place);
                }
            }
            if let Some(labels) = new.labels.get_mut(head) {
                labels.clone_from(&old.labels[origin]);
                let (level, own) = (labels.level, labels.trials);
                let trials = labels.with_levels(|levels| levels.inherited_clicks(own));
                labels.inherit_level(level, trials);
            }
            for (feature, from) in
                self.features.iter().enumerate().filter_map(|(feature, from)| Some((feature, (*from)?)))
            {
                new.mean_row[self.new.weights(head).start + feature] =
                    old.mean_row[self.old.weights(origin).start + from];
                new.mean_row[self.new.novelties(head).start + feature] =
                    old.mean_row[self.old.novelties(origin).start + from];
            }
        }
    }

    /// For each of the network's inputs, its column in the old model.
    fn inputs(&self) -> Vec<Option<usize>> {
        let mut origins = vec![None; self.new.network.inputs];
        for (feature, from) in
            self.features.iter().enumerate().filter_map(|(feature, from)| Some((feature, (*from)?)))
        {
            let columns = self.new.columns_of(feature).into_iter().zip(self.old.columns_of(from));
            for (to, from) in columns.take_while(|(to, _)| *to < self.new.network.inputs) {
                origins[to] = Some(from);
            }
        }
        origins
    }

    fn take_features(&self, old: &DenseWeights, new: &mut DenseWeights) {
        let terms = pairs::terms(&self.new);
        for (feature, from) in
            self.features.iter().enumerate().filter_map(|(feature, from)| Some((feature, (*from)?)))
        {
            new.gates.take(feature, &old.gates, Some(from));
            if let (Ok(to), Ok(from)) =
                (self.new.numbers.binary_search(&feature), self.old.numbers.binary_search(&from))
            {
                new.gates.take(self.new.features() + to, &old.gates, Some(self.old.features() + from));
            }
            new.scales.0[feature] = old.scales.0[from].clone();
            for term in 0..terms {
                new.pairs.take(feature * terms + term, &old.pairs, Some(from * terms + term));
            }
        }
        for (to, from) in self.inputs().into_iter().enumerate() {
            new.mean_row[to] = from.map_or(0.0, |from| old.mean_row[from]);
        }
    }

    /// Takes the arrays that both networks have. Along an axis that runs over the inputs, those of new features are zero.
    fn take_network(&self, old: &AdamWeightsRecord, new: &mut AdamWeightsRecord) -> Result<()> {
        let old_arrays = self.old.network.arrays()?.0;
        let inputs = self.inputs();
        let wider =
            NetworkShape { inputs: self.new.network.inputs + 1, ..self.new.network.clone() }.arrays()?.0;
        for (array, wider) in self.new.network.arrays()?.0.iter().zip(wider) {
            let Some(origin) = old_arrays.iter().find(|old| old.name == array.name) else { continue };
            for at in 0..array.place.len() {
                let mut rest = at;
                let mut from = Some(origin.place.start);
                let mut stride = 1;
                for (axis, length) in array.shape.iter().enumerate().rev() {
                    let index = if wider.shape[axis] == *length {
                        Some(rest % length)
                    } else {
                        inputs.get(rest % length).copied().flatten()
                    };
                    from = from
                        .zip(index.filter(|index| *index < origin.shape[axis]))
                        .map(|(from, index)| from + stride * index);
                    rest /= length;
                    stride *= origin.shape[axis];
                }
                new.take(array.place.start + at, old, from);
            }
        }
        Ok(())
    }
}
