//! Reads joined rows, and sorts them by time, or by file and line if they have no time.

use std::path::{Path, PathBuf};

use super::logs::DecodedFiles;
use super::scan::{FileScanner, ProgressCallback, ScanGroup, ScannedRecord};
use super::sort::ExternalSorter;
use crate::config::Settings;
use crate::ingest::decode::{EventDecoder, KeepJson, RecordRole};
use crate::ingest::rejections::RejectionLog;
use crate::ingest::source::TimeRange;
use crate::types::{Error, Event, EventTime, MAX_LIST_ITEMS, Result, Stream};

/// A row without a time is sorted by a stand-in: its file's index, above this many bits for its line.
const LINE_BITS: u32 = 46;
/// The items of an unrolled list share a line, so this many of the lowest bits number them.
const ITEM_BITS: u32 = MAX_LIST_ITEMS.ilog2() + 1;

pub fn file_and_line(row: &Event) -> (usize, u64) {
    ((row.time.0 >> LINE_BITS) as usize, row.time.0 as u64 & ((1 << LINE_BITS) - 1))
}

/// Decodes this worker's share of the rows, and sorts it in `scratch`. Fails if there are rows and all are
/// rejected.
pub fn read_joined(
    settings: &Settings,
    paths: &[PathBuf],
    bounds: TimeRange,
    scratch: &Path,
    rejections: &mut RejectionLog,
    progress: ProgressCallback<'_>,
    group: ScanGroup<'_>,
) -> Result<DecodedFiles> {
    let decoder = EventDecoder::new(settings, RecordRole::Joined, KeepJson::Nothing)?;
    let (timed, mut sorter) = (decoder.is_timed(), ExternalSorter::new(scratch));
    if !timed && bounds != TimeRange::ALL {
        return Err(Error::Settings(
            "--from and --until need joined.time, the field that holds each row's time".into(),
        ));
    }
    if !timed && paths.len() >> (63 - LINE_BITS) > 0 {
        return Err(Error::Settings("there are over 131,071 files; merge some, or set joined.time".into()));
    }
    let mut last = (usize::MAX, 0, 0);
    let item_bits = if settings.joined.unroll.is_empty() { 0 } else { ITEM_BITS };
    let files =
        FileScanner::new(paths, progress)?.shared_by(group).scan(
            paths,
            decoder,
            |file, entry| match entry {
                ScannedRecord::Event { line, time, body } => {
                    last = (file, line, if (last.0, last.1) == (file, line) { last.2 + 1 } else { 0 });
                    let place = (file as u64) << LINE_BITS | line << item_bits | last.2;
                    let order = if timed { time } else { EventTime(place as i64) };
                    if bounds.contains(order) { sorter.push(order, Stream::Exposure, body) } else { Ok(()) }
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
