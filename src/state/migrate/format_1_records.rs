//! The binary records of format 1, and what each becomes in format 2.
//!
//! They are postcard encodings, which have no field names or tags: the order and types of the fields below are the
//! format. Never change them. The names of the records are those of their keys in format 1.

use serde::Deserialize;

use crate::state::schema::{
    AttributionRecord, BatchRowKind, BatchRowRecord, BodyRecord, ChainLinkRecord, DedupFilterRecord,
    EpochProgressRecord, EventRecord, JoinRecord, KafkaDedupRecord, LabelPageRecord, PartialBatchRecord,
    PendingEventRecord, QueueEntryRecord, QueuePageRecord, RangeRecord, RecentEventsRecord,
    RecentStreamRecord, ReorderBufferRecord, SampleRecord, WeightPageRecord, WindowRecord,
};

/// Format 1 had exposures, clicks and conversions.
const STREAMS_V1: usize = 3;

/// The id, the click key, the conversion key and the features, and then where each ends as a little-endian `u32`.
#[derive(Deserialize)]
struct BodyV1<'a>(&'a [u8]);

impl From<BodyV1<'_>> for BodyRecord {
    fn from(BodyV1(bytes): BodyV1<'_>) -> Self {
        let (parts, ends) = bytes.split_last_chunk::<16>().unwrap_or((&[], &[0; 16]));
        let mut ends = ends.as_chunks().0.iter().map(|end| u32::from_le_bytes(*end) as usize);
        let mut start = 0;
        let mut next = || {
            let end = ends.next().unwrap_or_default();
            parts.get(std::mem::replace(&mut start, end)..end).unwrap_or_default().to_vec()
        };
        Self { id: next(), click_key: next(), conversion_key: next(), features: next(), ..Self::default() }
    }
}

/// A range of numbers: its start and its end.
#[derive(Deserialize)]
struct RangeV1(u64, u64);

impl From<RangeV1> for RangeRecord {
    fn from(RangeV1(start, end): RangeV1) -> Self {
        Self { start, end }
    }
}

/// An event in the reorder buffer.
#[derive(Deserialize)]
struct EventV1<'a> {
    time: i64,
    stream: u32,
    #[serde(borrow)]
    body: BodyV1<'a>,
}

/// The recent events of each stream, now `RecentEventsRecord`.
#[derive(Deserialize)]
pub struct SeenV1 {
    floors: [i64; STREAMS_V1],
    pub newest_exposure: i64,
    /// The time and fingerprint of each event.
    recent: [Vec<(i64, u64)>; STREAMS_V1],
}

impl From<SeenV1> for RecentEventsRecord {
    fn from(old: SeenV1) -> Self {
        let stream = |(floor, recent): (i64, Vec<(i64, u64)>)| {
            let (times, fingerprints) = recent.into_iter().unzip();
            RecentStreamRecord { floor, times, fingerprints }
        };
        Self {
            newest_exposure: old.newest_exposure,
            streams: old.floors.into_iter().zip(old.recent).map(stream).collect(),
        }
    }
}

/// The record `s/overlap`, now `DedupFilterRecord`.
#[derive(Deserialize)]
pub struct OverlapV1 {
    floors: [i64; STREAMS_V1],
    newest: i64,
    fingerprints: Vec<(u64, u32)>,
}

impl From<OverlapV1> for DedupFilterRecord {
    fn from(old: OverlapV1) -> Self {
        Self {
            floors: old.floors.into(),
            newest: old.newest,
            fingerprints: old.fingerprints.into_iter().collect(),
        }
    }
}

impl From<Option<OverlapV1>> for KafkaDedupRecord {
    fn from(old: Option<OverlapV1>) -> Self {
        Self { filter: old.map(Into::into) }
    }
}

/// The record `s/merge`, now `ReorderBufferRecord`.
#[derive(Deserialize)]
pub struct MergeV1<'a> {
    #[serde(borrow)]
    in_order: Vec<EventV1<'a>>,
    out_of_order: Vec<EventV1<'a>>,
    /// The number of events of each stream, which can be counted again.
    _counts: [u64; STREAMS_V1],
    watermark: i64,
    pub newest: i64,
    newest_exposure: i64,
    released: SeenV1,
}

impl From<MergeV1<'_>> for ReorderBufferRecord {
    fn from(old: MergeV1<'_>) -> Self {
        let event = |EventV1 { time, stream, body }| EventRecord { time, stream, body: Some(body.into()) };
        Self {
            events: old.in_order.into_iter().chain(old.out_of_order).map(event).collect(),
            watermark: old.watermark,
            newest: old.newest,
            newest_exposure: old.newest_exposure,
            released: Some(old.released.into()),
        }
    }
}

/// A click or a conversion that waits out the skew, now `PendingEventRecord`.
#[derive(Deserialize)]
struct PendingV1<'a> {
    time: i64,
    key: &'a [u8],
    partner: Option<u64>,
    claimable: bool,
}

/// The join's state as format 1 stored it, under the key `s/join`. It becomes a `JoinRecord`.
#[derive(Deserialize)]
pub struct JoinV1<'a> {
    clock: i64,
    click_ids: RangeV1,
    open_windows: RangeV1,
    clicked_exposures: RangeV1,
    #[serde(borrow)]
    waiting_clicks: Vec<PendingV1<'a>>,
    /// The time and the key of each waiting conversion.
    waiting_conversions: Vec<(i64, &'a [u8])>,
    unmatched_conversions: Vec<PendingV1<'a>>,
}

impl From<JoinV1<'_>> for JoinRecord {
    fn from(old: JoinV1<'_>) -> Self {
        let pending = |PendingV1 { time, key, partner, claimable }| PendingEventRecord {
            time,
            key: key.into(),
            partner,
            claimable,
            ..PendingEventRecord::default()
        };
        let waiting = |(time, key)| PendingV1 { time, key, partner: None, claimable: true };
        Self {
            clock: old.clock,
            click_ids: Some(old.click_ids.into()),
            open_windows: Some(old.open_windows.into()),
            clicked_exposures: Some(old.clicked_exposures.into()),
            waiting_clicks: old.waiting_clicks.into_iter().map(pending).collect(),
            waiting_conversions: old.waiting_conversions.into_iter().map(waiting).map(pending).collect(),
            unmatched_conversions: old.unmatched_conversions.into_iter().map(pending).collect(),
        }
    }
}

/// A row of the partial batch, now `BatchRowRecord`.
#[derive(Deserialize)]
enum RowV1 {
    Sample { id: u64, click: bool, conversion: bool, click_id: Option<u64> },
    Correction { click_id: u64 },
}

/// The record `s/batch`, now `PartialBatchRecord`.
#[derive(Deserialize)]
pub struct BatchV1<'a> {
    rows: Vec<RowV1>,
    #[serde(borrow)]
    bodies: Vec<Option<BodyV1<'a>>>,
    counted: u64,
    time: i64,
    deadline: Option<i64>,
    samples: u64,
    oldest_open_click: u64,
}

impl From<BatchV1<'_>> for PartialBatchRecord {
    fn from(
        BatchV1 { rows, bodies, counted, time, deadline, samples, oldest_open_click }: BatchV1<'_>,
    ) -> Self {
        let row = |(row, body): (RowV1, Option<BodyV1<'_>>)| {
            let kind = match row {
                RowV1::Sample { id, click, conversion, click_id } => BatchRowKind::Sample(SampleRecord {
                    id,
                    click,
                    conversion,
                    click_id,
                    ..SampleRecord::default()
                }),
                RowV1::Correction { click_id } => BatchRowKind::Correction(click_id),
            };
            BatchRowRecord { kind: Some(kind), body: body.map(Into::into), ..BatchRowRecord::default() }
        };
        Self {
            rows: rows.into_iter().zip(bodies).map(row).collect(),
            counted,
            time,
            deadline,
            samples,
            oldest_open_click,
        }
    }
}

/// The progress over joined files, now `EpochProgressRecord`.
#[derive(Deserialize)]
pub struct JobV1 {
    identity: String,
    consumed_rows: OverlapV1,
    consumed_lines: Vec<u64>,
    epoch: u32,
    fed: u64,
    pub seen: SeenV1,
}

impl From<JobV1> for EpochProgressRecord {
    fn from(JobV1 { identity, consumed_rows, consumed_lines, epoch, fed, seen }: JobV1) -> Self {
        Self {
            shuffled: false,
            identity,
            consumed_rows: Some(consumed_rows.into()),
            consumed_lines,
            epoch,
            fed,
            recent: Some(seen.into()),
        }
    }
}

/// The state of an open window, now `WindowRecord`.
#[derive(Deserialize)]
pub struct WindowV1 {
    click_id: Option<u64>,
}

impl From<WindowV1> for QueueEntryRecord {
    fn from(WindowV1 { click_id }: WindowV1) -> Self {
        Self { window: Some(WindowRecord { click_id }), ..Self::default() }
    }
}

/// The state of a clicked exposure, now `AttributionRecord`.
#[derive(Deserialize)]
pub struct AttributionV1 {
    click_id: u64,
    exposure_time: i64,
    conversion_time: Option<i64>,
}

impl From<AttributionV1> for QueueEntryRecord {
    fn from(AttributionV1 { click_id, exposure_time, conversion_time }: AttributionV1) -> Self {
        Self {
            attribution: Some(AttributionRecord {
                click_id,
                exposure_time,
                conversion_time,
                ..AttributionRecord::default()
            }),
            ..Self::default()
        }
    }
}

/// An entry of one of the join's queues, now `QueueEntryRecord`.
#[derive(Deserialize)]
struct EntryV1<'a, State> {
    time: i64,
    #[serde(borrow)]
    body: BodyV1<'a>,
    state: State,
    /// For each index, the number of the previous entry and the newest time from there back.
    links: [Option<(u64, i64)>; 2],
}

/// A page of a queue, now `QueuePageRecord`.
#[derive(Deserialize)]
pub struct PageV1<'a, State>(#[serde(borrow)] Vec<Option<EntryV1<'a, State>>>);

impl<State: Into<QueueEntryRecord>> From<PageV1<'_, State>> for QueuePageRecord {
    fn from(PageV1(slots): PageV1<'_, State>) -> Self {
        let link = |(index, link): (u32, Option<_>)| {
            link.map(|(number, newest)| ChainLinkRecord { index, number, newest })
        };
        let entry = |(slot, entry): (u32, Option<EntryV1<'_, State>>)| {
            let EntryV1 { time, body, state, links } = entry?;
            let links = (0..).zip(links).filter_map(link).collect();
            Some(QueueEntryRecord { slot, time, body: Some(body.into()), links, ..state.into() })
        };
        Self { entries: (0..).zip(slots).filter_map(entry).collect() }
    }
}

/// A page of label states. They have the same numbers in both formats.
#[derive(Deserialize)]
pub struct LabelPageV1(Vec<u8>);

impl From<LabelPageV1> for LabelPageRecord {
    fn from(LabelPageV1(states): LabelPageV1) -> Self {
        Self { states: states.into_iter().map(i32::from).collect() }
    }
}

/// A page of propensity weights, now `WeightPageRecord`.
#[derive(Deserialize)]
pub struct WeightPageV1(Vec<f32>);

impl From<WeightPageV1> for WeightPageRecord {
    fn from(WeightPageV1(weights): WeightPageV1) -> Self {
        Self { weights }
    }
}
