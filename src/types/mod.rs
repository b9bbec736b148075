//! The values that every stage uses: time, errors, streams, events, counts and seeded randomness.

mod body;
mod counts;
mod error;
mod event;
mod rng;
mod simd;
mod stream;
mod time;
mod value;

pub use self::body::{Body, Features, Labels, Part, Writer, describe_key, put_id};
pub use self::counts::{Counts, StreamCounts};
pub use self::error::{Cause, Doing, Error, Result, nearest, quoted};
pub use self::event::{DEEPEST_NESTING, Event, LARGEST_EVENT, LONGEST_LIST};
pub use self::rng::Draw;
pub use self::simd::widest;
pub use self::stream::Stream;
pub use self::time::{EventTime, Span};
pub use self::value::{Decimal, DecimalMark, Marks, Members, NOT_JSON, Scanner, Value, separated};
