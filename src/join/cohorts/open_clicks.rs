//! The clicks that have age buckets left, by their ids. Every worker has what is known of each, and one has its features.

use std::ops::Range;
use std::sync::Arc;

use prost::Message;

use super::ladder::Development;
use crate::config::JoinSettings;
use crate::state::schema::{FeaturePageRecord, OpenClickPageRecord, OpenClickRecord};
use crate::state::{HeapSize, PageSlot, PagedArray, StateStore, keys};
use crate::types::{ClickId, EventBody, EventTime, Result};

/// How far a click has come.
pub type ClickStage = crate::state::schema::ClickStageRecord;

/// What is known of one click.
#[derive(Clone, Copy, Default)]
pub struct OpenClick {
    pub stage: ClickStage,
    pub exposed: EventTime,
    /// The position on the age grid up to which the click has given its rows.
    pub closed: f32,
    /// Whether a conversion stood at that age.
    pub stood: bool,
    /// Whether a conversion stands now, and since when that has been so.
    pub stands: bool,
    pub since: EventTime,
    /// The worth of that conversion. An `Option` would make each click eight bytes larger.
    pub amount: f32,
    pub has_amount: bool,
}

impl OpenClick {
    /// Takes the click up to a position on the grid, with its age counted from `start`. That stretch `has_change` if the last change
    /// in the click's conversion falls into it.
    #[inline]
    pub fn close(&mut self, start: EventTime, position: f32, has_change: bool) -> Development {
        let ages = [self.closed, position];
        let stood = [self.stood, if has_change { self.stands } else { self.stood }];
        self.closed = position;
        self.stood = stood[1];
        Development { start, ages, stood, changed: self.since - start }
    }

    pub fn amount(&self) -> Option<f32> {
        self.has_amount.then_some(self.amount)
    }

    pub fn set_amount(&mut self, amount: Option<f32>) {
        self.amount = amount.unwrap_or(0.0);
        self.has_amount = amount.is_some();
    }
}

impl HeapSize for OpenClick {
    fn heap_size(&self) -> usize {
        0
    }
}

impl PageSlot for OpenClick {
    fn encode_page(slots: &[Self]) -> Vec<u8> {
        let record = |click: &Self| OpenClickRecord {
            stage: click.stage.into(),
            exposure_time: click.exposed.0,
            closed: click.closed,
            stood: click.stood,
            stands: click.stands,
            since: (click.since > EventTime::MIN).then_some(click.since.0),
            amount: click.amount(),
        };
        OpenClickPageRecord { clicks: slots.iter().map(record).collect() }.encode_to_vec()
    }

    fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
        let click = |record: OpenClickRecord| {
            Some(Self {
                stage: record.stage.try_into().ok()?,
                exposed: EventTime(record.exposure_time),
                closed: record.closed,
                stood: record.stood,
                stands: record.stands,
                since: record.since.map_or(EventTime::MIN, EventTime),
                amount: record.amount.unwrap_or(0.0),
                has_amount: record.amount.is_some(),
            })
        };
        OpenClickPageRecord::decode(bytes).ok()?.clicks.into_iter().map(click).collect()
    }
}

/// The features part of a clicked exposure's body. It is empty on the workers that do not have it.
#[derive(Default)]
pub struct ClickFeatures(pub Box<[u8]>);

impl HeapSize for ClickFeatures {
    fn heap_size(&self) -> usize {
        self.0.len().next_multiple_of(16)
    }
}

impl PageSlot for ClickFeatures {
    fn encode_page(slots: &[Self]) -> Vec<u8> {
        FeaturePageRecord { features: slots.iter().map(|slot| slot.0.to_vec()).collect() }.encode_to_vec()
    }

    fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
        Some(
            FeaturePageRecord::decode(bytes).ok()?.features.into_iter().map(|own| Self(own.into())).collect(),
        )
    }
}

/// The open clicks, within their share of `join.memory`.
pub struct OpenClicks {
    pub ids: Range<ClickId>,
    pub states: PagedArray<OpenClick>,
    pub features: PagedArray<ClickFeatures>,
}

impl OpenClicks {
    pub fn open(settings: &JoinSettings, store: &Arc<dyn StateStore>, ids: Range<ClickId>) -> Self {
        let budget = settings.budget();
        Self {
            states: PagedArray::open(
                store.clone(),
                keys::CLICK_STATE_PAGES,
                budget.click_states,
                ids.clone(),
            ),
            features: PagedArray::open(
                store.clone(),
                keys::CLICK_FEATURE_PAGES,
                budget.click_features,
                ids.clone(),
            ),
            ids,
        }
    }

    pub fn save(&mut self) -> Result<()> {
        self.states.save()?;
        self.features.save()
    }

    pub fn bytes(&self) -> usize {
        self.states.bytes() + self.features.bytes()
    }

    /// The state of a click, to be changed, unless the click has been forgotten.
    pub fn state_mut(&mut self, click_id: ClickId) -> Result<Option<&mut OpenClick>> {
        self.ids.end = self.ids.end.max(click_id + 1);
        (click_id >= self.ids.start).then(|| self.states.get_mut(click_id)).transpose()
    }

    pub fn set(&mut self, click_id: ClickId, click: OpenClick) -> Result<()> {
        if let Some(state) = self.state_mut(click_id)? {
            *state = click;
        }
        Ok(())
    }

    pub fn drop_click(&mut self, click_id: ClickId) -> Result<()> {
        self.set(click_id, OpenClick { stage: ClickStage::Dropped, ..OpenClick::default() })
    }

    /// The features of a click as a body, if this worker has them.
    pub fn body(&mut self, click_id: ClickId) -> Result<Option<EventBody>> {
        let ClickFeatures(features) = self.features.get(click_id)?;
        Ok((!features.is_empty()).then(|| EventBody::of_features(features)))
    }

    pub fn forget_before(&mut self, click_id: ClickId) {
        self.ids.start = click_id;
        self.states.trim(click_id);
        self.features.trim(click_id);
    }
}
