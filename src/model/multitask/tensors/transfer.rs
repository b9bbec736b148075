//! Brings tensors to the host. This is the only place where a step waits for the device.

use candle_core::{Result, Tensor};

#[cfg(test)]
thread_local! {
    /// How often this thread has waited.
    pub static WAITS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// The numbers of each tensor, from one copy.
pub fn download<const N: usize>(tensors: [&Tensor; N]) -> Result<[Vec<f32>; N]> {
    #[cfg(test)]
    WAITS.set(WAITS.get() + 1);
    let flat = tensors.iter().map(|tensor| tensor.flatten_all()).collect::<Result<Vec<_>>>()?;
    let mut all: Vec<f32> = Tensor::cat(&flat, 0)?.to_vec1()?;
    // The first tensor keeps the buffer, so it should be the largest.
    let mut parts = [const { Vec::new() }; N];
    for (part, tensor) in parts.iter_mut().zip(tensors).skip(1).rev() {
        *part = all.split_off(all.len() - tensor.elem_count());
    }
    parts[0] = all;
    Ok(parts)
}
