//! Converts Arrow, Avro and Protobuf to and from JSON text.
//!
//! Every typed value is spelled as in JSON and then goes through the one decoder in `decode`. That is why the
//! same events give the same model in any format.

#[cfg(feature = "parquet")]
pub mod arrow;
#[cfg(feature = "avro")]
pub mod avro;
mod json_writer;
mod protobuf;
mod protobuf_editions;
mod protobuf_imports;
mod schema;
mod table_converter;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

pub use self::json_writer::JsonWriter;
pub use self::schema::{ConfluentFrame, RecordSchema, SchemaId, SchemaText};
pub use self::table_converter::TableConverter;
use crate::types::Cause;

/// Runs another crate's decoder, and turns its panic on damaged bytes into an error.
pub fn catch_panic<T>(decode: impl FnOnce() -> Result<T, Cause>) -> Result<T, Cause> {
    thread_local!(static GUARDED: Cell<bool> = const { Cell::new(false) });
    static QUIET: Once = Once::new();
    QUIET.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !GUARDED.get() {
                report(info);
            }
        }));
    });
    let outer = GUARDED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(decode));
    GUARDED.set(outer);
    result.unwrap_or_else(|_| Err("its structure is inconsistent".into()))
}
