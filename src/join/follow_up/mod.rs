//! Keeps late conversions from biasing CVR while traffic changes. `docs/estimators.md` explains the method.
//!
//! A late conversion only pushes CVR up. To balance it at every moment, each click draws a delay from the delays of
//! conversions. If that falls after the window, the sample is *postponed*: it does not yet count as a click that could
//! have converted. A *follow-up* makes it count once the delay is over. So clicks and their conversions reach the
//! model on the same schedule.

mod delay_model;
mod extrapolation;
mod queues;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::delay_model::DelayModel;
use self::queues::{FollowUp, FollowUpQueues};
use super::{JoinOutput, JoinSink};
use crate::config::{JoinSettings, Settings};
use crate::state::schema::{FollowUpsRecord, Persist};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{ClickId, EventBody, EventCounts, EventTime, Result, RngKey, Span, Worker};

/// If this many conversions should have come between two outputs of the join, the logs have a hole there.
const MISSING_FOR_HOLE: f64 = 20.0;

/// The most times that one follow-up is emitted.
const MAX_COPIES: f64 = 8.0;

/// The open samples of a checkpoint without follow-ups were all counted at once, and their conversions are still to
/// come. To keep those balanced, the share of samples that may be postponed rises over this many attribution windows.
const PHASE_IN_WINDOWS: f64 = 4.0;

/// Postpones samples, and emits their follow-ups. All workers decide alike, but only one has each body.
pub struct FollowUps {
    settings: JoinSettings,
    enabled: bool,
    rng: RngKey,
    delays: DelayModel,
    queues: FollowUpQueues,
    /// When the newest output fell due.
    now: EventTime,
    /// Whether samples were trained before there were follow-ups.
    phases_in: bool,
    /// No sample that is yet to come has a lower click id.
    oldest_open_click: ClickId,
}

impl FollowUps {
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>) -> Result<Self> {
        let stored = match store.state(keys::FOLLOW_UPS)? {
            Some(stored) => stored,
            None => FollowUpsRecord {
                now: EventTime::MIN.0,
                phases_in: store.get(keys::JOIN)?.is_some(),
                ..FollowUpsRecord::default()
            },
        };
        Ok(Self {
            settings: settings.join.clone(),
            enabled: settings.model.corrections && settings.model.follow_ups,
            rng: RngKey::seeded(settings.train.seed).named("follow-up"),
            delays: DelayModel::new(&settings.join, stored.delays.unwrap_or_default()),
            queues: FollowUpQueues::open(&settings.join, store, &stored.queues)?,
            now: EventTime(stored.now),
            phases_in: stored.phases_in,
            oldest_open_click: stored.oldest_open_click,
        })
    }

    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let record = FollowUpsRecord {
            now: self.now.0,
            phases_in: self.phases_in,
            oldest_open_click: self.oldest_open_click,
            delays: Some(self.delays.state.clone()),
            queues: self.queues.save()?,
        };
        writes.put_state(keys::FOLLOW_UPS, &record);
        Ok(())
    }

    /// Writes one worker's copy of the follow-ups that another number of workers saved.
    pub fn reshard(
        settings: &JoinSettings,
        parts: &[Arc<dyn StateStore>],
        target: &Arc<dyn StateStore>,
        worker: Worker,
    ) -> Result<()> {
        let Some(stored) = parts[0].state::<FollowUpsRecord>(keys::FOLLOW_UPS)? else { return Ok(()) };
        let queues = FollowUpQueues::reshard(settings, parts, &stored.queues, target, worker)?;
        let mut writes = WriteBatch::default();
        writes.put_state(keys::FOLLOW_UPS, &FollowUpsRecord { queues, ..stored });
        target.write(&mut writes)
    }

    /// Returns a sink that passes the join's outputs on to `next`, with the follow-ups between them.
    pub fn before<'a, S: JoinSink>(&'a mut self, next: &'a mut S) -> impl JoinSink + 'a {
        FollowUpSink { follow_ups: self, next }
    }

    /// Takes the lowest click id that the join still has, and returns the lowest that a follow-up may have too.
    pub fn oldest_click(&mut self, of_join: ClickId) -> ClickId {
        self.oldest_open_click = of_join;
        self.queues.oldest_click().map_or(of_join, |waiting| waiting.min(of_join))
    }

    /// Starts afresh at `time`, after the clock had run into the future.
    pub fn rewind(&mut self, time: EventTime) -> Result<()> {
        while self.queues.pop_due(EventTime::MAX)?.is_some() {}
        (self.now, self.delays) = (time, DelayModel::new(&self.settings, Default::default()));
        Ok(())
    }

    /// Draws the bucket of delays in which a click is followed up, or `None` if it counts at once.
    fn draw(&self, click_id: ClickId) -> Option<usize> {
        let rng = self.rng.at(click_id);
        let phase_in = PHASE_IN_WINDOWS * self.settings.attribution.as_seconds();
        let is_held_back =
            self.phases_in && rng.at(1).uniform() * phase_in >= self.delays.seconds_until(self.now);
        self.delays.late_bucket(rng.at(0).uniform()).filter(|_| self.enabled && !is_held_back)
    }
}

impl Persist for FollowUpsRecord {
    type Record = Self;

    fn to_record(&self) -> Self {
        self.clone()
    }

    fn from_record(record: Self) -> Option<Self> {
        record.queues.iter().all(|range| range.start <= range.end).then_some(record)
    }
}

/// [`FollowUps`] in front of another sink, for one round of the join.
struct FollowUpSink<'a, S> {
    follow_ups: &'a mut FollowUps,
    next: &'a mut S,
}

impl<S: JoinSink> JoinSink for FollowUpSink<'_, S> {
    /// A follow-up is emitted with the first output that falls due after it. So none is emitted past the end of the
    /// logs, where the absence of a conversion means nothing.
    #[inline]
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()> {
        if matches!(output, JoinOutput::Expiry { .. } | JoinOutput::Amount { .. }) {
            return self.next.emit(due, output, counts);
        }
        self.follow_ups.now = self.follow_ups.now.max(due);
        self.emit_follow_ups(matches!(output, JoinOutput::UnlabelledSample { .. }), counts)?;
        let output = match output {
            JoinOutput::Sample { body, click: Some(click_id), converted } => {
                self.postpone(body, click_id, converted)?
            }
            JoinOutput::Correction { exposed, .. } => {
                let FollowUps { delays, settings, now, .. } = self.follow_ups;
                delays.add_late_conversion(exposed + settings.window + settings.skew, *now);
                output
            }
            _ => output,
        };
        self.next.emit(due, output, counts)
    }
}

impl<S: JoinSink> FollowUpSink<'_, S> {
    /// Emits the follow-ups that are due. Those of a time whose conversions are missing are dropped, as they would
    /// have nothing to balance.
    #[inline]
    fn emit_follow_ups(&mut self, lacks_conversions: bool, counts: &mut EventCounts) -> Result<()> {
        let FollowUps { queues, delays, settings, now, rng, .. } = self.follow_ups;
        let mut expected = 0.0;
        while let Some((FollowUp { exposed, click_id, chance, body, .. }, bucket)) = queues.pop_due(*now)? {
            // More is known of the delays now than when the bucket was drawn. Importance resampling makes up for that.
            let copies = (delays.chance(bucket) / f64::from(chance)).min(MAX_COPIES)
                + rng.at(click_id).at(2).uniform();
            expected += copies.floor() * delays.conversion_rate();
            if !lacks_conversions && expected < MISSING_FOR_HOLE && !settings.excludes(exposed) {
                for body in std::iter::repeat_n(body, copies as usize) {
                    self.next.emit(*now, JoinOutput::FollowUp { click_id, body }, counts)?;
                }
            }
        }
        Ok(())
    }

    /// Counts a clicked sample, and returns it as it is to be trained now.
    fn postpone(
        &mut self,
        body: Option<EventBody>,
        click_id: ClickId,
        converted: bool,
    ) -> Result<JoinOutput> {
        let follow_ups = &mut *self.follow_ups;
        let now = follow_ups.now;
        follow_ups.delays.add_click(now, converted);
        let Some(bucket) = follow_ups.draw(click_id) else {
            return Ok(JoinOutput::Sample { body, click: Some(click_id), converted });
        };
        let follow_up = FollowUp {
            due: now + Span::from_seconds(follow_ups.delays.lateness(bucket)),
            exposed: now - follow_ups.settings.window - follow_ups.settings.skew,
            click_id,
            chance: follow_ups.delays.chance(bucket) as f32,
            oldest_open_click: follow_ups.oldest_open_click,
            body: body.as_ref().map(EventBody::features_alone),
        };
        follow_ups.queues.push(bucket, follow_up)?;
        Ok(JoinOutput::PostponedSample { body, click_id, converted })
    }
}
