//! Makes an earlier checkpoint the newest, by setting the later ones aside. Nothing is deleted.

use std::fs;

use super::catalog::{CatalogEntry, CheckpointMark, set_aside};
use super::directory::CheckpointDirectory;
use super::location::{CheckpointLocation, Storage};
use super::remote::{RemoteLink, await_lease};
use super::verdict::CheckpointInfo;
use crate::comm::Communicator;
use crate::types::{Error, EventTime, IoContext, Result, TimeParser};

impl CheckpointLocation {
    /// Rolls back to the checkpoint that `to` names, or to the last healthy one before that time. Returns it, and the
    /// checkpoints that were set aside. It fails while a trainer is running.
    pub fn roll_back(&mut self, to: &str) -> Result<(CatalogEntry, Vec<CatalogEntry>)> {
        self.catalog().map(drop)?;
        let (_lock, last_writer) = match &self.storage {
            Storage::Disk(_) => (Some(CheckpointDirectory::lock(&self.path, &Communicator::SINGLE)?), None),
            Storage::Bucket { remote, .. } => (None, await_lease(remote, None, &|| false)?.writer),
        };
        let mut target = match (self.find(to), TimeParser::read_argument(to)) {
            (Err(_), Ok(time)) if to.len() >= 8 => self.last_healthy_before(time)?,
            (found, _) => found?,
        };
        self.open(&target)?;
        let mut later: Vec<_> = self.catalog()?.take_while(|entry| entry.number > target.number).collect();
        if let Some(newer @ Err(Error::NewerCheckpoint { .. })) = later.first().map(|entry| self.open(entry))
        {
            newer?;
        }
        if target.is_held_back() {
            self.mark(target.number, CheckpointMark::Accepted, true)?;
            target.accepted = true;
        }
        // The oldest goes first, so that readers switch only once, straight to the target.
        later.reverse();
        let in_use = self.path.join(target.name());
        if let Storage::Bucket { remote, .. } = &self.storage {
            remote.update(|catalog| {
                catalog.hand_over(&last_writer, None).map(|()| catalog.roll_back(target.number))
            })?;
        } else {
            fs::rename(&target.path, &in_use).at("move the checkpoints in", &self.path)?;
            set_aside(&self.path, &later)?;
            if let Some(RemoteLink { url, .. }) = RemoteLink::read(&self.path) {
                tracing::warn!(
                    "the readers of {url} will see this only once the trainer runs again; roll that URL back to tell them now"
                );
            }
        }
        Ok((CatalogEntry { path: in_use, ..target }, later))
    }

    /// The time is event time, like that of `join.exclude`. For a model that was trained without times, it is the wall clock.
    fn last_healthy_before(&self, time: EventTime) -> Result<CatalogEntry> {
        let is_before = |info: &CheckpointInfo| {
            (EventTime(0)..=time).contains(&info.trained_until.unwrap_or(info.written_at))
        };
        self.catalog()?
            .find(|entry| entry.is_servable() && entry.info.as_ref().is_some_and(is_before))
            .ok_or_else(|| {
                Error::Settings(format!(
                    "{} has no healthy checkpoint from before {time}; `postclick checkpoints` lists them",
                    self.path.display()
                ))
            })
    }
}
