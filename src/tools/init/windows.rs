//! The join's windows, from the delays that were seen.

use super::draft::SettingsDraft;
use super::times::TimedLog;
use super::undecided::{CandidateSetting, undecided};
use crate::types::{Result, Span, Stream};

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

    /// The share of the partners that do not come before their exposures.
    pub fn share_in_order(&self) -> f64 {
        1.0 - self.sorted.partition_point(|delay| *delay < 0) as f64 / self.sorted.len() as f64
    }

    /// Notes why the times of the exposures' log and of the partners' may not be comparable. It fails where the delays
    /// show that times which name no zone are not in the zone of the others.
    pub fn check_clocks(&self, clocks: [&TimedLog; 2], draft: &mut SettingsDraft) -> Result<()> {
        let [ours, theirs] = clocks;
        let usual = self.quantile(0.5);
        if let Some(log) = clocks.iter().find(|log| log.timing.are_dates()) {
            let events = log.stream().plural();
            draft.note(&format!(
                "The {events} have a date but no time of day, so few will find their partners."
            ));
            return Ok(());
        }
        let (suspect, sign) =
            if ours.timing.is_local && !theirs.timing.is_local { (ours, -1) } else { (theirs, 1) };
        let section = suspect.stream().name();
        // Zones differ by at least half an hour, and nearly every stream of clicks has some within seconds.
        let half_hours = (self.quantile(0.05) + Span::seconds(300).0).div_euclid(Span::seconds(1800).0);
        let is_mixed = ours.timing.is_local != theirs.timing.is_local;
        let is_late =
            (theirs.stream() == Stream::Click || is_mixed) && self.quantile(0.05) > Span::seconds(1500).0;
        if usual < -Span::seconds(60).0 || is_late {
            let side = if usual < 0 { "before" } else { "after" };
            let partners = theirs.stream().plural();
            let exposures = ours.stream().plural();
            let gap = seconds(usual.abs());
            let problem = format!("{partners} come about {gap} {side} the {exposures}");
            let is_zoned = clocks.iter().any(|log| log.log.options.timezone.is_some());
            if suspect.timing.is_local && !is_zoned && (1..=28).contains(&half_hours.abs()) {
                let minutes = 30 * sign * half_hours;
                let zone = format!(
                    "{}{:02}:{:02}",
                    if minutes < 0 { '-' } else { '+' },
                    minutes.abs() / 60,
                    minutes.abs() % 60
                );
                let candidates =
                    [(zone.as_str(), "if these times are local"), ("UTC", "if the times are right")];
                let candidates = candidates
                    .map(|(zone, about)| CandidateSetting::new(about).set(section, "timezone", zone));
                return Err(undecided(&format!("the {problem}, which looks like a time zone."), candidates));
            }
            draft.note(&format!("The {problem}. Check the clocks of both logs."));
        } else if is_mixed {
            let events = suspect.stream().plural();
            draft.note(&format!("Only the times of the {events} name no zone. Unless they are UTC, add --set {section}.timezone=…"));
        }
        Ok(())
    }

    pub fn write_window(&self, stream: Stream, draft: &mut SettingsDraft) {
        let p99 = self.quantile(0.99);
        let seen =
            format!("half come within {}, and 99% within {}", seconds(self.quantile(0.5)), seconds(p99));
        // A sample that covers under four times the delay cuts off the later conversions.
        match stream {
            Stream::Click => {
                draft.set("window", round_up((p99 + p99 / 2).max(self.quantile(1.0).min(4 * p99)), 60), &seen)
            }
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
