//! A checkpoint's model as files that other programs read. `docs/export.md` describes them.

#[cfg(feature = "parquet")]
mod embeddings;
#[cfg(feature = "parquet")]
mod files;
mod inspection;
#[cfg(feature = "parquet")]
mod lookups;
#[cfg(feature = "parquet")]
mod manifest;

#[cfg(feature = "parquet")]
pub use self::files::{FILES, export};
pub use self::inspection::CheckpointSummary;
