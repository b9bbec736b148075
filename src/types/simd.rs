//! Compiles a loop for each instruction set, and runs the widest that this CPU has.
//!
//! Rust never reorders or fuses floating-point operations, so all of them give the same bits.

/// Runs `work` compiled for the widest SIMD that this CPU has. `work` and what it calls must be
/// `#[inline(always)]`, or they are compiled for the baseline alone.
#[inline(always)]
pub fn with_widest_simd<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}
