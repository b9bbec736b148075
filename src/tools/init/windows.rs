//! The join's windows, from the delays that were seen.

use super::draft::SettingsDraft;
use super::times::TimeField;
use crate::types::{Span, Stream};

/// The lengths in seconds that a guessed window is rounded up to.
const ROUND: [i64; 15] =
    [5, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 86_400, 259_200, 604_800, 1_209_600, 2_592_000];

/// How long after their exposures the clicks or conversions came.
pub struct SampledDelays {
    /// The delays in microseconds. They are sorted, and there is at least one.
    pub sorted: Vec<i64>,
    /// The span of the sampled exposures, in microseconds.
    pub covered: i64,
}

impl SampledDelays {
    fn quantile(&self, quantile: f64) -> i64 {
        self.sorted[((self.sorted.len() - 1) as f64 * quantile).round() as usize]
    }

    /// Notes why the times of the exposures' log and of the partners' may not be comparable.
    pub fn check_clocks(&self, clocks: [(Stream, &TimeField); 2], draft: &mut SettingsDraft) {
        let ([(first, ours), (partner, theirs)], usual) = (clocks, self.quantile(0.5));
        if let Some((stream, _)) = clocks.iter().find(|(_, timing)| timing.are_dates()) {
            return draft.note(&format!(
                "The {} have a date but no time of day, so few will find their partners.",
                stream.plural()
            ));
        }
        let suspect = if ours.is_local && !theirs.is_local { first } else { partner };
        // Zones differ by at least half an hour, and nearly every stream of clicks has some within seconds.
        if usual < -Span::seconds(60).0
            || (partner == Stream::Click && self.quantile(0.05) > Span::seconds(1500).0)
        {
            let side = if usual < 0 { "before" } else { "after" };
            draft.note(&format!(
                "The {} come about {} {side} the {}. That looks like a time zone: add --set {}.timezone=…",
                partner.plural(),
                seconds(usual.abs()),
                first.plural(),
                suspect.name()
            ));
        } else if ours.is_local != theirs.is_local {
            draft.note(&format!(
                "Only the times of the {} name no zone. Unless they are UTC, add --set {}.timezone=…",
                suspect.plural(),
                suspect.name()
            ));
        }
    }

    pub fn write_window(&self, stream: Stream, draft: &mut SettingsDraft) {
        let p99 = self.quantile(0.99);
        let seen =
            format!("half come within {}, and 99% within {}", seconds(self.quantile(0.5)), seconds(p99));
        // A sample that covers under four times the delay cuts off the later conversions.
        match stream {
            Stream::Click => draft.set("window", round_up(p99 + p99 / 2, 60), &seen),
            _ if 4 * p99 > self.covered => draft.set(
                "attribution",
                round_up(2 * p99, 86_400),
                &format!("{seen}; the sample is too short to show later ones"),
            ),
            _ => draft.set("attribution", round_up(2 * p99, 3600), &seen),
        }
    }

    pub fn write_skew(&self, draft: &mut SettingsDraft) {
        let early = -self.quantile(0.02);
        if (Span::seconds(5).0..Span::seconds(300).0).contains(&early) {
            draft.set("skew", round_up(early + early / 2, 5), "some events are dated before their exposures");
        }
    }
}

fn seconds(micros: i64) -> Span {
    Span::seconds(micros.max(0) / 1_000_000)
}

fn round_up(micros: i64, least_seconds: i64) -> String {
    let seconds =
        ROUND.into_iter().find(|seconds| *seconds >= least_seconds && Span::seconds(*seconds).0 >= micros);
    Span::seconds(seconds.unwrap_or(ROUND[ROUND.len() - 1])).to_string()
}
