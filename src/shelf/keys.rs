//! Every key and key prefix of a checkpoint. `docs/checkpoints.md` describes their values.

pub const SETTINGS: &[u8] = b"m/settings";
pub const COUNTS: &[u8] = b"m/counts";
pub const MODEL: &[u8] = b"m/model";
pub const DELAYS: &[u8] = b"m/delays";
pub const FILES: &[u8] = b"m/files";
pub const KAFKA: &[u8] = b"m/kafka";

pub const OVERLAP: &[u8] = b"s/overlap";
pub const MERGE: &[u8] = b"s/merge";
pub const JOIN: &[u8] = b"s/join";
pub const BATCH: &[u8] = b"s/batch";
pub const JOB: &[u8] = b"s/job";

pub const OPEN_PAGES: &[u8] = b"p/open/";
pub const CLICKED_PAGES: &[u8] = b"p/clicked/";
pub const WEIGHT_PAGES: &[u8] = b"p/weights/";

/// Rows of `join` that wait for an earlier one. They are never in a checkpoint.
pub const LABELLED_PAGES: &[u8] = b"p/labelled/";

pub const TOWERS: &str = "t/";
pub const EMBEDDINGS: &[u8] = b"e/";

/// Spilled indexes. They are rebuilt on resuming, and mean nothing in a checkpoint.
pub const SCRATCH: &[u8] = b"x/";
