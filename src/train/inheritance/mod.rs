//! What a warm start takes over beside the weights: the old model's open clicks, and with `--keep-positions` where it stopped.
//!
//! The new model may read some of the old one's events again. So it takes only what is older than its own first event, and it
//! cannot do that until it has one.

mod feature_mapping;

use std::sync::Arc;

use self::feature_mapping::FeatureMapping;
use super::TrainJob;
use super::goal_join::{GoalJoin, store_of_kind};
use super::learner::Learner;
use super::partial_batch::PartialBatch;
use crate::comm::Communicator;
use crate::config::{ConversionKind, Settings};
use crate::ingest::{ReorderBuffer, goal_of};
use crate::join::{Censor, JoinTransfer, Routing};
use crate::state::{Snapshot, StateStore, WriteBatch, keys};
use crate::types::{BodyPart, Event, EventTime, FieldReader, Result, Stream, put_id};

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

    /// Replaces the `joins`, which have had no event, with the old model's as of `until`. Returns this worker's share of the
    /// events before that time which the old model had read, but not joined.
    pub fn take_over(
        self,
        until: EventTime,
        joins: &mut [GoalJoin],
        learners: &mut [Learner],
    ) -> Result<Vec<Event>> {
        let (kinds, old_kinds) = (self.settings.conversion_kinds(), self.source.settings.conversion_kinds());
        let origin = |kind: &ConversionKind<'_>| old_kinds.iter().find(|old| self.has_same_keys(old, kind));
        for ((kind, join), learner) in kinds.iter().zip(joins).zip(learners) {
            match origin(kind) {
                Some(old) => *join = self.take_join(old, kind, until, learner)?,
                None if self.comm.is_root() && old_kinds.iter().any(|old| old.section == kind.section) => {
                    tracing::info!(
                        "the keys of [{}] have changed, so it starts without the old model's open clicks",
                        kind.section
                    );
                }
                None => {}
            }
        }
        let mut writes = WriteBatch::default();
        writes.delete(keys::INHERITS);
        self.store.write(&mut writes)?;

        let origins: Vec<_> = kinds.iter().map(|kind| origin(kind).map(|old| old.number)).collect();
        let buffer = self.old_buffer()?;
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
        let (parts, routing) = (self.source.parts.iter(), Routing::of(&self.source.settings));
        let buffers =
            parts.filter_map(|part| part.state(keys::REORDER).transpose()).collect::<Result<_>>()?;
        Ok(ReorderBuffer::reshard(buffers, self.comm.worker, |event| routing.first_key(event)))
    }

    /// Opens the join of one kind of conversion with what the `old` kind had. The events that wait in it count as read.
    fn take_join(
        &self,
        old: &ConversionKind<'_>,
        kind: &ConversionKind<'_>,
        until: EventTime,
        learner: &mut Learner,
    ) -> Result<GoalJoin> {
        let parts: Vec<_> = self.source.parts.iter().map(|part| store_of_kind(part, old)).collect();
        let (target, worker) = (store_of_kind(&self.store, kind), self.comm.worker);
        let convert = |features: &[u8], exposed| self.features.resolved(features, exposed);
        JoinTransfer { parts: &parts, worker, until, convert: &convert }
            .write(&self.settings.for_rate(kind), &target)?;

        let mut join = GoalJoin::open(&self.settings, kind, &self.store, &self.comm)?;
        let stopped = self.old_buffer()?.watermark();
        if until >= stopped && stopped > EventTime::MIN {
            join.censor = parts[0].state::<Censor>(keys::CENSOR)?.unwrap_or_default();
            let mut partial = PartialBatch::reshard(&parts, worker)?;
            for body in partial.bodies.iter_mut().flatten() {
                *body =
                    body.with(&[(BodyPart::Features, &convert(body.part(BodyPart::Features), partial.time))]);
            }
            learner.batcher.inherit(partial);
        }
        learner.counts[Stream::Exposure].read += learner.batcher.pending();
        for (stream, events) in join.join.shard.pending() {
            learner.counts[stream].read += events;
        }
        Ok(join)
    }

    /// An event as the new settings would have decoded it. `origins` has the old number of each kind of conversion.
    fn convert(&self, event: &Event, origins: &[Option<usize>]) -> Option<Event> {
        let (mut extra, body) = (Vec::new(), &event.body);
        let body = match (event.stream, goal_of(event)) {
            (Stream::Exposure, _) => {
                for origin in &origins[1..] {
                    let mut goal_keys = FieldReader(body.part(BodyPart::Extra));
                    put_id(&mut extra, (0..origin.unwrap_or(0)).fold(&[][..], |_, _| goal_keys.id()));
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
