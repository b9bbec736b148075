//! Launches the kernels of `kernels.c`, on the host or on a GPU. Each constructor of a [`Job`] checks the sizes of its tensors,
//! which makes launching it safe.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::marker::PhantomData;

use candle_core::{CpuStorage, DType, Device, InplaceOp1, Layout, Result, Tensor};

use super::plan::UploadedPlan;
use crate::model::adam::{BETA1, BETA2, LARGEST_GRADIENT};
use crate::model::classic::towers::TowerUpdate;

pub const MAX_JOBS: usize = 16;

/// The kernels, by their names in `kernels.c`.
#[derive(Clone, Copy, Debug, PartialEq)]
enum KernelName {
    Pool,
    Rectify,
    Logit,
    Mask,
    Widen,
    Scale,
    Adam,
}

/// `Job` in `kernels.c`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct RawJob {
    out: u64,
    a: u64,
    b: u64,
    count: u32,
    columns: u32,
    live: u32,
    a_strides: [u32; 2],
    l2: f32,
}

/// `Launch` in `kernels.c`.
#[derive(Default)]
#[repr(C)]
struct Launch {
    jobs: [RawJob; MAX_JOBS],
    is_bf16: u32,
    /// β₁, β₂, the rate, ε, the scale, the averaging, and the largest gradient.
    constants: [f32; 7],
}

unsafe extern "C" {
    fn postclick_pool(launch: &Launch);
    fn postclick_rectify(launch: &Launch);
    fn postclick_logit(launch: &Launch);
    fn postclick_mask(launch: &Launch);
    fn postclick_widen(launch: &Launch);
    fn postclick_scale(launch: &Launch);
    fn postclick_adam(launch: &Launch);
}

/// One array for a kernel to compute. An *operand* is a tensor with the type of the products' operands. The tensors are
/// matrices, except for those of f32, and `live` is how many of their columns are not padding.
pub struct Job<'a> {
    kernel: KernelName,
    raw: RawJob,
    operands: DType,
    tensors: PhantomData<&'a Tensor>,
}

/// The slopes of each row's logit at the input of a layer.
#[derive(Clone, Copy)]
pub enum Slopes<'a> {
    /// An operand with a row for each row of the batch.
    ByRow(&'a Tensor),
    /// The weights of the output layer, whose first column is the slopes of every row.
    Weights(&'a Tensor),
}

impl<'a> Job<'a> {
    /// A job that computes each element of `out`.
    fn filling(kernel: KernelName, out: &'a Tensor, live: usize) -> Result<Self> {
        let ((rows, columns), operands) = (out.dims2()?, out.dtype());
        assert!(live <= columns);
        let (count, columns, live) = (u32::try_from(rows * columns)?, columns as u32, live as u32);
        let raw = RawJob {
            out: address(out, operands, rows * columns as usize)?,
            count,
            columns,
            live,
            ..RawJob::default()
        };
        Ok(Self { kernel, raw, operands, tensors: PhantomData })
    }

    fn reading(self, a: u64, b: u64) -> Self {
        Self { raw: RawJob { a, b, ..self.raw }, ..self }
    }

    /// The address of an operand that has an element for each one that the job computes.
    fn alike(&self, operand: &Tensor) -> Result<u64> {
        address(operand, self.operands, self.raw.count as usize)
    }

    fn with_slopes(self, slopes: Slopes<'a>, operands: DType) -> Result<Self> {
        let (rows, columns) = ((self.raw.count / self.raw.columns) as usize, self.raw.columns as usize);
        let (tensor, [row, column]) = match slopes {
            Slopes::ByRow(slopes) => (slopes, [slopes.dim(1)?, 1]),
            Slopes::Weights(weights) => (weights, [0, weights.dim(1)?]),
        };
        let a = address(tensor, operands, (rows - 1) * row + (columns - 1) * column + 1)?;
        Ok(Self { raw: RawJob { a, a_strides: [row as u32, column as u32], ..self.raw }, operands, ..self })
    }

    /// Pools the embeddings of a tower's rows into the operand `out`.
    pub fn pool(
        out: &'a Tensor,
        live: usize,
        plan: &'a UploadedPlan,
        table: usize,
        tower: usize,
    ) -> Result<Self> {
        let (table, rows) = (plan.table(table, live)?, plan.rows(tower)?);
        Ok(Self::filling(KernelName::Pool, out, live)?
            .reading(address(&table, DType::U32, 0)?, address(&rows, DType::U32, out.dim(0)?)?))
    }

    /// Sets the operand `out` to the ReLU of `product`.
    pub fn rectify(out: &'a Tensor, live: usize, product: &'a Tensor) -> Result<Self> {
        let job = Self::filling(KernelName::Rectify, out, live)?;
        job.alike(product).map(|product| job.reading(product, 0))
    }

    /// Sets the column `out` to the product of the operand `input` with the first column of the f32 `weights`, which has `outputs`.
    pub fn logit(
        out: &'a Tensor,
        live: usize,
        input: &'a Tensor,
        weights: &'a Tensor,
        outputs: usize,
    ) -> Result<Self> {
        let (job, (rows, columns), operands) =
            (Self::filling(KernelName::Logit, out, 1)?, input.dims2()?, input.dtype());
        assert!(out.dims() == [rows, 1] && out.dtype() == DType::F32 && live < columns);
        let raw =
            RawJob { columns: outputs as u32, live: live as u32, a_strides: [columns as u32, 1], ..job.raw };
        Ok(Self { raw, operands, ..job }.reading(
            address(input, operands, rows * columns)?,
            address(weights, DType::F32, columns * outputs)?,
        ))
    }

    /// Sets the operand `out` to the slopes where the ReLU let `activations` through, and elsewhere to zero.
    pub fn mask(out: &'a Tensor, live: usize, slopes: Slopes<'a>, activations: &'a Tensor) -> Result<Self> {
        let job = Self::filling(KernelName::Mask, out, live)?;
        job.alike(activations)
            .map(|activations| job.reading(0, activations))?
            .with_slopes(slopes, out.dtype())
    }

    /// Sets the f32 matrix `out` to the first columns of the slopes.
    pub fn widen(out: &'a Tensor, slopes: Slopes<'a>) -> Result<Self> {
        let (Slopes::ByRow(operand) | Slopes::Weights(operand)) = slopes;
        assert!(out.dtype() == DType::F32);
        Self::filling(KernelName::Widen, out, 0)?.with_slopes(slopes, operand.dtype())
    }

    /// Multiplies each row of the operand `slopes` by its f32 in `factors`. At the output layer, the slope is 1 in the first column.
    pub fn scale(slopes: &'a Tensor, is_output: bool, factors: &'a Tensor) -> Result<Self> {
        let job = Self::filling(KernelName::Scale, slopes, 0)?;
        let before = if is_output { 0 } else { job.raw.out };
        Ok(job.reading(before, address(factors, DType::F32, slopes.dim(0)?)?))
    }

    /// Takes Adam's step on the four f32 arrays of `state`, and copies the new weights to the operand `weights`.
    pub fn adam(
        weights: &'a Tensor,
        gradient: Option<&'a Tensor>,
        state: &'a Tensor,
        l2: f32,
    ) -> Result<Self> {
        let job = Self::filling(KernelName::Adam, weights, 0)?;
        let (gradient, state) = (
            gradient.map_or(Ok(0), |gradient| job.alike(gradient))?,
            address(state, DType::F32, 4 * weights.elem_count())?,
        );
        Ok(Self { raw: RawJob { l2, ..job.raw }, ..job }.reading(gradient, state))
    }
}

/// Runs up to [`MAX_JOBS`] jobs of one kernel, as one launch. Only Adam's need the `update`.
pub fn launch(device: &Device, jobs: &[Job<'_>], update: Option<TowerUpdate>) -> Result<()> {
    let Job { kernel, operands, .. } = jobs[0];
    assert!(
        jobs.len() <= MAX_JOBS && jobs.iter().all(|job| (job.kernel, job.operands) == (kernel, operands))
    );
    let mut launch = Launch { is_bf16: (operands == DType::BF16).into(), ..Launch::default() };
    launch.jobs.iter_mut().zip(jobs).for_each(|(raw, job)| *raw = job.raw);
    if let Some(TowerUpdate { adam, scale, averaging, .. }) = update {
        launch.constants = [BETA1, BETA2, adam.rate, adam.epsilon, scale, averaging, LARGEST_GRADIENT];
    }
    match device {
        Device::Cpu => {
            let run = match kernel {
                KernelName::Pool => postclick_pool,
                KernelName::Rectify => postclick_rectify,
                KernelName::Logit => postclick_logit,
                KernelName::Mask => postclick_mask,
                KernelName::Widen => postclick_widen,
                KernelName::Scale => postclick_scale,
                KernelName::Adam => postclick_adam,
            };
            // SAFETY: the jobs' constructors have checked that every element which the kernel touches lies within a tensor that
            // the job borrows, and the one backend that owns those tensors uses them on one thread at a time.
            unsafe { run(&launch) };
            Ok(())
        }
        #[cfg(feature = "cuda")]
        Device::Cuda(device) => on_cuda::launch(device, kernel, &launch, jobs.len()),
        _ => candle_core::bail!("this device has none of postclick's kernels"),
    }
}

/// The address of a contiguous tensor, which must have this type and at least `count` elements.
fn address(tensor: &Tensor, dtype: DType, count: usize) -> Result<u64> {
    assert!(tensor.dtype() == dtype && tensor.is_contiguous() && tensor.elem_count() >= count);
    let storage = StorageAddress(Cell::new(0));
    tensor.inplace_op1(&storage)?;
    Ok(storage.0.get() + (tensor.layout().start_offset() * dtype.size_in_bytes()) as u64)
}

/// An operation that changes nothing. It is the one way in which candle lends a tensor's storage for writing.
struct StorageAddress(Cell<u64>);

impl InplaceOp1 for StorageAddress {
    fn name(&self) -> &'static str {
        "address"
    }

    fn cpu_fwd(&self, storage: &mut CpuStorage, _: &Layout) -> Result<()> {
        self.0.set(match storage {
            CpuStorage::F32(numbers) => numbers.as_mut_ptr() as u64,
            CpuStorage::BF16(numbers) => numbers.as_mut_ptr() as u64,
            CpuStorage::U32(numbers) => numbers.as_mut_ptr() as u64,
            _ => candle_core::bail!("the kernels take f32, bf16 and u32"),
        });
        Ok(())
    }

    #[cfg(feature = "cuda")]
    fn cuda_fwd(&self, storage: &mut candle_core::CudaStorage, _: &Layout) -> Result<()> {
        on_cuda::address(storage).map(|address| self.0.set(address))
    }
}

#[cfg(feature = "cuda")]
mod on_cuda {
    use candle_core::cuda::cudarc::driver::{DevicePtr, DeviceRepr, LaunchConfig, PushKernelArg};
    use candle_core::cuda::{CudaStorageSlice, WrapErr};
    use candle_core::{CudaDevice, CudaStorage, Result};

    use super::{KernelName, Launch};

    const PTX: &str = include_str!(concat!(env!("OUT_DIR"), "/kernels.ptx"));
    const THREADS: u32 = 256;

    // SAFETY: `Launch` has the layout of the kernels' one parameter.
    unsafe impl DeviceRepr for Launch {}

    pub fn address(storage: &CudaStorage) -> Result<u64> {
        let stream = storage.device.cuda_stream();
        Ok(match &storage.slice {
            CudaStorageSlice::F32(numbers) => numbers.device_ptr(&stream).0,
            CudaStorageSlice::BF16(numbers) => numbers.device_ptr(&stream).0,
            CudaStorageSlice::U32(numbers) => numbers.device_ptr(&stream).0,
            _ => candle_core::bail!("the kernels take f32, bf16 and u32"),
        })
    }

    pub fn launch(device: &CudaDevice, kernel: KernelName, launch: &Launch, jobs: usize) -> Result<()> {
        let function = device.get_or_load_custom_func(
            &format!("postclick_{kernel:?}").to_lowercase(),
            "postclick",
            PTX,
        )?;
        let blocks = launch.jobs.iter().map(|job| job.count.div_ceil(THREADS)).fold(1, u32::max);
        let config = LaunchConfig {
            grid_dim: (blocks, jobs as u32, 1),
            block_dim: (THREADS, 1, 1),
            shared_mem_bytes: 0,
        };
        // SAFETY: as on the host. All work of the device is on one stream, which also frees a tensor only after this kernel.
        unsafe { function.builder().arg(launch).launch(config) }.w().map(drop)
    }
}
