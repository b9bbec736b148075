//! Notices each new checkpoint of a training directory.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use super::snapshot::{Snapshot, is_checkpoint, list_checkpoints};
use crate::types::Result;

/// A checkpoint that could not be opened may be half copied, so it is tried again this often.
const RETRY: Duration = Duration::from_secs(2);

pub struct CheckpointWatcher {
    directory: PathBuf,
    /// The newest checkpoint so far. Its time tells it from a namesake in a directory that was made anew.
    newest_seen: Option<(PathBuf, Option<SystemTime>)>,
    /// When that one last failed to open.
    failed: Option<Instant>,
}

impl CheckpointWatcher {
    /// How long to wait between two looks.
    pub const INTERVAL: Duration = Duration::from_millis(50);

    /// `directory` may also be one checkpoint, which then is all that there is to notice.
    pub fn new(directory: &Path) -> Self {
        Self { directory: directory.into(), newest_seen: None, failed: None }
    }

    /// Takes this checkpoint as noticed.
    pub fn after(self, checkpoint: &Path) -> Self {
        Self { newest_seen: Some(stamped(checkpoint.into())), ..self }
    }

    /// The newest checkpoint, if it is news. One that cannot be opened is an error once.
    pub fn poll(&mut self) -> Option<Result<Snapshot>> {
        let newest = if is_checkpoint(&self.directory) {
            self.directory.clone()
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
        // One that was pruned meanwhile has a successor.
        (opened.is_ok() || (!known && newest.exists())).then_some(opened)
    }
}

fn stamped(checkpoint: PathBuf) -> (PathBuf, Option<SystemTime>) {
    let written = checkpoint.join(super::manifest::NAME).metadata().and_then(|file| file.modified());
    (checkpoint, written.ok())
}
