//! The one order of all workers' clicks, samples and corrections. Every worker keeps the same copy.
//!
//! Only times, keys and numbers are told to the others. Features stay where they are until their batch ends.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

use super::clicks::MatchedClick;
use super::{ClickId, JoinOutput, JoinSink};
use crate::comm::{Communicator, SortedMerge};
use crate::config::JoinSettings;
use crate::state::{HeapSize, PagedArray, StateStore, keys};
use crate::types::{BodyPart, EventBody, EventCounts, EventTime, Result};

/// An exposure whose window has closed.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct ClosedWindow {
    pub due: EventTime,
    #[serde(serialize_with = "keys_alone")]
    pub body: EventBody,
    pub click: Option<ClickId>,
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

/// Exposures on two workers differ in their keys, so this is the order of their events.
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

/// The first conversion of a clicked exposure.
#[derive(Serialize, Deserialize)]
pub struct MatchedConversion {
    pub due: EventTime,
    pub click_id: ClickId,
    #[serde(skip)]
    pub body: Option<EventBody>,
}

/// How far a clicked exposure has got.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum LabelState {
    #[default]
    Open,
    /// While its window is open.
    Converted,
    Emitted,
}

impl HeapSize for LabelState {
    fn heap_size(&self) -> usize {
        0
    }
}

pub struct Sequencer {
    comm: Communicator,
    /// From the first that any worker holds, to the next.
    click_ids: Range<ClickId>,
    label_states: PagedArray<LabelState>,
}

impl Sequencer {
    pub fn open(
        settings: JoinSettings,
        store: &Arc<dyn StateStore>,
        click_ids: Range<ClickId>,
        comm: &Communicator,
    ) -> Self {
        let labels = PagedArray::open(
            store.clone(),
            keys::LABEL_STATE_PAGES,
            settings.memory.0 / 32,
            click_ids.clone(),
        );
        Self { comm: comm.clone(), click_ids, label_states: labels }
    }

    /// Returns what `open` needs.
    pub fn save(&mut self) -> Result<Range<ClickId>> {
        self.label_states.save().map(|()| self.click_ids())
    }

    pub fn click_ids(&self) -> Range<ClickId> {
        self.click_ids.clone()
    }

    pub fn bytes(&self) -> usize {
        self.label_states.bytes()
    }

    /// Gives this worker's clicks their places among those of all.
    pub fn number(&mut self, clicks: &mut [MatchedClick]) -> Result<()> {
        let rank = self.comm.rank();
        let own = clicks
            .iter_mut()
            .enumerate()
            .map(|(at, click)| (click.time, std::mem::take(&mut click.key), rank, at));
        let mut all: Vec<_> = self.comm.all_gather(own.collect::<Vec<_>>())?.into_iter().flatten().collect();
        all.sort();
        for (_, _, worker, at) in all {
            if worker == rank {
                clicks[at].click_id = self.click_ids.end;
            }
            self.click_ids.end += 1;
        }
        Ok(())
    }

    /// Emits the windows that all workers `close`, with their conversions in between. At one time, those come first.
    pub fn emit(
        &mut self,
        mut close: impl FnMut() -> Result<Option<ClosedWindow>>,
        converted: Vec<MatchedConversion>,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        let mut converted: Vec<_> = self.comm.all_gather(converted)?.into_iter().flatten().collect();
        converted.sort_by_key(|conversion| (conversion.due, conversion.click_id));
        let (mut converted, mut closed) = (converted.into_iter().peekable(), SortedMerge::new(&self.comm));
        while let Some((ClosedWindow { due, body, click }, own)) = closed.next(&mut close)? {
            while let Some(conversion) = converted.next_if(|conversion| conversion.due <= due) {
                self.convert(conversion, counts, sink)?;
            }
            let label_state = click.map(|click_id| self.label_states.get_mut(click_id)).transpose()?;
            let converted = label_state.is_some_and(|label_state| {
                std::mem::replace(label_state, LabelState::Emitted) == LabelState::Converted
            });
            sink.emit(due, JoinOutput::Sample { body: own.then_some(body), click, converted }, counts)?;
        }
        converted.try_for_each(|conversion| self.convert(conversion, counts, sink))
    }

    pub fn was_emitted(&mut self, click_id: ClickId) -> Result<bool> {
        Ok(*self.label_states.get(click_id)? == LabelState::Emitted)
    }

    /// Takes the first hold that this worker still has.
    pub fn forget_before(&mut self, first: Option<ClickId>) -> Result<()> {
        self.click_ids.start = self.comm.all_reduce(first.unwrap_or(self.click_ids.end), ClickId::min)?;
        self.label_states.trim(self.click_ids.start);
        Ok(())
    }

    fn convert(
        &mut self,
        MatchedConversion { due, click_id, body }: MatchedConversion,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        if !self.was_emitted(click_id)? {
            return self.label_states.set(click_id, LabelState::Converted);
        }
        counts.corrections += u64::from(body.is_some());
        sink.emit(due, JoinOutput::Correction { click_id, body }, counts)
    }
}
