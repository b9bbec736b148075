//! The record `s/join`: all of the join's state that is not in pages.

use std::ops::Range;

use super::orders::OrderEvent;
use super::skew_buffer::PendingEvent;
use crate::state::schema::{JoinRecord, PendingEventRecord, Persist};
use crate::types::{ClickId, EventTime};

/// The time and the key of a click, which is all that the join needs of it.
pub type TimedKey = (EventTime, Vec<u8>);

/// The time and the key of a conversion, and what else it says.
pub type WaitingConversion = (EventTime, Vec<u8>, OrderEvent);

/// What the stages of the join hand over for a checkpoint, and are opened from.
#[derive(Default)]
pub struct StoredJoin {
    pub clock: EventTime,
    pub click_ids: Range<ClickId>,
    pub open_windows: Range<u64>,
    pub clicked_exposures: Range<u64>,
    pub waiting_clicks: Vec<PendingEvent>,
    pub waiting_conversions: Vec<WaitingConversion>,
    pub unmatched_conversions: Vec<PendingEvent>,
}

impl Persist for StoredJoin {
    type Record = JoinRecord;

    fn to_record(&self) -> JoinRecord {
        let timed = |conversion: &WaitingConversion| {
            let (time, key, order) = conversion.clone();
            PendingEvent { time, key, partner: None, claimable: false, order }.to_record()
        };
        JoinRecord {
            clock: self.clock.0,
            click_ids: Some(self.click_ids.to_record()),
            open_windows: Some(self.open_windows.to_record()),
            clicked_exposures: Some(self.clicked_exposures.to_record()),
            waiting_clicks: self.waiting_clicks.iter().map(PendingEvent::to_record).collect(),
            waiting_conversions: self.waiting_conversions.iter().map(timed).collect(),
            unmatched_conversions: self.unmatched_conversions.iter().map(PendingEvent::to_record).collect(),
        }
    }

    fn from_record(record: JoinRecord) -> Option<Self> {
        let pending =
            |records: Vec<_>| records.into_iter().map(PendingEvent::from_record).collect::<Option<Vec<_>>>();
        Some(Self {
            clock: EventTime(record.clock),
            click_ids: Range::from_field(record.click_ids)?,
            open_windows: Range::from_field(record.open_windows)?,
            clicked_exposures: Range::from_field(record.clicked_exposures)?,
            waiting_clicks: pending(record.waiting_clicks)?,
            waiting_conversions: pending(record.waiting_conversions)?
                .into_iter()
                .map(|event| (event.time, event.key, event.order))
                .collect(),
            unmatched_conversions: pending(record.unmatched_conversions)?,
        })
    }
}

impl Persist for PendingEvent {
    type Record = PendingEventRecord;

    fn to_record(&self) -> PendingEventRecord {
        PendingEventRecord {
            time: self.time.0,
            key: self.key.clone(),
            partner: self.partner,
            claimable: self.claimable,
            amount: self.order.amount(),
            order_id: self.order.id.clone(),
            is_undo: self.order.is_undo,
        }
    }

    fn from_record(
        PendingEventRecord { time, key, partner, claimable, amount, order_id, is_undo }: PendingEventRecord,
    ) -> Option<Self> {
        Some(Self {
            time: EventTime(time),
            key,
            partner,
            claimable,
            order: OrderEvent::new(is_undo, order_id, amount),
        })
    }
}
