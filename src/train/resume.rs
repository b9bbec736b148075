//! Opens a training directory: resumed, warm-started or new.

use std::sync::Arc;

use super::Job;
use crate::comm::Crew;
use crate::config::Settings;
use crate::ingest::Merge;
use crate::join::{self, Routes};
use crate::model::{Progress, warm_start};
use crate::state::{Changes, Directory, Shelf, Snapshot, Store, keys};
use crate::types::{Error, Result};

/// Also returns the settings to store. A refusal leaves the directory as it was.
pub fn open(settings: &Settings, job: &Job) -> Result<(Store, Settings)> {
    let directory = Directory::lock(&settings.checkpoint.dir, &job.crew)?;
    let mut settings = settings.clone();
    let Some(base) = directory.newest()? else {
        let source = job.warm_start.as_deref().map(Snapshot::open).transpose()?;
        let store = Store::start(directory, None, settings.checkpoint.keep)?;
        if let Some(source) = source {
            warm_start(&source.settings, &source.shelf, &settings, &*store.rocks as &dyn Shelf, &job.crew)?;
            tracing::info!("starting from the weights of {}", source.path.display());
        }
        return Ok((store, settings));
    };
    let has_join = base.shelf.get(keys::JOIN)?.is_some();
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
    let store = Store::start(directory, Some(&base), settings.checkpoint.keep)?;
    if base.parts.len() != job.crew.size() {
        tracing::info!("dealing the state of {} workers to {}", base.parts.len(), job.crew.size());
        redeal(&base.settings, &base.shelf, &base.parts, &(store.rocks.clone() as _), &job.crew)?;
    }
    Ok((store, settings))
}

/// Fills one worker's empty shelf from the `parts` of another number of workers, which `whole` shows as one.
pub fn redeal(
    settings: &Settings,
    whole: &Arc<dyn Shelf>,
    parts: &[Arc<dyn Shelf>],
    target: &Arc<dyn Shelf>,
    crew: &Crew,
) -> Result<()> {
    let (mut changes, routes) = (Changes::default(), Routes::of(settings));
    for prefix in keys::REPLICATED {
        whole.scan(prefix, &mut |key, value| {
            changes.put(key, value);
            changes.drain_if_large(&**target).map(|()| true)
        })?;
    }
    let merges =
        parts.iter().filter_map(|part| part.unpack(keys::MERGE).transpose()).collect::<Result<_>>()?;
    changes.pack(keys::MERGE, &Merge::redeal(merges, crew, |event| routes.first_key(event)))?;
    super::batcher::reshard_batch(parts, crew, &mut changes)?;
    join::redeal(settings.join, routes, parts, target, crew)?;
    Progress::read(whole)?.embeddings(settings, &**whole).redeal(&**target, crew)?;
    target.write(&mut changes)
}

/// Says what a failure of the disk means for the work so far.
pub fn reassure(error: Error, settings: &Settings) -> Error {
    let directory = settings.checkpoint.dir.display();
    match error {
        Error::Storage(_) | Error::Io { .. } => Error::Storage(format!(
            "{error}. If the disk is full, free some space. The same command resumes from the last \
             whole checkpoint in {directory}, and loses nothing"
        )),
        error => error,
    }
}
