//! The GPU backend: a hand-written backward pass, on candle's tensors and products and on the kernels of `kernels.c`.
//!
//! A step waits for the device once. The backward pass is linear in the gradient at a row's logit, so the device runs it
//! before that gradient is known, for a gradient of 1. The results are the *slopes*. One download brings the logits and
//! the slopes at the input; the host computes the loss, and scales those slopes. The device then scales its own, and updates
//! the weights while the host updates the embeddings and gathers the next batch's. Each kernel serves all towers in one launch.

mod kernels;
mod layer;
mod plan;
mod queue;

use std::ops::Range;

use candle_core::{DType, Device, Tensor};

use self::kernels::{Job, Slopes};
use self::layer::DeviceLayer;
use self::plan::PoolingPlan;
use self::queue::DeviceQueue;
use super::parameters::{TowerParameters, TowerShape};
use super::{Pass, TowerBackend, TowerUpdate};
use crate::comm::Communicator;
use crate::features::{BatchEmbeddings, FeatureColumn, add_scaled};
use crate::model::adam::is_safe;
use crate::types::Result;

/// The towers on a GPU, or for tests on the CPU.
pub struct CandleBackend {
    pub(super) queue: DeviceQueue,
    towers: Vec<CandleTower>,
    /// What the last forward pass downloaded.
    results: Vec<f32>,
}

struct CandleTower {
    shape: TowerShape,
    layers: Vec<DeviceLayer>,
    /// The rows of the last forward pass.
    rows: Vec<u32>,
    /// Where their logits are in the results, and their slopes at the input.
    logits: Range<usize>,
    slopes: Range<usize>,
    /// The gradient at those logits.
    gradients: Vec<f32>,
}

impl CandleTower {
    /// The layer that is `depth` before the output layer, if the tower has rows and so many layers.
    fn before_output(&self, depth: usize) -> Option<usize> {
        self.layers.len().checked_sub(depth + 1).filter(|_| !self.rows.is_empty())
    }

    fn part(&self, results: &Tensor, range: &Range<usize>) -> candle_core::Result<Tensor> {
        results
            .flatten_all()?
            .narrow(0, range.start, range.len())?
            .reshape((self.rows.len(), range.len() / self.rows.len()))
    }
}

impl CandleBackend {
    pub fn new(
        device: Device,
        operands: DType,
        shapes: &[TowerShape],
        parameters: Vec<TowerParameters>,
    ) -> Result<Self> {
        let mut queue = DeviceQueue { device, launches: 0, waits: 0 };
        let tower = |(shape, mut parameters): (&TowerShape, TowerParameters)| {
            let layers = shape
                .layers()
                .into_iter()
                .map(|layout| DeviceLayer::new(layout, &mut parameters, operands, &mut queue));
            let layers = layers.collect::<candle_core::Result<_>>()?;
            Ok(CandleTower {
                shape: shape.clone(),
                layers,
                rows: Vec::new(),
                logits: 0..0,
                slopes: 0..0,
                gradients: Vec::new(),
            })
        };
        let towers = shapes.iter().zip(parameters).map(tower).collect::<Result<_>>()?;
        Ok(Self { queue, towers, results: Vec::new() })
    }

    /// Computes the logits, and in training the slopes too.
    fn pass(&mut self, plan: PoolingPlan, rows: &[Vec<u32>], pass: Pass<'_>) -> Result<Vec<Vec<f32>>> {
        let (mut end, with_slopes) = (0, matches!(pass, Pass::Training));
        for (tower, rows) in self.towers.iter_mut().zip(rows) {
            let is_needed = with_slopes && tower.shape.input_gradient > 0.0;
            tower.rows.clone_from(rows);
            tower.logits = end..end + rows.len();
            end = tower.logits.end + if is_needed { rows.len() * tower.shape.widths[0] } else { 0 };
            tower.slopes = tower.logits.end..end;
            tower.layers.iter_mut().try_for_each(|layer| layer.resize(rows.len(), &mut self.queue))?;
        }
        if end > 0 {
            let results = self.queue.zeros((1, end), DType::F32)?;
            self.compute_logits(plan, rows, &results)?;
            if with_slopes {
                self.compute_slopes(&results)?;
            }
            self.results = self.queue.download(&results)?;
        }
        Ok(self.towers.iter().map(|tower| self.results[tower.logits.clone()].to_vec()).collect())
    }

    fn compute_logits(
        &mut self,
        plan: PoolingPlan,
        rows: &[Vec<u32>],
        results: &Tensor,
    ) -> candle_core::Result<()> {
        let Self { queue, towers, .. } = self;
        let (plan, busy) = (plan.upload(rows, queue)?, || {
            towers.iter().enumerate().filter(|(_, tower)| !tower.rows.is_empty())
        });
        queue.run(
            busy().map(|(at, CandleTower { layers, shape, .. })| {
                Job::pool(&layers[0].input, shape.widths[0], &plan, shape.table, at)
            }),
            None,
        )?;
        for at in 0..towers.iter().map(|tower| tower.layers.len() - 1).max().unwrap_or(0) {
            let pairs: Vec<_> = busy().filter_map(|(_, tower)| tower.layers.get(at..at + 2)).collect();
            let products = pairs
                .iter()
                .map(|pair| queue.multiply(&pair[0].input, &pair[0].weights))
                .collect::<candle_core::Result<Vec<_>>>()?;
            queue.run(
                pairs
                    .iter()
                    .zip(&products)
                    .map(|(pair, product)| Job::rectify(&pair[1].input, pair[1].layout.inputs, product)),
                None,
            )?;
        }
        let logits = busy()
            .map(|(_, tower)| tower.part(results, &tower.logits))
            .collect::<candle_core::Result<Vec<_>>>()?;
        let outputs = busy().filter_map(|(_, tower)| tower.layers.last()).zip(&logits);
        queue.run(
            outputs.map(|(layer, out)| {
                Job::logit(out, layer.layout.inputs, &layer.input, &layer.state, layer.weights.dim(1)?)
            }),
            None,
        )
    }

    fn compute_slopes(&mut self, results: &Tensor) -> candle_core::Result<()> {
        let Self { queue, towers, .. } = self;
        let mut at_inputs = Vec::new();
        for depth in 0..towers.iter().map(|tower| tower.layers.len()).max().unwrap_or(0) {
            let mut hidden = Vec::new();
            for (tower, at) in towers.iter().filter_map(|tower| Some((tower, tower.before_output(depth)?))) {
                let DeviceLayer { weights, slopes, .. } = &tower.layers[at];
                if at == 0 && tower.slopes.is_empty() {
                    continue;
                }
                let product = (depth > 0).then(|| queue.multiply(slopes, &weights.t()?)).transpose()?;
                match at {
                    0 => at_inputs.push((tower.part(results, &tower.slopes)?, product, weights)),
                    _ => hidden.push((&tower.layers[at - 1..=at], product, weights)),
                }
            }
            let masks = hidden.iter().map(|(pair, product, weights)| {
                Job::mask(
                    &pair[0].slopes,
                    pair[0].layout.outputs,
                    product.as_ref().map_or(Slopes::Weights(weights), Slopes::ByRow),
                    &pair[1].input,
                )
            });
            queue.run(masks, None)?;
        }
        queue.run(
            at_inputs.iter().map(|(out, product, weights)| {
                Job::widen(out, product.as_ref().map_or(Slopes::Weights(weights), Slopes::ByRow))
            }),
            None,
        )
    }

    fn pooled(&self, inputs: &[Vec<f32>]) -> PoolingPlan {
        let mut plan = PoolingPlan::default();
        inputs.iter().for_each(|input| plan.add_pooled(input, self.towers[0].shape.stride));
        plan
    }
}

/// The gradient of each layer's weights, tower after tower. That of a tower without rows is `None`.
fn weight_gradients(
    towers: &[&mut CandleTower],
    queue: &mut DeviceQueue,
) -> candle_core::Result<Vec<Option<Tensor>>> {
    let all: Vec<f32> = towers.iter().flat_map(|tower| &tower.gradients).copied().collect();
    if !all.is_empty() {
        let (all, mut start, mut factors) = (queue.upload(&all)?, 0, Vec::new());
        for tower in towers.iter().filter(|tower| !tower.rows.is_empty()) {
            factors.push((&tower.layers, all.narrow(0, start, tower.rows.len())?));
            start += tower.rows.len();
        }
        let scalings = factors.iter().flat_map(|(layers, factors)| {
            layers
                .iter()
                .enumerate()
                .map(move |(at, layer)| Job::scale(&layer.slopes, at + 1 == layers.len(), factors))
        });
        queue.run(scalings, None)?;
    }
    let layers =
        towers.iter().flat_map(|tower| tower.layers.iter().map(|layer| (layer, !tower.rows.is_empty())));
    layers
        .map(|(layer, has_rows)| {
            has_rows.then(|| queue.multiply(&layer.input.t()?, &layer.slopes)).transpose()
        })
        .collect()
}

/// Replaces this worker's gradients by the sums over all workers. They pass through the host, which is a second wait.
fn all_reduce(
    layers: &[(&DeviceLayer, f32)],
    gradients: &mut [Option<Tensor>],
    queue: &mut DeviceQueue,
    comm: &Communicator,
) -> Result<()> {
    let Some((first, _)) = layers.first() else { return Ok(()) };
    let own = layers
        .iter()
        .zip(&*gradients)
        .map(|((layer, _), own)| own.clone().map_or_else(|| layer.weights.zeros_like(), Ok)?.flatten_all());
    let own = queue.convert(&Tensor::cat(&own.collect::<candle_core::Result<Vec<_>>>()?, 0)?, DType::F32)?;
    let mut sums = queue.download(&own)?;
    comm.all_reduce_sum(&mut sums);
    let sums = queue.upload(&sums)?;
    let (sums, mut start) = (queue.convert(&sums, first.weights.dtype())?, 0);
    for ((layer, _), gradient) in layers.iter().zip(gradients) {
        *gradient = Some(sums.narrow(0, start, layer.weights.elem_count())?);
        start += layer.weights.elem_count();
    }
    Ok(())
}

impl TowerBackend for CandleBackend {
    fn forward(&mut self, inputs: &[Vec<f32>], rows: &[Vec<u32>], pass: Pass<'_>) -> Result<Vec<Vec<f32>>> {
        self.pass(self.pooled(inputs), rows, pass)
    }

    fn pool_and_forward(
        &mut self,
        embeddings: &[&mut BatchEmbeddings],
        columns: &[FeatureColumn],
        rows: &[Vec<u32>],
        pass: Pass<'_>,
    ) -> Option<Result<Vec<Vec<f32>>>> {
        // Attention is no weighted sum of a row's own ids, so the host pools a model that has it.
        if columns.iter().any(|column| column.attended.is_some()) {
            return None;
        }
        let (mut plan, height) = (
            PoolingPlan::default(),
            rows.iter().filter_map(|rows| rows.last()).max().map_or(0, |row| *row as usize + 1),
        );
        embeddings.chunks(columns.len()).for_each(|table| plan.add_embeddings(table, columns, height));
        Some(self.pass(plan, rows, pass))
    }

    fn backward(&mut self, gradients: &[Vec<f32>], input_gradients: &mut [Vec<f32>]) -> Result<bool> {
        input_gradients.iter_mut().for_each(|table| table.fill(0.0));
        for (tower, gradients) in self.towers.iter_mut().zip(gradients) {
            let TowerShape { table, stride, ref widths, input_gradient, .. } = tower.shape;
            let slopes = self.results[tower.slopes.clone()].chunks(widths[0].max(1));
            for ((row, gradient), slopes) in tower.rows.iter().zip(gradients).zip(slopes) {
                add_scaled(
                    &mut input_gradients[table][*row as usize * stride..][..widths[0]],
                    slopes,
                    input_gradient * gradient,
                );
            }
            tower.gradients.clone_from(gradients);
        }
        Ok(gradients.iter().chain(&*input_gradients).all(|values| is_safe(values)))
    }

    fn update(&mut self, update: TowerUpdate, comm: &Communicator) -> Result<()> {
        let towers: Vec<_> = update.trained(&mut self.towers).collect();
        let mut gradients = weight_gradients(&towers, &mut self.queue)?;
        let layers: Vec<_> = towers
            .iter()
            .flat_map(|tower| tower.layers.iter().map(|layer| (layer, tower.shape.l2)))
            .collect();
        if !comm.is_single() {
            all_reduce(&layers, &mut gradients, &mut self.queue, comm)?;
        }
        let steps = layers
            .iter()
            .zip(&gradients)
            .map(|((layer, l2), gradient)| Job::adam(&layer.weights, gradient.as_ref(), &layer.state, *l2));
        Ok(self.queue.run(steps, Some(update))?)
    }

    fn parameters(&mut self, _: &Communicator) -> Result<Vec<TowerParameters>> {
        let download = |tower: &CandleTower| {
            let mut parameters = TowerParameters::new(vec![0.0; tower.shape.size()]);
            tower.layers.iter().try_for_each(|layer| layer.download(&mut parameters, &mut self.queue))?;
            Ok(parameters)
        };
        self.towers.iter().map(download).collect()
    }
}
