//! Learns how long after its sample's window a conversion comes.
//!
//! Each bucket of delays has the conversions that came in it, and the clicks that have been old enough to convert in
//! it. Their ratio does not depend on how traffic has changed, as a plain histogram of the delays would.

use std::ops::Range;

use super::extrapolation::{BucketEvidence, extrapolate};
use crate::config::JoinSettings;
use crate::state::schema::{ClickCountRecord, DelayBucketRecord, DelayModelRecord};
use crate::types::{EventTime, Span};

/// The estimate is renewed when the clicks have grown by a sixteenth, within these bounds, or the delays that have
/// been seen have.
const CLICKS_BETWEEN_FITS: (f64, f64) = (16.0, 2048.0);
/// The counts are halved after this many attribution windows, if they hold this many conversions.
const MEMORY: (f64, f64) = (4.0, 4000.0);

/// The delays of conversions, as chances for each bucket.
pub struct DelayModel {
    /// For each bucket, its seconds since the end of the window.
    edges: Vec<Range<f64>>,
    /// The seconds from an exposure to the end of its window.
    window: f64,
    pub state: DelayModelRecord,
}

/// The buckets for these settings. Each is a quarter of an octave wide, and the last ends with the attribution window.
pub fn bucket_edges(settings: &JoinSettings) -> Vec<Range<f64>> {
    // Most clicks come at once. Where the window is about as long as the attribution, only slow clicks convert after it.
    let (window, attribution) = (settings.window.as_seconds(), settings.attribution.as_seconds());
    let limit = (attribution - window).max(attribution.min(window));
    let edge = |at: u32| if at == 0 { 0.0 } else { libm::exp2(f64::from(at) / 4.0) };
    (0..).take_while(|at| edge(*at) < limit).map(|at| edge(at)..edge(at + 1).min(limit)).collect()
}

impl DelayModel {
    pub fn new(settings: &JoinSettings, mut state: DelayModelRecord) -> Self {
        let edges = bucket_edges(settings);
        state.buckets.resize(edges.len(), DelayBucketRecord::default());
        Self { edges, window: (settings.window + settings.skew).as_seconds(), state }
    }

    /// Counts a clicked sample whose window closed at `time`.
    pub fn add_click(&mut self, time: EventTime, converted: bool) {
        let state = &mut self.state;
        if state.history.is_empty() {
            state.history.push(ClickCountRecord { time: time.0, clicks: 0.0 });
            (state.started, state.halved_at) = (time.0, time.0);
        }
        state.clicks += 1.0;
        state.in_window += f64::from(converted);
        self.fit_if_stale(time);
    }

    /// Counts a conversion that came at `time`, for a sample whose window `closed` before.
    pub fn add_late_conversion(&mut self, closed: EventTime, time: EventTime) {
        let lateness = (time - closed).as_seconds();
        let bucket = self.edges.partition_point(|edges| edges.start <= lateness).saturating_sub(1);
        let was_counted = !self.state.history.is_empty() && closed.0 >= self.state.started;
        if let Some(bucket) = self.state.buckets.get_mut(bucket).filter(|_| was_counted) {
            bucket.conversions += 1.0;
        }
        self.fit_if_stale(time);
    }

    /// The bucket at this quantile of the delays, or `None` if that is within the window.
    pub fn late_bucket(&self, mut quantile: f64) -> Option<usize> {
        self.state.buckets.iter().rposition(|bucket| {
            quantile -= bucket.chance;
            quantile < 0.0
        })
    }

    /// The share of all conversions that come in this bucket, if the attribution window still has it.
    pub fn chance(&self, bucket: usize) -> f64 {
        self.state.buckets.get(bucket).map_or(0.0, |bucket| bucket.chance)
    }

    /// The typical seconds from the end of the window to a conversion of this bucket.
    pub fn lateness(&self, bucket: usize) -> f64 {
        self.edges[bucket].start.midpoint(self.edges[bucket].end)
    }

    /// The share of clicks that convert in the end.
    pub fn conversion_rate(&self) -> f64 {
        self.state.conversion_rate
    }

    /// For how long clicks have been counted.
    pub fn seconds_until(&self, time: EventTime) -> f64 {
        (time - EventTime(self.state.started)).as_seconds()
    }

    fn fit_if_stale(&mut self, time: EventTime) {
        let Some(last) = self.state.history.last() else { return };
        let (clicks, (fewest, most)) = (self.state.clicks, CLICKS_BETWEEN_FITS);
        let observed = self.window + self.seconds_until(time).min(self.longest());
        let is_old = clicks >= fewest && (time - EventTime(last.time)).as_seconds() > observed / 16.0;
        if is_old || clicks - last.clicks >= (clicks / 16.0).clamp(fewest, most) {
            self.extend_history(time);
            self.fit(time);
        }
    }

    fn longest(&self) -> f64 {
        self.edges.last().map_or(0.0, |last| last.end)
    }

    /// Notes the number of clicks at `time`, and thins the older notes, so that a few hundred cover any span.
    fn extend_history(&mut self, time: EventTime) {
        let (longest, history) = (self.longest(), &mut self.state.history);
        let age = |note: &ClickCountRecord| (time - EventTime(note.time)).as_seconds();
        history.push(ClickCountRecord { time: time.0, clicks: self.state.clicks });
        history.drain(..history.iter().rposition(|note| age(note) > longest).unwrap_or(0));
        let mut at = 1;
        while let Some([before, _, after]) = history.get(at - 1..at + 2) {
            if age(before) - age(after) <= age(after) / 16.0 {
                history.remove(at);
            } else {
                at += 1;
            }
        }
    }

    /// How many clicks there had been at `time`.
    fn clicks_at(&self, time: EventTime) -> f64 {
        let history = &self.state.history;
        let (earlier, later) = history.split_at(history.partition_point(|note| note.time <= time.0));
        match (earlier.last(), later.first()) {
            (Some(before), Some(after)) => {
                let since = |time: EventTime| (time - EventTime(before.time)).as_seconds();
                before.clicks + (after.clicks - before.clicks) * since(time) / since(EventTime(after.time))
            }
            (before, after) => before.or(after).map_or(0.0, |note| note.clicks),
        }
    }

    fn fit(&mut self, time: EventTime) {
        let evidence = |(edges, bucket): (&Range<f64>, &DelayBucketRecord)| {
            let clicks_past = |share: f64| {
                self.clicks_at(time - Span::from_seconds(edges.start + share * (edges.end - edges.start)))
            };
            let clicks = [0.125, 0.375, 0.625, 0.875].map(clicks_past).iter().sum::<f64>() / 4.0;
            BucketEvidence {
                delays: edges.start + self.window..edges.end + self.window,
                conversions: bucket.conversions,
                clicks: (clicks - bucket.forgotten_clicks).max(0.0),
            }
        };
        let evidence: Vec<_> = self.edges.iter().zip(&self.state.buckets).map(evidence).collect();
        let (observed, longest) = (self.seconds_until(time) + self.window, self.longest());
        let state = &mut self.state;
        let in_window = state.in_window / (state.clicks - state.forgotten_clicks);
        let rates = extrapolate(&evidence, in_window, observed);
        let total = in_window + rates.iter().sum::<f64>();
        state.conversion_rate = total.min(1.0);
        for (bucket, rate) in state.buckets.iter_mut().zip(rates) {
            bucket.chance = rate / total.max(f64::MIN_POSITIVE);
        }
        let conversions = state.in_window + evidence.iter().map(|bucket| bucket.conversions).sum::<f64>();
        if (time - EventTime(state.halved_at)).as_seconds() > MEMORY.0 * longest && conversions > MEMORY.1 {
            state.halved_at = time.0;
            state.in_window /= 2.0;
            state.forgotten_clicks = state.forgotten_clicks.midpoint(state.clicks);
            for (bucket, evidence) in state.buckets.iter_mut().zip(evidence) {
                bucket.conversions /= 2.0;
                bucket.forgotten_clicks += evidence.clicks / 2.0;
            }
        }
    }
}
