//! Log files: opened whatever their packing, split into records, decoded on all cores, and sorted.

mod logs;
mod open;
mod records;
mod scan;
mod sort;

pub use logs::LogFiles;
pub use open::check_readable;
pub use scan::{Digests, Entry, Progress, Scanned, Scanner};
pub use sort::{Cursor, Sorted, Sorter};
