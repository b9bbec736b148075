//! The Kalman step of one id's record.
//!
//! A batch's *evidence* on an id has the layout of its record: the gradient in place of the vector and of each weight, the
//! curvature in place of each known share, and the number of rows in place of each trend. That on a weight is taken at the
//! head's logit, and so lacks the coefficient of the feature's weight.

use super::pooling::novelty;
use super::shape::{CLICK, HEAD_WIDTH, KNOWN, ModelShape, TREND, WEIGHT};

/// The prior variance of an id's weight. A head learns a scale for each feature, so this is only a start.
pub const WEIGHT_VARIANCE: f32 = 0.25;
/// The same for each number of its vector, which a gate scales.
pub const VECTOR_VARIANCE: f32 = 0.25;

/// The places of a head's numbers in the evidence.
pub const GRADIENT: usize = WEIGHT;
pub const CURVATURE: usize = KNOWN;
pub const ROWS: usize = TREND;

/// The rows of an id in one batch that make its damping grow by one.
pub const ROWS_PER_DAMPING: f32 = 8.0;

/// What is left of a burst's trend after each of its batches.
pub const BURST_MEMORY: f32 = 0.8;

/// An id moves the same way as at most this many others for each feature: each has a weight, and half of a vector's worth.
const SHARING_PER_FEATURE: f32 = 1.5;

/// While vectors are near zero their curvature is too, though the products between them can grow fast. So a vector's step is
/// also damped by this much for each of up to so many features, times its variance and the root of its weights' curvature.
const GROWTH_DAMPING: f32 = 0.03;
const GROWING_FEATURES: f32 = 10.0;

/// A later epoch takes this share of a step, as its rows bring noise but no new evidence.
pub const REPEATED_STEP: f32 = 0.3;

/// A trend covers one part in so many of its weight's precision.
pub const TREND_PARTS: f32 = 4.0;
/// The trend of a feature whose weights count for nothing is as long as at this coefficient, and not endless.
pub const WEAKEST_SCALE: f32 = 0.3;
/// An id has changed if the square of its trend is this many times the trend's variance. The variance of its weight then grows
/// by this share of that ratio.
pub const CHANGE_SCORE: f32 = 12.0;
pub const CHANGE_GROWTH: f32 = 0.4;

#[inline(always)]
pub fn most_sharing(shape: &ModelShape) -> f32 {
    1.0 + SHARING_PER_FEATURE * shape.features() as f32
}

#[inline(always)]
pub fn growth_damping(shape: &ModelShape) -> f32 {
    GROWTH_DAMPING * (shape.features() as f32).min(GROWING_FEATURES)
}

/// For one head, the rows that a batch's ids fill, and the sum over those rows of the share of the error that the ids' steps
/// would remove.
pub type HeadLoad = [f32; 2];

/// One batch's steps for the ids of one feature. Their covariance is diagonal.
///
/// All the ids of a row take their steps at once, and together they must not remove more than the row's whole error. So an id
/// that fills many rows of the batch takes only its share of a Newton step, and then all steps are shortened alike.
pub struct RecordStep<'a> {
    pub shape: &'a ModelShape,
    /// For each head, the coefficient of this feature's weight.
    pub scales: Vec<f32>,
    /// Whether an earlier epoch had the batch's rows. Then they say nothing new of the variances.
    pub is_repeat: bool,
}

/// The Kalman gain of a vector, and what the gains of the id's weights need to know of it.
struct VectorGain {
    gain: f32,
    /// The vector's variance times its curvature, for each row of a fitted head.
    load_per_row: f32,
    /// The share of such a row's error that its step removes, over the number of those rows.
    removed_per_row: f32,
}

impl RecordStep<'_> {
    /// For each head, the factor on all steps with which those of a row remove, on average, at most its whole error.
    pub fn lengths(shape: &ModelShape, loads: &[HeadLoad]) -> Vec<f32> {
        let length = |[rows, removed]: &HeadLoad| {
            let rows = (rows / shape.features() as f32).max(f32::MIN_POSITIVE);
            rows / removed.max(rows)
        };
        loads.iter().map(length).collect()
    }

    /// Adds one id to the `loads` of the heads.
    #[inline(always)]
    pub fn add_load(&self, record: &[f32], evidence: &[f32], loads: &mut [HeadLoad]) {
        let vector = self.vector_gain(record, evidence);
        for (head, (own, evidence)) in self.heads(record).iter().zip(self.heads(evidence)).enumerate() {
            if evidence[ROWS] > 0.0 {
                let curvature = self.scales[head].powi(2) * evidence[CURVATURE];
                let mut removed = self.weight_gain(head, own, evidence, &vector) * curvature;
                if head < self.shape.fitted_heads() {
                    removed += vector.removed_per_row * evidence[ROWS];
                }
                loads[head] = [loads[head][0] + evidence[ROWS], loads[head][1] + evidence[ROWS] * removed];
            }
        }
    }

    /// Applies a batch's evidence to the record of an id that the first epoch had so many times.
    #[inline(always)]
    pub fn apply(&self, record: &mut [f32], evidence: &[f32], occurrences: u32, lengths: &[f32]) {
        let shape = self.shape;
        let vector = self.vector_gain(record, evidence);
        // In a later epoch, each row brings its share of the prior with it. So the record tends to its most probable value.
        let rows = self.heads(evidence)[CLICK][ROWS].max(self.heads(evidence)[shape.fitted_head(0)][ROWS]);
        let (prior_share, step) = if self.is_repeat {
            ((rows / occurrences.max(1) as f32).clamp(0.0, 1.0), REPEATED_STEP)
        } else {
            (0.0, 1.0)
        };

        let gain = step * vector.gain * lengths[..shape.fitted_heads()].iter().copied().fold(1.0, f32::min);
        for (number, gradient) in record[..shape.dim].iter_mut().zip(evidence) {
            *number -= gain * (gradient + prior_share / VECTOR_VARIANCE * *number);
        }
        if !self.is_repeat {
            let known = &mut record[shape.vector_known()];
            *known += novelty(*known) * gain * evidence[shape.vector_known()];
        }

        let heads = record[shape.head_in_record(0)..].as_chunks_mut().0.iter_mut();
        for (head, (own, evidence)) in heads.zip(self.heads(evidence)).enumerate() {
            if evidence[CURVATURE] == 0.0 && evidence[GRADIENT] == 0.0 && !self.is_repeat {
                continue;
            }
            let scale = self.scales[head];
            let gain = step * lengths[head] * self.weight_gain(head, own, evidence, &vector);
            own[WEIGHT] -= gain * (scale * evidence[GRADIENT] + prior_share * own[WEIGHT] / WEIGHT_VARIANCE);
            if self.is_repeat {
                continue;
            }
            if evidence[ROWS] < 0.0 {
                // A burst is no evidence of where the weight will settle.
                own[KNOWN] = 0.0;
                own[TREND] = BURST_MEMORY * own[TREND] + evidence[GRADIENT];
                continue;
            }
            own[KNOWN] += novelty(own[KNOWN]) * gain * scale * scale * evidence[CURVATURE];
            if head < shape.fitted_heads() {
                follow_trend(own, evidence, scale);
            }
        }
    }

    #[inline(always)]
    fn heads<'r>(&self, record: &'r [f32]) -> &'r [[f32; HEAD_WIDTH]] {
        record[self.shape.head_in_record(0)..].as_chunks().0
    }

    /// How many ids may be moving the same way as one that fills so many rows.
    #[inline(always)]
    fn sharing(&self, rows: f32) -> f32 {
        (1.0 + (rows - 1.0).max(0.0) / ROWS_PER_DAMPING).min(most_sharing(self.shape))
    }

    #[inline(always)]
    fn weight_load(&self, head: usize, own: &[f32; HEAD_WIDTH], evidence: &[f32; HEAD_WIDTH]) -> f32 {
        WEIGHT_VARIANCE * novelty(own[KNOWN]) * self.scales[head].powi(2) * evidence[CURVATURE]
    }

    #[inline(always)]
    fn vector_gain(&self, record: &[f32], evidence: &[f32]) -> VectorGain {
        let shape = self.shape;
        let mut rows = 0.0;
        let mut curvature = 0.0;
        let mut of_weights = 0.0;
        let heads = self.heads(record).iter().zip(self.heads(evidence)).take(shape.fitted_heads());
        for (head, (own, evidence)) in heads.enumerate() {
            rows += evidence[ROWS].max(0.0);
            curvature += evidence[CURVATURE];
            of_weights += self.weight_load(head, own, evidence);
        }
        let variance = VECTOR_VARIANCE * novelty(record[shape.vector_known()]);
        let all_curvatures = shape.dim as f32 * evidence[shape.vector_known()];
        let growth = growth_damping(shape) * variance * f32::sqrt(curvature);
        let gain = variance / (1.0 + self.sharing(rows) * (variance * all_curvatures + of_weights) + growth);
        let per_row = all_curvatures / rows.max(f32::EPSILON);
        VectorGain { gain, load_per_row: variance * per_row, removed_per_row: gain * per_row }
    }

    #[inline(always)]
    fn weight_gain(
        &self,
        head: usize,
        own: &[f32; HEAD_WIDTH],
        evidence: &[f32; HEAD_WIDTH],
        vector: &VectorGain,
    ) -> f32 {
        let of_vector = if head < self.shape.fitted_heads() {
            vector.load_per_row * evidence[ROWS].max(0.0)
        } else {
            0.0
        };
        let load = self.weight_load(head, own, evidence) + of_vector;
        WEIGHT_VARIANCE * novelty(own[KNOWN]) / (1.0 + self.sharing(evidence[ROWS]) * load)
    }
}

/// Adds a batch to a weight's trend. If the recent gradients all point one way, the id has changed, and the weight's variance
/// grows. So an id is followed as fast as its own evidence allows, however long its past.
#[inline(always)]
fn follow_trend(own: &mut [f32; HEAD_WIDTH], evidence: &[f32; HEAD_WIDTH], scale: f32) {
    // The curvature, at the head's logit, that the trend covers. The trend's own variance is about half of that.
    let left = novelty(own[KNOWN]);
    let window = 1.0
        / (TREND_PARTS * WEIGHT_VARIANCE * left * (scale * scale + WEAKEST_SCALE * WEAKEST_SCALE)).max(1e-12);
    own[TREND] = own[TREND] * window / (window + evidence[CURVATURE]) + evidence[GRADIENT];
    let score = own[TREND].powi(2) / (window / 2.0 + evidence[CURVATURE]);
    if score > CHANGE_SCORE {
        own[KNOWN] = (1.0 - left * score * CHANGE_GROWTH).max(0.0);
        own[TREND] = 0.0;
    }
}
