//! Lets the crash simulation stop a commit part-way. Outside tests, nothing here has any effect.

#[cfg(test)]
use std::cell::Cell;

use crate::types::{Error, Result};

/// The moments between the steps of a commit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CommitStep {
    /// The state is in the working database, and nothing of the checkpoint exists yet.
    Written,
    /// Every worker's part is complete, but the checkpoint has not been renamed into place.
    Staged,
    /// The checkpoint counts, and the old ones have not been pruned.
    Published,
}

#[cfg(test)]
thread_local! {
    static CRASH_AT: Cell<Option<CommitStep>> = const { Cell::new(None) };
}

fn planned_crash() -> Option<CommitStep> {
    cfg_select! {
        test => { CRASH_AT.get() }
        _ => { None }
    }
}

/// Fails if a test has planned a crash at this step.
pub fn fail_point(step: CommitStep) -> Result<()> {
    if planned_crash() == Some(step) { Err(Error::Interrupted) } else { Ok(()) }
}

/// Whether this thread's worker must exit without cleaning up.
pub fn has_crashed() -> bool {
    planned_crash().is_some()
}

/// Has the worker on this thread crash at that step of its next commit. From now on it also leaves its working
/// files behind when it ends, as a process that is killed would.
#[cfg(test)]
pub fn crash_at(step: CommitStep) {
    CRASH_AT.set(Some(step));
}
