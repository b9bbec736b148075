//! What a warm start takes over beside the weights: the old model's open clicks, and with `--keep-positions` where it stopped.
//!
//! The new model may read some of the old one's events again. So it takes only what is older than its own first event, and it
//! cannot do that until it has one.

mod feature_mapping;

use std::sync::Arc;

use self::feature_mapping::FeatureMapping;
use super::TrainJob;
use super::goal_join::GoalJoin;
use super::learner::Learner;
use super::learner::store_of_kind;
use super::partial_batch::PartialBatch;
use crate::comm::Communicator;
use crate::config::{ConversionKind, Settings};
use crate::ingest::{ReorderBuffer, goal_of};
use crate::join::{Censor, JoinTransfer, Routing, conversion_key_of};
use crate::state::{Snapshot, StateStore, WriteBatch, keys};
use crate::types::{BodyPart, ClickId, Event, EventBody, EventTime, Result, Stream, put_id};

/// The checkpoint that a model was started from.
pub struct Inheritance {
    source: Snapshot,
    settings: Settings,
    store: Arc<dyn StateStore>,
    comm: Communicator,
    features: FeatureMapping,
    pub keeps_positions: bool,
}

impl Inheritance {
    pub fn new(source: Snapshot, settings: &Settings, store: &Arc<dyn StateStore>, job: &TrainJob) -> Self {
        Self {
            features: FeatureMapping::new(&source.settings, settings),
            source,
            settings: settings.clone(),
            store: store.clone(),
            comm: job.comm.clone(),
            keeps_positions: job.keep_positions,
        }
    }

    /// Notes in the new store that there is more to take over, and copies the positions if they are kept.
    pub fn begin(&self) -> Result<()> {
        let mut writes = WriteBatch::default();
        writes.put(keys::INHERITS, b"");
        if self.keeps_positions {
            for key in [keys::KAFKA, keys::TRAFFIC, keys::FILES, keys::DEDUP, keys::EPOCH] {
                self.source.store.copy_to(key, &*self.store)?;
            }
            writes.put_state(
                keys::REORDER,
                &self.old_buffer()?.without_events(self.settings.straggler_reach()),
            );
        }
        self.store.write(&mut writes)
    }

    /// Replaces the `joins`, which have had no event, with the old model's as of `until`. What waits in them counts as read. Returns this worker's share of the
    /// events before that time which the old model had read, but not joined.
    pub fn take_over(
        self,
        until: EventTime,
        joins: &mut [GoalJoin],
        learners: &mut [Learner],
    ) -> Result<Vec<Event>> {
        let kinds = self.settings.conversion_kinds();
        let old_kinds = self.source.settings.conversion_kinds();
        let origin = |kind: &ConversionKind<'_>| old_kinds.iter().find(|old| self.has_same_keys(old, kind));
        let origins: Vec<_> = kinds.iter().map(|kind| origin(kind).map(|old| old.number)).collect();
        let buffer = self.old_buffer()?;
        let mut dropped = Vec::new();
        let mut taken = Vec::new();
        for kind in &kinds {
            let old = match origin(kind) {
                Some(old) if self.can_take(old, origins[0].is_some())? => Some(old),
                _ => None,
            };
            match old {
                Some(old) => self.write_join(old, kind, until, &origins, &mut dropped)?,
                None if self.comm.is_root() && old_kinds.iter().any(|old| old.section == kind.section) => {
                    tracing::info!(
                        "the keys of [{}] have changed, so it starts without the old model's open clicks",
                        kind.section
                    );
                }
                None => {}
            }
            taken.push(old);
        }
        for (join, opened) in
            joins.iter_mut().zip(GoalJoin::open_all(&self.settings, &self.store, &self.comm)?)
        {
            *join = opened;
        }
        let is_unbroken = until >= buffer.watermark() && buffer.watermark() > EventTime::MIN;
        for ((old, join), learner) in taken.into_iter().zip(joins).zip(learners) {
            if let Some(old) = old.filter(|_| is_unbroken) {
                self.take_stages_after(old, join, learner)?;
            }
            for (stream, events) in join.join.pending() {
                learner.counts[stream].read += events;
            }
        }
        let mut writes = WriteBatch::default();
        writes.delete(keys::INHERITS);
        self.store.write(&mut writes)?;

        let events = buffer.events().filter(|event| event.time < until && origins[0].is_some());
        Ok(events.filter_map(|event| self.convert(event, &origins)).collect())
    }

    fn has_same_keys(&self, old_kind: &ConversionKind<'_>, kind: &ConversionKind<'_>) -> bool {
        let keys = |settings: &Settings| {
            (Routing::of(settings), settings.exposure.id.clone(), settings.click.key.clone())
        };
        (&old_kind.section, old_kind.key) == (&kind.section, kind.key)
            && keys(&self.source.settings) == keys(&self.settings)
    }

    fn old_buffer(&self) -> Result<ReorderBuffer> {
        let parts = self.source.parts.iter();
        let routing = Routing::of(&self.source.settings);
        let buffers =
            parts.filter_map(|part| part.state(keys::REORDER).transpose()).collect::<Result<_>>()?;
        Ok(ReorderBuffer::reshard(buffers, self.comm.worker, |event| routing.first_key(event)))
    }

    fn old_parts(&self, old: &ConversionKind<'_>) -> Vec<Arc<dyn StateStore>> {
        self.source.parts.iter().map(|part| store_of_kind(part, old)).collect()
    }

    /// Whether the join of the `old` kind fits the new model. One that is to follow that of `[conversion]` must have numbered its
    /// clicks alike, and one that is to match clicks itself must have done so before.
    fn can_take(&self, old: &ConversionKind<'_>, takes_main: bool) -> Result<bool> {
        let next_click_id = |parts: &[_]| JoinTransfer::whole(parts, self.comm.worker).next_click_id();
        Ok(match old.number {
            0 => true,
            _ if self.settings.edition.is_classic() => self.source.settings.edition.is_classic(),
            _ => takes_main && next_click_id(&self.old_parts(old))? == next_click_id(&self.source.parts)?,
        })
    }

    /// Writes the join of one kind of conversion with what the `old` kind had before `until`. That of `[conversion]` comes first,
    /// and sets the clicks that are `dropped`.
    fn write_join(
        &self,
        old: &ConversionKind<'_>,
        kind: &ConversionKind<'_>,
        until: EventTime,
        origins: &[Option<usize>],
        dropped: &mut Vec<ClickId>,
    ) -> Result<()> {
        let is_classic = self.settings.edition.is_classic();
        let kinds = self.settings.conversion_kinds();
        let goal_keys = |body: &EventBody| {
            let mut keys = Vec::new();
            for (goal, origin) in kinds.iter().zip(origins).skip(1).filter(|_| !is_classic) {
                let origin = if goal.key == kinds[0].key { Some(0) } else { *origin };
                put_id(&mut keys, origin.map_or(&[], |origin| conversion_key_of(body, origin)));
            }
            keys
        };
        let transfer = JoinTransfer {
            parts: &self.old_parts(old),
            worker: self.comm.worker,
            until,
            convert: &|features, exposed| self.features.resolved(features, exposed),
            goal_keys: &goal_keys,
        };
        let settings = self.settings.for_rate(kind);
        let target = store_of_kind(&self.store, kind);
        if kind.number > 0 && !is_classic {
            return transfer.write_follower(&settings, dropped, &target);
        }
        *dropped = transfer.write(&settings, &target)?;
        Ok(())
    }

    /// Takes over the censor of the `old` kind and its partial batch, whose exposures count as read.
    fn take_stages_after(
        &self,
        old: &ConversionKind<'_>,
        join: &mut GoalJoin,
        learner: &mut Learner,
    ) -> Result<()> {
        let parts = self.old_parts(old);
        join.censor = parts[0].state::<Censor>(keys::CENSOR)?.unwrap_or_default();
        let Some(model) = learner.models.first() else { return Ok(()) };
        let mut partial = PartialBatch::reshard(&parts, self.comm.worker)?;
        for body in partial.bodies.iter_mut().flatten() {
            let features = self.features.resolved(body.part(BodyPart::Features), partial.time);
            *body = body.with(&[(BodyPart::Features, &features)]);
        }
        let old_outputs = self.source.settings.further_outputs();
        let outputs = self.settings.further_outputs();
        partial.renumber_outputs(|old| {
            let at = outputs.iter().position(|output| output.name == old_outputs[old - 1].name);
            at.filter(|_| !self.settings.edition.is_classic()).map(|at| at + 1)
        });
        let mut batcher = model.batcher.borrow_mut();
        batcher.inherit(partial);
        learner.counts[Stream::Exposure].read += batcher.pending();
        Ok(())
    }

    /// An event as the new settings would have decoded it. `origins` has the old number of each kind of conversion.
    fn convert(&self, event: &Event, origins: &[Option<usize>]) -> Option<Event> {
        let (mut extra, body) = (Vec::new(), &event.body);
        let body = match (event.stream, goal_of(event)) {
            (Stream::Exposure, _) => {
                for origin in &origins[1..] {
                    put_id(&mut extra, origin.map_or(&[], |origin| conversion_key_of(body, origin)));
                }
                let features = self.features.decoded(body.part(BodyPart::Features), event.time);
                body.with(&[(BodyPart::Features, &features), (BodyPart::Extra, &extra)])
            }
            (_, Some(goal)) => {
                let number = origins.iter().position(|origin| *origin == Some(goal))?;
                body.with(&[(BodyPart::Extra, &[number as u8])])
            }
            _ => body.clone(),
        };
        Some(Event { body, ..*event })
    }
}
