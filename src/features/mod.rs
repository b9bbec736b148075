//! Feature kinds: how a field's value is parsed, encoded, pooled and exported.

mod column;
mod parse;
mod pooling;
mod settings;

pub use self::column::{Column, IdColumn, KNOTS_PER_OCTAVE, SMALLEST_NUMBER, Transposer, same_id};
pub use self::parse::{Dialect, PLAIN_WEIGHT, put};
pub use self::pooling::{Pool, add_scaled};
pub use self::settings::{Feature, Kind};
