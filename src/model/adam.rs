//! Adam (Kingma and Ba, 2015), one weight at a time.

pub const BETA1: f32 = 0.9;
pub const BETA2: f32 = 0.999;
/// See [`is_safe`].
pub const LARGEST_GRADIENT: f32 = 1e12;
const EPSILON: f64 = 1e-8;

/// Rounds a tiny number to zero. Otherwise it would decay into a denormal, which is slow on many CPUs.
#[inline(always)]
pub fn flush_denormal(number: f32) -> f32 {
    if number.abs() < 1e-30 { 0.0 } else { number }
}

/// The constants of one Adam step, with the bias corrections folded in.
#[derive(Clone, Copy, Debug)]
pub struct Adam {
    pub rate: f32,
    pub epsilon: f32,
}

impl Adam {
    /// The constants of this step. Steps count from 1.
    pub fn at(step: u64, rate: f32) -> Self {
        let correction = |beta: f32| 1.0 - libm::pow(f64::from(beta), step as f64);
        let root = correction(BETA2).sqrt();
        Self { rate: (f64::from(rate) * root / correction(BETA1)) as f32, epsilon: (EPSILON * root) as f32 }
    }

    /// Updates the moments, and returns what to subtract from the weight.
    #[inline(always)]
    pub fn change(self, mean: &mut f32, square: &mut f32, gradient: f32) -> f32 {
        *mean = flush_denormal(BETA1 * *mean + (1.0 - BETA1) * gradient);
        *square = flush_denormal(BETA2 * *square + (1.0 - BETA2) * gradient * gradient);
        self.rate * *mean / (square.sqrt() + self.epsilon)
    }
}

/// Whether an optimiser can take these gradients and stay finite. That needs their squares to be finite, with
/// room to add up; then no update is more than a small multiple of the learning rate.
#[inline(always)]
pub fn is_safe(gradients: &[f32]) -> bool {
    gradients.iter().fold(true, |safe, gradient| safe & (gradient.abs() < LARGEST_GRADIENT))
}

/// How far the published weights move toward the trained ones in this step, and no less than `least`. At first the average
/// looks back over about a tenth of the steps so far.
pub fn averaging_rate(step: u64, least: f32) -> f32 {
    (10.0 / (10.0 + step as f32)).max(least)
}
