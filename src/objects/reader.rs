//! Reads an object of any size as a stream of bytes.

use std::io::{self, Cursor, Read};
use std::time::{Duration, Instant};

use super::bucket::{Bucket, ObjectInfo};
use crate::types::{Error, Result};

/// How many bytes one request asks for.
const RANGE: u64 = 8 << 20;

/// Reads an object range by range, so that a broken connection costs one range, and a slow reader holds none open.
pub struct ObjectReader {
    bucket: Bucket,
    object: ObjectInfo,
    /// Where the next range starts.
    offset: u64,
    range: Cursor<Vec<u8>>,
    /// For how long a range is asked for again while the service is unreachable.
    patience: Duration,
}

impl ObjectReader {
    pub fn open(object: ObjectInfo, patience: Duration) -> Result<Self> {
        Ok(Self { bucket: Bucket::of(&object.url)?, object, offset: 0, range: Cursor::default(), patience })
    }

    /// The next bytes of the object, or `None` at its end.
    pub fn next_range(&mut self) -> Result<Option<Vec<u8>>> {
        let end = (self.offset + RANGE).min(self.object.bytes);
        let started = Instant::now();
        while self.offset < end {
            match self.bucket.read_range(&self.object, self.offset..end) {
                Err(Error::Unreachable(cause)) if started.elapsed() < self.patience => {
                    tracing::warn!("{cause}; trying again");
                    std::thread::sleep(Duration::from_secs(2));
                }
                range => return range.inspect(|_| self.offset = end).map(Some),
            }
        }
        Ok(None)
    }
}

impl Read for ObjectReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.range.position() == self.range.get_ref().len() as u64 {
            self.range = Cursor::new(self.next_range().map_err(io::Error::other)?.unwrap_or_default());
        }
        self.range.read(buffer)
    }
}
