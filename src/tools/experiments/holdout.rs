//! Holds the end of the input out of training, to test on.

use std::path::Path;

use super::test_rows::TracedFields;
use crate::config::Settings;
use crate::ingest::files::{DecodedFiles, ExternalSorter, SortedEvents};
use crate::train::RunControl;
use crate::types::{Error, Result, Stream};

/// Returns the events before the last `share` of the exposures, and those last exposures as joined rows.
pub fn split(
    settings: &Settings,
    (files, is_joined): (DecodedFiles, bool),
    traced: &TracedFields,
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
    let [mut training, mut held, mut rows] = [(); 3].map(|()| ExternalSorter::new(scratch));
    let mut seen = 0;
    for event in files.sorted.cursor() {
        let event = event?;
        seen += u64::from(event.stream == Stream::Exposure);
        if seen > kept {
            held.push(event.time, event.stream, event.body.bytes())?;
        } else {
            traced.push_untraced(&event, &mut training)?;
        }
    }
    let held = DecodedFiles { sorted: held.finish()?, summaries: Vec::new() };
    traced.label(settings, (held, is_joined), scratch, control, |row| {
        rows.push(row.place, Stream::Exposure, row.body.bytes())
    })?;
    Ok((DecodedFiles { sorted: training.finish()?, ..files }, rows.finish()?))
}
