//! Bytes to typed events. Whatever the format, the same event decodes to the same bytes.

mod coverage;
mod csv_cells;
mod csv_layout;
mod decoder;
mod picker;
mod reader;
mod render;
#[cfg(test)]
mod tests;
mod timestamp;
mod unroll;

pub use self::coverage::Coverage;
pub use self::csv_layout::Table;
pub use self::decoder::{ADDED_BY_JOIN, Decoder, Keep, Role};
pub use self::reader::Reader;
pub use self::timestamp::{Clock, EXCEL};
pub use self::unroll::unroll;
