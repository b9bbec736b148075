//! Lines of output, to stdout or a file, written and packed on a thread of their own.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use crossbeam_channel::Sender;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::error::{Doing, Error, Result};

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

type Writer = (Sender<Vec<u8>>, JoinHandle<io::Result<()>>);

pub struct Lines {
    name: PathBuf,
    text: Vec<u8>,
    writer: Option<Writer>,
}

impl Lines {
    /// A path that ends in `.gz` gets gzip.
    pub fn create(path: Option<&Path>) -> Result<Self> {
        let open =
            |path| File::options().create(true).write(true).truncate(false).open(path).at("create", path);
        let file = path.map(open).transpose()?;
        let gzip = path.and_then(Path::extension).is_some_and(|extension| extension == "gz");
        let (sender, chunks) = crossbeam_channel::bounded::<Vec<u8>>(4);
        let thread = std::thread::spawn(move || {
            // A command that fails before it has a line leaves the file as it was.
            let Ok(first) = chunks.recv() else { return Ok(()) };
            if let Some(file) = &file
                && file.metadata()?.is_file()
            {
                file.set_len(0)?;
            }
            let copy = |out: &mut dyn Write| {
                [first].into_iter().chain(&chunks).try_for_each(|chunk| out.write_all(&chunk))
            };
            match file {
                None => copy(&mut io::stdout().lock()),
                Some(file) if gzip => {
                    let mut packed = GzEncoder::new(file, Compression::fast());
                    copy(&mut packed).and_then(|()| packed.try_finish())
                }
                Some(mut file) => copy(&mut file),
            }
        });
        Ok(Self {
            name: path.unwrap_or(Path::new("stdout")).into(),
            text: Vec::new(),
            writer: Some((sender, thread)),
        })
    }

    #[inline]
    pub fn add(&mut self, pieces: &[&[u8]]) {
        pieces.iter().for_each(|piece| self.text.extend_from_slice(piece));
    }

    pub fn end_line(&mut self) -> Result<()> {
        self.text.push(b'\n');
        // A writer that takes no more has an error to tell.
        if self.text.len() < CHUNK || self.send() { Ok(()) } else { self.finish() }
    }

    pub fn finish(&mut self) -> Result<()> {
        self.send();
        let Some((sender, thread)) = self.writer.take() else { return Ok(()) };
        drop(sender);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).at("write", &self.name)
    }

    fn send(&mut self) -> bool {
        let chunk = std::mem::replace(&mut self.text, Vec::with_capacity(CHUNK + 4096));
        self.writer.as_ref().is_some_and(|(sender, _)| sender.send(chunk).is_ok())
    }
}
