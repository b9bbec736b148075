//! The towers that a model can have. An estimator picks some, and code that treats them alike loops over
//! those, or indexes a [`PerTower`].

use enum_map::{Enum, EnumMap};

use crate::config::Settings;

/// A network over the embeddings, named for what its one logit predicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Tower {
    Ctr,
    Cvr,
    /// Predicts the conversion label, or the CVR tower's error, for exposures that were not clicked.
    Imputation,
}

/// A value for each tower. A tower that the model lacks keeps its default value.
pub type PerTower<T> = EnumMap<Tower, T>;

/// What tells one tower from another, whatever the estimator.
pub struct TowerSpec {
    /// The tower's name in checkpoints, exports and metrics. It also seeds the initial weights.
    pub name: &'static str,
    /// Whether the tower's input includes the confounders.
    pub sees_confounders: bool,
    /// Whether `model.imputation_l2` applies to the tower's weights.
    pub has_weight_decay: bool,
    /// Whether users get the tower's output from `predict`, `serve` and `export`.
    pub is_published: bool,
}

impl Tower {
    pub const fn spec(self) -> TowerSpec {
        match self {
            Self::Ctr => {
                TowerSpec { name: "ctr", sees_confounders: true, has_weight_decay: false, is_published: true }
            }
            Self::Cvr => TowerSpec {
                name: "cvr",
                sees_confounders: false,
                has_weight_decay: false,
                is_published: true,
            },
            Self::Imputation => TowerSpec {
                name: "imputation",
                sees_confounders: true,
                has_weight_decay: true,
                is_published: false,
            },
        }
    }

    /// Whether the logs have the labels that the tower learns from.
    pub fn is_trained(self, settings: &Settings) -> bool {
        if self == Self::Ctr { settings.has_exposures() } else { settings.has_conversions() }
    }

    pub fn name(self) -> &'static str {
        self.spec().name
    }
}
