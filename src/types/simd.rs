//! Compiles a loop for each instruction set, and runs the widest that this CPU has.
//!
//! Rust never reorders or fuses floating-point operations, so all of them give the same bits.

/// Runs `work` compiled for the widest SIMD that this CPU has. `work` and what it calls must be
/// `#[inline(always)]`, or they are compiled for the baseline alone.
#[inline(always)]
pub fn with_widest_simd<T>(work: impl FnOnce() -> T) -> T {
    let widest = pulp::Arch::new();
    #[cfg(target_arch = "x86_64")]
    let widest =
        if allows_avx512() { widest } else { pulp::x86::V3::try_new().map_or(widest, pulp::Arch::V3) };
    widest.dispatch(work)
}

/// Whether AVX-512 may be used where the CPU has it. The benchmarks set `POSTCLICK_ONLY_AVX2` to measure AVX2.
#[inline]
pub fn allows_avx512() -> bool {
    static ALLOWED: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("POSTCLICK_ONLY_AVX2").is_none());
    *ALLOWED
}
