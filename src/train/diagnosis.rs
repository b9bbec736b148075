//! Warnings and errors for a run whose counts show that it is learning little or nothing.

use crate::ingest::RejectionLog;
use crate::types::{Error, EventCounts, EventTime, Result, Stream, StreamCounts};

/// How many orphaned, late or rejected events are worth a warning at the end of a run.
pub const MANY: u64 = 10;
/// The same while the run goes on, when a few may be down to how it started.
pub const MANY_WHILE_RUNNING: u64 = 2000;

/// Whether this run has rejected every exposure, which points to wrong settings. No checkpoint is written
/// then, so that the same events can be read again. A model that has run before is not held up by a few
/// bad events, nor by any that go to `rejected.file` or `rejected.topic`.
pub fn rejected_everything(before: &EventCounts, now: &EventCounts, rejections: &RejectionLog) -> bool {
    let before = before[Stream::Exposure];
    let now = now[Stream::Exposure];
    let rejected = now.malformed() - before.malformed();
    let events = |counts: StreamCounts| counts.read + counts.skipped - counts.tombstones;
    let all = rejected > 0 && rejected == events(now) - events(before);
    all && (events(before) == 0 || (rejected >= MANY && !rejections.are_kept()))
}

/// Fails if the run has rejected everything, once the input has `ended` or many exposures have been rejected.
pub fn check_usable(
    before: &EventCounts,
    now: &EventCounts,
    rejections: &RejectionLog,
    ended: bool,
) -> Result<()> {
    let many = now[Stream::Exposure].malformed() - before[Stream::Exposure].malformed() >= MANY_WHILE_RUNNING;
    let way_out =
        if before[Stream::Exposure].read > 0 { ". To pass over these events, set rejected.file" } else { "" };
    let usable = !(rejected_everything(before, now, rejections) && (ended || many));
    // Without exposures, the clicks are read as such.
    let required = [Stream::Exposure, Stream::Click]
        .iter()
        .try_for_each(|stream| rejections.require(stream.name(), usable));
    required.map_err(|error| Error::Input(format!("{error}{way_out}")))
}

pub fn warn_if_late(before: &EventCounts, after: &EventCounts, watermark: EventTime) {
    for stream in Stream::ALL {
        let late = after[stream].late - before[stream].late;
        let read = after[stream].read - before[stream].read;
        if late >= MANY && late * 100 > read {
            tracing::warn!(
                "{late} of {read} {} were late, with the watermark at {watermark}; raise join.disorder, \
                 or look for an event with a wrong date",
                stream.plural()
            );
        }
    }
}

/// Warns if all times of a model's first run are such as a spreadsheet's day numbers give when they are read as epoch seconds.
pub fn warn_if_day_numbers(first_due: Option<EventTime>, newest: EventTime) {
    // These are the days from 1982 to 2064.
    let is_day_number = |time: EventTime| (30_000.0..60_000.0).contains(&time.seconds());
    if is_day_number(newest) && first_due.is_none_or(is_day_number) {
        tracing::warn!(
            "the newest event is at {newest}, and all are within hours of it; if the times are a spreadsheet's day numbers, \
             like 45658.5, train a new model with time_format = \"excel\""
        );
    }
}

/// Warns if a finished run skipped or rejected events, or read no exposures or no clicks.
pub fn warn_of_counts(before: &EventCounts, after: &EventCounts) {
    let in_this_run = |count| after.total(count) - before.total(count);
    match (in_this_run(|counts| counts.read), in_this_run(|counts| counts.skipped)) {
        (_, 0) => {}
        (0, skipped) => tracing::warn!(
            "all {skipped} events were skipped: an earlier run already took them, or newer ones"
        ),
        (_, skipped) => {
            tracing::warn!("{skipped} events were skipped: an earlier run already took them, or newer ones")
        }
    }
    for stream in Stream::ALL {
        let read = after[stream].read - before[stream].read;
        let name = stream.plural();
        let rejected = after[stream].malformed() - before[stream].malformed();
        if rejected > 0 {
            tracing::warn!(
                "{rejected} of {read} {name} were rejected; set rejected.file to keep them with their causes"
            );
        }
    }
    let [censored, unlabelled] =
        [|counts: &StreamCounts| counts.censored, |counts: &StreamCounts| counts.unlabelled].map(in_this_run);
    if censored + unlabelled > 0 {
        tracing::warn!(
            "{censored} exposures were censored and not trained, and {unlabelled} trained CTR alone"
        );
    }
    if after[Stream::Exposure].read == 0 {
        tracing::warn!(
            "no exposure was read, so nothing was learned; check the inputs, exposure.where, --from and --until"
        );
    } else if after[Stream::Click].read == 0 && after[Stream::Exposure].read >= 1000 {
        tracing::warn!(
            "no click was read for {} exposures; check the inputs and click.where",
            after[Stream::Exposure].read
        );
    }
}
