//! An external merge sort of events. Sorted runs that fit in memory go to a temporary file, and are merged on
//! reading.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crossbeam_channel::Receiver;

use crate::types::{Event, EventBody, EventTime, IoContext, Result, Stream};

const RUN_BYTES: usize = 24 << 20;
/// The memory for the read buffers of all runs together.
const MERGE_BYTES: usize = 32 << 20;
const GROUP_BYTES: usize = 96 << 10;
/// The size of the header before each body: the time, the stream and the body's length.
const HEADER: usize = 13;

/// An event whose body is a range of an [`EventGroup`]'s bytes.
struct EventSlot {
    time: EventTime,
    stream: Stream,
    body: Range<u32>,
}

/// Events in one allocation, in the layout that a run has on disk.
#[derive(Default)]
pub struct EventGroup {
    /// Each body after its header.
    bytes: Vec<u8>,
    slots: Vec<EventSlot>,
}

impl EventGroup {
    fn push(&mut self, time: EventTime, stream: Stream, body: &[u8]) {
        self.bytes.extend_from_slice(&time.0.to_le_bytes());
        self.bytes.push(stream as u8);
        self.bytes.extend_from_slice(&(body.len() as u32).to_le_bytes());
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(body);
        self.slots.push(EventSlot { time, stream, body: start..self.bytes.len() as u32 });
    }

    pub fn events(&self) -> impl Iterator<Item = Event> {
        self.slots.iter().map(|slot| Event {
            time: slot.time,
            stream: slot.stream,
            body: slot.body(&self.bytes).into(),
        })
    }
}

impl EventSlot {
    fn body<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.body.start as usize..self.body.end as usize]
    }
}

/// A sorted run in the temporary file: the time of its first event, and its bytes.
#[derive(Clone)]
struct SortedRun {
    first: EventTime,
    bytes: Range<u64>,
}

/// Takes events in any order, and spills them as sorted runs.
pub struct ExternalSorter {
    directory: PathBuf,
    run_bytes: usize,
    unsorted: EventGroup,
    file: Option<File>,
    runs: Vec<SortedRun>,
    len: u64,
}

impl ExternalSorter {
    /// Makes a sorter whose temporary file is in `directory`.
    pub fn new(directory: &Path) -> Self {
        Self {
            directory: directory.into(),
            run_bytes: RUN_BYTES,
            unsorted: EventGroup::default(),
            file: None,
            runs: Vec::new(),
            len: 0,
        }
    }

    pub fn push(&mut self, time: EventTime, stream: Stream, body: &[u8]) -> Result<()> {
        self.unsorted.push(time, stream, body);
        self.len += 1;
        if self.unsorted.bytes.len() + self.unsorted.slots.len() * size_of::<EventSlot>() >= self.run_bytes {
            self.spill()
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self) -> Result<SortedEvents> {
        self.spill()?;
        self.runs.sort_by_key(|run| Reverse(run.first));
        Ok(SortedEvents { file: self.file.map(Arc::new), runs: self.runs, len: self.len })
    }

    fn spill(&mut self) -> Result<()> {
        self.write_run().at("sort the events in a temporary file under", &self.directory)
    }

    fn write_run(&mut self) -> io::Result<()> {
        let EventGroup { bytes, slots } = &mut self.unsorted;
        slots.sort_by(|a, b| {
            (a.time, a.stream).cmp(&(b.time, b.stream)).then_with(|| a.body(bytes).cmp(b.body(bytes)))
        });
        let Some(first) = slots.first().map(|slot| slot.time) else { return Ok(()) };
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.directory)?),
        };
        let mut out = BufWriter::with_capacity(256 << 10, file);
        // Logs are mostly in order already, so neighbours in memory are written in one call.
        for stretch in slots.chunk_by(|a, b| a.body.end as usize + HEADER == b.body.start as usize) {
            out.write_all(
                &bytes[stretch[0].body.start as usize - HEADER..stretch[stretch.len() - 1].body.end as usize],
            )?;
        }
        out.flush()?;
        let start = self.runs.last().map_or(0, |run| run.bytes.end);
        self.runs.push(SortedRun { first, bytes: start..start + bytes.len() as u64 });
        bytes.clear();
        slots.clear();
        Ok(())
    }
}

/// Events that can be read in order, any number of times.
#[derive(Clone)]
pub struct SortedEvents {
    file: Option<Arc<File>>,
    /// The runs in descending order of their first times, so that the next to be opened is last.
    runs: Vec<SortedRun>,
    len: u64,
}

impl SortedEvents {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn cursor(&self) -> MergeCursor {
        let buffer = (MERGE_BYTES / self.runs.len().max(1)).clamp(4 << 10, 128 << 10);
        MergeCursor { unopened: self.clone(), buffer, readers: Vec::new(), heads: BinaryHeap::new() }
    }
}

/// Iterates over [`SortedEvents`] by merging their runs.
pub struct MergeCursor {
    /// The runs that the merge has not reached yet. Opening them late keeps few open when the logs were
    /// sorted.
    unopened: SortedEvents,
    buffer: usize,
    readers: Vec<Option<BufReader<FileSlice>>>,
    heads: BinaryHeap<Reverse<(Event, usize)>>,
}

impl Iterator for MergeCursor {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        self.merge().context("read the sorted events back").transpose()
    }
}

impl MergeCursor {
    /// Merges on a thread of its own, a few groups of events ahead. It ends when the receiver is dropped.
    pub fn read_ahead(mut self) -> Receiver<Result<EventGroup>> {
        let (sender, groups) = crossbeam_channel::bounded(8);
        std::thread::spawn(move || {
            let mut next = || {
                let mut group = EventGroup::default();
                group.bytes.reserve(2 * GROUP_BYTES);
                while group.bytes.len() < GROUP_BYTES
                    && let Some(event) = self.next().transpose()?
                {
                    group.push(event.time, event.stream, event.body.bytes());
                }
                Ok((!group.slots.is_empty()).then_some(group))
            };
            std::iter::from_fn(|| next().transpose()).try_for_each(|group| sender.send(group))
        });
        groups
    }

    fn merge(&mut self) -> io::Result<Option<Event>> {
        while let Some(run) =
            self.unopened.runs.pop_if(|run| self.heads.peek().is_none_or(|head| run.first <= head.0.0.time))
            && let Some(file) = self.unopened.file.clone()
        {
            let mut reader =
                Some(BufReader::with_capacity(self.buffer, FileSlice { file, bytes: run.bytes }));
            self.heads.extend(read_event(&mut reader)?.map(|event| Reverse((event, self.readers.len()))));
            self.readers.push(reader);
        }
        let Some(mut head) = self.heads.peek_mut() else { return Ok(None) };
        Ok(Some(match read_event(&mut self.readers[head.0.1])? {
            Some(next) => std::mem::replace(&mut head.0.0, next),
            None => PeekMut::pop(head).0.0,
        }))
    }
}

/// Reads a run's next event. At the run's end it drops the reader, which frees its buffer.
fn read_event(run: &mut Option<BufReader<FileSlice>>) -> io::Result<Option<Event>> {
    let Some(reader) = run else { return Ok(None) };
    if reader.fill_buf()?.is_empty() {
        *run = None;
        return Ok(None);
    }
    let mut header = [0; HEADER];
    reader.read_exact(&mut header)?;
    let [time @ .., stream, a, b, c, d] = header;
    let length = u32::from_le_bytes([a, b, c, d]) as usize;
    let body = if let Some(body) = reader.buffer().get(..length).map(EventBody::from) {
        reader.consume(length);
        body
    } else {
        let mut body = vec![0; length];
        reader.read_exact(&mut body)?;
        EventBody::from(&body[..])
    };
    Ok(Some(Event {
        time: EventTime(i64::from_le_bytes(time)),
        stream: Stream::ALL[usize::from(stream) % Stream::ALL.len()],
        body,
    }))
}

/// Reads a range of a file without moving the file's own position, which other readers share.
struct FileSlice {
    file: Arc<File>,
    bytes: Range<u64>,
}

impl Read for FileSlice {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.bytes.end - self.bytes.start).min(buffer.len() as u64) as usize;
        self.file
            .read_at(&mut buffer[..length], self.bytes.start)
            .inspect(|read| self.bytes.start += *read as u64)
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::types::RngKey;

    #[test]
    fn many_runs_on_disk_merge_into_the_order_of_a_sort_in_memory() {
        let event = |rng: RngKey| Event {
            time: EventTime(rng.at(0).below(300) as i64),
            stream: Stream::ALL[rng.at(1).below(Stream::ALL.len() as u64) as usize],
            body: EventBody::from(&vec![rng.at(2).below(3) as u8; rng.at(3).below(40).pow(2) as usize][..]),
        };
        let mut events: Vec<_> = (0..5000).map(|at| event(RngKey::seeded(at))).collect();
        let mut sorter = ExternalSorter { run_bytes: 200_000, ..ExternalSorter::new(&std::env::temp_dir()) };
        events.iter().for_each(|event| sorter.push(event.time, event.stream, event.body.bytes()).unwrap());
        let sorted = sorter.finish().unwrap();
        assert!(sorted.runs.len() > 10);
        events.sort();
        assert!(sorted.cursor().map(Result::unwrap).eq(events));
    }
}
