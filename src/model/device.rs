//! Chooses the hardware that a model runs on, and says why.

use super::kernel::Kernel;
use crate::config::{Backend, DeviceSetting, Precision, Settings};
use crate::types::{Error, Result};

/// The environment variables in which launchers give a process its rank among those on its machine.
const LOCAL_RANKS: [&str; 4] =
    ["OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "MV2_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID"];

/// `auto` takes a GPU once the network's weights times the batch's rows reach this. A step there is hundreds of launches, and
/// a few cores finish a smaller step before those are queued.
const LEAST_WORK_FOR_GPU: usize = 1 << 28;

/// The code and the device that compute a model.
#[derive(Clone)]
pub enum Hardware {
    Fused(Kernel),
    #[cfg(feature = "candle")]
    Candle(super::candle_device::OpenDevice),
}

/// What this build and this machine have of CUDA.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(not(feature = "cuda"), allow(dead_code))]
pub enum CudaSupport {
    /// There is no GPU to use, for this reason.
    Absent(&'static str),
    Devices(usize),
    /// The driver is there, and fails.
    Broken(String),
}

impl CudaSupport {
    pub fn probe() -> Self {
        cfg_select! {
            feature = "cuda" => { super::cuda::probe() }
            _ => { Self::Absent("this binary was built without `--features cuda`") }
        }
    }

    /// The device that `auto` stands for, and why. The workers of one machine take its GPUs in turn.
    fn automatic(&self, local_rank: Option<usize>, has_metal: bool) -> Result<(DeviceSetting, String)> {
        match (self, local_rank) {
            (Self::Devices(count), Some(rank)) => Ok((
                DeviceSetting::Cuda(rank % count),
                format!("this is worker {rank} of a machine with {count} GPUs"),
            )),
            (Self::Devices(_), None) => Ok((DeviceSetting::Cuda(0), "it is the first GPU".into())),
            (Self::Absent(_), _) if has_metal => {
                Ok((DeviceSetting::Metal, "this binary was built for it".into()))
            }
            (Self::Absent(reason), _) => Ok((DeviceSetting::Cpu, (*reason).into())),
            (Self::Broken(cause), _) => Err(unavailable("the GPU", cause)),
        }
    }
}

pub(super) fn unavailable(device: impl std::fmt::Display, cause: impl std::fmt::Display) -> Error {
    Error::Settings(format!(
        "train.device: {device} is not available: {cause}; `postclick doctor` lists the devices, and train.device=cpu needs none"
    ))
}

impl Hardware {
    /// The hardware that the settings ask for, and why it is that. The network or the towers have so many `weights`.
    pub fn choose(settings: &Settings, weights: usize) -> Result<(Self, String)> {
        let train = &settings.train;
        let (wanted, reason) = match (train.backend, train.device) {
            (Backend::Fused, _) => (DeviceSetting::Cpu, "train.backend is `fused`".into()),
            (_, DeviceSetting::Auto) if weights.saturating_mul(train.batch) < LEAST_WORK_FOR_GPU => {
                (DeviceSetting::Cpu, "it is too small to gain from a GPU".into())
            }
            (_, DeviceSetting::Auto) => {
                let local_rank = LOCAL_RANKS.iter().find_map(|name| std::env::var(name).ok()?.parse().ok());
                CudaSupport::probe().automatic(local_rank, cfg!(feature = "metal"))?
            }
            (_, named) => (named, "train.device says so".into()),
        };
        if wanted == DeviceSetting::Cpu && train.backend != Backend::Candle {
            let precision = if settings.edition.is_classic() { train.precision } else { Precision::F32 };
            return Ok((Self::Fused(Kernel::best(precision)), reason));
        }
        cfg_select! {
            feature = "candle" => { Ok((Self::Candle(super::candle_device::open(wanted, train.precision)?), reason)) }
            _ => { Err(unavailable(wanted, crate::types::built_without("candle"))) }
        }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Fused(kernel) => format!("the CPU, with {}", kernel.name()),
            #[cfg(feature = "candle")]
            Self::Candle(open) => open.name.clone(),
        }
    }

    /// Whether the products can take operands of this precision.
    pub fn has(&self, precision: Precision) -> bool {
        match self {
            _ if precision == Precision::F32 => true,
            Self::Fused(kernel) => kernel.pack() == 2,
            #[cfg(feature = "candle")]
            Self::Candle(open) => open.operands == candle_core::DType::BF16,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_looks_for_a_gpu_only_for_a_large_step() {
        let is_too_small = |batch: &str, weights| {
            Hardware::choose(&Settings::with(&[batch]), weights).unwrap().1.contains("too small")
        };
        assert!(is_too_small("train.batch=256", 900_000) && is_too_small("train.batch=1024", 50_000));
        assert!(!is_too_small("train.batch=1024", 900_000));
    }

    #[test]
    fn auto_spreads_workers_over_gpus_and_hides_no_failure() {
        let chosen = |support: CudaSupport, rank| support.automatic(rank, false).map(|(device, _)| device);
        assert_eq!(
            [None, Some(1), Some(2)].map(|rank| chosen(CudaSupport::Devices(2), rank).unwrap()),
            [0, 1, 0].map(DeviceSetting::Cuda)
        );
        assert_eq!(chosen(CudaSupport::Absent("no driver"), Some(1)).unwrap(), DeviceSetting::Cpu);
        assert!(
            chosen(CudaSupport::Broken("out of memory".into()), None)
                .unwrap_err()
                .to_string()
                .contains("out of memory")
        );
    }
}
