//! Logs the stalls that hold the watermark.

use super::KafkaSource;
use crate::ingest::stall::Stall;

/// A partition that has stalled for this many seconds is worth a warning.
const WARN_AFTER: f64 = 10.0;
/// The same when all exposures are silent, which may also be a lull.
const WARN_OF_SILENCE_AFTER: f64 = 300.0;

impl KafkaSource {
    /// Warns once when a stall has lasted a while, and says how it ended.
    pub(super) fn report_stalls(&mut self) {
        if self.tracker.stalls.is_empty() && self.reported_stalls.is_empty() {
            return;
        }
        let describe = |(at, stall): &(Option<usize>, Stall)| match at.map(|at| &self.partitions[at]) {
            Some(state) => format!(
                "the {} of {}, partition {}",
                stall.stream.plural(),
                self.topics[state.topic].name,
                state.partition
            ),
            None => "all exposures".into(),
        };
        let same =
            |a: &(Option<usize>, Stall), b: &(Option<usize>, Stall)| (a.0, a.1.stream) == (b.0, b.1.stream);
        for ended in
            self.reported_stalls.iter().filter(|old| !self.tracker.stalls.iter().any(|new| same(old, new)))
        {
            if ended.1.seconds + 1.0 >= self.settings.max_stall.as_seconds() {
                tracing::warn!(
                    "{} have stalled for source.max_stall, so training goes on without them",
                    describe(ended)
                );
            } else {
                tracing::info!("{} no longer hold the watermark", describe(ended));
            }
        }
        let is_long = |(at, stall): &&(Option<usize>, Stall)| {
            stall.seconds >= if at.is_some() { WARN_AFTER } else { WARN_OF_SILENCE_AFTER }
        };
        let long: Vec<_> = self.tracker.stalls.iter().filter(is_long).cloned().collect();
        for new in long.iter().filter(|new| !self.reported_stalls.iter().any(|old| same(old, new))) {
            tracing::warn!(
                "{} have stalled at {}; training waits for them, for up to source.max_stall ({})",
                describe(new),
                new.1.at,
                self.settings.max_stall
            );
        }
        self.reported_stalls = long;
    }
}
