//! Opens a training directory: resumed, warm-started or new.

use super::Job;
use crate::checkpoint::{Directory, Snapshot, Store};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::model::warm_start;
use crate::shelf::{Shelf, keys};

/// Also returns the settings to store. A refusal leaves the directory as it was.
pub fn open(settings: &Settings, job: &Job) -> Result<(Store, Settings)> {
    let directory = Directory::lock(&settings.checkpoint.dir)?;
    let mut settings = settings.clone();
    let Some(base) = directory.newest()? else {
        let source = job.warm_start.as_deref().map(Snapshot::open).transpose()?;
        let store = directory.start(None, settings.checkpoint.keep)?;
        if let Some(source) = source {
            warm_start(&source.settings, &source.shelf, &settings, &*store.rocks as &dyn Shelf)?;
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
    Ok((directory.start(Some(base), settings.checkpoint.keep)?, settings))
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
