//! Feature kinds: how a field's value is parsed, encoded, pooled and exported.

mod column;
mod parse;
mod pooling;
mod settings;

pub use self::column::{
    ColumnEncoder, FeatureColumn, IdColumnBuilder, KNOTS_PER_OCTAVE, SMALLEST_NUMBER, same_id,
};
pub use self::parse::{PLAIN_WEIGHT, ValueDialect, put};
pub use self::pooling::{BatchEmbeddings, add_scaled};
pub use self::settings::{FeatureKind, FeatureSettings};
