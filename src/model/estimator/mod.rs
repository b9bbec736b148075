//! Labels and logits to a loss and its gradient. Each estimator is one short file of per-row formulas.
//!
//! The letters are those of Zhang et al. (WWW 2020): `o` is the click, `r` the conversion, and `p`, `q` and `m` the outputs of the
//! CTR, CVR and imputation towers.

mod base;
mod esmm;
mod esmm_ns;
mod heuristic_dr;
mod joint_dr;
mod loss;
mod multi_dr;
mod multi_dr_error;
mod multi_ipw;
mod naive_imputation;
mod naive_ipw;
mod oversampling;
mod sampling;
#[cfg(test)]
mod tests;
mod value;

pub use self::loss::{Loss, sigmoid, softplus};
pub use self::sampling::{BatchPropensities, PropensityFloor, UnclickedSampling};
pub use self::value::value_ratio;
use super::tower::{PerTower, Tower};
use crate::config::{EstimatorName, Settings};

/// One row's logit from each tower. It is zero where the tower did not see the row.
pub type Logits = PerTower<f64>;

/// One exposure's labels, and the quantities that its loss holds constant.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub o: f64,
    pub r: f64,
    /// The propensity, floored at τ.
    pub p: f64,
    /// The imputed label.
    pub m: f64,
    /// The CVR tower's logit.
    pub cvr_logit: f64,
    /// The weight of the row's CVR loss: 1 over the chance that it was sampled for the CVR tower, or 0 if it
    /// was not.
    pub sampling_weight: f64,
}

/// Which unclicked rows the CVR and imputation towers see.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UnclickedRows {
    None,
    /// A random sample, of the size that `model.lambda` sets.
    Sampled,
    All,
}

/// What an estimator needs of the model.
#[derive(Clone, Copy, Debug)]
pub struct EstimatorDesign {
    /// The towers that the estimator trains, each with the embedding table that it reads.
    pub towers: &'static [(Tower, u8)],
    pub unclicked: UnclickedRows,
    /// Whether a conversion reaches the CTR tower.
    pub conversions_reach_ctr: bool,
    /// Whether the CTR tower has no hidden layers.
    pub logistic_ctr: bool,
    /// Whether the imputation tower predicts the error rather than the label.
    pub imputes_error: bool,
    /// Whether `q` is the rate over all exposures rather than among clicked ones.
    pub debiases: bool,
}

impl EstimatorDesign {
    const SHARED: Self = Self {
        towers: &[(Tower::Ctr, 0), (Tower::Cvr, 0)],
        unclicked: UnclickedRows::None,
        conversions_reach_ctr: false,
        logistic_ctr: false,
        imputes_error: false,
        debiases: false,
    };
    const SEPARATE: Self = Self { towers: &[(Tower::Ctr, 0), (Tower::Cvr, 1)], ..Self::SHARED };

    /// How many embedding tables the towers read between them.
    pub fn tables(self) -> u8 {
        self.towers.iter().map(|(_, table)| table + 1).max().unwrap_or(0)
    }

    /// Whether a tower gives the rate of a conversion, and so takes its level.
    pub fn is_levelled(self, tower: Tower) -> bool {
        tower == Tower::Cvr || (tower == Tower::Imputation && self.imputes_label())
    }

    /// Whether an imputation tower gives `m`.
    pub fn imputes_label(self) -> bool {
        self.towers.iter().any(|(tower, _)| *tower == Tower::Imputation) && !self.imputes_error
    }
}

/// A way to train the towers: which it needs, and the loss of one sample.
pub trait Estimator: Sync {
    fn design(&self) -> EstimatorDesign;

    fn loss(&self, sample: Sample, z: Logits) -> Loss;

    /// What a conversion adds to the loss of a click. A part of a label, like one age bucket's, is a multiple of this.
    fn conversion_loss(&self, sample: Sample, z: Logits) -> Loss {
        self.loss(Sample { r: 1.0, ..sample }, z) + -1.0 * self.loss(Sample { r: 0.0, ..sample }, z)
    }

    /// The chance that a clicked sample converts, as the model has it.
    fn clicked_rate(&self, sample: Sample) -> f64 {
        if self.design().imputes_label() { sample.m } else { sigmoid(sample.cvr_logit) }
    }
}

/// The estimator of a model with these settings.
pub fn of(settings: &Settings) -> &'static dyn Estimator {
    if settings.model.predicts_value { &value::MeanValue } else { named(settings.model.estimator) }
}

/// What the estimator that the settings name needs of the model.
pub fn design(settings: &Settings) -> EstimatorDesign {
    of(settings).design()
}

pub fn named(name: EstimatorName) -> &'static dyn Estimator {
    match name {
        EstimatorName::Base => &base::Base,
        EstimatorName::Oversampling => &oversampling::Oversampling,
        EstimatorName::EsmmNs => &esmm_ns::EsmmNs,
        EstimatorName::Esmm => &esmm::Esmm,
        EstimatorName::NaiveImputation => &naive_imputation::NaiveImputation,
        EstimatorName::NaiveIpw => &naive_ipw::NaiveIpw,
        EstimatorName::JointDr => &joint_dr::JointDr,
        EstimatorName::HeuristicDr => &heuristic_dr::HeuristicDr,
        EstimatorName::MultiIpw => &multi_ipw::MultiIpw,
        EstimatorName::MultiDr => &multi_dr::MultiDr,
        EstimatorName::MultiDrError => &multi_dr_error::MultiDrError,
    }
}
