//! Bytes to typed events. Whatever the format, the same event decodes to the same bytes.

#[cfg(feature = "parquet")]
mod arrow_rows;
pub mod connect;
mod coverage;
mod csv_cells;
mod csv_layout;
mod decoder;
mod eval_fields;
mod feature_plan;
mod goal_plan;
mod kept;
mod picker;
mod reader;
mod render;
mod request;
mod role;
#[cfg(test)]
mod tests;
mod unroll;

#[cfg(feature = "parquet")]
pub use self::arrow_rows::ArrowRows;
pub use self::coverage::FieldCoverage;
pub use self::csv_layout::CsvLayout;
pub use self::decoder::{EventDecoder, KeepJson};
pub use self::eval_fields::EvalFields;
pub use self::feature_plan::TOO_LONG_COMBINATIONS;
pub use self::kept::KeptFields;
pub use self::reader::{DecodeResult, RecordReader};
pub use self::request::{RequestReader, RequestRows};
pub use self::role::RecordRole;
pub use self::unroll::{EVENT_PREFIX, INDEX, POSITION, Unroller};
