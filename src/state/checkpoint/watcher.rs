//! Notices each new checkpoint of a training directory.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use super::catalog::catalog;
use super::snapshot::{Snapshot, is_checkpoint, list_checkpoints};
use crate::types::Result;

/// A checkpoint that could not be opened may be half copied, so it is tried again this often.
const RETRY: Duration = Duration::from_secs(2);

/// Polls a training directory for checkpoints that it has not returned yet.
pub struct CheckpointWatcher {
    directory: PathBuf,
    /// The newest checkpoint so far, with the time of its manifest. The time tells it from one of the same
    /// name in a directory that was created again.
    newest_seen: Option<(PathBuf, Option<SystemTime>)>,
    /// When the newest checkpoint last failed to open.
    failed: Option<Instant>,
    /// Whether checkpoints that the gate holds back are passed over.
    obeys_gate: bool,
}

impl CheckpointWatcher {
    /// How long to wait between two polls.
    pub const INTERVAL: Duration = Duration::from_millis(50);

    /// Watches a training directory. If `directory` is a single checkpoint, only that one is ever returned.
    pub fn new(directory: &Path) -> Self {
        Self { directory: directory.into(), newest_seen: None, failed: None, obeys_gate: false }
    }

    /// Passes over the checkpoints that the gate holds back.
    pub fn obeying_gate(self, obeys_gate: bool) -> Self {
        Self { obeys_gate, ..self }
    }

    /// Treats this checkpoint as already returned.
    pub fn after(self, checkpoint: &Path) -> Self {
        Self { newest_seen: Some(stamped(checkpoint.into())), ..self }
    }

    /// Opens the newest checkpoint, if it has not been returned before. One that cannot be opened is reported
    /// only once.
    pub fn poll(&mut self) -> Option<Result<Snapshot>> {
        let newest = if is_checkpoint(&self.directory) {
            self.directory.clone()
        } else if self.obeys_gate {
            catalog(&self.directory).ok()?.find(|entry| !entry.is_held_back())?.path
        } else {
            list_checkpoints(&self.directory).ok()?.into_iter().next()?.1
        };
        let stamp = Some(stamped(newest.clone()));
        let known = self.newest_seen == stamp;
        if known && self.failed.is_none_or(|failed| failed.elapsed() < RETRY) {
            return None;
        }
        let opened = Snapshot::open_one(&newest);
        (self.newest_seen, self.failed) = (stamp, opened.is_err().then(Instant::now));
        // A checkpoint that was pruned meanwhile is no error, as it has a successor.
        opened.iter().for_each(Snapshot::warn_if_unhealthy);
        (opened.is_ok() || (!known && newest.exists())).then_some(opened)
    }
}

fn stamped(checkpoint: PathBuf) -> (PathBuf, Option<SystemTime>) {
    let written = checkpoint.join(super::manifest::NAME).metadata().and_then(|file| file.modified());
    (checkpoint, written.ok())
}
