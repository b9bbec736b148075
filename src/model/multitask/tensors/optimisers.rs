//! The steps of the dense weights: Adam's, and the Kalman step of the heads.

use candle_core::{Device, Result, Tensor};

use super::layout::{TensorLayout, columns, select};
use super::transfer::download;
use super::weights::{DenseSums, PassTensors, by_head};
use crate::model::adam::{Adam, BETA1, BETA2};
use crate::model::multitask::heads::NOVELTY_NOISE;
use crate::model::multitask::scales::INPUTS_PER_NUMBER;
use crate::model::multitask::update::{AdamRates, GATE_BOUNDS};
use crate::model::multitask::weights::DenseWeights;
use crate::model::regression::{CENTRE_INERTIA, DRIFT_PER_ROW};
use crate::state::schema::AdamWeightsRecord;

/// Whether a step's gradients are safe to apply. Only the device knows that when it takes the step.
pub struct StepGuard(pub Tensor);

impl StepGuard {
    /// Replaces a `value` with a `new` one, if the step is safe.
    pub fn set(&self, value: &mut Tensor, new: &Tensor) -> Result<()> {
        *value = select(&self.0, new, value)?;
        Ok(())
    }
}

/// What Adam keeps beside some weights, and their average.
struct AdamState {
    average: Tensor,
    mean: Tensor,
    square: Tensor,
}

impl AdamState {
    fn upload(record: &AdamWeightsRecord, device: &Device) -> Result<Self> {
        Ok(Self {
            average: Tensor::new(&record.average[..], device)?,
            mean: Tensor::new(&record.mean[..], device)?,
            square: Tensor::new(&record.square[..], device)?,
        })
    }

    fn store(&self, weights: &Tensor, record: &mut AdamWeightsRecord) -> Result<()> {
        [record.weights, record.average, record.mean, record.square] =
            download([weights, &self.average, &self.mean, &self.square])?;
        Ok(())
    }

    fn step(
        &mut self,
        weights: &mut Tensor,
        gradients: &Tensor,
        (adam, averaging): (Adam, f32),
        guard: &StepGuard,
    ) -> Result<()> {
        let blend =
            |old: &Tensor, new: &Tensor, kept: f32| (old * f64::from(kept))? + (new * f64::from(1.0 - kept))?;
        let mean = blend(&self.mean, gradients, BETA1)?;
        let square = blend(&self.square, &gradients.sqr()?, BETA2)?;
        let moved =
            (&*weights - ((&mean * f64::from(adam.rate))? / (square.sqrt()? + f64::from(adam.epsilon))?)?)?;
        let average = (&self.average + ((&moved - &self.average)? * f64::from(averaging))?)?;
        guard.set(weights, &moved)?;
        guard.set(&mut self.average, &average)?;
        guard.set(&mut self.mean, &mean)?;
        guard.set(&mut self.square, &square)
    }
}

/// What the heads' [regressions](crate::model::regression::KalmanRegression) keep beside their means, with a row for each head.
struct RegressionState {
    variances: Tensor,
    centres: Tensor,
    prior_variances: Tensor,
    sharing: Tensor,
    /// 1 for the bias, and for each term the noise that it is shrunk for.
    is_bias: Tensor,
    noise: Tensor,
}

impl RegressionState {
    fn upload(layout: &TensorLayout, DenseWeights { heads, .. }: &DenseWeights) -> Result<Self> {
        let device = &layout.device;
        let features = layout.shape.features();
        Ok(Self {
            variances: by_head(heads, |head| head.variances.clone(), device)?,
            centres: by_head(heads, |head| head.centres.clone(), device)?,
            prior_variances: by_head(heads, |head| head.prior_variances.clone(), device)?,
            sharing: by_head(heads, |head| vec![head.sharing; head.means.len()], device)?,
            is_bias: by_head(heads, |_| vec![1.0], device)?,
            noise: by_head(
                heads,
                |_| [vec![0.0; 1 + features], vec![NOVELTY_NOISE; features]].concat(),
                device,
            )?,
        })
    }

    fn step(&mut self, means: &mut Tensor, sums: &Tensor, rows: usize, guard: &StepGuard) -> Result<()> {
        let gradients = sums.get_on_dim(1, 0)?;
        let curvatures = sums.get_on_dim(1, 1)?;
        let leverages = sums.get_on_dim(1, 2)?;
        let of_bias = columns(&gradients, 0..1)?;
        let bias_curvature = columns(&curvatures, 0..1)?;
        let ridges = self.noise.broadcast_mul(&bias_curvature)?;
        let gradients = ((gradients + (&ridges * &*means)?)? - self.centres.broadcast_mul(&of_bias)?)?;
        let offsets = (&leverages - self.centres.broadcast_mul(&bias_curvature)?)?;
        let curvatures = ((curvatures + ridges)? - (&self.centres * (leverages + &offsets)?)?)?.relu()?;
        let gains = (&self.variances / (((&self.sharing * &curvatures)? * &self.variances)? + 1.0)?)?;
        let changes = (&gains * gradients)?;
        let of_centres = self.is_bias.broadcast_mul(&(&self.centres * &changes)?.sum_keepdim(1)?)?;
        guard.set(means, &((&*means - changes)? + of_centres)?)?;

        let variances = (&self.variances * (gains * curvatures)?.affine(-1.0, 1.0)?)?;
        let drifts = ((&self.prior_variances - &variances)? * f64::from(DRIFT_PER_ROW * rows as f32))?;
        guard.set(&mut self.variances, &(variances + drifts)?)?;
        let moves = offsets.broadcast_div(&(bias_curvature + f64::from(CENTRE_INERTIA))?)?;
        let centres = (&self.centres + (moves * self.is_bias.affine(-1.0, 1.0)?)?)?;
        guard.set(&mut self.centres, &centres)
    }
}

/// The state of all optimisers of the dense weights.
pub struct DenseOptimisers {
    network: AdamState,
    pairs: AdamState,
    gates: AdamState,
    heads: RegressionState,
}

impl DenseOptimisers {
    pub fn upload(layout: &TensorLayout, dense: &DenseWeights) -> Result<Self> {
        Ok(Self {
            network: AdamState::upload(&dense.network, &layout.device)?,
            pairs: AdamState::upload(&dense.pairs, &layout.device)?,
            gates: AdamState::upload(&dense.gates, &layout.device)?,
            heads: RegressionState::upload(layout, dense)?,
        })
    }

    /// Writes this state and the `weights` to the host's.
    pub fn store(&self, weights: &PassTensors, dense: &mut DenseWeights) -> Result<()> {
        self.network.store(&weights.network, &mut dense.network)?;
        self.pairs.store(&weights.pairs, &mut dense.pairs)?;
        self.gates.store(&weights.gates, &mut dense.gates)?;
        let [mean_row, of_heads @ ..] =
            download([&weights.mean_row, &weights.heads, &self.heads.variances, &self.heads.centres])?;
        dense.mean_row = mean_row;
        let width = weights.heads.dim(1)?;
        for (at, head) in dense.heads.0.iter_mut().enumerate() {
            for ((_, array), all) in head.named_mut().into_iter().zip(&of_heads) {
                *array = all[at * width..][..array.len()].to_vec();
            }
        }
        Ok(())
    }

    /// Applies the `sums` over a batch of so many `rows`.
    pub fn step(
        &mut self,
        layout: &TensorLayout,
        weights: &mut PassTensors,
        (sums, rows): (&DenseSums, usize),
        AdamRates { network, few, averaging }: AdamRates,
        guard: &StepGuard,
    ) -> Result<()> {
        let shape = &layout.shape;
        let of_runs =
            |first, runs, length| sums.gates.narrow(0, first, runs * length)?.reshape((runs, length))?.sum(1);
        let mut of_gates = vec![of_runs(0, shape.features(), shape.dim)?];
        if !shape.numbers.is_empty() {
            of_gates.push(of_runs(shape.vectors().end, shape.numbers.len(), INPUTS_PER_NUMBER)?);
        }
        self.network.step(&mut weights.network, &sums.network, (network, averaging), guard)?;
        self.pairs.step(&mut weights.pairs, &sums.pairs, (few, averaging), guard)?;
        self.gates.step(&mut weights.gates, &Tensor::cat(&of_gates, 0)?, (few, averaging), guard)?;
        weights.gates = weights.gates.clamp(GATE_BOUNDS[0], GATE_BOUNDS[1])?;
        self.heads.step(&mut weights.heads, &sums.heads, rows, guard)
    }
}
