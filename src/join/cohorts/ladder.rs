//! Learns the delays of conversions by the chain ladder.
//!
//! For each age bucket, the clicks that have left it had so many conversions on entering it, and so many on leaving it. The
//! ratio of the two depends neither on the traffic nor on CVR. The product of the ratios from an age on is the share of all
//! conversions that have come by that age.

use std::cell::OnceCell;
use std::sync::Arc;

use super::curve::{DelayCoverage, DelayCurve};
use super::extrapolation::DelayShapes;
use super::grid::{AgeGrid, WINDOW_EDGE};
use crate::config::JoinSettings;
use crate::state::schema::{AgeBucketRecord, LadderRecord};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{EventTime, Result, Span};

/// A bucket's counts are halved once they hold this many conversions, but at most once a day, and once in the bucket's age.
const MEMORY_CONVERSIONS: f64 = 4000.0;
const DAY: Span = Span::seconds(86_400);
/// Until the last bucket has this many conversions, the fitted shapes help the counts.
const MATURE_CONVERSIONS: f64 = 200.0;
/// The fitted shapes then make up what a bucket lacks of this many conversions.
const SHAPE_CONVERSIONS: f64 = 50.0;
/// The curve is fitted again after this share of the conversions so far, but after no more than the number.
const REFIT_AFTER: (f64, f64) = (1.0 / 32.0, 256.0);
/// Refunds never make more than this many times the final conversions stand.
const MAX_SHARE: f64 = 20.0;

/// What happened to one click between two ages.
pub struct Development {
    /// The time that its age is counted from.
    pub start: EventTime,
    /// The two ages, as positions on the grid.
    pub ages: [f32; 2],
    /// Whether a conversion stood at each of the two.
    pub stood: [bool; 2],
    /// The age at which that changed, if it did.
    pub changed: Span,
}

/// The counts of each age bucket, and the curve that was last fitted to them.
pub struct ChainLadder {
    pub grid: AgeGrid,
    record: LadderRecord,
    curve: Arc<DelayCurve>,
    shapes: OnceCell<DelayShapes>,
}

impl ChainLadder {
    /// Opens the ladder that `store` holds, or an empty one. It keeps its grid if `join.window` changes, so its counts stay valid.
    pub fn open(
        settings: &JoinSettings,
        has_refunds: bool,
        store: &(dyn StateStore + 'static),
    ) -> Result<Self> {
        let mut record: LadderRecord = store.record(keys::LADDER)?.unwrap_or_default();
        if record.window <= 0 {
            record.window = settings.window.max(Span::seconds(1)).0;
        }
        let grid = AgeGrid::new(Span(record.window), settings.horizon());
        record.buckets.resize(grid.edges().len(), AgeBucketRecord::default());
        let coverage = DelayCoverage { extrapolated: record.extrapolated, seen_seconds: record.seen_seconds };
        let curve = Arc::new(DelayCurve { shares: record.shares.clone(), has_refunds, coverage });
        let mut ladder = Self { grid, record, curve, shapes: OnceCell::new() };
        if ladder.record.shares.len() != ladder.record.buckets.len() {
            ladder.fit();
        }
        Ok(ladder)
    }

    pub fn save(&self, writes: &mut WriteBatch) {
        writes.put_record(keys::LADDER, &self.record);
    }

    pub fn curve(&self) -> &Arc<DelayCurve> {
        &self.curve
    }

    /// Counts a click in each bucket that lies wholly between its two ages.
    pub fn add(&mut self, Development { start, ages, stood, changed }: Development) {
        let edges = self.grid.edges();
        let record = &mut self.record;
        let changed = changed.min(edges[self.grid.last()]);
        let mut entered = stood[0];
        for edge in ages[0].ceil() as usize + 1..=(ages[1] as usize).min(self.grid.last()) {
            let bucket = &mut record.buckets[edge];
            let left = stood[usize::from(changed <= edges[edge])];
            if bucket.clicks == 0.0 {
                bucket.halved_at = start.0;
                record.unfitted += REFIT_AFTER.1;
            }
            bucket.clicks += 1.0;
            bucket.entered += f64::from(entered);
            bucket.left += f64::from(left);
            record.unfitted += f64::from(entered != left);
            // A bucket's first conversions take the place of a guess, whether or not they came in it.
            if left && bucket.left < 2.0 * MATURE_CONVERSIONS && (bucket.left as u64).is_power_of_two() {
                record.unfitted += REFIT_AFTER.1;
            }
            entered = left;
            if bucket.left > MEMORY_CONVERSIONS && start - EventTime(bucket.halved_at) > edges[edge].max(DAY)
            {
                let AgeBucketRecord { clicks, entered, left, .. } = *bucket;
                *bucket = AgeBucketRecord {
                    clicks: clicks / 2.0,
                    entered: entered / 2.0,
                    left: left / 2.0,
                    halved_at: start.0,
                };
            }
        }
    }

    /// Adds a conversion of this age to the buckets after the window that its click has left already, up to a position.
    pub fn add_straggler(&mut self, age: Span, closed: f32) {
        let first = (self.grid.position(age).ceil() as usize).max(WINDOW_EDGE + 1);
        for (edge, bucket) in self.record.buckets.iter_mut().enumerate().take(closed as usize + 1).skip(first)
        {
            bucket.entered += f64::from(edge > first);
            bucket.left += 1.0;
        }
        self.record.unfitted += 1.0;
    }

    /// Fits the curve again if enough has been counted since the last time, and says whether it did.
    #[inline]
    pub fn fit_if_stale(&mut self) -> bool {
        let is_stale = self.record.unfitted >= self.record.refit_after;
        if is_stale {
            self.fit();
        }
        is_stale
    }

    pub fn fit(&mut self) {
        let buckets = &self.record.buckets;
        let last = self.grid.last();
        let seen = buckets.iter().rposition(|bucket| bucket.clicks > 0.0).unwrap_or(0);
        let conversions = buckets.iter().map(|bucket| bucket.left).fold(0.0, f64::max);
        let has_late_ones = buckets[WINDOW_EDGE..].iter().skip(1).any(|bucket| bucket.left > bucket.entered);
        let guess = (has_late_ones && buckets[last].left < MATURE_CONVERSIONS)
            .then(|| self.shapes.get_or_init(|| DelayShapes::on(&self.grid)).fit(&buckets[..=seen]));

        let mut shares = vec![0.0; last + 1];
        let mut share = 1.0;
        for edge in (1..=last).rev() {
            shares[edge] = share as f32;
            let AgeBucketRecord { mut entered, mut left, .. } = buckets[edge];
            if let Some(guess) = &guess {
                let lacking = (SHAPE_CONVERSIONS - left).max(0.0);
                entered += lacking * guess[edge - 1] / guess[edge].max(f64::MIN_POSITIVE);
                left += lacking;
            }
            if left > 0.0 {
                share = (share * entered / left).min(MAX_SHARE);
            }
        }
        let extrapolated = if seen == 0 { 1.0 } else { (1.0 - shares[seen]).clamp(0.0, 1.0) };
        let coverage = DelayCoverage { extrapolated, seen_seconds: self.grid.edges()[seen].as_seconds() };
        self.record.shares.clone_from(&shares);
        self.record.extrapolated = coverage.extrapolated;
        self.record.seen_seconds = coverage.seen_seconds;
        self.record.unfitted = 0.0;
        self.record.refit_after = (REFIT_AFTER.0 * conversions).clamp(1.0, REFIT_AFTER.1);
        self.curve = Arc::new(DelayCurve { shares, has_refunds: self.curve.has_refunds, coverage });
    }
}
