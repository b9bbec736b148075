//! Log files: found, opened whatever their packing, split into records, decoded on all cores, and sorted.

mod avro;
mod find;
mod joined;
mod layout;
mod logs;
mod objects;
mod open;
mod parquet;
mod records;
mod scan;
mod sort;
#[cfg(test)]
mod tests;

pub use find::{check_readable, expand};
pub use joined::{file_and_line, read_joined};
pub use logs::{Decoded, LogFiles, Logs};
pub use records::for_each_line;
pub use scan::{Digests, Entry, Progress, Scanned, Scanner};
pub use sort::{Cursor, Sorted, Sorter};
