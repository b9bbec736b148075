//! Opens checkpoints of earlier formats. No other code knows that there are any.
//!
//! A reader gets a view that converts each record as it is read, so the checkpoint itself never changes. A trainer
//! converts its working copy once, and then writes checkpoints in the current format.

mod format_1;
mod format_1_records;

use std::sync::Arc;

use self::format_1::Format1View;
use super::store::StateStore;
use crate::types::Result;

/// A part of a checkpoint of any `format`, as the current format would have it.
pub fn current_view(format: u32, part: Arc<dyn StateStore>) -> Arc<dyn StateStore> {
    if format == 1 { Arc::new(Format1View(part)) } else { part }
}

/// Brings `copy`, which is a copy of a checkpoint's part, to the current format. `view` is that part's
/// [`current_view`].
pub fn upgrade_copy(format: u32, view: &dyn StateStore, copy: &dyn StateStore) -> Result<()> {
    if format == 1 { format_1::upgrade(view, copy) } else { Ok(()) }
}
