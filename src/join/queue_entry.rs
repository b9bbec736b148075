//! An entry of an [`IndexedQueue`](super::indexed_queue::IndexedQueue), and how a page of them is stored.

use prost::Message;

use crate::state::schema::{ChainLinkRecord, Persist, QueueEntryRecord, QueuePageRecord};
use crate::state::{HeapSize, PAGE_SLOTS, PageSlot};
use crate::types::{EventBody, EventTime};

/// Leads from an entry to the previous one whose key has the same hash.
#[derive(Clone, Copy)]
pub struct ChainLink {
    pub number: u64,
    /// The latest time of the linked entry and of all that it links to in turn. A search for a later time can
    /// stop here.
    pub newest: EventTime,
}

/// An exposure in one of the join's queues.
pub struct QueueEntry<T> {
    /// The time by which the queue is ordered: that of the exposure, or of its click.
    pub time: EventTime,
    pub body: EventBody,
    pub state: T,
    /// One for each of the queue's indexes.
    pub links: [Option<ChainLink>; 2],
}

/// What one kind of queue knows of each exposure. It has a field of its own in the stored entry.
pub trait EntryState: Sized {
    fn write(&self, record: &mut QueueEntryRecord);

    fn read(record: &QueueEntryRecord) -> Option<Self>;
}

impl EntryState for () {
    fn write(&self, _: &mut QueueEntryRecord) {}

    fn read(_: &QueueEntryRecord) -> Option<Self> {
        Some(())
    }
}

impl<T> HeapSize for QueueEntry<T> {
    fn heap_size(&self) -> usize {
        self.body.bytes().len().next_multiple_of(16)
    }
}

impl<T: EntryState> QueueEntry<T> {
    /// Overwrites `record`. Its buffers are reused, because a checkpoint writes millions of entries.
    fn write(&self, slot: u32, record: &mut QueueEntryRecord) {
        record.slot = slot;
        record.time = self.time.0;
        record.body.get_or_insert_default().fill(&self.body);
        let link = |(index, link): (u32, Option<ChainLink>)| {
            link.map(|ChainLink { number, newest }| ChainLinkRecord { index, number, newest: newest.0 })
        };
        record.links.clear();
        record.links.extend((0..).zip(self.links).filter_map(link));
        self.state.write(record);
    }

    fn read(record: QueueEntryRecord) -> Option<Self> {
        let state = T::read(&record)?;
        let mut links = [None; 2];
        for ChainLinkRecord { index, number, newest } in record.links {
            *links.get_mut(index as usize)? = Some(ChainLink { number, newest: EventTime(newest) });
        }
        Some(Self { time: EventTime(record.time), body: Persist::from_field(record.body)?, state, links })
    }
}

impl<T: EntryState> PageSlot for Option<QueueEntry<T>> {
    /// Protobuf joins the repeated fields of messages that follow one another, so a page is written an entry at a time.
    fn encode_page(slots: &[Self]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(slots.iter().map(|slot| slot.heap_size() + 64).sum());
        let mut page = QueuePageRecord { entries: vec![QueueEntryRecord::default()] };
        for (slot, entry) in (0..).zip(slots) {
            if let Some(entry) = entry {
                entry.write(slot, &mut page.entries[0]);
                page.encode_raw(&mut bytes);
            }
        }
        bytes
    }

    fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
        let mut slots: Vec<_> = (0..PAGE_SLOTS).map(|_| None).collect();
        for record in QueuePageRecord::decode(bytes).ok()?.entries {
            let slot = slots.get_mut(record.slot as usize)?;
            *slot = Some(QueueEntry::read(record)?);
        }
        Some(slots)
    }
}
