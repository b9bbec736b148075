//! Every key and key prefix of a checkpoint. `docs/checkpoints.md` describes their values.

pub const SETTINGS: &[u8] = b"m/settings";
pub const COUNTS: &[u8] = b"m/counts";
pub const MODEL: &[u8] = b"m/model";
pub const DELAYS: &[u8] = b"m/delays";
pub const FILES: &[u8] = b"m/files";
pub const KAFKA: &[u8] = b"m/kafka";

pub const DEDUP: &[u8] = b"s/overlap";
pub const REORDER: &[u8] = b"s/merge";
pub const JOIN: &[u8] = b"s/join";
pub const BATCH: &[u8] = b"s/batch";
pub const EPOCH: &[u8] = b"s/job";

pub const OPEN_PAGES: &[u8] = b"p/open/";
pub const CLICKED_PAGES: &[u8] = b"p/clicked/";
pub const WEIGHT_PAGES: &[u8] = b"p/weights/";

pub const LABEL_STATE_PAGES: &[u8] = b"p/fates/";

pub const TOWERS: &str = "t/";
pub const EMBEDDINGS: &[u8] = b"e/";

/// Spilled state that is rebuilt on resuming, and means nothing in a checkpoint.
pub const SCRATCH: &[u8] = b"x/";
pub const ID_PAGES: &[u8] = b"x/ids/";
/// Rows of `join` that wait for an earlier one, and the row of each hold.
pub const LABELLED_PAGES: &[u8] = b"x/labelled/";
pub const ROW_PAGES: &[u8] = b"x/rows/";

/// What every worker has a copy of.
pub const REPLICATED: [&[u8]; 6] = [b"m/", TOWERS.as_bytes(), WEIGHT_PAGES, LABEL_STATE_PAGES, DEDUP, EPOCH];
