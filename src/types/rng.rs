//! Randomness as a hash of its coordinates, so that there is no generator state to save or share.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A key from which random numbers and further keys are derived, like a PRNG key in JAX.
#[derive(Clone, Copy, Debug)]
pub struct RngKey(u64);

impl RngKey {
    pub fn seeded(seed: u64) -> Self {
        Self(0).at(seed)
    }

    /// Derives the key with this number. The mixer is SplitMix64's.
    pub fn at(self, index: u64) -> Self {
        let mut z = self.0.wrapping_add(index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(z ^ (z >> 31))
    }

    /// Derives the key with this name.
    pub fn named(self, name: impl AsRef<[u8]>) -> Self {
        Self(xxh3_64_with_seed(name.as_ref(), self.0))
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    /// Uniform on [0, 1).
    pub fn uniform(self) -> f64 {
        (self.0 >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Uniform on [−bound, bound].
    pub fn uniform_within(self, bound: f32) -> f32 {
        (2.0 * self.uniform() - 1.0) as f32 * bound
    }

    pub fn below(self, count: u64) -> u64 {
        ((u128::from(self.0) * u128::from(count)) >> 64) as u64
    }

    /// Standard normal, by Box and Muller.
    pub fn normal(self) -> f64 {
        let radius = (-2.0 * (1.0 - self.at(0).uniform()).ln()).sqrt();
        radius * (std::f64::consts::TAU * self.at(1).uniform()).cos()
    }
}
