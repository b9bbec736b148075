//! A loss with its gradient, and the terms that the estimators add up.

use std::ops::{Add, Mul};

use crate::model::tower::{PerTower, Tower};

/// One row's loss: for each tower, its share of the value and the gradient at its logit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Loss {
    pub value: PerTower<f64>,
    pub gradient: PerTower<f64>,
}

pub fn sigmoid(z: f64) -> f64 {
    1.0 / (1.0 + (-z).exp())
}

/// ln(1 + eᶻ), without overflow.
pub fn softplus(z: f64) -> f64 {
    z.max(0.0) + (-z.abs()).exp().ln_1p()
}

impl Loss {
    pub fn term(tower: Tower, value: f64, gradient: f64) -> Self {
        let mut loss = Self::default();
        loss.value[tower] = value;
        loss.gradient[tower] = gradient;
        loss
    }

    /// CE(target, σ(z)). It is linear in the target, which may lie outside [0, 1].
    pub fn cross_entropy(tower: Tower, target: f64, z: f64) -> Self {
        Self::term(tower, softplus(z) - target * z, sigmoid(z) - target)
    }
}

impl Add for Loss {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let sum = |a: PerTower<f64>, b: PerTower<f64>| PerTower::from_fn(|tower| a[tower] + b[tower]);
        Self { value: sum(self.value, other.value), gradient: sum(self.gradient, other.gradient) }
    }
}

impl Mul<Loss> for f64 {
    type Output = Loss;

    fn mul(self, loss: Loss) -> Loss {
        Loss {
            value: loss.value.map(|_, value| self * value),
            gradient: loss.gradient.map(|_, gradient| self * gradient),
        }
    }
}
