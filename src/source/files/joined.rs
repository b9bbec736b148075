//! Joined rows, in time order, or without times in the order of their files.

use std::path::{Path, PathBuf};

use super::{Decoded, Entry, Progress, Scanner, Sorter};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::event::{Decoder, Event, Keep, Role, Stream};
use crate::source::{Bounds, Rejects};
use crate::time::EventTime;

/// A row without a time has its file's number and its line in the time's place.
const LINE_BITS: u32 = 40;

pub fn file_and_line(row: &Event) -> (usize, u64) {
    ((row.time.0 >> LINE_BITS) as usize, row.time.0 as u64 & ((1 << LINE_BITS) - 1))
}

/// Sorts in `scratch`. Fails if there are rows and all of them are rejected.
pub fn read_joined(
    settings: &Settings,
    paths: &[PathBuf],
    bounds: Bounds,
    scratch: &Path,
    rejects: &mut Rejects,
    progress: Progress<'_>,
) -> Result<Decoded> {
    let decoder = Decoder::new(settings, Role::Joined, Keep::Nothing)?;
    let (timed, mut usable, mut sorter) = (decoder.is_timed(), false, Sorter::new(scratch));
    if !timed && bounds != Bounds::ALL {
        return Err(Error::Settings(
            "--from and --until need joined.time, the field that holds each row's time".into(),
        ));
    }
    let (unrolls, mut last) = (!settings.joined.unroll.is_empty(), (0, 0));
    let files = Scanner::new(paths, progress)?.scan(paths, decoder, |file, entry| match entry {
        Entry::Event { line, time, body } => {
            usable = true;
            // The items of a list share a line, so they are counted instead.
            last = (file, if last.0 == file { last.1 + 1 } else { 1 });
            let line = if unrolls { last.1 } else { line };
            let order = if timed { time } else { EventTime(((file as u64) << LINE_BITS | line) as i64) };
            if bounds.contains(order) { sorter.push(order, Stream::Exposure, body) } else { Ok(()) }
        }
        Entry::Rejected(rejected) => rejects.add(rejected),
    })?;
    rejects.require("joined", usable)?;
    Ok(Decoded {
        sorted: sorter.finish()?,
        scanned: files.into_iter().map(|file| (Stream::Exposure, file)).collect(),
    })
}
