//! Opens checkpoints of earlier formats.
//!
//! A reader gets a view that converts each record as it is read, so the checkpoint itself never changes. A trainer
//! converts its working copy once, and then writes checkpoints in the current format. The one step that is
//! elsewhere needs the join: `join/cohorts/transfer.rs` gives the open clicks of formats 1 and 2 their age buckets.

mod format_1;
mod format_1_records;

use std::sync::Arc;

use self::format_1::Format1View;
use super::store::{StateStore, WriteBatch};
use super::{CompanionStore, keys};
use crate::types::Result;

/// A part of a checkpoint of any `format`, as the current format would have it.
pub fn current_view(format: u32, part: Arc<dyn StateStore>) -> Arc<dyn StateStore> {
    if format == 1 { Arc::new(Format1View(part)) } else { part }
}

/// Brings `copy`, which is a copy of a checkpoint's part, to the current format. `view` is that part's
/// [`current_view`].
pub fn upgrade_copy(format: u32, view: &dyn StateStore, copy: &dyn StateStore) -> Result<()> {
    match format {
        1 => format_1::upgrade(view, copy),
        2 => drop_follow_ups(view, copy),
        _ => Ok(()),
    }
}

/// Format 2 queued a follow-up for some clicks. The clicks' age buckets take the place of those.
fn drop_follow_ups(view: &dyn StateStore, copy: &dyn StateStore) -> Result<()> {
    let mut writes = WriteBatch::default();
    for prefix in [b"s/", b"p/", keys::COMPANIONS] {
        view.scan(prefix, &mut |key, _| {
            let own = CompanionStore::own_key(key).unwrap_or(key);
            if own == b"s/follow-ups" || own.starts_with(b"p/follow-ups/") {
                writes.delete(key);
            }
            Ok(true)
        })?;
    }
    copy.write(&mut writes)
}
