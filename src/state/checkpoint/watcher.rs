//! Notices each new checkpoint of a training directory.

use std::time::{Duration, Instant};

use super::catalog::CatalogEntry;
use super::location::CheckpointLocation;
use super::manifest::FileChecksum;
use super::snapshot::Snapshot;
use crate::types::{Error, Result};

/// A checkpoint that could not be opened may be half copied, so it is tried again this often.
const RETRY: Duration = Duration::from_secs(2);

/// Polls a training directory for checkpoints that it has not returned yet.
pub struct CheckpointWatcher {
    location: CheckpointLocation,
    /// The number and the manifest of the newest checkpoint so far.
    newest_seen: Option<(u64, Option<FileChecksum>)>,
    /// When the newest checkpoint last failed to open.
    failed: Option<Instant>,
    /// Whether checkpoints that the gate holds back are passed over.
    obeys_gate: bool,
    /// The newest checkpoint at the last listing, if it was passed over.
    pub held_back: Option<CatalogEntry>,
    /// Whether the bucket failed to answer the last listing.
    pub is_cut_off: bool,
    next_listing: Instant,
    /// Whether [`first`](Self::first) found no checkpoint, and none has opened since.
    awaits_first: bool,
}

impl CheckpointWatcher {
    /// How long to wait between two polls.
    pub const INTERVAL: Duration = Duration::from_millis(50);

    /// Watches a training directory. If `location` is a single checkpoint, only that one is ever returned.
    pub fn new(location: CheckpointLocation) -> Self {
        Self {
            location,
            newest_seen: None,
            failed: None,
            obeys_gate: false,
            held_back: None,
            is_cut_off: false,
            next_listing: Instant::now(),
            awaits_first: false,
        }
    }

    /// Passes over the checkpoints that the gate holds back.
    pub fn obeying_gate(self, obeys_gate: bool) -> Self {
        Self { obeys_gate: obeys_gate && !self.location.is_one_checkpoint(), ..self }
    }

    /// Opens the newest whole checkpoint, which may be older than a damaged one. A bucket that is unreachable has none yet.
    pub fn first(&mut self) -> Result<Option<Snapshot>> {
        let first = match self.location.newest_where(|entry| !(self.obeys_gate && entry.is_held_back())) {
            Err(Error::Unreachable(_)) => None,
            first => first?,
        };
        self.awaits_first = first.is_none();
        if let Some(snapshot) = &first {
            snapshot.warn_if_unhealthy();
        }
        self.newest_seen = first.as_ref().map(|first| (first.entry.number, first.entry.manifest.clone()));
        Ok(first)
    }

    /// Opens the newest checkpoint, if it has not been returned before. One that cannot be opened is reported
    /// only once.
    pub fn poll(&mut self) -> Option<Result<Snapshot>> {
        let newest = self.newest_wanted()?;
        let stamp = Some((newest.number, newest.manifest.clone()));
        let known = self.newest_seen == stamp;
        if known && self.failed.is_none_or(|failed| failed.elapsed() < RETRY) {
            return None;
        }
        let opened = self.location.open(&newest);
        self.newest_seen = stamp;
        self.failed = opened.is_err().then(Instant::now);
        if let Ok(snapshot) = &opened {
            snapshot.warn_if_unhealthy();
        }
        self.awaits_first &= opened.is_err();
        match opened {
            Err(Error::Damaged(_))
                if self.awaits_first
                    && let Ok(Some(older)) = self.first() =>
            {
                Some(Ok(older))
            }
            Err(Error::Unreachable(_)) => None,
            // A checkpoint that was pruned meanwhile is no error, as it has a successor.
            Err(_) if known || self.location.has_lost(&newest) => None,
            opened => Some(opened),
        }
    }

    /// Has the checkpoint that was returned last be returned again after a while, because it could not be used.
    pub fn retry(&mut self) {
        self.failed = Some(Instant::now());
    }

    fn newest_wanted(&mut self) -> Option<CatalogEntry> {
        if Instant::now() < self.next_listing {
            return None;
        }
        let listed = self.location.catalog();
        self.next_listing = Instant::now() + self.location.poll_interval() - Self::INTERVAL;
        // A directory on a disk may not have been created yet.
        let fault = listed.as_ref().err().filter(|error| !matches!(error, Error::Io { .. }));
        match (fault, std::mem::replace(&mut self.is_cut_off, fault.is_some())) {
            (Some(error), false) => tracing::warn!("{error}; trying again until it answers"),
            (None, true) => tracing::info!("{} answers again", self.location.path.display()),
            _ => {}
        }
        let mut entries = listed.ok()?.peekable();
        let is_passed_over = |entry: &CatalogEntry| self.obeys_gate && entry.is_held_back();
        self.held_back = entries.peek().filter(|entry| is_passed_over(entry)).cloned();
        entries.find(|entry| !is_passed_over(entry))
    }
}
