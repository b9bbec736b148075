//! The CPU backend: a hand-written backward pass, on our AVX kernels or on `gemm`.
//!
//! Rows go through a tower in blocks, and weights are differentiated and updated in slabs. Both have a
//! fixed size, and each sum is made by one task in one order. So results do not depend on the number of
//! threads, and a row's logit does not depend on the rows around it.

mod activations;
mod block;
mod dense;
mod layer_state;
mod scratch;

use rayon::prelude::*;

use self::block::{BLOCK_ROWS, PooledRows, RowBlock};
use self::dense::DenseLayer;
use self::scratch::ThreadScratch;
use super::parameters::{TowerParameters, TowerShape};
use super::{Pass, TowerBackend, TowerUpdate};
use crate::comm::Communicator;
use crate::model::kernel::Kernel;
use crate::types::{Result, with_widest_simd};

/// The towers on the CPU.
pub struct FusedBackend {
    towers: Vec<FusedTower>,
}

/// One tower's layers, and the activations of its last forward pass.
struct FusedTower {
    kernel: Kernel,
    shape: TowerShape,
    layers: Vec<DenseLayer>,
    /// The rows of the last forward pass. `blocks` may be longer than they need, as it is reused.
    rows: Vec<u32>,
    blocks: Vec<RowBlock>,
}

impl FusedBackend {
    pub fn new(kernel: Kernel, shapes: &[TowerShape], parameters: Vec<TowerParameters>) -> Self {
        let tower = |(shape, mut parameters): (&TowerShape, TowerParameters)| {
            let layer = |layout| DenseLayer::new(kernel, layout, &mut parameters);
            let layers = shape.layers().into_iter().map(layer).collect();
            FusedTower { kernel, shape: shape.clone(), layers, rows: Vec::new(), blocks: Vec::new() }
        };
        Self { towers: shapes.iter().zip(parameters).map(tower).collect() }
    }

    /// The towers whose gradients go on to this table.
    fn readers(&self, table: usize) -> impl Iterator<Item = &FusedTower> {
        self.towers.iter().filter(move |tower| tower.shape.table == table && tower.shape.input_gradient > 0.0)
    }
}

impl TowerBackend for FusedBackend {
    fn forward(&mut self, inputs: &[Vec<f32>], rows: &[Vec<u32>], pass: Pass) -> Result<Vec<Vec<f32>>> {
        let logits = |(tower, rows): (&mut FusedTower, &Vec<u32>)| {
            tower.forward(&inputs[tower.shape.table], rows, pass)
        };
        Ok(self.towers.par_iter_mut().zip(rows).map(logits).collect())
    }

    fn backward(&mut self, gradients: &[Vec<f32>], input_gradients: &mut [Vec<f32>]) -> Result<bool> {
        let safe =
            self.towers.par_iter_mut().zip(gradients).all(|(tower, gradients)| tower.backward(gradients));
        let stride = self.towers[0].shape.stride;
        for (table, gradient) in input_gradients.iter_mut().enumerate().filter(|_| safe) {
            gradient.par_chunks_mut(BLOCK_ROWS * stride).enumerate().for_each(|(at, sums)| {
                sums.fill(0.0);
                for tower in self.readers(table) {
                    with_widest_simd(
                        #[inline(always)]
                        || tower.add_input_gradient(at * BLOCK_ROWS, sums),
                    );
                }
            });
        }
        Ok(safe)
    }

    fn update(&mut self, update: TowerUpdate, comm: &Communicator) -> Result<()> {
        let mut layers: Vec<_> = update
            .trained(&mut self.towers)
            .flat_map(|FusedTower { layers, shape, .. }| layers.iter_mut().map(|layer| (layer, shape.l2)))
            .collect();
        if comm.is_single() {
            layers.par_iter_mut().with_max_len(1).for_each(|(layer, l2)| layer.update(update, *l2));
            return Ok(());
        }
        // Adam runs between the two halves of the all-reduce, so each worker updates only its part of a layer. All end
        // with the same weights, but the optimiser's arrays are current only in the worker's own part.
        for (layer, l2) in layers {
            let own = comm.reduce_scatter(&mut layer.state.gradient)?;
            layer.state.update(own, update, l2);
            comm.all_gather_parts(&mut layer.state.arrays[0])?;
            layer.repack();
        }
        Ok(())
    }

    fn parameters(&mut self, comm: &Communicator) -> Result<Vec<TowerParameters>> {
        comm.barrier()?;
        let flat = |tower: &mut FusedTower| {
            let mut parameters = TowerParameters::new(vec![0.0; tower.shape.size()]);
            for layer in &mut tower.layers {
                layer.state.arrays[1..].iter_mut().try_for_each(|array| comm.all_gather_parts(array))?;
                layer.zip_rows(&mut parameters, |ours, theirs| theirs.copy_from_slice(ours));
            }
            Ok(parameters)
        };
        self.towers.iter_mut().map(flat).collect()
    }
}

impl FusedTower {
    fn forward(&mut self, input: &[f32], rows: &[u32], pass: Pass) -> Vec<f32> {
        let Self { kernel, shape, layers, blocks, .. } = self;
        blocks.resize_with(blocks.len().max(rows.len().div_ceil(BLOCK_ROWS)), || {
            RowBlock::new(*kernel, layers)
        });
        let mut logits = vec![0.0; rows.len()];
        (blocks, rows.par_chunks(BLOCK_ROWS), logits.par_chunks_mut(BLOCK_ROWS))
            .into_par_iter()
            .with_max_len(1)
            .for_each(|(block, rows, logits)| {
                let input = PooledRows { input, rows, stride: shape.stride, width: shape.widths[0] };
                ThreadScratch::with(
                    #[inline(always)]
                    |scratch| block.forward(layers, input, logits, pass == Pass::Training, scratch),
                );
            });
        self.rows = rows.to_vec();
        logits
    }

    fn backward(&mut self, gradients: &[f32]) -> bool {
        let to_input = self.shape.input_gradient > 0.0;
        let layers = &mut self.layers;
        let blocks = &mut self.blocks[..gradients.len().div_ceil(BLOCK_ROWS)];
        blocks.par_iter_mut().zip(gradients.par_chunks(BLOCK_ROWS)).with_max_len(1).for_each(
            |(block, gradients)| {
                ThreadScratch::with(
                    #[inline(always)]
                    |scratch| block.backward(layers, gradients, to_input, scratch),
                );
            },
        );
        layers.par_iter_mut().enumerate().with_max_len(1).all(|(at, layer)| {
            let activations: Vec<_> = blocks.iter().map(|block| block.activations(at)).collect();
            layer.compute_gradient(&activations)
        })
    }

    /// Adds this tower's gradient of the input to `sums`, which holds the input's rows from `first` on.
    #[inline(always)]
    fn add_input_gradient(&self, first: usize, sums: &mut [f32]) {
        let TowerShape { stride, widths, input_gradient, .. } = &self.shape;
        let place = |row: usize| self.rows.partition_point(|seen| (*seen as usize) < row);
        for at in place(first)..place(first + sums.len() / stride) {
            let sums = &mut sums[(self.rows[at] as usize - first) * stride..][..widths[0]];
            for (sum, part) in
                sums.iter_mut().zip(self.blocks[at / BLOCK_ROWS].input_gradient(at % BLOCK_ROWS))
            {
                *sum += input_gradient * part;
            }
        }
    }
}
