//! What the factorisation machine knows of one id, and its Kalman update.
//!
//! For each task an id has a weight and a vector, and for each of those the share of its prior variance that the data
//! have removed. So a row of zeros is an id of which nothing is known.

use std::ops::Range;

use enum_map::Enum;

use crate::types::Span;

/// The length of an id's vector.
pub const RANK: usize = 8;

/// The columns of [`TaskFactors`] after the vector.
pub const WEIGHT: usize = RANK;
pub const WEIGHT_KNOWN: usize = RANK + 1;
pub const VECTOR_KNOWN: usize = RANK + 2;
const ROWS: usize = RANK + 3;
pub const TASK_WIDTH: usize = RANK + 4;

/// The numbers that an id has for both tasks.
pub const WIDTH: usize = TASK_WIDTH * Outcome::ALL.len();

/// How many of those are weights, and not variances.
pub const PARAMETERS: usize = (RANK + 1) * Outcome::ALL.len();

/// The prior variance of an id's weight. The head learns a scale for each feature, so this is only a start.
pub const WEIGHT_VARIANCE: f32 = 0.25;

/// Vectors are forgotten this much faster than weights, as each must also follow the vectors that it meets.
const VECTOR_FORGETTING: i64 = 5;

/// The occurrences of an id in one batch that make its damping grow by one.
const ROWS_PER_DAMPING: f32 = 8.0;
/// An id moves the same way as at most this many others for each feature: each has a weight, and half of a vector's worth.
const SHARING_PER_FEATURE: f32 = 1.5;

/// An id's numbers for one task. The last one is always zero.
///
/// A batch's evidence has the same layout: gradients in place of the vector and the weight, their curvatures in place
/// of the known shares, and last the number of rows.
pub type TaskFactors = [f32; TASK_WIDTH];

pub type Vector = [f32; RANK];

/// What the factorisation machine predicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Enum)]
pub enum Outcome {
    Click,
    /// A conversion, given a click.
    Conversion,
}

impl Outcome {
    pub const ALL: [Self; 2] = [Self::Click, Self::Conversion];

    /// The task's name in checkpoints and exports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Click => "click",
            Self::Conversion => "conversion",
        }
    }

    /// The prior variance of each number of an id's vector.
    pub fn vector_variance(self) -> f32 {
        match self {
            Self::Click => 0.16,
            Self::Conversion => 0.04,
        }
    }
}

#[inline(always)]
pub fn vector_of(factors: &TaskFactors) -> Vector {
    std::array::from_fn(|at| factors[at])
}

/// The share of the prior variance that is left, given the `known` share.
#[inline(always)]
pub fn unknown(known: f32) -> f32 {
    (1.0 - known).clamp(0.0, 1.0)
}

#[inline(always)]
pub fn dot(a: &Vector, b: &Vector) -> f32 {
    let halves: [f32; 4] = std::array::from_fn(|at| a[at] * b[at] + a[at + 4] * b[at + 4]);
    (halves[0] + halves[2]) + (halves[1] + halves[3])
}

/// One row's evidence on a feature's pooled factors, given the logit's slopes in the weight and in the vector.
#[inline(always)]
pub fn evidence(gradient: f32, curvature: f32, weight_slope: f32, vector_slope: &Vector) -> TaskFactors {
    let mut evidence = [0.0; TASK_WIDTH];
    evidence.iter_mut().zip(vector_slope).for_each(|(evidence, slope)| *evidence = gradient * slope);
    evidence[WEIGHT] = gradient * weight_slope;
    evidence[WEIGHT_KNOWN] = curvature * weight_slope * weight_slope;
    evidence[VECTOR_KNOWN] = curvature * dot(vector_slope, vector_slope) / RANK as f32;
    evidence[ROWS] = 1.0;
    evidence
}

/// Adds a row's evidence to that of an id which has this `share` in the row's pooled factors.
#[inline(always)]
pub fn add_evidence(sum: &mut TaskFactors, evidence: &TaskFactors, share: f32) {
    // The ids of a list move together, so a share below 1 is not squared: the list as a whole must not overshoot.
    let size = share.abs() * share.abs().max(1.0);
    *sum = std::array::from_fn(|at| sum[at] + evidence[at] * if at <= WEIGHT { share } else { size });
}

/// The columns of the vectors, which start at random. Vectors of zeros would have no gradient.
pub fn vector_columns() -> Vec<Range<usize>> {
    (0..WIDTH).step_by(TASK_WIDTH).map(|start| start..start + RANK).collect()
}

/// The columns of the known shares, each with the time after which half of it is forgotten.
pub fn fading_columns(memory: Span) -> Vec<(usize, Span)> {
    let of_vectors = Span((memory.0 / VECTOR_FORGETTING).max(1));
    let of_task = |start: usize| [(start + WEIGHT_KNOWN, memory), (start + VECTOR_KNOWN, of_vectors)];
    (0..WIDTH).step_by(TASK_WIDTH).flat_map(of_task).collect()
}

/// The size of one batch's Kalman steps, which have a diagonal covariance.
///
/// All the ids of a row take their steps at once, and together they must not remove more than the row's whole error. So
/// an id that fills many rows of the batch takes only its share of a Newton step, and then all steps are scaled.
#[derive(Clone, Copy)]
pub struct KalmanStep {
    features: f32,
    /// For each task, the factor on all steps.
    scales: [f32; 2],
}

/// For each task, how many rows the ids of a feature fill, and the sum over those rows of the share of the error that
/// the feature's steps would remove.
pub type FeatureLoad = [[f32; 2]; 2];

impl KalmanStep {
    /// The unscaled steps of a model with this many `features`.
    pub fn new(features: usize) -> Self {
        Self { features: features as f32, scales: [1.0; 2] }
    }

    /// The load of one feature, given the `factors` of a batch's ids and the `evidence` on them.
    #[inline(always)]
    pub fn load(self, factors: &[f32], evidence: &[f32]) -> FeatureLoad {
        let mut load = FeatureLoad::default();
        let pairs = factors.as_chunks().0.iter().zip(evidence.as_chunks::<TASK_WIDTH>().0);
        for (task, (factors, evidence)) in
            Outcome::ALL.into_iter().cycle().zip(pairs).filter(|(_, (_, evidence))| evidence[ROWS] > 0.0)
        {
            let [of_weight, of_vector] = self.gains(task, factors, evidence);
            let [rows, removed] = &mut load[task as usize];
            *rows += evidence[ROWS];
            *removed += evidence[ROWS]
                * (of_weight * evidence[WEIGHT_KNOWN] + RANK as f32 * of_vector * evidence[VECTOR_KNOWN]);
        }
        load
    }

    /// Scales the steps so that, on average, those of a row remove at most its whole error.
    pub fn scaled_for(self, loads: &[FeatureLoad]) -> Self {
        let scale = |task: usize| {
            let rows = loads.iter().map(|load| load[task][0]).fold(f32::MIN_POSITIVE, f32::max);
            rows / loads.iter().map(|load| load[task][1]).sum::<f32>().max(rows)
        };
        Self { scales: std::array::from_fn(scale), ..self }
    }

    /// Applies a batch's evidence to the factors of one id.
    #[inline(always)]
    pub fn apply(self, row: &mut [f32], evidence: &[f32]) {
        let pairs = row.as_chunks_mut().0.iter_mut().zip(evidence.as_chunks::<TASK_WIDTH>().0);
        for (task, (factors, evidence)) in
            Outcome::ALL.into_iter().zip(pairs).filter(|(_, (_, evidence))| evidence[ROWS] > 0.0)
        {
            let [of_weight, of_vector] = self.gains(task, factors, evidence);
            for (number, gradient) in factors[..RANK].iter_mut().zip(evidence) {
                *number -= of_vector * gradient;
            }
            factors[WEIGHT] -= of_weight * evidence[WEIGHT];
            factors[WEIGHT_KNOWN] += unknown(factors[WEIGHT_KNOWN]) * of_weight * evidence[WEIGHT_KNOWN];
            factors[VECTOR_KNOWN] += unknown(factors[VECTOR_KNOWN]) * of_vector * evidence[VECTOR_KNOWN];
        }
    }

    /// The Kalman gains of the weight and of the vector.
    #[inline(always)]
    fn gains(self, task: Outcome, factors: &TaskFactors, evidence: &TaskFactors) -> [f32; 2] {
        let of_weight = unknown(factors[WEIGHT_KNOWN]) * WEIGHT_VARIANCE;
        let of_vector = unknown(factors[VECTOR_KNOWN]) * task.vector_variance();
        let load = of_weight * evidence[WEIGHT_KNOWN] + RANK as f32 * of_vector * evidence[VECTOR_KNOWN];
        let sharing = (1.0 + (evidence[ROWS] - 1.0).max(0.0) / ROWS_PER_DAMPING)
            .min(1.0 + SHARING_PER_FEATURE * self.features);
        let damping = 1.0 + sharing * load;
        // While vectors are near zero their curvature is too, though the products between them can grow fast.
        let growth = 0.1 * self.features * of_vector * evidence[WEIGHT_KNOWN].sqrt();
        [of_weight / damping, of_vector / (damping + growth)].map(|gain| self.scales[task as usize] * gain)
    }
}
