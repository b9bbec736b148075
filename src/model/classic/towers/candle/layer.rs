//! One layer's tensors on the device.

use candle_core::{DType, Result, Tensor};

use super::queue::DeviceQueue;
use crate::model::classic::towers::parameters::{LayerLayout, TowerParameters};

/// Widths are padded to a multiple of this, which tensor cores need.
const ALIGNMENT: usize = 8;

/// The width of a matrix for so many units. Its first column of padding holds a 1, so the biases are one more row of weights.
fn padded(units: usize) -> usize {
    (units + 1).next_multiple_of(ALIGNMENT)
}

/// A fully connected layer. The padding of its weights is zero, and stays so because its gradient is.
pub struct DeviceLayer {
    pub layout: LayerLayout,
    /// In f32: the weights, their average and Adam's two moments.
    pub state: Tensor,
    /// The weights again, as an operand of the products.
    pub weights: Tensor,
    /// For the rows of the current batch, as operands: the layer's input, and the slopes of each row's logit at its output.
    pub input: Tensor,
    pub slopes: Tensor,
    /// The tensors that those two are the first rows of.
    buffers: [Tensor; 2],
}

impl DeviceLayer {
    pub fn new(
        layout: LayerLayout,
        parameters: &mut TowerParameters,
        operands: DType,
        queue: &mut DeviceQueue,
    ) -> Result<Self> {
        let shape = (padded(layout.inputs), padded(layout.outputs));
        let mut state = vec![0.0; 4 * shape.0 * shape.1];
        zip_rows(&layout, &mut state, parameters, |ours, theirs| ours.copy_from_slice(theirs));
        let weights = queue.upload(&state[..shape.0 * shape.1])?.reshape(shape)?;
        let buffers = [queue.zeros((1, shape.0), operands)?, queue.zeros((1, shape.1), operands)?];
        let [input, slopes] = buffers.clone();
        Ok(Self {
            layout,
            state: queue.upload(&state)?,
            weights: queue.convert(&weights, operands)?,
            input,
            slopes,
            buffers,
        })
    }

    /// Gives `input` and `slopes` this many rows. Their contents are arbitrary.
    pub fn resize(&mut self, rows: usize, queue: &mut DeviceQueue) -> Result<()> {
        for (buffer, view) in self.buffers.iter_mut().zip([&mut self.input, &mut self.slopes]) {
            if buffer.dim(0)? < rows {
                *buffer = queue.zeros((rows.next_power_of_two(), buffer.dim(1)?), buffer.dtype())?;
            }
            *view = buffer.narrow(0, 0, rows)?;
        }
        Ok(())
    }

    pub fn download(&self, parameters: &mut TowerParameters, queue: &mut DeviceQueue) -> Result<()> {
        zip_rows(&self.layout, &mut queue.download(&self.state)?, parameters, |ours, theirs| {
            theirs.copy_from_slice(ours)
        });
        Ok(())
    }
}

/// Calls `each` with every row of every array, as it is in `state` and in `parameters`.
fn zip_rows(
    layout: &LayerLayout,
    state: &mut [f32],
    parameters: &mut TowerParameters,
    each: impl Fn(&mut [f32], &mut [f32]),
) {
    for (array, (_, flat)) in state.chunks_mut(state.len() / 4).zip(parameters.named_mut()) {
        let rows = array
            .chunks_mut(padded(layout.outputs))
            .zip(flat[layout.matrix.start..layout.biases.end].chunks_mut(layout.outputs));
        rows.for_each(|(ours, theirs)| each(&mut ours[..layout.outputs], theirs));
    }
}
