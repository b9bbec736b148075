//! Feature kinds. Each kind has one file that says how its values are parsed, encoded and exported,
//! by implementing [`FeatureOps`]. The list at the end of this file names them all.

pub mod attention;
mod column;
pub mod counters;
pub mod cross;
mod encoder;
mod encoding;
mod id;
mod ids;
mod number;
mod number_scale;
mod ops;
mod pooling;
mod settings;
mod text;
mod vector;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::attention::is_own_id;
pub use self::column::{ColumnBuilder, FeatureColumn, WeightedId, same_id};
pub use self::encoder::ColumnEncoder;
pub use self::encoding::{FeatureEncoding, Pooling};
pub use self::number_scale::NumberScale;
pub use self::ops::ExpandedSize;
use self::ops::FeatureOps;
pub use self::pooling::{BatchEmbeddings, add_scaled};
pub use self::settings::FeatureSettings;
pub use self::vector::{MAX_VECTOR_SIZE, add_length};
use crate::types::{Cause, FieldValue, ValueDialect};

/// Declares [`FeatureKind`], with a variant for each `Variant => implementation` in the list.
macro_rules! feature_kinds {
    ($($(#[$doc:meta])* $variant:ident => $ops:expr,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::VariantArray)]
        #[serde(rename_all = "lowercase")]
        #[schemars(rename = "Kind")]
        pub enum FeatureKind {
            $($(#[$doc])* $variant,)*
        }

        impl FeatureKind {
            /// The implementation of this kind.
            pub fn ops(self) -> &'static dyn FeatureOps {
                match self {
                    $(Self::$variant => &$ops,)*
                }
            }
        }

        impl FeatureSettings {
            /// Calls [`FeatureOps::parse`]. It runs for every field of every event, so it avoids a virtual call.
            #[inline(always)]
            pub fn parse(&self, value: FieldValue<'_>, dialect: ValueDialect<'_>, out: &mut Vec<u8>) -> Result<(), Cause> {
                match self.kind {
                    $(FeatureKind::$variant => $ops.parse(self, value, dialect, out),)*
                }
            }
        }
    };
}

feature_kinds! {
    /// One category.
    Id => id::IdFeature,
    /// A list of categories, or a map from category to weight.
    Ids => ids::IdListFeature,
    /// A number of any size.
    Number => number::NumberFeature,
    /// A fixed count of numbers, like an embedding from another model.
    Vector => vector::VectorFeature,
    /// The combinations of the values of several fields, each as a category.
    Cross => cross::CrossFeature,
    /// The recent exposures, clicks and conversions of an id, and their rates.
    Counters => counters::CountersFeature,
    /// The words of a text, in lower case.
    Text => text::TextFeature,
}
