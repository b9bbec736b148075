//! The migration from format 1: which records differ from format 2, and under which keys.
//!
//! It uses the frozen types of `format_1_records` and the generated ones of the schema, and none of the stages' own
//! types. So those can change freely without breaking an old checkpoint.

use std::sync::Arc;

use prost::Message;
use serde::Deserialize;
use serde_json::{Value, json};

use super::format_1_records::{
    AttributionV1, BatchV1, JobV1, JoinV1, LabelPageV1, MergeV1, OverlapV1, PageV1, WeightPageV1, WindowV1,
};
use crate::state::schema::{
    EpochProgressRecord, JoinRecord, KafkaDedupRecord, LabelPageRecord, PartialBatchRecord, QueuePageRecord,
    ReorderBufferRecord, WeightPageRecord,
};
use crate::state::store::{ScanVisitor, StateStore, WriteBatch, unreadable};
use crate::types::{Cause, Error, Result};

/// A record, or a run of pages, that format 2 stores differently.
struct RecordMigration {
    old_key: &'static [u8],
    new_key: &'static [u8],
    convert: RecordConverter,
}

/// From the old value, and the rest of the old part, to the new value.
type RecordConverter = fn(&[u8], &dyn StateStore) -> Result<Vec<u8>, Cause>;

const MIGRATIONS: &[RecordMigration] = &[
    RecordMigration { old_key: b"m/model", new_key: b"m/model", convert: model },
    RecordMigration { old_key: b"m/counts", new_key: b"m/counts", convert: |bytes, _| counts(bytes) },
    RecordMigration {
        old_key: b"s/overlap",
        new_key: b"s/dedup",
        convert: |bytes, _| reencode::<Option<OverlapV1>, KafkaDedupRecord>(bytes),
    },
    RecordMigration {
        old_key: b"s/merge",
        new_key: b"s/reorder",
        convert: |bytes, _| reencode::<MergeV1<'_>, ReorderBufferRecord>(bytes),
    },
    RecordMigration {
        old_key: b"s/join",
        new_key: b"s/join",
        convert: |bytes, _| reencode::<JoinV1<'_>, JoinRecord>(bytes),
    },
    RecordMigration {
        old_key: b"s/batch",
        new_key: b"s/batch",
        convert: |bytes, _| reencode::<BatchV1<'_>, PartialBatchRecord>(bytes),
    },
    RecordMigration {
        old_key: b"s/job",
        new_key: b"s/epoch",
        convert: |bytes, _| reencode::<JobV1, EpochProgressRecord>(bytes),
    },
    RecordMigration {
        old_key: b"p/open/",
        new_key: b"p/open/",
        convert: |bytes, _| reencode::<PageV1<'_, WindowV1>, QueuePageRecord>(bytes),
    },
    RecordMigration {
        old_key: b"p/clicked/",
        new_key: b"p/clicked/",
        convert: |bytes, _| reencode::<PageV1<'_, AttributionV1>, QueuePageRecord>(bytes),
    },
    RecordMigration {
        old_key: b"p/fates/",
        new_key: b"p/labels/",
        convert: |bytes, _| reencode::<LabelPageV1, LabelPageRecord>(bytes),
    },
    RecordMigration {
        old_key: b"p/weights/",
        new_key: b"p/weights/",
        convert: |bytes, _| reencode::<WeightPageV1, WeightPageRecord>(bytes),
    },
];

/// A part of a format 1 checkpoint, read as format 2. A scan across renamed records gives them in their old order.
pub struct Format1View(pub Arc<dyn StateStore>);

impl Format1View {
    /// The key or prefix that format 1 has for this one of format 2.
    fn old_key(key: &[u8]) -> Vec<u8> {
        let renamed = |migration: &RecordMigration| {
            Some([migration.old_key, key.strip_prefix(migration.new_key)?].concat())
        };
        MIGRATIONS.iter().find_map(renamed).unwrap_or_else(|| key.into())
    }

    /// The key and value of a record in format 2, or `None` if the two formats agree on it.
    fn convert(&self, key: &[u8], value: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let Some(migration) = MIGRATIONS.iter().find(|migration| key.starts_with(migration.old_key)) else {
            return Ok(None);
        };
        let value = (migration.convert)(value, &*self.0).map_err(|cause| unreadable(key, cause))?;
        Ok(Some(([migration.new_key, &key[migration.old_key.len()..]].concat(), value)))
    }
}

impl StateStore for Format1View {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let key = Self::old_key(key);
        let Some(value) = self.0.get(&key)? else { return Ok(None) };
        Ok(Some(self.convert(&key, &value)?.map_or(value, |(_, converted)| converted)))
    }

    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()> {
        // Embeddings are nearly all of a checkpoint, and none of them changes.
        if prefix.starts_with(b"e/") {
            return self.0.scan(prefix, visit);
        }
        self.0.scan(&Self::old_key(prefix), &mut |key, value| match self.convert(key, value)? {
            Some((key, value)) => visit(&key, &value),
            None => visit(key, value),
        })
    }

    fn write(&self, _: &mut WriteBatch) -> Result<()> {
        Err(Error::Storage("a checkpoint cannot be written to".into()))
    }
}

/// Replaces the records of `copy` that format 2 stores differently by those of its `view`.
pub fn upgrade(view: &dyn StateStore, copy: &dyn StateStore) -> Result<()> {
    let mut writes = WriteBatch::default();
    for migration in MIGRATIONS {
        view.scan(migration.new_key, &mut |key, value| {
            writes.delete(&Format1View::old_key(key));
            writes.put(key, value);
            writes.write_if_large(copy).map(|()| true)
        })?;
    }
    copy.write(&mut writes)
}

/// Decodes a postcard value that must be all of `bytes`.
fn decode<'a, Old: Deserialize<'a>>(bytes: &'a [u8]) -> Result<Old, Cause> {
    match postcard::take_from_bytes(bytes).map_err(|error| error.to_string())? {
        (old, []) => Ok(old),
        _ => Err("it is longer than a record of format 1".into()),
    }
}

fn reencode<'a, Old: Deserialize<'a>, New: From<Old> + Message>(bytes: &'a [u8]) -> Result<Vec<u8>, Cause> {
    Ok(New::from(decode(bytes)?).encode_to_vec())
}

fn parse_json(bytes: &[u8]) -> Result<Value, Cause> {
    serde_json::from_slice(bytes).map_err(|error| error.to_string())
}

/// Format 1 kept the pending events in a list by stream, and the corrections beside the streams.
fn counts(bytes: &[u8]) -> Result<Vec<u8>, Cause> {
    let old = parse_json(bytes)?;
    let stream = |(number, name): (usize, &'static str)| {
        let mut counts = old[name].as_object().cloned().unwrap_or_default();
        counts.insert("pending".into(), old["pending"][number].clone());
        counts.extend((name == "conversions").then(|| ("corrections".into(), old["corrections"].clone())));
        (name, counts)
    };
    Ok(Value::from_iter(["exposures", "clicks", "conversions"].into_iter().enumerate().map(stream))
        .to_string()
        .into())
}

/// Format 1 kept the learning curve as lists of five numbers, and had the newest event's time only in other records.
fn model(bytes: &[u8], part: &dyn StateStore) -> Result<Vec<u8>, Cause> {
    let get = |key: &[u8]| part.get(key).map_err(|error| error.to_string());
    let streamed =
        get(b"s/merge")?.map(|bytes| decode(&bytes).map(|merge: MergeV1<'_>| merge.newest)).transpose()?;
    let joined =
        get(b"s/job")?.map(|bytes| decode(&bytes).map(|job: JobV1| job.seen.newest_exposure)).transpose()?;
    let old = parse_json(bytes)?;
    let point = |sums: &Value| json!({ "steps": sums[0], "samples": sums[1], "clicks": sums[2], "ctr_loss": sums[3], "cvr_loss": sums[4] });
    let new = json!({
        "steps": old["steps"],
        "skipped_steps": old["skipped_steps"],
        "clock": old["clock"],
        "newest_event": streamed.max(joined).unwrap_or(i64::MIN),
        "curve": Value::from_iter(old["curve"].as_array().into_iter().flatten().map(point)),
        "biases_initialized": old["primed"],
        "weighted_clicks": old["holds"],
    });
    Ok(new.to_string().into())
}
