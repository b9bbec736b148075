//! The dense weights of a model, and how a checkpoint stores them.

use std::sync::Arc;

use rayon::prelude::*;

use super::heads::Heads;
use super::network::OUTPUT_PREFIX;
use super::pairs;
use super::scales::FeatureScales;
use super::shape::ModelShape;
use crate::config::Settings;
use crate::model::adam::{Adam, flush_denormal};
use crate::state::schema::feature_scale_record::Scale;
use crate::state::schema::{
    AdamWeightsRecord, DenseRecord, FeatureScaleRecord, HeadRecord, LabelStatisticsRecord,
};
use crate::state::{StateStore, WriteBatch, keys, unreadable};
use crate::types::{Result, RngKey, with_widest_simd};

/// How many weights one task updates.
const TASK_WEIGHTS: usize = 1 << 14;

/// All of a model but the records of its ids. Every worker keeps an identical copy.
#[derive(Clone)]
pub struct DenseWeights {
    pub network: AdamWeightsRecord,
    pub pairs: AdamWeightsRecord,
    /// The logarithms of the [gates](ModelShape::gated_columns).
    pub gates: AdamWeightsRecord,
    pub heads: Heads,
    /// The recent mean of the pooled rows.
    pub mean_row: Vec<f32>,
    /// For the head of clicks, and then for each fitted head.
    pub labels: Vec<LabelStatisticsRecord>,
    pub scales: FeatureScales,
}

impl AdamWeightsRecord {
    /// These weights, with an optimiser that has taken no step.
    pub(super) fn of(weights: Vec<f32>) -> Self {
        let zeros = vec![0.0; weights.len()];
        Self { average: weights.clone(), mean: zeros.clone(), square: zeros, weights, inherited_steps: 0 }
    }

    /// Takes a step, in which the average moves by the share `averaging`.
    pub(super) fn update(&mut self, gradients: &[f32], adam: Adam, averaging: f32) {
        let [weights, average, mean, square] =
            [&mut self.weights, &mut self.average, &mut self.mean, &mut self.square]
                .map(|array| array.par_chunks_mut(TASK_WEIGHTS));
        (weights, average, mean, square, gradients.par_chunks(TASK_WEIGHTS)).into_par_iter().for_each(
            |(weights, average, mean, square, gradients)| {
                with_widest_simd(
                    #[inline(always)]
                    || {
                        let moments = mean.iter_mut().zip(square).zip(gradients);
                        for ((weight, average), ((mean, square), gradient)) in
                            weights.iter_mut().zip(average).zip(moments)
                        {
                            *weight = flush_denormal(*weight - adam.change(mean, square, *gradient));
                            *average = flush_denormal(*average + averaging * (*weight - *average));
                        }
                    },
                )
            },
        );
    }

    /// Starts one weight at the published value of an `old` one, or at zero.
    pub(crate) fn take(&mut self, at: usize, old: &Self, origin: Option<usize>) {
        self.set(at, origin.map_or(0.0, |origin| old.average[origin]));
        self.square[at] = origin.map_or(0.0, |origin| old.square[origin]);
    }

    pub(crate) fn set(&mut self, at: usize, weight: f32) {
        self.weights[at] = weight;
        self.average[at] = weight;
    }

    fn has_length(&self, length: usize) -> bool {
        [&self.weights, &self.average, &self.mean, &self.square].iter().all(|array| array.len() == length)
    }
}

impl DenseWeights {
    /// Sets the network's last layers to zero, so that it adds nothing until it is trained.
    pub fn silence_network(&mut self, shape: &ModelShape) -> Result<()> {
        for array in
            shape.network.arrays()?.0.into_iter().filter(|array| array.name.starts_with(OUTPUT_PREFIX))
        {
            array.place.for_each(|at| self.network.set(at, 0.0));
        }
        Ok(())
    }

    /// The weights of a model that has seen no data.
    pub fn new(settings: &Settings, shape: &ModelShape) -> Result<Self> {
        let rng = RngKey::seeded(settings.train.seed);
        let mut mean_row = vec![0.0; shape.row_width()];
        (0..shape.heads()).for_each(|head| mean_row[shape.novelties(head)].fill(1.0));
        Ok(Self {
            network: AdamWeightsRecord::of(shape.network.arrays()?.initial_weights(rng.named("network"))),
            pairs: AdamWeightsRecord::of(pairs::initial_weights(shape, rng.named("pairs"))),
            gates: AdamWeightsRecord::of(vec![0.0; shape.gated_columns().count()]),
            heads: Heads::new(shape),
            mean_row,
            labels: vec![LabelStatisticsRecord::default(); shape.fitted_heads()],
            scales: FeatureScales::new(settings),
        })
    }

    /// The weights that `store` holds, or new ones if it holds no model.
    pub fn open(settings: &Settings, shape: &ModelShape, store: &Arc<dyn StateStore>) -> Result<Self> {
        let new = Self::new(settings, shape)?;
        if store.get(keys::MODEL)?.is_none() {
            return Ok(new);
        }
        let stored = store.record(keys::DENSE)?.and_then(|record| new.filled_from(record));
        stored.ok_or_else(|| unreadable(keys::DENSE, "it does not fit the model's shape"))
    }

    fn filled_from(mut self, record: DenseRecord) -> Option<Self> {
        let width = |record: &FeatureScaleRecord| {
            record
                .scale
                .as_ref()
                .map(|scale| if let Scale::Vector(centre) = scale { centre.mean.len() } else { 0 })
        };
        let fits = record.heads.len() == self.heads.0.len()
            && record.mean_row.len() == self.mean_row.len()
            && record.labels.len() == self.labels.len()
            && record.scales.iter().map(width).eq(self.scales.0.iter().map(width));
        for (head, HeadRecord { means, variances, centres }) in self.heads.0.iter_mut().zip(record.heads) {
            for ((_, array), stored) in head.named_mut().into_iter().zip([means, variances, centres]) {
                *array = Some(stored).filter(|stored| stored.len() == array.len())?;
            }
        }
        fits.then_some(Self {
            network: record.network.filter(|own| own.has_length(self.network.weights.len()))?,
            pairs: record.pairs.filter(|own| own.has_length(self.pairs.weights.len()))?,
            gates: record.gates.filter(|own| own.has_length(self.gates.weights.len()))?,
            heads: self.heads,
            mean_row: record.mean_row,
            labels: record.labels,
            scales: FeatureScales(record.scales),
        })
    }

    pub fn save(&self, writes: &mut WriteBatch) {
        let Self { network, pairs, gates, heads, mean_row, labels, scales } = self.clone();
        let heads = heads.0.into_iter().map(|head| HeadRecord {
            means: head.means,
            variances: head.variances,
            centres: head.centres,
        });
        let record = DenseRecord {
            network: Some(network),
            pairs: Some(pairs),
            gates: Some(gates),
            heads: heads.collect(),
            mean_row,
            labels,
            scales: scales.0,
        };
        writes.put_record(keys::DENSE, &record);
    }
}
