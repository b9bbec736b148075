//! Notices from its counts a run that is learning nothing.

use crate::ingest::RejectionLog;
use crate::types::{Error, EventCounts, EventTime, Result, Stream};

/// So many orphans, with next to nothing joined, are worth a warning: at the end, and before it.
pub const MANY: u64 = 10;
pub const MANY_WHILE_RUNNING: u64 = 2000;

/// Whether this run has rejected every exposure, which points to wrong settings. No checkpoint is written
/// then, so that the same events can be read again. A model that has run before is not held up by a few
/// bad events, nor by any that are being kept.
pub fn rejected_everything(before: &EventCounts, now: &EventCounts, rejections: &RejectionLog) -> bool {
    let (before, now) = (before.exposures, now.exposures);
    let rejected = now.rejected - before.rejected;
    let all = rejected > 0 && rejected == now.read + now.skipped - before.read - before.skipped;
    all && (before.read == 0 || (rejected >= MANY && !rejections.are_kept()))
}

/// Fails if the run is futile, and the input has `ended` or there have been many exposures.
pub fn check_usable(
    before: &EventCounts,
    now: &EventCounts,
    rejections: &RejectionLog,
    ended: bool,
) -> Result<()> {
    let many = now.exposures.rejected - before.exposures.rejected >= MANY_WHILE_RUNNING;
    let way_out =
        if before.exposures.read > 0 { ". To pass over these events, set rejected.file" } else { "" };
    let usable = !(rejected_everything(before, now, rejections) && (ended || many));
    // Without exposures, the clicks are read as such.
    let required = [Stream::Exposure, Stream::Click]
        .iter()
        .try_for_each(|stream| rejections.require(stream.name(), usable));
    required.map_err(|error| Error::Input(format!("{error}{way_out}")))
}

pub fn warn_if_late(before: &EventCounts, after: &EventCounts, watermark: EventTime) {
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
pub fn warn_of_counts(before: &EventCounts, after: &EventCounts) {
    let new = |count: fn(&crate::types::StreamCounts) -> u64| {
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
