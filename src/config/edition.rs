//! Editions: tables of defaults that the `edition` setting selects.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Settings;

/// The number of a table of defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Edition(#[schemars(range(min = 1, max = Edition::LATEST.0))] pub u32);

impl Edition {
    /// The edition that `init` writes.
    pub const LATEST: Self = Self(3);

    /// Whether the model is one of those that `model/classic` keeps.
    pub fn is_classic(self) -> bool {
        self.0 < 3
    }
}

impl Default for Edition {
    fn default() -> Self {
        Self(1)
    }
}

impl Settings {
    /// The keys of the settings that are off their defaults, though the edition has no use for them.
    pub fn settings_without_effect(&self) -> Vec<&'static str> {
        let (Self { model, train, embedding, .. }, plain) = (self, Self::default());
        let mut keys = vec![("model.follow_ups", !model.follow_ups), ("train.group_ids", train.group_ids)];
        if self.edition.is_classic() {
            keys.push(("model.network", model.network.is_some()));
        } else {
            keys.extend([
                ("model.factors", model.factors),
                ("model.cvr_gradient", model.cvr_gradient != plain.model.cvr_gradient),
                ("model.fit_numbers", model.fit_numbers),
                ("model.imputation_l2", model.imputation_l2 != plain.model.imputation_l2),
                ("train.embedding_optimizer", train.embedding_optimizer != plain.train.embedding_optimizer),
                ("train.embedding_learning_rate", train.embedding_learning_rate.is_some()),
                ("embedding.revisit", embedding.revisit != plain.embedding.revisit),
                ("the `dim` of a feature", self.features.values().any(|feature| feature.dim.is_some())),
            ]);
        }
        keys.into_iter().filter(|(_, is_set)| *is_set).map(|(key, _)| key).collect()
    }
}

/// Adds the defaults of the tree's edition, for the settings that it does not name. Those of edition 1 are the
/// `Default`s of the settings' types.
pub(super) fn add_defaults(tree: &mut Value) {
    let defaults = match tree["edition"].as_u64() {
        Some(2) => vec![
            ("model", "hidden", json!([64, 32])),
            ("model", "factors", json!(true)),
            ("model", "selection_effect", json!(true)),
            ("model", "imputed_ctcvr", json!(true)),
            ("model", "pooling", json!("mean")),
            ("model", "fit_numbers", json!(true)),
            ("model", "cvr_gradient", json!(0.0)),
            ("embedding", "revisit", json!(200)),
        ],
        Some(3) => vec![
            ("model", "network", json!("mlp")),
            ("model", "hidden", json!([64, 32])),
            ("model", "selection_effect", json!(true)),
            ("model", "imputed_ctcvr", json!(true)),
            ("model", "pooling", json!("mean")),
            ("train", "batch", json!(256)),
        ],
        _ => Vec::new(),
    };
    for (section, key, value) in defaults {
        let section = tree.as_object_mut().map(|root| root.entry(section).or_insert(json!({})));
        if let Some(Value::Object(section)) = section {
            section.entry(key).or_insert(value);
        }
    }
}
