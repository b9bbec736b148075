//! Writes rows of output. They are rendered and written on a thread of their own, while the next are computed.

use std::io;
use std::path::PathBuf;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;

use super::output::OutputFile;
use crate::state::HeapSize;
use crate::types::{IoContext, Result};

const CHUNK: usize = 256 << 10;

type WriterThread<T> = (Sender<Vec<T>>, JoinHandle<io::Result<()>>);

/// Takes rows one by one, and sends them to the writing thread in chunks.
pub struct RowWriter<T> {
    name: PathBuf,
    rows: Vec<T>,
    bytes: usize,
    writer: Option<WriterThread<T>>,
}

impl<T: HeapSize + Send + 'static> RowWriter<T> {
    /// `render` appends a row as JSON, without a newline.
    pub fn create(destination: OutputFile, render: impl Fn(&T, &mut Vec<u8>) + Send + 'static) -> Self {
        let name = destination.name.clone();
        let (sender, chunks) = crossbeam_channel::bounded::<Vec<T>>(4);
        let thread = std::thread::spawn(move || {
            // The file is truncated only once there is a row, so a command that fails early leaves it as it
            // was.
            let Ok(first) = chunks.recv() else { return Ok(()) };
            let mut chunks = [first].into_iter().chain(&chunks);
            let mut text = Vec::new();
            destination.write(&mut |out| {
                chunks.try_for_each(|rows| {
                    text.clear();
                    for row in &rows {
                        render(row, &mut text);
                        text.push(b'\n');
                    }
                    out.write_all(&text)
                })
            })
        });
        Self { name, rows: Vec::new(), bytes: 0, writer: Some((sender, thread)) }
    }

    pub fn push(&mut self, row: T) -> Result<()> {
        self.bytes += size_of::<T>() + row.heap_size();
        self.rows.push(row);
        // If the writing thread takes no more rows, it has failed, and `finish` returns its error.
        if self.bytes < CHUNK || self.send() { Ok(()) } else { self.finish() }
    }

    pub fn finish(&mut self) -> Result<()> {
        self.send();
        let Some((sender, thread)) = self.writer.take() else { return Ok(()) };
        drop(sender);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).at("write", &self.name)
    }

    fn send(&mut self) -> bool {
        let room = Vec::with_capacity(self.rows.len());
        self.bytes = 0;
        self.writer
            .as_ref()
            .is_some_and(|(sender, _)| sender.send(std::mem::replace(&mut self.rows, room)).is_ok())
    }
}
