//! Finds and opens NVIDIA's GPUs.

use candle_core::cuda::WrapErr;
use candle_core::cuda::cudarc::driver::sys::CUresult;
use candle_core::cuda::cudarc::driver::{CudaContext, DriverError};
use candle_core::{Device, Result};

use super::candle_device::OpenDevice;
use super::device::CudaSupport;

/// cuBLAS multiplies bf16 from this major compute capability on, which is Ampere's.
const BF16_CAPABILITY: i32 = 8;

pub fn probe() -> CudaSupport {
    match CudaContext::device_count() {
        Ok(count @ 1..) => CudaSupport::Devices(count as usize),
        Ok(_) | Err(DriverError(CUresult::CUDA_ERROR_NO_DEVICE)) => {
            CudaSupport::Absent("NVIDIA's driver finds no GPU")
        }
        Err(DriverError(CUresult::CUDA_ERROR_STUB_LIBRARY)) => {
            CudaSupport::Absent("NVIDIA's driver is not installed")
        }
        Err(DriverError(code)) => CudaSupport::Broken(format!("NVIDIA's driver gives {code:?}")),
    }
}

pub fn open(ordinal: usize) -> Result<OpenDevice> {
    // `Device::new_cuda` would give each thread a stream of its own. A step moves between threads, and its kernels could race.
    let device = Device::new_cuda_with_stream(ordinal)?;
    let stream = device.as_cuda_device()?.cuda_stream();
    let (model, (major, minor)) = (stream.context().name().w()?, stream.context().compute_capability().w()?);
    Ok(OpenDevice {
        device,
        name: format!("cuda:{ordinal} ({model}, compute capability {major}.{minor})"),
        has_bf16: major >= BF16_CAPABILITY,
    })
}
