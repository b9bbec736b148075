//! The first layer for rows that agree in some columns, as the rows of a ranking request do in those of its context.

use std::ops::Range;

use super::dense::DenseLayer;
use super::kernel::{Kernel, PANEL};
use super::matrix::{MatrixView, stride};
use crate::types::with_widest_simd;

/// The share of the first layer that all rows have in common.
pub struct SharedInput {
    /// The layer's biases, plus its product with the constant columns.
    biases: Vec<f32>,
    /// The runs of the other columns.
    varying: Vec<Range<usize>>,
}

impl SharedInput {
    /// Multiplies the `constant` columns of `row`. It is `None` where that would not help, and in bf16: there, a sum in another
    /// order can round an activation the other way, which moves a prediction by more than 1e-6.
    pub fn new(kernel: Kernel, layer: &DenseLayer, row: &[f32], constant: &[Range<usize>]) -> Option<Self> {
        if constant.is_empty() || kernel.pack() != 1 {
            return None;
        }
        let mut is_constant = vec![false; row.len()];
        constant
            .iter()
            .cloned()
            .flatten()
            .filter(|column| *column < row.len())
            .for_each(|column| is_constant[column] = true);
        let (mut biases, mut varying) =
            (layer.biases()[..layer.outputs].to_vec(), Vec::<Range<usize>>::new());
        with_widest_simd(
            #[inline(always)]
            || {
                for (column, value) in row.iter().enumerate() {
                    if is_constant[column] {
                        biases
                            .iter_mut()
                            .zip(layer.matrix().row(column))
                            .for_each(|(sum, weight)| *sum += value * weight);
                    } else if let Some(run) = varying.last_mut().filter(|run| run.end == column) {
                        run.end += 1;
                    } else {
                        varying.push(column..column + 1);
                    }
                }
            },
        );
        (!varying.is_empty()).then_some(Self { biases, varying })
    }

    /// Sets `out` to the product of the varying columns, and returns what is still to be added to each of its rows.
    pub fn multiply_rest(
        &self,
        kernel: Kernel,
        out: &mut [f32],
        inputs: MatrixView<'_>,
        layer: &DenseLayer,
    ) -> &[f32] {
        // Each panel of `out` stays in the cache while all runs are added to it.
        for first in (0..layer.outputs).step_by(PANEL) {
            let panel = first..layer.outputs.min(first + PANEL);
            for (number, run) in self.varying.iter().enumerate() {
                let (left, right) = (
                    inputs.part(0..inputs.shape()[0], run.clone()),
                    layer.matrix().part(run.clone(), panel.clone()),
                );
                kernel.product(&mut out[first..], stride(layer.outputs), left, right, number > 0);
            }
        }
        &self.biases
    }
}
