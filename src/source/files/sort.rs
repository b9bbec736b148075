//! An external merge sort of events: runs that fit in memory go to a nameless file, and are merged on reading.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Doing, Result};
use crate::event::{Body, Event, Stream};
use crate::time::EventTime;

const RUN_BYTES: usize = 24 << 20;
/// For the read buffers of all runs together.
const MERGE_BYTES: usize = 32 << 20;
/// The time, the stream and the body's length.
const HEADER: usize = 13;

struct Slot {
    time: EventTime,
    stream: Stream,
    body: Range<u32>,
}

#[derive(Clone)]
struct Run {
    first: EventTime,
    bytes: Range<u64>,
}

pub struct Sorter {
    directory: PathBuf,
    run_bytes: usize,
    bodies: Vec<u8>,
    slots: Vec<Slot>,
    file: Option<File>,
    runs: Vec<Run>,
    len: u64,
}

impl Sorter {
    /// Spills into `directory`.
    pub fn new(directory: &Path) -> Self {
        Self {
            directory: directory.into(),
            run_bytes: RUN_BYTES,
            bodies: Vec::new(),
            slots: Vec::new(),
            file: None,
            runs: Vec::new(),
            len: 0,
        }
    }

    pub fn push(&mut self, time: EventTime, stream: Stream, body: &[u8]) -> Result<()> {
        let start = self.bodies.len() as u32;
        self.bodies.extend_from_slice(body);
        self.slots.push(Slot { time, stream, body: start..self.bodies.len() as u32 });
        self.len += 1;
        if self.bodies.len() + self.slots.len() * size_of::<Slot>() >= self.run_bytes {
            self.spill()
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self) -> Result<Sorted> {
        self.spill()?;
        self.runs.sort_by_key(|run| Reverse(run.first));
        Ok(Sorted { file: self.file.map(Arc::new), runs: self.runs, len: self.len })
    }

    fn spill(&mut self) -> Result<()> {
        self.write_run().at("sort the events in a temporary file under", &self.directory)
    }

    fn write_run(&mut self) -> io::Result<()> {
        let body = |slot: &Slot| &self.bodies[slot.body.start as usize..slot.body.end as usize];
        self.slots
            .sort_by(|a, b| (a.time, a.stream).cmp(&(b.time, b.stream)).then_with(|| body(a).cmp(body(b))));
        let Some(first) = self.slots.first().map(|slot| slot.time) else { return Ok(()) };
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.directory)?),
        };
        let mut out = BufWriter::with_capacity(256 << 10, file);
        for slot in &self.slots {
            out.write_all(&slot.time.0.to_le_bytes())?;
            out.write_all(&[slot.stream as u8])?;
            out.write_all(&(slot.body.end - slot.body.start).to_le_bytes())?;
            out.write_all(body(slot))?;
        }
        out.flush()?;
        let start = self.runs.last().map_or(0, |run| run.bytes.end);
        self.runs.push(Run {
            first,
            bytes: start..start + (self.bodies.len() + self.slots.len() * HEADER) as u64,
        });
        self.bodies.clear();
        self.slots.clear();
        Ok(())
    }
}

/// Events that can be read in order, any number of times.
#[derive(Clone)]
pub struct Sorted {
    file: Option<Arc<File>>,
    /// The run that starts last comes first.
    runs: Vec<Run>,
    len: u64,
}

impl Sorted {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn cursor(&self) -> Cursor {
        let buffer = (MERGE_BYTES / self.runs.len().max(1)).clamp(4 << 10, 128 << 10);
        Cursor { unopened: self.clone(), buffer, readers: Vec::new(), heads: BinaryHeap::new() }
    }
}

pub struct Cursor {
    /// A run is opened when the merge reaches it, so sorted logs keep few open.
    unopened: Sorted,
    buffer: usize,
    readers: Vec<Option<BufReader<Slice>>>,
    heads: BinaryHeap<Reverse<(Event, usize)>>,
}

impl Cursor {
    pub fn pop(&mut self) -> Result<Option<Event>> {
        self.merge().doing("read the sorted events back")
    }

    fn merge(&mut self) -> io::Result<Option<Event>> {
        while let Some(run) =
            self.unopened.runs.pop_if(|run| self.heads.peek().is_none_or(|head| run.first <= head.0.0.time))
            && let Some(file) = self.unopened.file.clone()
        {
            let mut reader = Some(BufReader::with_capacity(self.buffer, Slice { file, bytes: run.bytes }));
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

/// Closes the run at its end.
fn read_event(run: &mut Option<BufReader<Slice>>) -> io::Result<Option<Event>> {
    let Some(reader) = run else { return Ok(None) };
    if reader.fill_buf()?.is_empty() {
        *run = None;
        return Ok(None);
    }
    let mut header = [0; HEADER];
    reader.read_exact(&mut header)?;
    let [time @ .., stream, a, b, c, d] = header;
    let length = u32::from_le_bytes([a, b, c, d]) as usize;
    let body = if let Some(body) = reader.buffer().get(..length).map(Body::from) {
        reader.consume(length);
        body
    } else {
        let mut body = vec![0; length];
        reader.read_exact(&mut body)?;
        Body::from(&body[..])
    };
    Ok(Some(Event {
        time: EventTime(i64::from_le_bytes(time)),
        stream: Stream::ALL[usize::from(stream) % 3],
        body,
    }))
}

/// A range of a file that others read too.
struct Slice {
    file: Arc<File>,
    bytes: Range<u64>,
}

impl Read for Slice {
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
    use crate::draw::Draw;

    #[test]
    fn many_runs_on_disk_merge_into_the_order_of_a_sort_in_memory() {
        let event = |draw: Draw| Event {
            time: EventTime(draw.at(0).below(300) as i64),
            stream: Stream::ALL[draw.at(1).below(3) as usize],
            body: Body::from(&vec![draw.at(2).below(3) as u8; draw.at(3).below(40).pow(2) as usize][..]),
        };
        let mut events: Vec<_> = (0..5000).map(|at| event(Draw::seeded(at))).collect();
        let mut sorter = Sorter { run_bytes: 200_000, ..Sorter::new(&std::env::temp_dir()) };
        events.iter().for_each(|event| sorter.push(event.time, event.stream, event.body.bytes()).unwrap());
        let sorted = sorter.finish().unwrap();
        assert!(sorted.runs.len() > 10);
        events.sort();
        let mut cursor = sorted.cursor();
        assert!(std::iter::from_fn(|| cursor.pop().unwrap()).eq(events));
    }
}
