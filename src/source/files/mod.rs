//! Log files: opened whatever their packing, split into records, decoded on all cores, and sorted.

mod joined;
mod logs;
mod open;
mod records;
mod scan;
mod sort;

pub use joined::{file_and_line, read_joined};
pub use logs::{Decoded, LogFiles, Logs};
pub use open::check_readable;
pub use records::for_each_line;
pub use scan::{Digests, Entry, Progress, Scanned, Scanner};
pub use sort::{Cursor, Sorted, Sorter};
