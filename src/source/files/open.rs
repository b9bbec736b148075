//! From a path to UTF-8 text, through gzip and UTF-16.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::error::{Doing, Error, Result};

pub type Text = Box<dyn Read + Send>;

const OTHER_FORMATS: [(&[u8], &str); 6] = [
    (b"PAR1", "Parquet"),
    (b"Obj\x01", "Avro"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"PK\x03\x04", "a zip archive or a workbook"),
    (b"BZh91AY", "bzip2"),
    (b"\xfd7zXZ", "xz"),
];

/// Fails if the path is not there to be read, and otherwise returns its size, where it has one.
pub fn check_readable(path: &Path) -> Result<u64> {
    if path == Path::new("-") {
        return Ok(0);
    }
    let metadata = path.metadata().at("read", path)?;
    if metadata.is_dir() {
        return Err(Error::Input(format!(
            "{0} is a directory; name the files in it, like {0}/*",
            path.display()
        )));
    }
    Ok(metadata.len())
}

/// `-` is standard input. The bytes that are read from the file are added to `progress`.
pub fn open(path: &Path, progress: Arc<AtomicU64>) -> Result<Text> {
    let file: Text = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).at("read", path)?)
    };
    let (mut start, mut bytes) = peek(Box::new(Counted(file, progress))).at("read", path)?;
    if start.starts_with(b"\x1f\x8b") {
        (start, bytes) = peek(Box::new(MultiGzDecoder::new(bytes))).at("unpack", path)?;
    }
    if let Some((_, format)) = OTHER_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
        let path = path.display();
        return Err(Error::Input(format!(
            "{path} is {format}; convert it to JSON Lines or CSV, plain or gzip"
        )));
    }
    let encoding = match start[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Error::Input(format!("{} is UTF-32; save it as UTF-8", path.display())));
        }
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => encoding_rs::UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [0xef, 0xbb, 0xbf, ..] => return bytes.read_exact(&mut [0; 3]).at("read", path).map(|()| bytes),
        _ => return Ok(bytes),
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).strip_bom(true).build(bytes)))
}

/// The first bytes, and a reader that still has them.
fn peek(mut reader: Text) -> io::Result<(Vec<u8>, Text)> {
    let mut start = Vec::new();
    reader.by_ref().take(8).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

struct Counted(Text, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|read| _ = self.1.fetch_add(*read as u64, Ordering::Relaxed))
    }
}
