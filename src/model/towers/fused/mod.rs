//! The CPU backend: a hand-written backward pass on `gemm`.
//!
//! Work is cut into blocks of a fixed size, and each sum is made by one task in one order. So results do not
//! depend on the number of threads, and a row's logit does not depend on the rows around it.

mod product;

use rayon::prelude::*;

use self::product::{View, product};
use super::{Layer, Parameters, Shape, Towers, Update};
use crate::adam;
use crate::error::Result;

const BLOCK: usize = 64;

pub struct Fused(Vec<Tower>);

struct Tower {
    shape: Shape,
    layers: Vec<Layer>,
    parameters: Parameters,
    gradient: Vec<f32>,
    rows: Vec<u32>,
    /// The input and each layer's output, padded to whole blocks of rows.
    activations: Vec<Vec<f32>>,
    /// The gradient at each of those.
    deltas: Vec<Vec<f32>>,
}

impl Fused {
    pub fn new(shapes: &[Shape], parameters: Vec<Parameters>) -> Self {
        let tower = |(shape, parameters): (&Shape, Parameters)| Tower {
            shape: shape.clone(),
            layers: shape.layers(),
            parameters,
            gradient: Vec::new(),
            rows: Vec::new(),
            activations: vec![Vec::new(); shape.widths.len()],
            deltas: vec![Vec::new(); shape.widths.len()],
        };
        Self(shapes.iter().zip(parameters).map(tower).collect())
    }
}

impl Towers for Fused {
    fn forward(&mut self, inputs: &[Vec<f32>], rows: &[Vec<u32>]) -> Result<Vec<Vec<f32>>> {
        Ok(self
            .0
            .par_iter_mut()
            .zip(rows)
            .map(|(tower, rows)| tower.forward(&inputs[tower.shape.table], rows))
            .collect())
    }

    fn backward(&mut self, gradients: &[Vec<f32>], input_gradients: &mut [Vec<f32>]) -> Result<bool> {
        let safe = self.0.par_iter_mut().zip(gradients).all(|(tower, gradients)| tower.backward(gradients));
        input_gradients.iter_mut().for_each(|gradient| gradient.fill(0.0));
        for tower in self.0.iter().filter(|tower| safe && tower.shape.widths[0] > 0) {
            let Shape { table, stride, widths, .. } = &tower.shape;
            for (row, delta) in tower.rows.iter().zip(tower.deltas[0].chunks_exact(widths[0])) {
                input_gradients[*table][*row as usize * stride..]
                    .iter_mut()
                    .zip(delta)
                    .for_each(|(sum, delta)| *sum += delta);
            }
        }
        Ok(safe)
    }

    fn update(&mut self, update: Update) -> Result<()> {
        self.0.par_iter_mut().for_each(|Tower { parameters, gradient, shape, .. }| {
            let Parameters { weights, average, mean, square } = parameters;
            for ((((weight, average), mean), square), gradient) in
                weights.iter_mut().zip(average).zip(mean).zip(square).zip(&*gradient)
            {
                *weight -= update.adam.change(mean, square, gradient * update.scale + shape.l2 * *weight);
                *average += update.averaging * (*weight - *average);
            }
        });
        Ok(())
    }

    fn parameters(&self) -> Result<Vec<Parameters>> {
        Ok(self.0.iter().map(|tower| tower.parameters.clone()).collect())
    }
}

impl Tower {
    fn forward(&mut self, input: &[f32], rows: &[u32]) -> Vec<f32> {
        let padded = rows.len().next_multiple_of(BLOCK);
        self.rows = rows.to_vec();
        self.activations[0].clear();
        for row in rows {
            self.activations[0]
                .extend_from_slice(&input[*row as usize * self.shape.stride..][..self.shape.widths[0]]);
        }
        self.activations
            .iter_mut()
            .zip(&self.shape.widths)
            .for_each(|(values, width)| values.resize(padded * width, 0.0));
        for (at, Layer { inputs, outputs, matrix, biases }) in self.layers.iter().enumerate() {
            let (before, after) = self.activations.split_at_mut(at + 1);
            let matrix = View::new(&self.parameters.weights[matrix.clone()], *inputs, *outputs, *outputs);
            let (biases, hidden) = (&self.parameters.weights[biases.clone()], after.len() > 1);
            after[0].par_chunks_mut(BLOCK * outputs).enumerate().for_each(|(block, out)| {
                product(
                    out,
                    View::new(&before[at][block * BLOCK * inputs..], BLOCK, *inputs, *inputs),
                    matrix,
                );
                for row in out.chunks_exact_mut(*outputs) {
                    for (value, bias) in row.iter_mut().zip(biases) {
                        *value = if hidden && *value + bias < 0.0 { 0.0 } else { *value + bias };
                    }
                }
            });
        }
        self.activations[self.layers.len()][..rows.len()].to_vec()
    }

    fn backward(&mut self, gradients: &[f32]) -> bool {
        let (rows, last) = (self.rows.len(), self.layers.len());
        self.gradient.resize(self.parameters.weights.len(), 0.0);
        self.deltas
            .iter_mut()
            .zip(&self.shape.widths)
            .for_each(|(deltas, width)| deltas.resize(rows * width, 0.0));
        self.deltas[last].copy_from_slice(gradients);
        for (at, Layer { inputs, outputs, matrix, biases }) in self.layers.iter().enumerate().rev() {
            let (before, after) = self.deltas.split_at_mut(at + 1);
            let (input, delta) = (&self.activations[at], &after[0]);
            let sums = &mut self.gradient[biases.clone()];
            sums.fill(0.0);
            delta
                .chunks_exact(*outputs)
                .for_each(|row| sums.iter_mut().zip(row).for_each(|(sum, delta)| *sum += delta));
            self.gradient[matrix.clone()].par_chunks_mut(BLOCK * outputs).enumerate().for_each(
                |(block, out)| {
                    let columns = View::new(
                        input.get(block * BLOCK..).unwrap_or_default(),
                        rows,
                        out.len() / outputs,
                        *inputs,
                    );
                    product(out, columns.transposed(), View::new(delta, rows, *outputs, *outputs));
                },
            );
            let matrix =
                View::new(&self.parameters.weights[matrix.clone()], *inputs, *outputs, *outputs).transposed();
            before[at].par_chunks_mut(BLOCK * inputs.max(&1)).enumerate().for_each(|(block, out)| {
                product(
                    out,
                    View::new(&delta[block * BLOCK * outputs..], out.len() / inputs, *outputs, *outputs),
                    matrix,
                );
                if at > 0 {
                    let active = &input[block * BLOCK * inputs..];
                    out.iter_mut()
                        .zip(active)
                        .for_each(|(delta, value)| *delta = if *value > 0.0 { *delta } else { 0.0 });
                }
            });
        }
        adam::is_safe(&self.gradient)
    }
}
