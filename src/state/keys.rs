//! Every key and key prefix of a checkpoint. `docs/checkpoints.md` has what other programs may rely on.

// JSON records, described by `schemas/checkpoint.schema.json`.
/// The settings, without `[kafka]`.
pub const SETTINGS: &[u8] = b"m/settings";
pub const COUNTS: &[u8] = b"m/counts";
/// The steps, the learning curve, and the clocks.
pub const MODEL: &[u8] = b"m/model";
/// A histogram of the delays of conversions.
pub const DELAYS: &[u8] = b"m/delays";
/// The digests of the files that were taken.
pub const FILES: &[u8] = b"m/files";
/// The position in each partition.
pub const KAFKA: &[u8] = b"m/kafka";
/// The recent traffic of each partition.
pub const TRAFFIC: &[u8] = b"m/traffic";
/// The gate's usual values and its last verdict.
pub const GATE: &[u8] = b"m/gate";
/// Each feature's recent missing and new values.
pub const FEATURES: &[u8] = b"m/features";
/// Where each side table came from.
pub const TABLES: &[u8] = b"m/tables";
/// The counters' clock.
pub const COUNTERS: &[u8] = b"m/counters";

// Protobuf records, described by `schemas/checkpoint.proto`.
/// The filter for events that Kafka may give again.
pub const DEDUP: &[u8] = b"s/dedup";
pub const REORDER: &[u8] = b"s/reorder";
/// The join, apart from its pages.
pub const JOIN: &[u8] = b"s/join";
/// The expected rates, and the gaps.
pub const CENSOR: &[u8] = b"s/censor";
/// How far conversions have been reported, and how far the clicks have come through their age buckets.
pub const COHORTS: &[u8] = b"s/cohorts";
/// Each age bucket's share of the conversions.
pub const LADDER: &[u8] = b"s/ladder";
/// The level of each cohort, in editions 1 and 2.
pub const LEVELS: &[u8] = b"s/levels";
/// An empty record, from a warm start until the old model's open clicks have been taken over.
pub const INHERITS: &[u8] = b"s/inherits";
/// The partial batch.
pub const BATCH: &[u8] = b"s/batch";
/// The progress over joined files.
pub const EPOCH: &[u8] = b"s/epoch";

// Protobuf pages, whose keys end in the page's number.
pub const OPEN_PAGES: &[u8] = b"p/open/";
pub const CLICKED_PAGES: &[u8] = b"p/clicked/";
pub const LABEL_STATE_PAGES: &[u8] = b"p/labels/";
/// The clicks that have age buckets left.
pub const CLICK_STATE_PAGES: &[u8] = b"p/clicks/";
/// The features of those clicks.
pub const CLICK_FEATURE_PAGES: &[u8] = b"p/features/";
/// The weight 1/p of each click.
pub const WEIGHT_PAGES: &[u8] = b"p/weights/";
/// The values of the counters that each clicked exposure was given.
pub const READING_PAGES: &[u8] = b"p/readings/";

// Protobuf records, whose keys go on with the name of a table or a feature, a zero byte, and an id.
/// The versions of one row.
pub const TABLE_ROWS: &[u8] = b"r/";
/// The counts of one id.
pub const COUNTER_ROWS: &[u8] = b"c/";

/// The join of a goal has keys like these, after this prefix, the name of its output and a slash. In editions 1 and 2, so has the
/// model of a goal or of a value.
pub const COMPANIONS: &[u8] = b"g/";

// The weights, whose layout programs outside postclick rely on.
pub const TOWERS: &str = "t/";
/// All of a model of edition 3 but the records of its ids.
pub const DENSE: &[u8] = b"t/dense";
pub const EMBEDDINGS: &[u8] = b"e/";

/// Records that a trainer deletes when it resumes. Most are spilled state, which it rebuilds.
pub const SCRATCH: &[u8] = b"x/";
/// The keys that changed since the checkpoint before, under the number of each of the last few.
pub const CHANGES: &[u8] = b"x/changes/";
pub const ID_PAGES: &[u8] = b"x/ids/";
/// The rows of the `join` command that wait for an earlier row.
pub const LABELLED_PAGES: &[u8] = b"x/labelled/";
/// For the `join` command, the output row of each click id.
pub const ROW_PAGES: &[u8] = b"x/rows/";

/// The records that every worker has a copy of, and that resharding therefore copies from the root's part.
pub const REPLICATED: &[&[u8]] = &[
    b"m/",
    TOWERS.as_bytes(),
    WEIGHT_PAGES,
    CENSOR,
    LADDER,
    LEVELS,
    INHERITS,
    DEDUP,
    EPOCH,
    READING_PAGES,
    TABLE_ROWS,
    COUNTER_ROWS,
];

/// What the keys of the rows of one table, or of one feature's counters, start with.
pub fn rows_of(kind: &[u8], name: &str) -> Vec<u8> {
    [kind, name.as_bytes(), b"\0"].concat()
}

/// What the keys of the companion with this output start with.
pub fn of_companion(output: &str) -> Vec<u8> {
    [COMPANIONS, output.as_bytes(), b"/"].concat()
}
