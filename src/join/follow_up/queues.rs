//! The follow-ups that wait. Each bucket of delays has a queue of its own, which is therefore in order of time.

use std::ops::Range;
use std::sync::Arc;

use prost::Message;

use super::delay_model::bucket_edges;
use crate::config::JoinSettings;
use crate::state::schema::{FollowUpPageRecord, FollowUpRecord, Persist, RangeRecord};
use crate::state::{HeapSize, PageSlot, PagedArray, StateStore, keys};
use crate::types::{ClickId, EventBody, EventTime, Result, Worker};

/// A postponed sample, with the time at which it is to count.
#[derive(Default)]
pub struct FollowUp {
    pub due: EventTime,
    pub exposed: EventTime,
    pub click_id: ClickId,
    /// The chance with which its bucket was drawn.
    pub chance: f32,
    /// Neither this follow-up nor one behind it has a lower click id.
    pub oldest_open_click: ClickId,
    /// The exposure's features, on the one worker that has them.
    pub body: Option<EventBody>,
}

impl HeapSize for FollowUp {
    fn heap_size(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.bytes().len())
    }
}

impl PageSlot for FollowUp {
    fn encode_page(slots: &[Self]) -> Vec<u8> {
        let record = |slot: &Self| FollowUpRecord {
            due: slot.due.0,
            exposure_time: slot.exposed.0,
            click_id: slot.click_id,
            chance: slot.chance,
            oldest_open_click: slot.oldest_open_click,
            body: slot.body.as_ref().map(EventBody::to_record),
        };
        FollowUpPageRecord { follow_ups: slots.iter().map(record).collect() }.encode_to_vec()
    }

    fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
        let slot = |record: FollowUpRecord| Self {
            due: EventTime(record.due),
            exposed: EventTime(record.exposure_time),
            click_id: record.click_id,
            chance: record.chance,
            oldest_open_click: record.oldest_open_click,
            body: record.body.and_then(EventBody::from_record),
        };
        Some(FollowUpPageRecord::decode(bytes).ok()?.follow_ups.into_iter().map(slot).collect())
    }
}

/// The follow-ups of one bucket.
struct BucketQueue {
    pages: PagedArray<FollowUp>,
    live: Range<u64>,
    /// The `due` and the `oldest_open_click` of the first follow-up.
    first: Option<(EventTime, ClickId)>,
}

impl BucketQueue {
    fn read_first(&mut self) -> Result<()> {
        let first = self.live.clone().next().map(|number| self.pages.get(number)).transpose()?;
        self.first = first.map(|first| (first.due, first.oldest_open_click));
        Ok(())
    }

    fn pop(&mut self) -> Result<FollowUp> {
        let follow_up = std::mem::take(self.pages.get_mut(self.live.start)?);
        self.live.start += 1;
        self.pages.trim(self.live.start);
        self.read_first().map(|()| follow_up)
    }
}

/// The queues of all buckets, within their share of `join.memory`.
pub struct FollowUpQueues {
    queues: Vec<BucketQueue>,
    /// When the next follow-up is due, and its bucket.
    next: Option<(EventTime, usize)>,
}

impl FollowUpQueues {
    /// Opens the queues whose slots in use are `stored`.
    pub fn open(
        settings: &JoinSettings,
        store: &Arc<dyn StateStore>,
        stored: &[RangeRecord],
    ) -> Result<Self> {
        let count = bucket_edges(settings).len().max(stored.len());
        let queue = |bucket: usize| {
            let live = stored.get(bucket).map_or(0..0, |range| range.start..range.end);
            // Follow-ups wait longest in the last buckets, so each bucket gets an eighth less than the next.
            let budget = (bucket + 1..count).fold(settings.budget().follow_ups / 8, |bytes, _| bytes / 8 * 7);
            let prefix = [keys::FOLLOW_UP_PAGES, &[bucket as u8]].concat();
            let pages = PagedArray::open(store.clone(), &prefix, budget, live.clone());
            let mut queue = BucketQueue { pages, live, first: None };
            queue.read_first().map(|()| queue)
        };
        let mut queues = Self { queues: (0..count).map(queue).collect::<Result<_>>()?, next: None };
        queues.find_next();
        Ok(queues)
    }

    /// Writes the changed pages, and returns the slots in use.
    pub fn save(&mut self) -> Result<Vec<RangeRecord>> {
        self.queues.iter_mut().map(|queue| queue.pages.save().map(|()| queue.live.to_record())).collect()
    }

    /// Copies the queues of `parts` to `target`, with the bodies that are this worker's, and returns the slots in use.
    pub fn reshard(
        settings: &JoinSettings,
        parts: &[Arc<dyn StateStore>],
        stored: &[RangeRecord],
        target: &Arc<dyn StateStore>,
        worker: Worker,
    ) -> Result<Vec<RangeRecord>> {
        let mut parts: Vec<_> =
            parts.iter().map(|part| Self::open(settings, part, stored)).collect::<Result<_>>()?;
        let mut own = Self::open(settings, target, &vec![RangeRecord::default(); stored.len()])?;
        for (bucket, range) in stored.iter().enumerate() {
            for number in range.start..range.end {
                let mut whole = FollowUp::default();
                for part in &mut parts {
                    // A part is read-only, so its pages must stay unchanged.
                    let copy = part.queues[bucket].pages.get(number)?;
                    whole = FollowUp { body: whole.body.or_else(|| copy.body.clone()), ..*copy };
                }
                whole.body = whole.body.filter(|_| worker.owns_index(whole.click_id));
                own.push(bucket, whole)?;
            }
        }
        own.save()
    }

    pub fn push(&mut self, bucket: usize, follow_up: FollowUp) -> Result<()> {
        let queue = &mut self.queues[bucket];
        queue.pages.set(queue.live.end, follow_up)?;
        queue.live.end += 1;
        if queue.first.is_none() {
            queue.read_first()?;
            self.find_next();
        }
        Ok(())
    }

    /// Takes out the next follow-up, if it is due by `time`, and returns it with its bucket.
    #[inline]
    pub fn pop_due(&mut self, time: EventTime) -> Result<Option<(FollowUp, usize)>> {
        let Some((_, bucket)) = self.next.filter(|(due, _)| *due <= time) else { return Ok(None) };
        let follow_up = self.queues[bucket].pop()?;
        self.find_next();
        Ok(Some((follow_up, bucket)))
    }

    /// No follow-up that waits has a lower click id.
    pub fn oldest_click(&self) -> Option<ClickId> {
        self.queues.iter().filter_map(|queue| queue.first).map(|(_, oldest)| oldest).min()
    }

    fn find_next(&mut self) {
        self.next =
            self.queues.iter().enumerate().filter_map(|(bucket, queue)| Some((queue.first?.0, bucket))).min();
    }
}
