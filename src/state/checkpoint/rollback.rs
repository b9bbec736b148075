//! Makes an earlier checkpoint the newest, by moving the later ones aside. Nothing is deleted.

use std::fs::{self, File};
use std::path::Path;

use super::catalog::{CatalogEntry, CheckpointMark, SET_ASIDE, catalog, set_aside_catalog};
use super::directory::CheckpointDirectory;
use super::snapshot::{Snapshot, checkpoint_number};
use super::verdict::CheckpointInfo;
use crate::comm::Communicator;
use crate::types::{Error, EventTime, IoContext, Result, TimeParser, quoted};

/// Finds a checkpoint by its name or number, among those in use and those set aside.
pub fn find_checkpoint(directory: &Path, name: &str) -> Result<CatalogEntry> {
    let number = checkpoint_number(Path::new(name)).or(name.parse().ok());
    let mut all = catalog(directory)?.chain(set_aside_catalog(directory));
    all.find(|entry| Some(entry.number) == number).ok_or_else(|| {
        Error::Settings(format!(
            "{} has no checkpoint {}; `postclick checkpoints` lists them",
            directory.display(),
            quoted(name)
        ))
    })
}

/// Rolls back to the checkpoint that `to` names, or to the last healthy one before that time. Returns it, and the
/// checkpoints that were set aside.
pub fn roll_back(directory: &Path, to: &str) -> Result<(CatalogEntry, Vec<CatalogEntry>)> {
    catalog(directory).map(drop)?;
    let _lock = CheckpointDirectory::lock(directory, &Communicator::SINGLE)?;
    let mut target = match (find_checkpoint(directory, to), TimeParser::read_argument(to)) {
        (Err(_), Ok(time)) if to.len() >= 8 => last_healthy_before(directory, time)?,
        (found, _) => found?,
    };
    Snapshot::open_one(&target.path)?;
    let mut later: Vec<_> = catalog(directory)?.take_while(|entry| entry.number > target.number).collect();
    if let Some(newer @ Err(Error::NewerCheckpoint { .. })) =
        later.first().map(|entry| Snapshot::open_one(&entry.path))
    {
        newer?;
    }
    if target.is_held_back() {
        CheckpointMark::Accepted.set(directory, target.number)?;
        target.accepted = true;
    }
    // The oldest goes first, so that readers switch only once, straight to the target.
    later.reverse();
    let (aside, in_use) = (directory.join(SET_ASIDE), directory.join(target.name()));
    let move_all = || {
        fs::rename(&target.path, &in_use)?;
        for entry in &later {
            fs::create_dir_all(&aside).and_then(|()| fs::rename(&entry.path, aside.join(entry.name())))?;
        }
        File::open(directory)?.sync_all()
    };
    move_all().at("move the checkpoints in", directory)?;
    Ok((CatalogEntry { path: in_use, ..target }, later))
}

/// The time is event time, like that of `join.exclude`. For a model that was trained without times, it is the wall clock.
fn last_healthy_before(directory: &Path, time: EventTime) -> Result<CatalogEntry> {
    let is_before = |info: &CheckpointInfo| {
        (EventTime(0)..=time).contains(&info.trained_until.unwrap_or(info.written_at))
    };
    catalog(directory)?
        .find(|entry| entry.is_servable() && entry.info.as_ref().is_some_and(is_before))
        .ok_or_else(|| {
            Error::Settings(format!(
                "{} has no healthy checkpoint from before {time}; `postclick checkpoints` lists them",
                directory.display()
            ))
        })
}
