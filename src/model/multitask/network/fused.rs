//! The network `mlp` on the CPU's own kernels, with its backward pass written out. A test holds it to the module.

use std::ops::Range;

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

/// What a block of rows keeps from the forward pass for the backward one, and from that for the update.
#[derive(Default)]
pub struct FusedTape {
    /// For each tower, the outputs of each layer, and how many rows it has taken.
    activations: [Vec<AlignedBuffer>; 2],
    rows: [usize; 2],
    /// For each tower, the gradients of each layer's weights, as units × inputs, and those of its biases.
    gradients: [Vec<(AlignedBuffer, Vec<f32>)>; 2],
    /// The gradients at the outputs of one layer, and at its inputs.
    above: AlignedBuffer,
    below: AlignedBuffer,
}

/// For each tower, the products of its first layer with some of the inputs of each row.
#[derive(Default)]
pub struct PartialSums([AlignedBuffer; 2]);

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
        let by_unit = AlignedBuffer::zeros(high * stride(wide));
        let by_input = AlignedBuffer::zeros(wide * stride(high));
        Self { inputs, units, by_unit, by_input, biases: vec![0.0; high] }
    }

    /// The padded numbers of inputs and of units.
    fn padded(&self) -> [usize; 2] {
        [self.inputs, self.units.len()].map(|width| width.next_multiple_of(LINE))
    }

    /// The distance between the rows of the layer's outputs.
    fn stride(&self) -> usize {
        stride(self.units.len())
    }

    /// Sets `sums` to the products of some `columns` of the `input` with their weights, or adds those.
    fn multiply(
        &self,
        kernel: Kernel,
        input: MatrixView<'_>,
        columns: Range<usize>,
        sums: &mut [f32],
        add: bool,
    ) {
        let [wide, high] = self.padded();
        let weights =
            MatrixView::new(&self.by_input, wide, high, self.stride()).part(columns.clone(), 0..high);
        kernel.product(sums, self.stride(), input.part(0..input.shape()[0], columns), weights, add);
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

    /// Computes the first output of every row, and the others of the first `converting` rows.
    #[inline(always)]
    pub fn forward(
        &self,
        input: MatrixView<'_>,
        converting: usize,
        tape: &mut FusedTape,
        outputs: &mut [f32],
    ) {
        tape.rows = [input.shape()[0], converting.max(1).next_multiple_of(self.kernel.row_multiple())];
        for (tower, (layers, activations)) in self.towers.iter().zip(&mut tape.activations).enumerate() {
            activations.resize_with(layers.len(), AlignedBuffer::default);
            let own = input.part(0..tape.rows[tower], 0..layers[0].inputs);
            let sums = activations[0].ensure(tape.rows[tower] * layers[0].stride());
            layers[0].multiply(self.kernel, own, 0..layers[0].inputs, sums, false);
            self.finish(tower, tape.rows[tower], activations, outputs);
        }
    }

    /// See [`Network::start`](super::Network::start).
    #[inline(always)]
    pub fn start(
        &self,
        input: MatrixView<'_>,
        columns: &[Range<usize>],
        shared: &PartialSums,
        sums: &mut PartialSums,
    ) {
        for ((layers, shared), sums) in self.towers.iter().zip(&shared.0).zip(&mut sums.0) {
            let sums = sums.ensure(input.shape()[0] * layers[0].stride());
            match shared.get(..layers[0].stride()) {
                Some(shared) => {
                    sums.chunks_exact_mut(shared.len()).for_each(|row| row.copy_from_slice(shared))
                }
                None => sums.fill(0.0),
            }
            columns.iter().for_each(|run| layers[0].multiply(self.kernel, input, run.clone(), sums, true));
        }
    }

    /// See [`Network::forward_from`](super::Network::forward_from).
    #[inline(always)]
    pub fn forward_from(
        &self,
        input: MatrixView<'_>,
        columns: &[Range<usize>],
        started: &PartialSums,
        tape: &mut FusedTape,
        outputs: &mut [f32],
    ) {
        let [rows, _] = input.shape();
        for (tower, (layers, activations)) in self.towers.iter().zip(&mut tape.activations).enumerate() {
            activations.resize_with(layers.len(), AlignedBuffer::default);
            let sums = activations[0].ensure(rows * layers[0].stride());
            sums.copy_from_slice(&started.0[tower][..sums.len()]);
            columns.iter().for_each(|run| layers[0].multiply(self.kernel, input, run.clone(), sums, true));
            self.finish(tower, rows, activations, outputs);
        }
    }

    /// Goes on from the products of a tower's first layer. The first tower has the first output, and the second all others.
    #[inline(always)]
    fn finish(&self, tower: usize, rows: usize, activations: &mut [AlignedBuffer], outputs: &mut [f32]) {
        let layers = &self.towers[tower];
        for (at, layer) in layers.iter().enumerate() {
            let [wide, _] = layer.padded();
            let (earlier, own) = activations.split_at_mut(at);
            let sums = own[0].ensure(rows * layer.stride());
            if let Some(below) = earlier.last() {
                layer.multiply(
                    self.kernel,
                    MatrixView::new(below, rows, wide, stride(wide)),
                    0..layer.inputs,
                    sums,
                    false,
                );
            }
            for (row, outputs) in
                sums.chunks_exact_mut(layer.stride()).zip(outputs.chunks_exact_mut(self.outputs))
            {
                if at + 1 < layers.len() {
                    for (sums, biases) in
                        row.as_chunks_mut::<LINE>().0.iter_mut().zip(layer.biases.as_chunks::<LINE>().0)
                    {
                        *sums = std::array::from_fn(|at| rectified(sums[at] + biases[at]));
                    }
                } else {
                    let logits =
                        row.iter().zip(&layer.biases).take(layer.units.len()).map(|(sum, bias)| sum + bias);
                    outputs[tower..].iter_mut().zip(logits).for_each(|(output, logit)| *output = logit);
                }
            }
        }
    }

    /// See [`Network::backward`](super::Network::backward).
    #[inline(always)]
    pub fn backward(
        &self,
        input: MatrixView<'_>,
        tape: &mut FusedTape,
        of_outputs: &[f32],
        of_inputs: &mut [f32],
    ) {
        let FusedTape { activations, rows, gradients, above, below } = tape;
        for (tower, layers) in self.towers.iter().enumerate() {
            let activations = &activations[tower];
            let rows = rows[tower];
            let gradients = &mut gradients[tower];
            gradients.resize_with(layers.len(), Default::default);
            let units = layers[layers.len() - 1].units.len();
            let of_units = above.ensure(rows * stride(units));
            of_units.fill(0.0);
            for (row, all) in
                of_units.chunks_exact_mut(stride(units)).zip(of_outputs.chunks_exact(self.outputs))
            {
                row.iter_mut().zip(&all[tower..][..units]).for_each(|(own, gradient)| *own = *gradient);
            }
            for (at, (layer, (of_weights, of_biases))) in layers.iter().zip(gradients).enumerate().rev() {
                let [wide, high] = layer.padded();
                // The products leave out most of the units that only pad a layer.
                let units = layer.units.len().next_multiple_of(2);
                let of_sums = MatrixView::new(above, rows, units, stride(high));
                let inputs = match at.checked_sub(1) {
                    Some(before) => MatrixView::new(&activations[before], rows, wide, stride(wide)),
                    None => input.part(0..rows, 0..wide),
                };
                self.kernel.product(
                    of_weights.ensure(units * stride(wide)),
                    stride(wide),
                    of_sums.transposed(),
                    inputs,
                    false,
                );
                of_biases.clear();
                of_biases.resize(high, 0.0);
                for row in above.chunks(stride(high)).take(rows) {
                    add_scaled(of_biases, &row[..high], 1.0);
                }

                let weights = MatrixView::new(&layer.by_unit, units, wide, stride(wide));
                if at == 0 {
                    self.kernel.product(of_inputs, stride(wide), of_sums, weights, tower > 0);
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

    /// See [`Network::sum_gradients`](super::Network::sum_gradients).
    #[inline(always)]
    pub fn sum_gradients(&self, tapes: &[&FusedTape], sums: &mut [f32]) {
        for (tower, layers) in self.towers.iter().enumerate() {
            for (at, layer) in layers.iter().enumerate() {
                for (unit, [first, bias]) in layer.units.iter().enumerate() {
                    let own = &mut sums[*first..][..layer.inputs];
                    own.fill(0.0);
                    for (of_weights, _) in tapes.iter().map(|tape| &tape.gradients[tower][at]) {
                        let of_unit = &of_weights[unit * stride(layer.inputs)..];
                        own.iter_mut().zip(of_unit).for_each(|(sum, gradient)| *sum += gradient);
                    }
                    sums[*bias] = tapes.iter().map(|tape| tape.gradients[tower][at].1[unit]).sum();
                }
            }
        }
    }
}

/// ReLU, which passes a NaN on.
#[inline(always)]
fn rectified(sum: f32) -> f32 {
    if sum < 0.0 { 0.0 } else { sum }
}
