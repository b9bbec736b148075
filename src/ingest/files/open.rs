//! Opens a file, and undoes its compression and its text encoding.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::types::{Error, IoContext, Result};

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

fn text(path: &Path, bytes: ByteStream, given: Option<&str>) -> io::Result<ByteStream> {
    let (start, mut bytes) = peek(bytes, ENCODING_SAMPLE_BYTES)?;
    let encoding = match start[..] {
        [0xef, 0xbb, 0xbf, ..] => return bytes.read_exact(&mut [0; 3]).map(|()| bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(encoding_rs::UTF_16BE),
        _ if given.is_some() => given.and_then(|name| Encoding::for_label(name.as_bytes())),
        _ => code_page(&start).inspect(|guess| {
            let (path, guess) = (path.display(), guess.name());
            tracing::warn!(
                "{path} is not UTF-8, and is read as {guess}; set `encoding` to confirm that or correct it"
            );
        }),
    };
    Ok(match encoding.filter(|encoding| *encoding != encoding_rs::UTF_8) {
        Some(encoding) => {
            Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).strip_bom(true).build(bytes))
        }
        None => bytes,
    })
}

/// Guesses the code page, if most lines that are not ASCII are not UTF-8 either. Damaged lines are ignored.
fn code_page(start: &[u8]) -> Option<&'static Encoding> {
    let is_json = start.trim_ascii_start().starts_with(b"{\"");
    let is_whole = |line: &&[u8]| {
        (!is_json || line.starts_with(b"{")) && !line.iter().any(|byte| matches!(byte, 0..=8 | 14..=25))
    };
    let is_utf8 =
        |line: &&[u8]| std::str::from_utf8(line).map_or_else(|error| error.error_len().is_none(), |_| true);
    let lines =
        start.split(|byte| matches!(byte, b'\n' | b'\r')).filter(|line| !line.is_ascii()).filter(is_whole);
    let (valid, invalid): (Vec<_>, Vec<_>) = lines.partition(is_utf8);
    (invalid.len() > valid.len()).then(|| {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&invalid[..invalid.len().min(1000)].join(&b'\n'), false);
        detector.guess(None, Utf8Detection::Deny)
    })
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
        self.0.read(buffer).inspect(|read| _ = self.1.fetch_add(*read as u64, Ordering::Relaxed))
    }
}
