//! Opens a training directory: resumed, warm-started or new.

use std::sync::Arc;

use super::TrainJob;
use super::partial_batch::PartialBatch;
use crate::config::Settings;
use crate::ingest::ReorderBuffer;
use crate::join::{FollowUps, Routing, reshard_join};
use crate::model::{ModelProgress, warm_start};
use crate::state::{CheckpointDirectory, CheckpointWriter, Snapshot, StateStore, WriteBatch, keys};
use crate::types::{Error, Result, Worker};

/// Locks the directory and prepares the working database. Also returns the settings to store.
/// A refusal leaves the directory as it was.
pub fn open_directory(settings: &Settings, job: &TrainJob) -> Result<(CheckpointWriter, Settings)> {
    let directory = CheckpointDirectory::lock(&settings.checkpoint.dir, &job.comm)?;
    let mut settings = settings.clone();
    let Some(base) = directory.newest()? else {
        let source = job.warm_start.as_deref().map(Snapshot::open).transpose()?;
        let checkpoints = CheckpointWriter::start(directory, None, &settings.checkpoint)?;
        if let Some(source) = source {
            settings.model.inherit_hidden(&source.settings.model);
            warm_start(
                &source.settings,
                &source.store,
                &settings,
                &*checkpoints.store as &dyn StateStore,
                job.comm.worker,
            )?;
            tracing::info!("starting from the weights of {}", source.path.display());
        }
        return Ok((checkpoints, settings));
    };
    settings.model.inherit_hidden(&base.settings.model);
    let has_join = base.store.get(keys::JOIN)?.is_some();
    if has_join && job.input.is_joined() {
        // The stored join stays as it is, and so must the settings that describe it.
        let stored = base.settings.clone();
        (settings.exposure, settings.click, settings.conversion) =
            (stored.exposure, stored.click, stored.conversion);
    }
    if let Some(change) = settings.changes_from(&base.settings, has_join).next() {
        return Err(Error::Settings(format!(
            "cannot resume {}: {change}. Restore the setting, or train into a new --checkpoint \
             directory with --warm-start {}",
            base.path.display(),
            settings.checkpoint.dir.display()
        )));
    }
    let ignored =
        if job.warm_start.is_some() { "; --warm-start applies only to a new directory" } else { "" };
    tracing::info!("resuming from {}{ignored}", base.path.display());
    let checkpoints = CheckpointWriter::start(directory, Some(&base), &settings.checkpoint)?;
    if base.parts.len() != job.comm.size() {
        tracing::info!("resharding the state of {} workers for {}", base.parts.len(), job.comm.size());
        reshard(
            &base.settings,
            &base.store,
            &base.parts,
            &(checkpoints.store.clone() as _),
            job.comm.worker,
        )?;
    }
    Ok((checkpoints, settings))
}

/// Fills one worker's empty store from the `parts` of another number of workers, which `whole` shows as one.
fn reshard(
    settings: &Settings,
    whole: &Arc<dyn StateStore>,
    parts: &[Arc<dyn StateStore>],
    target: &Arc<dyn StateStore>,
    worker: Worker,
) -> Result<()> {
    let (mut writes, routing) = (WriteBatch::default(), Routing::of(settings));
    for prefix in keys::REPLICATED {
        whole.scan(prefix, &mut |key, value| {
            writes.put(key, value);
            writes.write_if_large(&**target).map(|()| true)
        })?;
    }
    let buffers =
        parts.iter().filter_map(|part| part.state(keys::REORDER).transpose()).collect::<Result<_>>()?;
    writes
        .put_state(keys::REORDER, &ReorderBuffer::reshard(buffers, worker, |event| routing.first_key(event)));
    writes.put_state(keys::BATCH, &PartialBatch::reshard(parts, worker)?);
    FollowUps::reshard(&settings.join, parts, target, worker)?;
    reshard_join(&settings.join, routing, parts, target, worker)?;
    ModelProgress::read(whole)?.embeddings(settings, &**whole).reshard(&**target, worker)?;
    target.write(&mut writes)
}

/// Says what a failure of the disk means for the work so far.
pub fn add_recovery_advice(error: Error, settings: &Settings) -> Error {
    let directory = settings.checkpoint.dir.display();
    match error {
        Error::Storage(_) | Error::Io { .. } => Error::Storage(format!(
            "{error}. If the disk is full, free some space. The same command resumes from the last \
             whole checkpoint in {directory}, and loses nothing"
        )),
        error => error,
    }
}
