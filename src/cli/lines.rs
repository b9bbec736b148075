//! Lines of output, to stdout or a file, rendered, packed and written on a thread of their own.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use crossbeam_channel::Sender;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::error::{Doing, Error, Result};
use crate::shelf::Weigh;

const CHUNK: usize = 256 << 10;

/// The file that `--output` names, or `None` for stdout. It must not be one of the inputs.
pub fn destination<'a, 'b>(
    output: Option<&'a Path>,
    mut inputs: impl Iterator<Item = &'b PathBuf>,
) -> Result<Option<&'a Path>> {
    let output = output.filter(|path| *path != Path::new("-"));
    let real = output.and_then(|path| path.canonicalize().ok());
    if real.is_some() && inputs.any(|path| path.canonicalize().ok() == real) {
        return Err(Error::Settings("--output is one of the inputs; choose another file".into()));
    }
    Ok(output)
}

type Writer<T> = (Sender<Vec<T>>, JoinHandle<io::Result<()>>);

pub struct Lines<T> {
    name: PathBuf,
    rows: Vec<T>,
    bytes: usize,
    writer: Option<Writer<T>>,
}

impl<T: Weigh + Send + 'static> Lines<T> {
    /// `render` appends a row's line, without the newline. A path that ends in `.gz` gets gzip.
    pub fn create(path: Option<&Path>, render: fn(&T, &mut Vec<u8>)) -> Result<Self> {
        let open =
            |path| File::options().create(true).write(true).truncate(false).open(path).at("create", path);
        let file = path.map(open).transpose()?;
        let gzip = path.and_then(Path::extension).is_some_and(|extension| extension == "gz");
        let (sender, chunks) = crossbeam_channel::bounded::<Vec<T>>(4);
        let thread = std::thread::spawn(move || {
            // A command that fails before it has a line leaves the file as it was.
            let Ok(first) = chunks.recv() else { return Ok(()) };
            let mut text = Vec::new();
            let copy = |out: &mut dyn Write| {
                [first].into_iter().chain(&chunks).try_for_each(|rows| {
                    text.clear();
                    for row in &rows {
                        render(row, &mut text);
                        text.push(b'\n');
                    }
                    out.write_all(&text)
                })
            };
            let Some(mut file) = file else { return copy(&mut io::stdout().lock()) };
            if file.metadata()?.len() > 0 {
                file.set_len(0)?;
            }
            if !gzip {
                return copy(&mut file);
            }
            let mut packed = GzEncoder::new(file, Compression::fast());
            copy(&mut packed).and_then(|()| packed.try_finish())
        });
        Ok(Self {
            name: path.unwrap_or(Path::new("stdout")).into(),
            rows: Vec::new(),
            bytes: 0,
            writer: Some((sender, thread)),
        })
    }

    pub fn push(&mut self, row: T) -> Result<()> {
        self.bytes += row.heap();
        self.rows.push(row);
        // A writer that takes no more has an error to tell.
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
