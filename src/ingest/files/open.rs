//! Opens a file, and undoes its compression and its text encoding.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::types::{Error, IoContext, Result, guess_code_page, unicode_encoding};

pub type ByteStream = Box<dyn Read + Send>;

/// An open file, by the kind of reader that it needs.
pub enum FileContents {
    /// Text, converted to UTF-8.
    Text(ByteStream),
    Avro(ByteStream),
    Parquet(File),
}

/// How many of a file's first bytes its code page is guessed from.
const ENCODING_SAMPLE_BYTES: u64 = 1 << 20;
/// Parquet is read from its end, so a pipe or a compressed file is first copied to a temporary file, up to
/// this size. So is an object, at any size.
const MAX_SPOOL_BYTES: u64 = 4 << 30;

const OTHER_FORMATS: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "a zip archive or a workbook"),
    (b"\xd0\xcf\x11\xe0", "a workbook"),
    (b"BZh91AY", "bzip2"),
    (b"\xfd7zXZ", "xz"),
    (b"\x04\x22\x4d\x18", "LZ4"),
    (b"ARROW1", "Arrow IPC"),
    (b"\xff\xfe\0\0", "UTF-32"),
    (b"\0\0\xfe\xff", "UTF-32"),
];

/// Opens a file, or standard input for `-`. The bytes that are read from it are added to `progress`.
pub fn open(path: &Path, encoding: Option<&str>, progress: Arc<AtomicU64>) -> Result<FileContents> {
    let file: ByteStream = if path == Path::new("-") {
        Box::new(io::stdin())
    } else if let Some(object) = super::remote::object(path) {
        Box::new(super::remote::open(object)?)
    } else {
        Box::new(File::open(path).at("read", path)?)
    };
    let (mut start, mut bytes) =
        peek(Box::new(CountingReader(file, progress.clone())), 8).at("read", path)?;
    if start.starts_with(b"PAR1") && path.is_file() {
        progress.fetch_add(super::find::check_readable(path)?, Ordering::Relaxed);
        return File::open(path).map(FileContents::Parquet).at("read", path);
    }
    // Downloads are sometimes compressed twice.
    for _ in 0..2 {
        let unpacked: ByteStream = match start[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(bytes)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd::Decoder::new(bytes).at("unpack", path)?)
            }
            _ => break,
        };
        (start, bytes) = peek(unpacked, 8).map_err(|error| read_error(path, "line", 1, &error))?;
    }
    if let Some((_, format)) = OTHER_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
        let path = path.display();
        return Err(Error::Input(format!(
            "{path} is {format}; convert it to JSON Lines, CSV or Parquet, in UTF-8"
        )));
    }
    match start[..] {
        [b'O', b'b', b'j', 1, ..] => Ok(FileContents::Avro(bytes)),
        [b'P', b'A', b'R', b'1', ..] => {
            let stored = super::remote::object(path).map_or(0, |object| object.bytes);
            spool(bytes, MAX_SPOOL_BYTES.max(stored + 1)).map(FileContents::Parquet).at("copy", path)
        }
        _ => text(path, bytes, encoding)
            .map(FileContents::Text)
            .map_err(|error| read_error(path, "line", 1, &error)),
    }
}

/// The error for a file that cannot be read past some line or row. `unit` is "line" or "row".
pub fn read_error(path: &Path, unit: &str, place: u64, error: &io::Error) -> Error {
    let advice = match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput => {
            "; it is cut off or damaged, so copy the file again"
        }
        _ => "",
    };
    Error::Input(format!("cannot read {} past {unit} {place}: {error}{advice}", path.display()))
}

/// Converts text to UTF-8. Text that is UTF-8 already is passed on as it is, so that a damaged line is rejected and not mended.
fn text(path: &Path, bytes: ByteStream, given: Option<&str>) -> io::Result<ByteStream> {
    let (start, bytes) = peek(bytes, ENCODING_SAMPLE_BYTES)?;
    let given = given.and_then(|name| Encoding::for_label(name.as_bytes()));
    let encoding = unicode_encoding(&start).or(given).or_else(|| {
        let guess = guess_code_page(&start)?;
        tracing::warn!(
            "{} is not UTF-8, and is read as {}; set `encoding` to confirm that or correct it",
            path.display(),
            guess.name()
        );
        Some(guess)
    });
    let converted = encoding.filter(|encoding| *encoding != UTF_8);
    Ok(Box::new(
        DecodeReaderBytesBuilder::new().encoding(converted).utf8_passthru(true).strip_bom(true).build(bytes),
    ))
}

fn spool(bytes: ByteStream, limit: u64) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    if io::copy(&mut bytes.take(limit), &mut file)? == limit {
        return Err(io::Error::other(
            "it is over 4 GiB; give a Parquet file of that size by name, and unpacked",
        ));
    }
    file.rewind().map(|()| file)
}

/// Returns a reader's first bytes, and a reader that still starts with them.
fn peek(mut reader: ByteStream, length: u64) -> io::Result<(Vec<u8>, ByteStream)> {
    let mut start = Vec::new();
    reader.by_ref().take(length).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

/// A reader that adds the bytes that pass through it to a shared count.
struct CountingReader(ByteStream, Arc<AtomicU64>);

impl Read for CountingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1.fetch_add(read as u64, Ordering::Relaxed);
        Ok(read)
    }
}
