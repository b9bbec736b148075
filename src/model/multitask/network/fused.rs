//! The network `mlp` on the CPU's own kernels, with its backward pass written out. A test holds it to the module.

use super::NetworkShape;
use super::arrays::{OUTPUT_PREFIX, WeightArray, WeightArrays};
use crate::features::add_scaled;
use crate::model::kernel::Kernel;
use crate::model::kernel::matrix::{AlignedBuffer, LINE, MatrixView, stride};

/// The arrays of the module, which a build without candle cannot ask.
pub fn arrays(shape: &NetworkShape) -> WeightArrays {
    let mut arrays = WeightArrays::default();
    for (tower, outputs) in shape.towers() {
        let mut inputs = shape.inputs;
        let mut linear = |name: String, inputs, outputs| {
            arrays.push(format!("{name}.weight"), &[outputs, inputs], None);
            arrays.push(format!("{name}.bias"), &[outputs], None);
        };
        for (at, width) in shape.hidden.iter().enumerate() {
            linear(format!("{tower}.{at}"), inputs, *width);
            inputs = *width;
        }
        outputs.iter().for_each(|name| linear(format!("{OUTPUT_PREFIX}.{name}"), inputs, 1));
    }
    arrays
}

/// One fully connected layer. Its widths are padded with zeros to whole cache lines.
struct FusedLayer {
    inputs: usize,
    /// For each unit, where its weights start in the network's list, and where its bias is.
    units: Vec<[usize; 2]>,
    /// The weights as units × inputs, and as inputs × units.
    by_unit: AlignedBuffer,
    by_input: AlignedBuffer,
    biases: Vec<f32>,
}

/// What a block of rows keeps from the forward pass for the backward one.
#[derive(Default)]
pub struct FusedTape {
    /// For each tower, the outputs of each layer.
    activations: [Vec<AlignedBuffer>; 2],
    /// The gradients at the outputs of one layer, at its inputs, and of its weights.
    above: AlignedBuffer,
    below: AlignedBuffer,
    of_weights: AlignedBuffer,
}

/// The two towers of `mlp`. The last layer of each has a unit for each of its outputs.
pub struct FusedMlp {
    pub kernel: Kernel,
    towers: [Vec<FusedLayer>; 2],
    outputs: usize,
}

impl FusedLayer {
    /// A layer with the units of these arrays, which are weights and biases in turn.
    fn new(arrays: &[WeightArray]) -> Self {
        let inputs = arrays[0].shape[1];
        let of_pair = |[weights, biases]: &[WeightArray; 2]| {
            weights.place.clone().step_by(inputs).zip(biases.place.clone())
        };
        let units: Vec<[usize; 2]> = arrays.as_chunks().0.iter().flat_map(of_pair).map(Into::into).collect();
        let [wide, high] = [inputs, units.len()].map(|width| width.next_multiple_of(LINE));
        let (by_unit, by_input) =
            (AlignedBuffer::zeros(high * stride(wide)), AlignedBuffer::zeros(wide * stride(high)));
        Self { inputs, units, by_unit, by_input, biases: vec![0.0; high] }
    }

    /// The padded numbers of inputs and of units.
    fn padded(&self) -> [usize; 2] {
        [self.inputs, self.units.len()].map(|width| width.next_multiple_of(LINE))
    }
}

impl FusedMlp {
    pub fn new(kernel: Kernel, shape: &NetworkShape) -> Self {
        let arrays = arrays(shape).0;
        let mut rest = &arrays[..];
        let towers = shape.towers().map(|(_, outputs)| {
            let (hidden, last) =
                rest[..2 * (shape.hidden.len() + outputs.len())].split_at(2 * shape.hidden.len());
            rest = &rest[hidden.len() + last.len()..];
            hidden.chunks(2).chain([last]).map(FusedLayer::new).collect()
        });
        Self { kernel, towers, outputs: shape.outputs.len() }
    }

    pub fn load(&mut self, weights: &[f32]) {
        for layer in self.towers.iter_mut().flatten() {
            let [wide, high] = layer.padded();
            for (unit, [first, bias]) in layer.units.iter().enumerate() {
                layer.by_unit[unit * stride(wide)..][..layer.inputs]
                    .copy_from_slice(&weights[*first..][..layer.inputs]);
                layer.biases[unit] = weights[*bias];
            }
            self.kernel.transpose(
                &mut layer.by_input,
                stride(high),
                MatrixView::new(&layer.by_unit, high, wide, stride(wide)),
            );
        }
    }

    /// The first tower has the first output, and the second all others.
    #[inline(always)]
    pub fn forward(&self, input: MatrixView<'_>, tape: &mut FusedTape, outputs: &mut Vec<f32>) {
        let [rows, _] = input.shape();
        outputs.resize(rows * self.outputs, 0.0);
        for (first_output, (layers, activations)) in self.towers.iter().zip(&mut tape.activations).enumerate()
        {
            activations.resize_with(layers.len(), AlignedBuffer::default);
            for (at, layer) in layers.iter().enumerate() {
                let ([wide, high], (earlier, own)) = (layer.padded(), activations.split_at_mut(at));
                let below =
                    earlier.last().map_or(input, |below| MatrixView::new(below, rows, wide, stride(wide)));
                let weights = MatrixView::new(&layer.by_input, layer.inputs, high, stride(high));
                let sums = own[0].ensure(rows * stride(high));
                self.kernel.product(sums, stride(high), below.part(0..rows, 0..layer.inputs), weights, false);
                for (row, outputs) in
                    sums.chunks_exact_mut(stride(high)).zip(outputs.chunks_exact_mut(self.outputs))
                {
                    add_scaled(&mut row[..high], &layer.biases, 1.0);
                    if at + 1 < layers.len() {
                        row.iter_mut().for_each(|sum| *sum = if *sum < 0.0 { 0.0 } else { *sum });
                    } else {
                        outputs[first_output..][..layer.units.len()]
                            .copy_from_slice(&row[..layer.units.len()]);
                    }
                }
            }
        }
    }

    /// See [`Network::backward`](super::Network::backward).
    #[inline(always)]
    pub fn backward(
        &self,
        input: MatrixView<'_>,
        FusedTape { activations, above, below, of_weights }: &mut FusedTape,
        of_outputs: &[f32],
        of_inputs: &mut [f32],
        gradients: &mut [f32],
    ) {
        let [rows, _] = input.shape();
        for (first_output, (layers, activations)) in self.towers.iter().zip(activations).enumerate() {
            let units = layers[layers.len() - 1].units.len();
            let of_units = above.ensure(rows * stride(units)).chunks_exact_mut(stride(units));
            for (row, all) in of_units.zip(of_outputs.chunks_exact(self.outputs)) {
                row.fill(0.0);
                row[..units].copy_from_slice(&all[first_output..][..units]);
            }
            for (at, layer) in layers.iter().enumerate().rev() {
                let [wide, high] = layer.padded();
                let of_sums = MatrixView::new(above, rows, high, stride(high));
                let inputs = match at.checked_sub(1) {
                    Some(before) => MatrixView::new(&activations[before], rows, wide, stride(wide)),
                    None => input.part(0..rows, 0..wide),
                };
                let (of_weights, mut of_biases) = (of_weights.ensure(high * stride(wide)), vec![0.0; high]);
                self.kernel.product(of_weights, stride(wide), of_sums.transposed(), inputs, false);
                above
                    .chunks(stride(high))
                    .take(rows)
                    .for_each(|row| add_scaled(&mut of_biases, &row[..high], 1.0));
                for (unit, [first, bias]) in layer.units.iter().enumerate() {
                    gradients[*first..][..layer.inputs]
                        .copy_from_slice(&of_weights[unit * stride(wide)..][..layer.inputs]);
                    gradients[*bias] = of_biases[unit];
                }

                let weights = MatrixView::new(&layer.by_unit, high, wide, stride(wide));
                if at == 0 {
                    self.kernel.product(of_inputs, stride(wide), of_sums, weights, first_output > 0);
                    break;
                }
                let of_below = below.ensure(rows * stride(wide));
                self.kernel.product(of_below, stride(wide), of_sums, weights, false);
                for (gradient, activation) in of_below.iter_mut().zip(activations[at - 1].iter()) {
                    *gradient = if *activation > 0.0 { *gradient } else { 0.0 };
                }
                std::mem::swap(above, below);
            }
        }
    }
}
