//! All the work that a step gives the device, counted. On a GPU each item is a launch, and only a download waits.

use candle_core::{DType, Device, Result, Tensor, WithDType};

use super::kernels::{Job, MAX_JOBS, launch};
use crate::model::classic::towers::TowerUpdate;

/// A device, with how much it has been given.
pub struct DeviceQueue {
    pub device: Device,
    /// The products, kernels and copies so far.
    pub launches: usize,
    pub waits: usize,
}

impl DeviceQueue {
    pub fn upload<T: WithDType>(&mut self, values: &[T]) -> Result<Tensor> {
        self.launches += 1;
        Tensor::from_slice(values, values.len(), &self.device)
    }

    /// Copies a whole f32 tensor to the host, once the device has finished all that came before.
    pub fn download(&mut self, tensor: &Tensor) -> Result<Vec<f32>> {
        (self.launches, self.waits) = (self.launches + 1, self.waits + 1);
        tensor.flatten_all()?.to_vec1()
    }

    pub fn zeros(&mut self, shape: (usize, usize), dtype: DType) -> Result<Tensor> {
        self.launches += 1;
        Tensor::zeros(shape, dtype, &self.device)
    }

    pub fn convert(&mut self, tensor: &Tensor, dtype: DType) -> Result<Tensor> {
        self.launches += usize::from(tensor.dtype() != dtype);
        tensor.to_dtype(dtype)
    }

    pub fn multiply(&mut self, left: &Tensor, right: &Tensor) -> Result<Tensor> {
        self.launches += 1;
        // candle has no bf16 product on the CPU. This stands in for it, so that the kernels' bf16 is tested there.
        if cfg!(test) && self.device.is_cpu() {
            return left.to_dtype(DType::F32)?.matmul(&right.to_dtype(DType::F32)?)?.to_dtype(left.dtype());
        }
        left.matmul(right)
    }

    /// Runs jobs of one kernel.
    pub fn run<'a>(
        &mut self,
        jobs: impl IntoIterator<Item = Result<Job<'a>>>,
        update: Option<TowerUpdate>,
    ) -> Result<()> {
        for jobs in jobs.into_iter().collect::<Result<Vec<_>>>()?.chunks(MAX_JOBS) {
            self.launches += 1;
            launch(&self.device, jobs, update)?;
        }
        Ok(())
    }
}
