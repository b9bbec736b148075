//! Labels and logits to a loss and its gradient. Each estimator is one short file of per-row formulas.
//!
//! The letters are the paper's: `o` is the click, `r` the conversion, and `p`, `q` and `m` the outputs of the
//! CTR, CVR and imputation towers.

mod base;
mod esmm;
mod loss;
mod multi_dr;
mod multi_ipw;
#[cfg(test)]
mod tests;

pub use loss::{Loss, sigmoid};

use crate::config::EstimatorName;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tower {
    Ctr,
    Cvr,
    Imputation,
}

impl Tower {
    pub const ALL: [Self; 3] = [Self::Ctr, Self::Cvr, Self::Imputation];

    pub fn name(self) -> &'static str {
        ["ctr", "cvr", "imputation"][self as usize]
    }
}

/// One row's logit from each tower. Zero where a tower did not see the row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Logits {
    pub ctr: f64,
    pub cvr: f64,
    pub imputation: f64,
}

/// One exposure's labels, and the quantities that its loss holds constant.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub o: f64,
    pub r: f64,
    /// The propensity, floored at τ.
    pub p: f64,
    pub m: f64,
    /// The inverse of the chance that the CVR tower saw this row. Other rows have the CTR loss alone.
    pub kept: f64,
}

/// Which unclicked rows the CVR and imputation towers see.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unclicked {
    None,
    /// As many as λ allows.
    Sampled,
    All,
}

/// What an estimator needs of the model.
#[derive(Clone, Copy, Debug)]
pub struct Design {
    /// For each tower that it has, in the order of [`Tower::ALL`], the embedding table that it reads.
    pub tables: &'static [u8],
    pub unclicked: Unclicked,
    /// Whether a correction reaches the CTR tower.
    pub corrects_ctr: bool,
}

pub trait Estimator: Sync {
    fn design(&self) -> Design;

    fn sample(&self, sample: Sample, z: Logits) -> Loss;

    /// The loss of a clicked sample with `r` = 1, less its loss with `r` = 0.
    /// `w` is 1/p as it was when the sample was trained.
    fn correction(&self, w: f64, z: Logits) -> Loss;
}

pub fn named(name: EstimatorName) -> &'static dyn Estimator {
    match name {
        EstimatorName::Base => &base::Base,
        EstimatorName::Esmm => &esmm::Esmm,
        EstimatorName::MultiIpw => &multi_ipw::MultiIpw,
        EstimatorName::MultiDr => &multi_dr::MultiDr,
    }
}
