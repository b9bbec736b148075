//! Finds and opens NVIDIA's GPUs.

#![allow(unsafe_code)]

use candle_core::cuda::WrapErr;
use candle_core::cuda::cudarc::driver::sys::{CUmemPool_attribute, CUresult};
use candle_core::cuda::cudarc::driver::{CudaContext, DriverError, result};
use candle_core::{DType, Device, Result, Tensor};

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
    let cuda = device.as_cuda_device()?;
    // SAFETY: events order the work of different streams, and this process gives the device only one.
    unsafe { cuda.disable_event_tracking() };
    let context = cuda.cuda_stream().context().clone();
    if context.has_async_alloc() {
        keep_freed_memory(&context).w()?;
    }
    // The driver compiles the kernels when the first one runs. If it cannot, that should not wait for the first batch.
    Tensor::new(&[1f32], &device).and_then(|one| one.sqr()?.to_vec1::<f32>()).map_err(|error| {
        error.context(
            "the driver cannot run this binary's kernels; `scripts/cuda` builds for driver 580 or newer",
        )
    })?;
    let model = context.name().w()?;
    let (major, minor) = context.compute_capability().w()?;
    Ok(OpenDevice {
        device,
        name: format!("cuda:{ordinal} ({model}, compute capability {major}.{minor})"),
        operands: if major >= BF16_CAPABILITY { DType::BF16 } else { DType::F32 },
    })
}

/// By default the driver gives freed memory back whenever the host waits, and each step would have to map it again.
fn keep_freed_memory(context: &CudaContext) -> std::result::Result<(), DriverError> {
    let (attribute, mut bytes) = (CUmemPool_attribute::CU_MEMPOOL_ATTR_RELEASE_THRESHOLD, u64::MAX);
    // SAFETY: the device is that of an open context, and this attribute is a `u64`.
    unsafe {
        let pool = result::device::get_default_mem_pool(context.cu_device())?;
        result::mem_pool::set_attribute(pool, attribute, (&raw mut bytes).cast())
    }
}
