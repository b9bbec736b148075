//! The values that every stage uses: time, errors, streams, events, counts and seeded randomness.

mod body;
mod counts;
mod encoding;
mod error;
mod event;
mod rng;
mod simd;
mod stream;
mod time;
mod time_parser;
mod value;
mod worker;

pub use self::body::{
    BodyPart, BodyWriter, EventBody, FieldReader, GoalOutcome, LabelTimes, Labels, RowTail, describe_key,
    part, put_id,
};
pub use self::counts::{EventCounts, StreamCounts};
pub use self::encoding::{guess_code_page, unicode_encoding};
pub use self::error::{Cause, Error, IoContext, Result, built_without, nearest, quoted};
pub use self::event::{ClickId, Event, MAX_EVENT_BYTES, MAX_LIST_ITEMS, MAX_NESTING};
pub use self::rng::RngKey;
pub use self::simd::{allows_avx512, with_widest_simd};
pub use self::stream::{PerStream, Stream};
pub use self::time::{EventTime, Span};
pub use self::time_parser::{EXCEL, TimeParser};
pub use self::value::{
    DecimalConvention, DecimalMark, ExactDecimal, FieldValue, JsonObject, JsonScanner, NOT_JSON,
    ValueDialect, is_missing_number, separated, trimmed,
};
pub use self::worker::{SHARDS, Worker, owner, shard, shard_of};
