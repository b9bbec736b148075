//! Erases some ids of one field from every checkpoint of a training directory. `docs/forgetting.md` says what stays.

mod ids;
mod records;

use std::path::Path;

use serde::Serialize;

use self::ids::{ForgottenIds, ForgottenValues};
use self::records::RecordEraser;
use crate::state::{CheckpointLocation, Snapshot, StateStore, WriteBatch, keys};
use crate::types::Result;

/// What has been erased.
#[derive(Serialize)]
pub struct Forgetting {
    /// How many distinct values were given.
    pub values: usize,
    /// The path or the URL of each checkpoint that was rewritten.
    pub checkpoints: Vec<String>,
    /// How many records of those values the checkpoints had between them.
    pub records: u64,
}

pub fn forget(directory: &Path, field: &str, values: &[String]) -> Result<Forgetting> {
    let values = ForgottenValues::new(values)?;
    let mut records = 0;
    let mut copy_part = |snapshot: &Snapshot, part: &dyn StateStore, copy: &dyn StateStore| {
        let eraser = RecordEraser::new(ForgottenIds::new(&snapshot.settings, field, &values)?);
        let mut writes = WriteBatch::default();
        part.scan(b"", &mut |key, value| {
            if eraser.is_about_id(key) {
                records += 1;
            } else if !key.starts_with(keys::SCRATCH) {
                // The scratch records have the lists of changed keys. Without those, a server reads its rows again.
                writes.put(key, &eraser.cleaned(key, value)?);
            }
            writes.write_if_large(copy).map(|()| true)
        })?;
        copy.write(&mut writes)
    };
    let rewritten = CheckpointLocation::of(directory)?.require_directory()?.rewrite(&mut copy_part)?;
    let checkpoints = rewritten.iter().map(|path| path.display().to_string()).collect();
    Ok(Forgetting { values: values.len(), checkpoints, records })
}
