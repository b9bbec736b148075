//! Reads joined rows, and sorts them by time, or by file and line if they have no time.

use std::path::{Path, PathBuf};

use super::logs::DecodedFiles;
use super::scan::{FileScanner, ProgressCallback, ScanGroup, ScannedRecord};
use super::selection::{EventSelection, ExposureTrace, MAX_PLACED_FILES, RowPlaces};
use super::sort::ExternalSorter;
use crate::config::Settings;
use crate::ingest::decode::{EventDecoder, KeepJson, RecordRole};
use crate::ingest::rejections::RejectionLog;
use crate::ingest::source::TimeRange;
use crate::types::{Error, Result, Stream};

/// Decodes this worker's share of the rows, and sorts it in `scratch`. Fails if there are rows and all are
/// rejected.
pub fn read_joined(
    settings: &Settings,
    paths: &[PathBuf],
    EventSelection { bounds, traced }: EventSelection<'_>,
    scratch: &Path,
    rejections: &mut RejectionLog,
    progress: ProgressCallback<'_>,
    group: ScanGroup<'_>,
) -> Result<DecodedFiles> {
    let decoder = EventDecoder::new(settings, RecordRole::Joined, KeepJson::Nothing)?
        .keeping(traced.unwrap_or_default());
    let timed = decoder.is_timed();
    let mut sorter = ExternalSorter::new(scratch);
    if !timed && bounds != TimeRange::ALL {
        return Err(Error::Settings(
            "--from and --until need joined.time, the field that holds each row's time".into(),
        ));
    }
    if !timed && paths.len() > MAX_PLACED_FILES {
        return Err(Error::Settings("there are over 131,071 files; merge some, or set joined.time".into()));
    }
    let mut places = RowPlaces::new(!settings.joined.unroll.is_empty());
    let files =
        FileScanner::new(paths, progress)?.shared_by(group).scan(
            paths,
            decoder,
            |file, entry| match entry {
                ScannedRecord::Event { line, time, body } => {
                    let place = places.next(file, line);
                    let order = if timed { time } else { place };
                    match traced {
                        _ if !bounds.contains(order) => Ok(()),
                        Some(_) => {
                            sorter.push(order, Stream::Exposure, ExposureTrace::add(place, body).bytes())
                        }
                        None => sorter.push(order, Stream::Exposure, body),
                    }
                }
                ScannedRecord::Rejected(rejected) => rejections.add(rejected),
            },
        )?;
    rejections.require("joined", files.iter().any(|file| file.events > 0))?;
    Ok(DecodedFiles {
        sorted: sorter.finish()?,
        summaries: files.into_iter().map(|file| (Stream::Exposure, file)).collect(),
    })
}
