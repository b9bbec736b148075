//! Editions: tables of defaults that the `edition` setting selects.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The number of a table of defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Edition(#[schemars(range(min = 1, max = Edition::LATEST.0))] pub u32);

impl Edition {
    /// The edition that `init` writes.
    pub const LATEST: Self = Self(2);
}

impl Default for Edition {
    fn default() -> Self {
        Self(1)
    }
}

/// Adds the defaults of the tree's edition, for the settings that it does not name. Those of edition 1 are the
/// `Default`s of the settings' types.
pub(super) fn add_defaults(tree: &mut Value) {
    if tree["edition"] != 2 {
        return;
    }
    let defaults = [
        ("model", "hidden", json!([64, 32])),
        ("model", "factors", json!(true)),
        ("model", "selection_effect", json!(true)),
        ("model", "imputed_ctcvr", json!(true)),
        ("model", "pooling", json!("mean")),
        ("model", "fit_numbers", json!(true)),
        ("model", "cvr_gradient", json!(0.0)),
        ("train", "group_ids", json!(true)),
        ("embedding", "revisit", json!(200)),
    ];
    for (section, key, value) in defaults {
        let section = tree.as_object_mut().map(|root| root.entry(section).or_insert(json!({})));
        if let Some(Value::Object(section)) = section {
            section.entry(key).or_insert(value);
        }
    }
}
