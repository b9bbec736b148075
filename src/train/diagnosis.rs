//! Notices a run that is learning nothing, and names the likely cause.

use hashbrown::HashMap;

use crate::config;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::event::{Event, Stream, describe_key};
use crate::source::Rejects;
use crate::time::{EventTime, Span};

/// So many orphans, with next to nothing joined, are worth a warning: at the end, and before it.
pub const MANY: u64 = 10;
pub const MANY_WHILE_RUNNING: u64 = 2000;
/// The first so many keys of each stream are kept as evidence.
const EVIDENCE: [usize; 3] = [20_000, 2000, 2000];

/// Whether this run has rejected every exposure, which points to wrong settings. No checkpoint is written
/// then, so that the same events can be read again. A model that has run before is not held up by a few
/// bad events, nor by any that are being kept.
pub fn is_futile(before: &Counts, now: &Counts, rejects: &Rejects) -> bool {
    let (before, now) = (before.exposures, now.exposures);
    let rejected = now.rejected - before.rejected;
    let all = rejected > 0 && rejected == now.read + now.skipped - before.read - before.skipped;
    all && (before.read == 0 || (rejected >= MANY && !rejects.are_kept()))
}

/// Fails if the run is futile, and the input has `ended` or there have been many exposures.
pub fn check_usable(before: &Counts, now: &Counts, rejects: &Rejects, ended: bool) -> Result<()> {
    let many = now.exposures.rejected - before.exposures.rejected >= MANY_WHILE_RUNNING;
    let way_out =
        if before.exposures.read > 0 { ". To pass over these events, set rejected.file" } else { "" };
    let usable = !(is_futile(before, now, rejects) && (ended || many));
    rejects
        .require(Stream::Exposure.name(), usable)
        .map_err(|error| Error::Input(format!("{error}{way_out}")))
}

pub fn review_lateness(before: &Counts, after: &Counts, watermark: EventTime) {
    for stream in Stream::ALL {
        let (late, read) =
            (after[stream].late - before[stream].late, after[stream].read - before[stream].read);
        if late >= MANY && late * 100 > read {
            tracing::warn!(
                "{late} of {read} {} were late, with the watermark at {watermark}; raise join.disorder, \
                 or look for an event with a wrong date",
                stream.plural()
            );
        }
    }
}

/// Warns of what the counts of a finished run give away.
pub fn review(before: &Counts, after: &Counts) {
    let new = |count: fn(&crate::counts::StreamCounts) -> u64| {
        Stream::ALL.map(|stream| count(&after[stream]) - count(&before[stream]))
    };
    let (read, skipped, rejected) =
        (new(|counts| counts.read), new(|counts| counts.skipped), new(|counts| counts.rejected));
    match (read.iter().sum::<u64>(), skipped.iter().sum::<u64>()) {
        (_, 0) => {}
        (0, skipped) => tracing::warn!(
            "all {skipped} events were skipped: an earlier run already took them, or newer ones"
        ),
        (_, skipped) => {
            tracing::warn!("{skipped} events were skipped: an earlier run already took them, or newer ones")
        }
    }
    for stream in Stream::ALL {
        let (read, rejected, name) = (read[stream as usize], rejected[stream as usize], stream.plural());
        if rejected > 0 {
            tracing::warn!(
                "{rejected} of {read} {name} were rejected; set rejected.file to keep them with their causes"
            );
        }
    }
    if after.exposures.read == 0 {
        tracing::warn!(
            "no exposure was read, so nothing was learned; check the inputs, exposure.where, --from and --until"
        );
    } else if after.clicks.read == 0 && after.exposures.read >= 1000 {
        tracing::warn!(
            "no click was read for {} exposures; check the inputs and click.where",
            after.exposures.read
        );
    }
}

/// The first keys of each stream, each with its time. For conversions, exposures are keyed a second time.
#[derive(Default)]
pub struct Witness {
    /// For clicks and for conversions: the exposures' keys, and their own.
    keys: [[HashMap<Vec<u8>, EventTime>; 2]; 2],
    noted: [usize; 3],
    warned: [bool; 2],
}

impl Witness {
    #[inline]
    pub fn note(&mut self, event: &Event) {
        let stream = event.stream as usize;
        if self.noted[stream] < EVIDENCE[stream] {
            self.noted[stream] += 1;
            for (keys, partner) in self.keys.iter_mut().zip([Stream::Click, Stream::Conversion]) {
                let key = event.body.part(partner.key());
                if !key.is_empty() {
                    keys[stream.min(1)].entry(key.to_vec()).or_insert(event.time);
                }
            }
        }
    }

    /// Warns once of each stream that has `many` orphans and joined under one in a hundred.
    pub fn warn_if_unjoined(&mut self, counts: &Counts, rules: config::Join, many: u64) {
        for (at, stream) in [Stream::Click, Stream::Conversion].into_iter().enumerate() {
            let (joined, orphans) = (counts[stream].used, counts[stream].orphan);
            // With no clicks joined, orphaned conversions are no news.
            let explained = stream == Stream::Conversion && self.warned[0];
            if orphans >= many
                && joined * 100 < orphans
                && !explained
                && !std::mem::replace(&mut self.warned[at], true)
            {
                let cause = likely_cause(stream, &self.keys[at], rules);
                let joined = if joined == 0 { "none".into() } else { format!("only {joined}") };
                tracing::warn!(
                    "{joined} of {} {} were joined, and {orphans} are orphans: {cause}",
                    counts[stream].read,
                    stream.plural()
                );
            }
        }
    }
}

fn likely_cause(
    stream: Stream,
    [exposures, own]: &[HashMap<Vec<u8>, EventTime>; 2],
    rules: config::Join,
) -> String {
    let name = stream.name();
    let mut delays: Vec<i64> =
        own.iter().filter_map(|(key, time)| Some(time.0 - exposures.get(key)?.0)).collect();
    delays.sort_unstable();
    let Some(&delay) = delays.get(delays.len() / 2) else {
        let first = |keys: &HashMap<Vec<u8>, EventTime>| {
            let first = keys.iter().min_by_key(|(key, time)| (**time, *key));
            first.map_or("none".into(), |(key, time)| format!("{} at {time}", describe_key(key)))
        };
        return format!(
            "their keys match no exposure's. The first {name} has {}, and the first exposure {}; check \
             {name}.key, and that the logs cover the same time",
            first(own),
            first(exposures)
        );
    };
    let (setting, reach) = if stream == Stream::Click {
        ("join.window", rules.window)
    } else {
        ("join.attribution", rules.attribution)
    };
    let (size, side) = (Span(delay.abs() / 1000 * 1000), if delay < 0 { "before" } else { "after" });
    let advice = match size {
        _ if size > Span::seconds(365 * 86_400) => {
            format!("the two logs' time units seem to differ; set {name}.time_format")
        }
        _ if delay < 0 => format!("check {name}.timezone, or raise join.skew"),
        _ if size > reach => format!("raise {setting} from {reach}, or check {name}.timezone"),
        _ if stream == Stream::Conversion => "those exposures were not clicked; check the clicks".into(),
        _ => "they may arrive late; raise join.disorder".into(),
    };
    format!("their keys match, and they typically come {size} {side} their exposure; {advice}")
}
