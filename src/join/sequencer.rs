//! Puts the clicks, samples and conversions of all workers in one order. Every worker keeps an identical copy.
//!
//! Workers tell each other only times, keys and numbers for this. Features stay where they are until their batch ends.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use prost::Message;
use serde::{Deserialize, Serialize, Serializer};

use super::stored::{StoredJoin, TimedKey};
use super::{AcceptedEvent, ConversionChange, JoinOutput, JoinSink};
use crate::config::JoinSettings;
use crate::state::schema::{LabelPageRecord, LabelStateRecord};
use crate::state::{HeapSize, PageSlot, PagedArray, StateStore, keys};
use crate::types::{BodyPart, ClickId, EventBody, EventCounts, EventTime, Result, Span, Stream};

/// An exposure whose window has closed.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct ClosedWindow {
    pub due: EventTime,
    #[serde(serialize_with = "keys_alone")]
    pub body: EventBody,
    pub click: Option<ClickId>,
}

impl ClosedWindow {
    /// A copy for the joins that follow, which need the body only of a clicked exposure.
    #[inline]
    pub fn for_followers(&self) -> FollowedWindow {
        FollowedWindow { due: self.due, click: self.click.map(|click_id| (click_id, self.body.clone())) }
    }
}

/// A closed window, with the id and the body of its exposure if that was clicked.
pub struct FollowedWindow {
    pub due: EventTime,
    pub click: Option<(ClickId, EventBody)>,
}

fn keys_alone<S: Serializer>(body: &EventBody, serializer: S) -> Result<S::Ok, S::Error> {
    EventBody::of([
        body.part(BodyPart::Id),
        body.part(BodyPart::ClickKey),
        body.part(BodyPart::ConversionKey),
        &[],
    ])
    .serialize(serializer)
}

/// Exposures on two workers always differ in their keys, so features are never needed to break a tie.
impl Ord for ClosedWindow {
    fn cmp(&self, other: &Self) -> Ordering {
        self.due.cmp(&other.due).then_with(|| self.body.keys().cmp(other.body.keys()))
    }
}

impl PartialOrd for ClosedWindow {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// An order or a refund that has found its click.
#[derive(Serialize, Deserialize)]
pub struct MatchedConversion {
    pub due: EventTime,
    pub change: ConversionChange,
    /// Whether this worker made the match, and so counts it.
    #[serde(skip)]
    pub is_own: bool,
}

/// Whether the sample of a clicked exposure has been emitted. The stored enum serves as it is.
type LabelState = LabelStateRecord;

impl HeapSize for LabelState {
    fn heap_size(&self) -> usize {
        0
    }
}

impl PageSlot for LabelState {
    fn encode_page(slots: &[Self]) -> Vec<u8> {
        LabelPageRecord { states: slots.iter().map(|state| *state as i32).collect() }.encode_to_vec()
    }

    fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
        LabelPageRecord::decode(bytes).ok()?.states.into_iter().map(|state| state.try_into().ok()).collect()
    }
}

/// Numbers the clicks, and puts the conversions between the samples.
pub struct Sequencer {
    /// How long after its exposure a sample falls due.
    sample_delay: Span,
    /// From the lowest click id that any worker still needs, up to the next one to be given.
    click_ids: Range<ClickId>,
    label_states: PagedArray<LabelState>,
    /// The conversions of this round that have not been emitted, in order. There are none between rounds.
    scheduled: VecDeque<MatchedConversion>,
    /// The accepted events of this round that the sink has not been told of, in order.
    accepted: VecDeque<AcceptedEvent>,
}

impl Sequencer {
    pub fn open(settings: &JoinSettings, store: &Arc<dyn StateStore>, click_ids: Range<ClickId>) -> Self {
        let budget = settings.budget().label_states;
        let label_states =
            PagedArray::open(store.clone(), keys::LABEL_STATE_PAGES, budget, click_ids.clone());
        Self {
            sample_delay: settings.window + settings.skew,
            click_ids,
            label_states,
            scheduled: VecDeque::new(),
            accepted: VecDeque::new(),
        }
    }

    pub fn save(&mut self, stored: &mut StoredJoin) -> Result<()> {
        stored.click_ids = self.click_ids();
        self.label_states.save()
    }

    pub fn click_ids(&self) -> Range<ClickId> {
        self.click_ids.clone()
    }

    pub fn bytes(&self) -> usize {
        self.label_states.bytes()
    }

    /// Numbers the clicks of all workers, whose times and keys are in `order`. Returns the ids of those of worker `rank`.
    pub fn number(&mut self, order: Vec<Vec<TimedKey>>, rank: usize) -> Vec<ClickId> {
        let mut own = vec![0; order[rank].len()];
        let of_worker = |(worker, keys): (usize, Vec<TimedKey>)| {
            keys.into_iter().enumerate().map(move |(at, key)| (key, worker, at))
        };
        let mut all: Vec<_> = order.into_iter().enumerate().flat_map(of_worker).collect();
        all.sort();
        for (_, worker, at) in all {
            if worker == rank {
                own[at] = self.click_ids.end;
            }
            self.click_ids.end += 1;
        }
        own
    }

    /// Takes it that all click ids below `end` have been given.
    pub fn number_up_to(&mut self, end: ClickId) {
        self.click_ids.end = end;
    }

    #[inline]
    pub fn next_conversion(&self) -> Option<EventTime> {
        self.scheduled.front().map(|conversion| conversion.due)
    }

    pub fn schedule(&mut self, mut converted: Vec<MatchedConversion>, mut accepted: Vec<AcceptedEvent>) {
        let as_accepted = |MatchedConversion { due, change, .. }: &MatchedConversion| {
            let delay = (*due - change.exposed).0;
            change.is_order.then_some(AcceptedEvent { due: *due, stream: Stream::Conversion, delay })
        };
        accepted.extend(converted.iter().filter_map(as_accepted));
        accepted.sort();
        self.accepted = accepted.into();
        converted.sort_by_key(|conversion| (conversion.due, conversion.change.click_id));
        self.scheduled = converted.into();
    }

    /// Emits a window's sample. A conversion that falls due at the same time comes first, and so is in the label.
    #[inline]
    pub fn emit_sample(
        &mut self,
        due: EventTime,
        body: Option<EventBody>,
        click: Option<ClickId>,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        self.emit_conversions(due, counts, sink)?;
        if let Some(click_id) = click {
            self.label_states.set(click_id, LabelState::Emitted)?;
        }
        let exposed = due - self.sample_delay;
        sink.emit(due, JoinOutput::Sample { body, exposed, click }, counts)
    }

    /// Applies the scheduled conversions that fall due at `time` or before.
    #[inline]
    pub fn emit_conversions(
        &mut self,
        time: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        while let Some(MatchedConversion { due, change, is_own }) =
            self.scheduled.pop_front_if(|conversion| conversion.due <= time)
        {
            self.tell_accepted(due, sink);
            let is_late = is_own && change.is_order && self.was_emitted(change.click_id)?;
            counts[Stream::Conversion].corrections += u64::from(is_late);
            sink.emit(due, JoinOutput::Conversion(change), counts)?;
        }
        self.tell_accepted(time, sink);
        Ok(())
    }

    #[inline]
    fn tell_accepted(&mut self, time: EventTime, sink: &mut impl JoinSink) {
        while let Some(event) = self.accepted.pop_front_if(|event| event.due <= time) {
            sink.observe(event);
        }
    }

    pub fn was_emitted(&mut self, click_id: ClickId) -> Result<bool> {
        Ok(*self.label_states.get(click_id)? == LabelState::Emitted)
    }

    pub fn forget_before(&mut self, oldest: ClickId) {
        self.click_ids.start = oldest;
        self.label_states.trim(oldest);
    }
}
