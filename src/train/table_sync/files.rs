//! Loads a side table from files.

use std::path::{Path, PathBuf};

use prost::Message;
use xxhash_rust::xxh3::xxh3_128;

use crate::config::Settings;
use crate::ingest::files::{ExternalSorter, FileScanner, ProgressCallback, ScannedRecord};
use crate::ingest::{EventDecoder, KeepJson, RecordRole};
use crate::state::schema::{TableRowRecord, TableVersionRecord};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, Error, EventTime, FieldReader, Result, Stream, describe_key, part, put_id};

/// Changes whenever the files do, or the way in which they are read.
pub fn fingerprint(settings: &Settings, name: &str, paths: &[PathBuf]) -> Result<String> {
    let mut facts = format!("{:?} {:?}", settings.tables[name].read_options(), settings.inputs_from(name));
    for path in paths {
        facts += &format!(" {path:?} {}", crate::ingest::files::version_of(path)?);
    }
    Ok(format!("{:032x}", xxh3_128(facts.as_bytes())))
}

/// One row of a file, in a form that sorts by its key and then by its time.
struct SortedRow<'a> {
    key: &'a [u8],
    time: EventTime,
    file: u32,
    line: u64,
    values: &'a [u8],
}

impl<'a> SortedRow<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        put_id(out, self.key);
        out.extend(
            (self.time.0 ^ i64::MIN)
                .to_be_bytes()
                .into_iter()
                .chain(self.file.to_be_bytes())
                .chain(self.line.to_be_bytes()),
        );
        out.extend_from_slice(self.values);
    }

    fn read(bytes: &'a [u8]) -> Self {
        let mut reader = FieldReader(bytes);
        Self {
            key: reader.id(),
            time: EventTime(i64::from_be_bytes(reader.take()) ^ i64::MIN),
            file: u32::from_be_bytes(reader.take()),
            line: u64::from_be_bytes(reader.take()),
            values: reader.0,
        }
    }
}

/// Writes the rows of the files to `store`, and returns how many keys there are. A row that cannot be read is an error,
/// and so is a key that comes twice at one time.
pub fn load(
    settings: &Settings,
    name: &str,
    paths: &[PathBuf],
    store: &dyn StateStore,
    scratch: &Path,
    progress: ProgressCallback<'_>,
) -> Result<u64> {
    let mut sorter = ExternalSorter::new(scratch);
    let mut bytes = Vec::new();
    let decoder = EventDecoder::new(settings, RecordRole::TableRow(name), KeepJson::Nothing)?;
    FileScanner::new(paths, progress)?.scan(paths, decoder, |file, record| match record {
        ScannedRecord::Event { line, time, body } => {
            let key = part(body, BodyPart::Id);
            let values = part(body, BodyPart::Features);
            bytes.clear();
            SortedRow { key, time, file: file as u32, line, values }.write(&mut bytes);
            sorter.push(EventTime::MIN, Stream::Exposure, &bytes)
        }
        ScannedRecord::Rejected(row) => Err(Error::Input(format!("{}: {}", row.place, row.cause))),
    })?;
    let prefix = keys::rows_of(keys::TABLE_ROWS, name);
    let mut writes = WriteBatch::default();
    let sorted = sorter.finish()?;
    let mut record = TableRowRecord::default();
    let mut count = 0;
    let mut rows = sorted.cursor().peekable();
    while let Some(row) = rows.next().transpose()? {
        let row = SortedRow::read(row.body.bytes());
        record.versions.push(TableVersionRecord { time: row.time.0, values: Some(row.values.into()) });
        match rows.peek().and_then(|next| next.as_ref().ok()).map(|next| SortedRow::read(next.body.bytes())) {
            Some(next) if (next.key, next.time) == (row.key, row.time) => {
                return Err(repeated(name, paths, [&row, &next]));
            }
            Some(next) if next.key == row.key => {}
            _ => {
                writes.put_with(
                    |key| key.extend(prefix.iter().chain(row.key)),
                    |value| _ = record.encode(value),
                );
                writes.write_if_large(store)?;
                record.versions.clear();
                count += 1;
            }
        }
    }
    store.write(&mut writes).map(|()| count)
}

fn repeated(name: &str, paths: &[PathBuf], rows: [&SortedRow<'_>; 2]) -> Error {
    let [first, second] =
        rows.map(|row| format!("{}, line {}", paths[row.file as usize].display(), row.line));
    let advice = if rows[0].time == EventTime::MIN {
        format!("remove one, or if the rows are versions, set tables.{name}.time")
    } else {
        "they have the same time too, so remove one".into()
    };
    Error::Input(format!(
        "{second}: the key {} is repeated from {first}; {advice}",
        describe_key(rows[0].key)
    ))
}
