//! The Kalman step of all of a batch's records at once. [`RecordStep`](crate::model::multitask::record::RecordStep) explains it.
//!
//! The numbers of the heads are matrices of heads × slots, and those of the vectors are single rows.

use candle_core::{DType, Result, Tensor};

use super::layout::{TensorLayout, columns, novelty, select};
use crate::model::embedding::FeatureLookup;
use crate::model::multitask::record::{
    BURST_MEMORY, CHANGE_GROWTH, CHANGE_SCORE, CURVATURE, GRADIENT, REPEATED_STEP, ROWS, ROWS_PER_DAMPING,
    TREND_PARTS, VECTOR_VARIANCE, WEAKEST_SCALE, WEIGHT_VARIANCE, growth_damping, most_sharing,
};
use crate::model::multitask::shape::{CLICK, HEAD_WIDTH, KNOWN, TREND, WEIGHT};

/// What the host knows of a batch's slots.
pub struct SlotTensors {
    features: Tensor,
    /// 0 for a slot that stands for the ids without a record.
    has_record: Tensor,
    /// How often the first epoch had each id.
    occurrences: Tensor,
    /// The evidence on the weights, as it lies in a record.
    pub evidence: Tensor,
}

impl SlotTensors {
    pub fn upload(layout: &TensorLayout, lookups: &[FeatureLookup]) -> Result<Self> {
        let mut features = Vec::new();
        let mut has_record = Vec::new();
        let mut occurrences = Vec::new();
        let mut evidence = Vec::new();
        for (feature, FeatureLookup { batch, fetched, .. }) in (0u32..).zip(lookups) {
            for (fetched, own) in fetched.iter().zip(batch.gradients.chunks_exact(batch.dim)) {
                features.push(feature);
                has_record.push(f32::from(fetched.row != 0));
                occurrences.push(fetched.occurrences.max(1) as f32);
                evidence.extend_from_slice(&own[layout.shape.head_in_record(CLICK)..]);
            }
        }
        Ok(Self {
            evidence: Tensor::from_vec(evidence, (features.len(), ()), &layout.device)?,
            features: Tensor::new(features, &layout.device)?,
            has_record: Tensor::new(has_record, &layout.device)?,
            occurrences: Tensor::new(occurrences, &layout.device)?,
        })
    }
}

/// The three numbers that each head has in a record or in its evidence.
fn by_place(numbers: &Tensor) -> Result<[Tensor; HEAD_WIDTH]> {
    let all = numbers.reshape((numbers.dim(0)?, (), HEAD_WIDTH))?.permute((2, 1, 0))?.contiguous()?;
    Ok([all.get(0)?, all.get(1)?, all.get(2)?])
}

fn times(tensor: &Tensor, factor: f32) -> Result<Tensor> {
    tensor * f64::from(factor)
}

/// A batch's records, with its evidence on them.
pub struct RecordTensors<'a> {
    layout: &'a TensorLayout,
    slots: &'a SlotTensors,
    vectors: Tensor,
    vector_known: Tensor,
    vector_gradients: Tensor,
    vector_curvatures: Tensor,
    heads: [Tensor; HEAD_WIDTH],
    evidence: [Tensor; HEAD_WIDTH],
    /// The coefficient of each weight.
    scales: Tensor,
    /// The curvature at each weight.
    curvatures: Tensor,
}

impl<'a> RecordTensors<'a> {
    /// `of_vectors` has each slot's gradient and curvature, and `means` the heads' coefficients.
    pub fn new(
        layout: &'a TensorLayout,
        slots: &'a SlotTensors,
        [records, of_vectors, means]: [&Tensor; 3],
    ) -> Result<Self> {
        let (shape, dim) = (&layout.shape, layout.shape.dim);
        let scales =
            columns(means, 1..1 + shape.features())?.contiguous()?.index_select(&slots.features, 1)?;
        let evidence = by_place(&slots.evidence)?;
        Ok(Self {
            layout,
            slots,
            vectors: columns(records, 0..dim)?,
            vector_known: columns(records, dim..dim + 1)?.t()?.contiguous()?,
            vector_gradients: columns(of_vectors, 0..dim)?,
            vector_curvatures: columns(of_vectors, dim..dim + 1)?.t()?.contiguous()?,
            heads: by_place(&columns(records, shape.head_in_record(CLICK)..shape.record_width())?)?,
            curvatures: (scales.sqr()? * &evidence[CURVATURE])?,
            evidence,
            scales,
        })
    }

    /// The records after their steps. Those of a later epoch learn nothing of the variances.
    pub fn step(&self, is_repeat: bool) -> Result<Tensor> {
        let (mut vector_gains, mut gains) = self.gains()?;
        let mut of_vectors = self.vector_gradients.clone();
        let mut of_weights = (&self.scales * &self.evidence[GRADIENT])?;
        let mut vector_known = self.vector_known.clone();
        let mut heads = self.heads.clone();
        if is_repeat {
            let rows = self.evidence[ROWS].narrow(0, CLICK, 2)?.max_keepdim(0)?;
            let prior_shares = rows.broadcast_div(&self.slots.occurrences)?.clamp(0f32, 1f32)?;
            of_vectors = (of_vectors
                + self.vectors.broadcast_mul(&times(&prior_shares, VECTOR_VARIANCE.recip())?.t()?)?)?;
            of_weights = (of_weights
                + heads[WEIGHT].broadcast_mul(&times(&prior_shares, WEIGHT_VARIANCE.recip())?)?)?;
            vector_gains = times(&vector_gains, REPEATED_STEP)?;
            gains = times(&gains, REPEATED_STEP)?;
        } else {
            vector_known =
                (&vector_known + ((novelty(&vector_known)? * &vector_gains)? * &self.vector_curvatures)?)?;
            [heads[KNOWN], heads[TREND]] = self.known_shares_and_trends(&gains)?;
        }
        heads[WEIGHT] = (&heads[WEIGHT] - (gains * of_weights)?)?;
        let vectors = (&self.vectors - of_vectors.broadcast_mul(&vector_gains.t()?)?)?;
        let heads = Tensor::stack(&heads, 0)?.permute((2, 1, 0))?.flatten_from(1)?;
        Tensor::cat(&[vectors, vector_known.reshape(((), 1))?, heads], 1)
    }

    /// The Kalman gains of the vectors and of the weights, shortened so that a row's steps remove at most its whole error.
    fn gains(&self) -> Result<(Tensor, Tensor)> {
        let TensorLayout { shape, is_fitted, .. } = self.layout;
        let over_fitted = |numbers: &Tensor| numbers.narrow(0, 0, shape.fitted_heads())?.sum_keepdim(0);
        let sharing = |rows: &Tensor| {
            (rows - 1.0)?
                .relu()?
                .affine(f64::from(ROWS_PER_DAMPING.recip()), 1.0)?
                .minimum(most_sharing(shape))
        };
        let rows = self.evidence[ROWS].relu()?;
        let variances = times(&novelty(&self.heads[KNOWN])?, WEIGHT_VARIANCE)?;
        let loads = (&variances * &self.curvatures)?;

        let vector_rows = over_fitted(&rows)?;
        let vector_variances = times(&novelty(&self.vector_known)?, VECTOR_VARIANCE)?;
        let all_curvatures = times(&self.vector_curvatures, shape.dim as f32)?;
        let growth = (times(&vector_variances, growth_damping(shape))?
            * over_fitted(&self.evidence[CURVATURE])?.sqrt()?)?;
        let vector_loads = ((&vector_variances * &all_curvatures)? + over_fitted(&loads)?)?;
        let vector_gains =
            (&vector_variances / (((sharing(&vector_rows)? * vector_loads)? + growth)? + 1.0)?)?;

        // The vector's curvature in the rows of each fitted head.
        let of_vector = rows
            .broadcast_mul(is_fitted)?
            .broadcast_mul(&(all_curvatures / vector_rows.maximum(f32::EPSILON)?)?)?;
        let loads = (loads + of_vector.broadcast_mul(&vector_variances)?)?;
        let gains = (variances / ((sharing(&rows)? * loads)? + 1.0)?)?;

        let removed = ((&gains * &self.curvatures)? + of_vector.broadcast_mul(&vector_gains)?)?;
        let rows = rows.broadcast_mul(&self.slots.has_record)?;
        let removed = (&rows * removed)?.sum_keepdim(1)?;
        let rows = (rows.sum_keepdim(1)? / shape.features() as f64)?.maximum(f32::MIN_POSITIVE)?;
        let lengths = (&rows / removed.maximum(&rows)?)?;
        let shortest = lengths.narrow(0, 0, shape.fitted_heads())?.min_keepdim(0)?;
        Ok((vector_gains.broadcast_mul(&shortest)?, gains.broadcast_mul(&lengths)?))
    }

    /// The weights' known shares and trends after steps with these `gains`.
    fn known_shares_and_trends(&self, gains: &Tensor) -> Result<[Tensor; 2]> {
        let old_known = &self.heads[KNOWN];
        let old_trends = &self.heads[TREND];
        let gradients = &self.evidence[GRADIENT];
        let curvatures = &self.evidence[CURVATURE];
        let zeros = gains.zeros_like()?;
        let known = (old_known + ((novelty(old_known)? * gains)? * &self.curvatures)?)?;

        let left = novelty(&known)?;
        let spans = (times(&left, TREND_PARTS * WEIGHT_VARIANCE)?
            * (self.scales.sqr()? + f64::from(WEAKEST_SCALE.powi(2)))?)?;
        let windows = spans.maximum(1e-12f32)?.recip()?;
        let trends = (((old_trends * &windows)? / (&windows + curvatures)?)? + gradients)?;
        let scores =
            (trends.sqr()? / ((windows * 0.5)? + curvatures)?)?.broadcast_mul(&self.layout.is_fitted)?;
        let has_changed = scores.gt(CHANGE_SCORE)?;
        let known =
            select(&has_changed, &(left * scores)?.affine(-f64::from(CHANGE_GROWTH), 1.0)?.relu()?, &known)?;
        let trends = select(
            &self.layout.is_fitted.to_dtype(DType::U8)?,
            &select(&has_changed, &zeros, &trends)?,
            old_trends,
        )?;

        let is_burst = self.evidence[ROWS].lt(0f32)?;
        let known = select(&is_burst, &zeros, &known)?;
        let trends = select(&is_burst, &(times(old_trends, BURST_MEMORY)? + gradients)?, &trends)?;
        let is_touched = (gradients.abs()? + curvatures.abs()?)?.gt(0f32)?;
        Ok([select(&is_touched, &known, old_known)?, select(&is_touched, &trends, old_trends)?])
    }
}
