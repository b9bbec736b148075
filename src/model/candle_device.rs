//! Opens one of candle's devices.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, PoisonError};

use candle_core::{DType, Device};

use super::device::{CudaSupport, unavailable};
use crate::config::{DeviceSetting, Precision};
use crate::types::{Error, Result};

impl From<candle_core::Error> for Error {
    fn from(error: candle_core::Error) -> Self {
        Self::Device(error.to_string())
    }
}

/// A device that is open.
#[derive(Clone)]
pub struct OpenDevice {
    pub device: Device,
    pub name: String,
    /// The type of the operands of the network's products in training.
    pub operands: DType,
}

impl OpenDevice {
    pub fn cpu() -> Self {
        Self { device: Device::Cpu, name: "the CPU, through candle".into(), operands: DType::F32 }
    }
}

/// Opens a device, with operands of this `precision` if it has them.
pub fn open(wanted: DeviceSetting, precision: Precision) -> Result<OpenDevice> {
    let shortest = open_once(wanted)?;
    Ok(if precision == Precision::F32 { OpenDevice { operands: DType::F32, ..shortest } } else { shortest })
}

/// Opens a device with the shortest operands that it has, once for the whole process.
fn open_once(wanted: DeviceSetting) -> Result<OpenDevice> {
    static OPEN: LazyLock<Mutex<HashMap<String, OpenDevice>>> = LazyLock::new(Mutex::default);
    let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(device) = open.get(&wanted.to_string()) {
        return Ok(device.clone());
    }
    let device = match wanted {
        DeviceSetting::Cpu | DeviceSetting::Auto => Ok(OpenDevice::cpu()),
        DeviceSetting::Metal if !cfg!(feature = "metal") => {
            Err("this binary was built without `--features metal`".into())
        }
        // Whether Metal has bf16 depends on the chip and the system, so it is not used.
        DeviceSetting::Metal => Device::new_metal(0)
            .map(|device| OpenDevice { device, name: "metal".into(), operands: DType::F32 })
            .map_err(|error| error.to_string()),
        DeviceSetting::Cuda(_ordinal) => match CudaSupport::probe() {
            #[cfg(feature = "cuda")]
            CudaSupport::Devices(count) if _ordinal < count => {
                super::cuda::open(_ordinal).map_err(|error| error.to_string())
            }
            CudaSupport::Devices(count) => Err(format!("this machine has {count} GPUs")),
            CudaSupport::Absent(reason) => Err(reason.into()),
            CudaSupport::Broken(cause) => Err(cause),
        },
    };
    let device = device.map_err(|cause| unavailable(wanted, cause))?;
    open.insert(wanted.to_string(), device.clone());
    Ok(device)
}
