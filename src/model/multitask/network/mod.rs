//! The dense networks. Each is a candle-nn module in a file of its own, and a line in [`NETWORKS`].

mod arrays;
#[cfg(feature = "candle")]
mod cross;
mod fused;
#[cfg(feature = "candle")]
mod layers;
#[cfg(feature = "candle")]
mod mlp;
#[cfg(feature = "candle")]
mod mmoe;
#[cfg(feature = "candle")]
mod module;

use std::ops::Range;

pub use self::arrays::{OUTPUT_PREFIX, WeightArrays};
pub use self::fused::PartialSums;
use self::fused::{FusedMlp, FusedTape};
#[cfg(feature = "candle")]
pub use self::module::{CandleNetwork, gradient};
#[cfg(feature = "candle")]
use self::module::{CandleTape, ModuleBuilder, build};
use crate::model::device::Hardware;
use crate::model::kernel::matrix::MatrixView;
use crate::model::onnx::GraphProto;
use crate::types::{Error, Result};

/// The values of `model.network`.
#[cfg(feature = "candle")]
pub const NETWORKS: &[(&str, ModuleBuilder)] =
    &[("mlp", build::<mlp::Mlp>), ("cross", build::<cross::CrossNetwork>), ("mmoe", build::<mmoe::Mmoe>)];

/// The network that also has a fused path on the CPU.
const FUSED: &str = "mlp";

/// How many rows one task takes on the CPU. It is fixed, so that sums do not depend on the number of threads.
const BLOCK_ROWS: usize = 128;

/// Which network a model has, and its dimensions.
#[derive(Clone, Debug)]
pub struct NetworkShape {
    pub name: String,
    pub inputs: usize,
    /// `model.hidden`.
    pub hidden: Vec<usize>,
    /// The names of the outputs, each of which is one logit. The first is `ctr`.
    pub outputs: Vec<String>,
}

impl NetworkShape {
    /// The names of the paper's two towers, each with its outputs: one for clicks, and one for all that follows a click.
    pub fn towers(&self) -> [(&'static str, &[String]); 2] {
        [("clicks", &self.outputs[..1]), ("conversions", &self.outputs[1..])]
    }

    /// The network's arrays. This fails if there is no network of this name.
    pub fn arrays(&self) -> Result<WeightArrays> {
        if self.name == FUSED {
            return Ok(fused::arrays(self));
        }
        self.arrays_of_module()
    }

    /// The arrays that the network's module asks for.
    pub fn arrays_of_module(&self) -> Result<WeightArrays> {
        cfg_select! {
            feature = "candle" => { module::arrays(self.builder()?, self) }
            _ => { Err(Error::Settings(format!("model.network: {}", crate::types::built_without("candle")))) }
        }
    }

    /// Adds the network with these `weights` to an ONNX graph, and returns the name of its result.
    pub fn export(&self, _weights: &[f32], _graph: &mut GraphProto, _input: &str) -> Result<String> {
        cfg_select! {
            feature = "candle" => {{
                let network = CandleNetwork::upload(self, &self.arrays()?, _weights, &candle_core::Device::Cpu)?;
                Ok(network.module.export(_graph, _input)?)
            }}
            _ => { Err(Error::Settings(format!("export: {}", crate::types::built_without("candle")))) }
        }
    }

    #[cfg(feature = "candle")]
    fn builder(&self) -> Result<ModuleBuilder> {
        let found = NETWORKS.iter().find(|(name, _)| *name == self.name);
        found.map(|(_, builder)| *builder).ok_or_else(|| {
            let names: Vec<_> = NETWORKS.iter().map(|(name, _)| *name).collect();
            Error::Settings(format!(
                "model.network: unknown value `{}`; use one of {}",
                self.name,
                names.join(", ")
            ))
        })
    }
}

/// The code that computes a network.
enum NetworkBackend {
    Fused(FusedMlp),
    #[cfg(feature = "candle")]
    Candle(CandleNetwork),
}

/// A network with its weights. Several blocks of rows may go through it at once.
pub struct Network {
    shape: NetworkShape,
    arrays: WeightArrays,
    backend: NetworkBackend,
}

/// What a block of rows keeps from the forward pass for the backward one, and from that for the update.
#[derive(Default)]
pub struct NetworkTape {
    fused: FusedTape,
    #[cfg(feature = "candle")]
    candle: CandleTape,
}

impl Network {
    pub fn new(shape: &NetworkShape, hardware: &Hardware, weights: &[f32]) -> Result<Self> {
        let arrays = shape.arrays()?;
        let backend = match hardware {
            #[cfg(feature = "candle")]
            Hardware::Candle(open) => {
                NetworkBackend::Candle(CandleNetwork::upload(shape, &arrays, weights, &open.device)?)
            }
            #[cfg(feature = "candle")]
            Hardware::Fused(_) if shape.name != FUSED => NetworkBackend::Candle(CandleNetwork::upload(
                shape,
                &arrays,
                weights,
                &candle_core::Device::Cpu,
            )?),
            Hardware::Fused(kernel) => {
                let mut fused = FusedMlp::new(*kernel, shape);
                fused.load(weights);
                NetworkBackend::Fused(fused)
            }
        };
        Ok(Self { shape: shape.clone(), arrays, backend })
    }

    /// How many weights the network has.
    pub fn len(&self) -> usize {
        self.arrays.len()
    }

    /// Replaces the weights.
    pub fn load(&mut self, weights: &[f32]) -> Result<()> {
        match &mut self.backend {
            NetworkBackend::Fused(fused) => fused.load(weights),
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(candle) => {
                *candle = CandleNetwork::upload(&self.shape, &self.arrays, weights, &candle.device)?;
            }
        }
        Ok(())
    }

    /// How many rows a block has. A GPU takes a whole batch at once.
    pub fn block_rows(&self) -> usize {
        match &self.backend {
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(candle) if !candle.device.is_cpu() => 1 << 20,
            _ => BLOCK_ROWS,
        }
    }

    /// The height to which a block's input must be padded, so that a row's result does not depend on the number of rows.
    pub fn padded_rows(&self, rows: usize) -> usize {
        match &self.backend {
            NetworkBackend::Fused(fused) => rows.next_multiple_of(fused.kernel.row_multiple()),
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(_) => rows.next_multiple_of(crate::model::kernel::GEMM_ROWS),
        }
    }

    /// Computes the `outputs` of each row of `input`, of which the network reads the first columns. Past the first
    /// `converting` rows, it may leave all but a row's first output at zero.
    #[inline(always)]
    pub fn forward(
        &self,
        input: MatrixView<'_>,
        converting: usize,
        tape: &mut NetworkTape,
        outputs: &mut Vec<f32>,
    ) -> Result<()> {
        outputs.clear();
        outputs.resize(input.shape()[0] * self.shape.outputs.len(), 0.0);
        match &self.backend {
            NetworkBackend::Fused(fused) => fused.forward(input, converting, &mut tape.fused, outputs),
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(candle) => candle.forward(input, &mut tape.candle, outputs)?,
        }
        Ok(())
    }

    /// Does the work on some `columns` of the `input` ahead, if the network can. Every row starts from the first row of `shared`,
    /// unless that is new.
    #[inline(always)]
    pub fn start(
        &self,
        input: MatrixView<'_>,
        columns: &[Range<usize>],
        shared: &PartialSums,
        sums: &mut PartialSums,
    ) {
        match &self.backend {
            NetworkBackend::Fused(fused) => fused.start(input, columns, shared, sums),
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(_) => {}
        }
    }

    /// Computes all `outputs` of each row, given what has been `started` on all but these `columns` of the `input`.
    #[inline(always)]
    pub fn forward_from(
        &self,
        input: MatrixView<'_>,
        columns: &[Range<usize>],
        started: &PartialSums,
        tape: &mut NetworkTape,
        outputs: &mut Vec<f32>,
    ) -> Result<()> {
        outputs.resize(input.shape()[0] * self.shape.outputs.len(), 0.0);
        match &self.backend {
            NetworkBackend::Fused(fused) => {
                fused.forward_from(input, columns, started, &mut tape.fused, outputs)
            }
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(candle) => candle.forward(input, &mut tape.candle, outputs)?,
        }
        Ok(())
    }

    /// Takes the gradients `of_outputs` back. Keeps those of the weights in the `tape`, and sets those `of_inputs`, whose rows
    /// lie a [`stride`](crate::model::kernel::matrix::stride) of the network's inputs apart.
    #[inline(always)]
    pub fn backward(
        &self,
        input: MatrixView<'_>,
        tape: &mut NetworkTape,
        of_outputs: &[f32],
        of_inputs: &mut [f32],
    ) -> Result<()> {
        match &self.backend {
            NetworkBackend::Fused(fused) => fused.backward(input, &mut tape.fused, of_outputs, of_inputs),
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(candle) => candle.backward(&mut tape.candle, of_outputs, of_inputs)?,
        }
        Ok(())
    }

    /// Sets `sums` to the gradients of the weights, summed over the last backward passes of these `tapes`.
    #[inline(always)]
    pub fn sum_gradients<'a>(&self, tapes: impl Iterator<Item = &'a NetworkTape>, sums: &mut [f32]) {
        match &self.backend {
            NetworkBackend::Fused(fused) => {
                fused.sum_gradients(&tapes.map(|tape| &tape.fused).collect::<Vec<_>>(), sums)
            }
            #[cfg(feature = "candle")]
            NetworkBackend::Candle(_) => {
                sums.fill(0.0);
                tapes.for_each(|tape| crate::features::add_scaled(sums, &tape.candle.gradients, 1.0));
            }
        }
    }
}
