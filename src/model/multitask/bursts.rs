//! Finds the ids whose rows in a batch are a *burst*: many rows with the same surprise, which that one id explains.

use hashbrown::HashMap;
use rayon::prelude::*;

use super::pooling::novelty;
use super::record::{CURVATURE, GRADIENT, WEIGHT_VARIANCE};
use super::shape::{KNOWN, ModelShape, TREND};
use crate::comm::Communicator;
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::types::Result;

/// An id's rows are a burst if its weight could remove this much of their loss, in squared standard deviations, and if that
/// takes a Newton step of at least this size. Rows that all have one label always ask for a step of about 1 or more.
const BURST_STRENGTH: f32 = 16.0;
const BURST_STEP: f32 = 0.8;

/// The strength of each burst, by the feature and the place of the head's numbers among that feature's records.
pub type BurstStrengths = HashMap<(usize, usize), f32>;

/// Finds the bursts among this worker's ids, given the sums of its rows in their gradients. All workers' rows count.
pub fn find(
    shape: &ModelShape,
    columns: &[FeatureColumn],
    ids: &[&mut BatchEmbeddings],
    comm: &Communicator,
) -> Result<BurstStrengths> {
    // Each of a feature's ids that has a record, by its hash, with each fitted head and the place of its numbers.
    let weights_of = |feature: usize| {
        let distinct = columns[feature].distinct.iter();
        let own = &*ids[feature];
        // The first slot is for the ids that have no record.
        distinct.zip(&own.slots).filter(|(_, slot)| **slot > 0).flat_map(move |(id, slot)| {
            let place = move |head| *slot as usize * own.dim + shape.head_in_record(head);
            (0..shape.fitted_heads()).map(move |head| ((feature, id.hash, head), place(head)))
        })
    };
    // Of a burst's gradient, some worker has at least an equal share.
    let workers = comm.size() as f32;
    let suspects_of = |feature: usize| {
        let BatchEmbeddings { weights, gradients, .. } = &*ids[feature];
        weights_of(feature).filter_map(move |(key, at)| {
            let most = workers * gradients[at + GRADIENT].abs() + weights[at + TREND].abs();
            let is_touched = gradients[at + CURVATURE] > 0.0;
            (is_touched && most * most * variance(&weights[at..]) > BURST_STRENGTH).then_some(key)
        })
    };
    let own: Vec<_> = (0..ids.len()).into_par_iter().flat_map_iter(suspects_of).collect();
    let mut suspects = comm.all_gather(own)?.concat();
    suspects.sort_unstable();
    suspects.dedup();
    if suspects.is_empty() {
        return Ok(BurstStrengths::new());
    }

    let mut sums = vec![[0.0; 2]; suspects.len()];
    let mut present = Vec::new();
    for feature in suspects.chunk_by(|a, b| a.0 == b.0).map(|of_feature| of_feature[0].0) {
        for (key, at) in weights_of(feature) {
            if let Ok(suspect) = suspects.binary_search(&key) {
                sums[suspect] = [GRADIENT, CURVATURE].map(|sum| ids[feature].gradients[at + sum]);
                present.push((suspect, feature, at));
            }
        }
    }
    comm.all_reduce_sum(sums.as_flattened_mut());
    let burst = |(suspect, feature, at): (usize, usize, usize)| {
        Some(((feature, at), strength(&ids[feature].weights[at..], sums[suspect])?))
    };
    Ok(present.into_iter().filter_map(burst).collect())
}

/// The variance of the weight that a head's numbers start with.
fn variance(head: &[f32]) -> f32 {
    WEIGHT_VARIANCE * novelty(head[KNOWN])
}

/// How much of the batch's loss an id's weight could remove, if its rows are a burst.
fn strength(head: &[f32], [gradient, curvature]: [f32; 2]) -> Option<f32> {
    if gradient.abs() < BURST_STEP * curvature {
        return None;
    }
    // A burst lasts for as long as its gradients point the same way.
    let gradient = if gradient * head[TREND] > 0.0 { gradient + head[TREND] } else { gradient };
    let strength = gradient * gradient * variance(head) / (1.0 + variance(head) * curvature);
    (strength > BURST_STRENGTH).then_some(strength)
}
