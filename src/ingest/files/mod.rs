//! Log files: found, decompressed, split into records, decoded on all cores, and sorted.

#[cfg(feature = "avro")]
mod avro;
mod file_decoder;
mod find;
mod joined;
mod logs;
mod objects;
mod open;
#[cfg(feature = "parquet")]
mod parquet;
mod patterns;
mod records;
mod remote;
mod scan;
mod selection;
mod sort;
mod span;
#[cfg(test)]
mod tests;
mod wrapper;

pub use self::find::{can_reread, check_readable, expand, version_of};
pub use self::joined::read_joined;
pub use self::logs::{DecodedFiles, FileSource, LogFiles, LogPaths};
pub use self::records::for_each_line;
pub use self::scan::{FileDigests, FileScanner, FileSummary, ProgressCallback, ScanGroup, ScannedRecord};
pub use self::selection::{EventSelection, ExposureTrace, file_and_line};
pub use self::sort::{ExternalSorter, MergeCursor, SortedEvents};
