//! Holds the end of the input out of training, to test on.

use std::path::Path;

use crate::config::Settings;
use crate::ingest::EvalFields;
use crate::ingest::files::{DecodedFiles, ExternalSorter, SortedEvents};
use crate::train::{RunControl, label};
use crate::types::{BodyPart, Error, EventBody, EventTime, IoContext, Labels, Result, Stream};

/// Returns the events before the last `share` of the exposures, and those last exposures as joined rows.
pub fn split(
    settings: &Settings,
    files: DecodedFiles,
    joined: bool,
    share: f64,
    scratch: &Path,
    control: &RunControl<'_>,
) -> Result<(DecodedFiles, SortedEvents)> {
    let exposures = files.sorted.cursor().try_fold(0u64, |count, event| {
        event.map(|event| count + u64::from(event.stream == Stream::Exposure))
    })?;
    let kept = exposures - (exposures as f64 * share).round() as u64;
    if kept == 0 || kept == exposures {
        return Err(Error::Input(format!(
            "{exposures} exposures are too few to hold a share of {share} out; give --test"
        )));
    }
    let (mut sorters, mut seen) = ([ExternalSorter::new(scratch), ExternalSorter::new(scratch)], 0);
    for event in files.sorted.cursor() {
        let event = event?;
        seen += u64::from(event.stream == Stream::Exposure);
        let body = if joined && seen > kept {
            with_outcomes(&event.body, event.body.part(BodyPart::Extra))
        } else {
            event.body
        };
        sorters[usize::from(seen > kept)].push(event.time, event.stream, body.bytes())?;
    }
    let [training, held] = sorters.map(ExternalSorter::finish);
    let training = DecodedFiles { sorted: training?, summaries: files.summaries.clone() };
    if joined {
        return Ok((training, held?));
    }
    let (mut rows, directory) =
        (ExternalSorter::new(scratch), tempfile::tempdir_in(scratch).at("write to", scratch)?);
    let mut place = 0;
    label(
        settings,
        DecodedFiles { sorted: held?, summaries: Vec::new() },
        directory.path(),
        control,
        |row| {
            place += 1;
            let labels = Labels { click: row.click.is_some(), conversion: row.conversion.is_some() };
            rows.push(
                EventTime(place),
                Stream::Exposure,
                with_outcomes(&labels.attach(&row.body), &row.outcomes).bytes(),
            )
        },
    )?;
    Ok((training, rows.finish()?))
}

/// A row as evaluation takes it, with the `outcomes` of its goals and values.
fn with_outcomes(row: &EventBody, outcomes: &[u8]) -> EventBody {
    let mut extra = Vec::new();
    EvalFields::<std::borrow::Cow<'_, str>>::default().write(&mut extra);
    extra.extend_from_slice(outcomes);
    row.with(&[(BodyPart::Extra, &extra)])
}
