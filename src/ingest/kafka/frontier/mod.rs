//! Decides how far a worker's partitions have got, and which to read next. No I/O happens here.

/// While a stall holds the watermark, this many more exposures are read. The rest wait in Kafka, and not in memory.
const READ_AHEAD: u64 = 100_000;
/// A stream that shares its partition with others can be waited for only by reading on. This many exposures may pile up.
const MAX_READ_AHEAD: u64 = 2_000_000;

/// Turns the states of one worker's partitions into a frontier.
pub struct FrontierTracker {
    settings: SourceSettings,
    window: Span,
    disorder: Span,
    plan: ReadPlan,
    pub exposure_watch: ExposureWatch,
    /// What holds the watermark now, each with the index of its partition, unless it is all exposures.
    pub stalls: Vec<(Option<usize>, Stall)>,
    /// The event time at which the earliest stall holds the watermark, and [`Traffic::exposures`] when it first did.
    held: Option<(EventTime, u64)>,
    is_full: bool,
    all_idle_since: Option<EventTime>,
}

impl FrontierTracker {
    pub fn new(settings: &Settings, plan: ReadPlan) -> Self {
        Self {
            settings: settings.source.clone(),
            window: settings.join.window + settings.join.skew,
            disorder: settings.join.disorder,
            plan,
            exposure_watch: ExposureWatch::default(),
            stalls: Vec::new(),
            held: None,
            is_full: false,
            all_idle_since: None,
        }
    }

    /// What these partitions have seen. `exposures` is how many they have given in this run.
    pub fn traffic(partitions: &[PartitionState], exposures: u64, now: EventTime) -> Traffic {
        let of_partition = |state: &PartitionState| Traffic {
            newest: PerStream::from_fn(|stream| state.streams[stream].clock.now()),
            exposure_rate: state.streams[Stream::Exposure].clock.rate(),
            usual_silence: state.streams[Stream::Exposure].clock.usual_silence().0,
            ..Traffic::default()
        };
        partitions
            .iter()
            .map(of_partition)
            .fold(Traffic { now, exposures, ..Traffic::default() }, Traffic::merged)
    }

    /// The index of the partition to read next: the one that is furthest behind, so that no topic races ahead.
    pub fn next_to_read(&self, partitions: &[PartitionState], now: EventTime) -> Option<usize> {
        let is_wanted = |at: usize, state: &PartitionState| {
            let is_far_ahead = self.is_full
                && self.held.is_some_and(|(time, _)| state.position.newest > time + self.disorder);
            !is_far_ahead || self.stalls.iter().any(|(stalled, _)| *stalled == Some(at))
        };
        let readable =
            partitions.iter().enumerate().filter(|(at, state)| state.is_active() && is_wanted(*at, state));
        // A partition whose clock is in the future must be read too, or it could never come back.
        let order = |state: &PartitionState| {
            let at_end = state.position.next >= state.end;
            (
                if state.position.newest > now + self.disorder && !at_end {
                    now - self.disorder
                } else {
                    state.position.newest
                },
                state.position.newest,
                at_end,
            )
        };
        readable.min_by_key(|(_, state)| order(state)).map(|(at, _)| at)
    }

    pub fn frontier(&mut self, partitions: &mut [PartitionState], traffic: &Traffic) -> Frontier {
        if partitions.is_empty() {
            return Frontier::Quiet(std::time::Duration::MAX);
        }
        for state in partitions.iter_mut() {
            state.streams.values_mut().for_each(|history| history.compare_with(traffic));
            state.finished |= state.position.newest >= self.plan.bounds.until + self.disorder;
        }
        self.find_stalls(partitions, traffic);
        let active = partitions.iter().filter(|state| state.is_active()).map(|state| state.position.newest);
        if let Some(time) = active.chain(self.held.map(|(time, _)| time)).min() {
            self.all_idle_since = None;
            return Frontier::At(time);
        }
        // Once `--until` has passed, idle partitions are not waited for.
        let is_past_until = partitions.iter().any(|state| state.finished)
            || traffic.now > self.plan.bounds.until + self.disorder;
        if is_past_until || partitions.iter().all(PartitionState::is_over) {
            return Frontier::Ended;
        }
        let idle_for = (traffic.now - *self.all_idle_since.get_or_insert(traffic.now)).max(Span::ZERO);
        Frontier::Quiet(idle_for.duration().saturating_sub(self.settings.quiet.duration()))
    }

    fn find_stalls(&mut self, partitions: &[PartitionState], traffic: &Traffic) {
        let max_stall = self.settings.max_stall;
        let read_ahead = self.held.map_or(0, |(_, exposures)| traffic.exposures - exposures);
        let stall = |stream, at, silent_for: Span| {
            (silent_for < max_stall).then(|| Stall { stream, at, seconds: silent_for.as_seconds() })
        };
        self.stalls.clear();
        for (at, state) in partitions.iter().enumerate().filter(|(_, state)| !state.is_over()) {
            for (stream, history) in state.streams.iter().filter(|(_, history)| history.is_overdue(traffic)) {
                // In a partition that is still being read, only a stream that the others have left behind has stalled.
                let is_left_behind = history.clock.now() < state.position.newest;
                let is_hopeless = history.lag(traffic) > max_stall || read_ahead > MAX_READ_AHEAD;
                if if is_left_behind { !is_hopeless } else { state.idle } {
                    self.stalls.extend(
                        stall(stream, history.clock.now(), traffic.now - history.produced_at)
                            .map(|stall| (Some(at), stall)),
                    );
                }
            }
            if let (Some(since), true) = (state.open_since, state.idle) {
                self.stalls.extend(
                    stall(state.stream, state.position.newest, traffic.now - since)
                        .map(|stall| (Some(at), stall)),
                );
            }
        }
        let may_get_more = !partitions.iter().any(|state| state.finished)
            && !self.plan.stop_at_end
            && traffic.now <= self.plan.bounds.until + self.disorder;
        let silent_for =
            self.exposure_watch.overdue_for(traffic, self.window, max_stall).filter(|_| may_get_more);
        let all_exposures = silent_for
            .and_then(|silent_for| stall(Stream::Exposure, traffic.newest[Stream::Exposure], silent_for));
        self.stalls.extend(all_exposures.map(|stall| (None, stall)));

        let earliest = self.stalls.iter().map(|(_, stall)| stall.at).min();
        self.held = earliest
            .map(|time| self.held.filter(|(held, _)| *held == time).unwrap_or((time, traffic.exposures)));
        self.is_full = self.held.is_some() && read_ahead > READ_AHEAD;
    }
}

#[cfg(test)]
mod tests;

use super::partition::PartitionState;
use crate::config::{Settings, SourceSettings};
use crate::ingest::source::{Frontier, TimeRange};
use crate::ingest::stall::{ExposureWatch, Stall, Traffic};
use crate::types::{EventTime, PerStream, Span, Stream};

/// Which part of the topics a run reads.
#[derive(Clone, Copy, Debug)]
pub struct ReadPlan {
    pub bounds: TimeRange,
    pub stop_at_end: bool,
}

impl ReadPlan {
    pub fn has_end(self) -> bool {
        self.stop_at_end || self.bounds.until < EventTime::MAX
    }
}
