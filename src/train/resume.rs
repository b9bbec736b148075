//! Opens a training directory: resumed, warm-started or new.

use std::sync::Arc;
use std::time::Duration;

use super::TrainJob;
use super::inheritance::Inheritance;
use super::learner::store_of_kind;
use super::partial_batch::PartialBatch;
use super::status::LastCheckpoint;
use super::table_sync::TableSync;
use crate::config::{Edition, Settings};
use crate::ingest::ReorderBuffer;
use crate::join::{JoinTransfer, Routing};
use crate::lookup::Counters;
use crate::model::{ModelProgress, warm_start};
use crate::state::{
    CheckpointDirectory, CheckpointWriter, CompanionStore, Snapshot, StateStore, Uploader, WriteBatch, keys,
};
use crate::types::{Error, Result, Worker};

const FIRST_FORMAT_WITH_COHORTS: u32 = 3;

/// A training directory that is ready for a run.
pub struct OpenDirectory {
    pub checkpoints: CheckpointWriter,
    /// The settings to store.
    pub settings: Settings,
    /// The checkpoint that the run resumes from, unless even a run that reads nothing must write another.
    pub up_to_date: Option<LastCheckpoint>,
    /// The checkpoint of a warm start, until its open clicks have been taken over.
    pub inheritance: Option<Inheritance>,
}

/// Locks the directory and prepares the working database. A refusal leaves the directory as it was, apart from what was
/// fetched from `checkpoint.remote`.
pub fn open_directory(
    settings: &Settings,
    job: &TrainJob,
    stopped: &dyn Fn() -> bool,
) -> Result<OpenDirectory> {
    let directory = CheckpointDirectory::lock(&settings.checkpoint.dir, &job.comm)?;
    let uploader = Uploader::start(&directory, &settings.checkpoint, stopped)?;
    let mut settings = settings.clone();
    let Some(base) = directory.newest()? else {
        if settings.edition == Edition::default() && job.comm.is_root() {
            tracing::info!(
                "this model is of edition 1; `edition = {}` in the settings gives a better one",
                Edition::LATEST.0
            );
        }
        let source = job.warm_start.as_deref().map(Snapshot::open).transpose()?;
        let checkpoints = CheckpointWriter::start(directory, None, &settings.checkpoint, uploader)?;
        let target: Arc<dyn StateStore> = checkpoints.store.clone();
        let mut inheritance = None;
        if let Some(source) = source {
            settings.model.inherit_hidden(&source.settings.model);
            warm_start_all(&source, &settings, &target, job.comm.worker)?;
            tracing::info!("starting from the weights of {}", source.path.display());
            inheritance.insert(Inheritance::new(source, &settings, &target, job)).begin()?;
        }
        return Ok(OpenDirectory { checkpoints, settings, up_to_date: None, inheritance });
    };
    settings.model.inherit_hidden(&base.settings.model);
    let has_join = base.store.get(keys::JOIN)?.is_some();
    if has_join && job.input.is_joined() {
        // The stored join stays as it is, and so must the settings that describe it.
        let stored = base.settings.clone();
        settings.exposure = stored.exposure;
        settings.click = stored.click;
        settings.conversion = stored.conversion;
        for (name, goal) in &mut settings.goals {
            goal.key = stored.goals.get(name).map_or(goal.key.clone(), |stored| stored.key.clone());
        }
    }
    if let Some(change) = settings.changes_from(&base.settings, has_join).next() {
        return Err(Error::Settings(format!(
            "cannot resume {}: {change}. Restore the setting, or train into a new --checkpoint \
             directory with --warm-start {} (or without, for another model.dim or model.hidden)",
            base.path.display(),
            settings.checkpoint.dir.display()
        )));
    }
    let inherits = base.store.get(keys::INHERITS)?.is_some() && !job.input.is_joined();
    let ignored = if job.warm_start.is_some() && !inherits {
        "; --warm-start applies only to a new directory"
    } else {
        ""
    };
    tracing::info!("resuming from {}{ignored}", base.path.display());
    let checkpoints = CheckpointWriter::start(directory, Some(&base), &settings.checkpoint, uploader)?;
    let target: Arc<dyn StateStore> = checkpoints.store.clone();
    let is_resharded = base.parts.len() != job.comm.size();
    if is_resharded {
        tracing::info!("resharding the state of {} workers for {}", base.parts.len(), job.comm.size());
    }
    let take_over = |base: &Snapshot, target: &Arc<dyn StateStore>| match base.format() {
        _ if is_resharded => reshard(base, target, job.comm.worker),
        ..FIRST_FORMAT_WITH_COHORTS => {
            JoinTransfer::whole(&base.parts, job.comm.worker).write_cohorts(&base.settings, &[], target)
        }
        _ => Ok(()),
    };
    take_over(&base, &target)?;
    for companion in base.settings.companions() {
        take_over(&base.companion(&companion), &CompanionStore::of(&target, &companion.output))?;
    }
    if is_resharded && !settings.edition.is_classic() {
        for goal in &base.settings.conversion_kinds()[1..] {
            let parts: Vec<_> = base.parts.iter().map(|part| store_of_kind(part, goal)).collect();
            reshard_join(
                &base.settings.for_rate(goal),
                &parts,
                &store_of_kind(&target, goal),
                job.comm.worker,
            )?;
        }
    }
    let source = job.warm_start.as_deref().filter(|_| inherits).map(Snapshot::open).transpose()?;
    let inheritance = source.map(|source| Inheritance::new(source, &settings, &target, job));
    let stored_form = |settings: &Settings| {
        serde_json::to_value(Settings { checkpoint: Default::default(), ..settings.clone() }).ok()
    };
    let is_up_to_date = base.has_current_format()
        && base.parts.len() == job.comm.size()
        && stored_form(&base.settings) == stored_form(&settings);
    let up_to_date = is_up_to_date
        .then(|| LastCheckpoint::new(base.path.clone(), Duration::ZERO, base.info().reasons.clone()));
    Ok(OpenDirectory { checkpoints, settings, up_to_date, inheritance })
}

/// Starts each model from the one that has the same output in `source`, if there is one, and takes over the delays and the side tables.
fn warm_start_all(
    source: &Snapshot,
    settings: &Settings,
    target: &Arc<dyn StateStore>,
    worker: Worker,
) -> Result<()> {
    let start = |source: &Snapshot, new: &Settings, target: &dyn StateStore| {
        let Snapshot { settings: old, store, .. } = source;
        warm_start(source, new, target, worker)?;
        Counters::copy(old, store, new, target)
    };
    start(source, settings, &**target)?;
    let old = source.settings.companions();
    for new in settings.companions() {
        if let Some(old) = old.iter().find(|old| old.output == new.output) {
            start(&source.companion(old), &new.settings, &*CompanionStore::of(target, &new.output))?;
        }
    }
    let old_kinds = source.settings.conversion_kinds();
    for kind in settings.conversion_kinds() {
        if let Some(old) = old_kinds.iter().find(|old| old.section == kind.section) {
            store_of_kind(&source.store, old).copy_to(keys::LADDER, &*store_of_kind(target, &kind))?;
        }
    }
    TableSync::copy(&source.settings, &source.store, settings, &**target)
}

/// Fills one worker's empty store from the parts of another number of workers.
fn reshard(base: &Snapshot, target: &Arc<dyn StateStore>, worker: Worker) -> Result<()> {
    let Snapshot { settings, store: whole, parts, .. } = base;
    let mut writes = WriteBatch::default();
    let routing = Routing::of(settings);
    reshard_join(settings, parts, target, worker)?;
    let buffers =
        parts.iter().filter_map(|part| part.state(keys::REORDER).transpose()).collect::<Result<_>>()?;
    writes
        .put_state(keys::REORDER, &ReorderBuffer::reshard(buffers, worker, |event| routing.first_key(event)));
    writes.put_state(keys::BATCH, &PartialBatch::reshard(parts, worker)?);
    ModelProgress::read(whole)?.embeddings(settings, &**whole).reshard(&**target, worker)?;
    target.write(&mut writes)
}

/// Copies the records that all workers have alike, and takes one worker's share of a join.
fn reshard_join(
    settings: &Settings,
    parts: &[Arc<dyn StateStore>],
    target: &Arc<dyn StateStore>,
    worker: Worker,
) -> Result<()> {
    keys::REPLICATED.iter().try_for_each(|prefix| parts[0].copy_to(prefix, &**target))?;
    JoinTransfer::whole(parts, worker).write(settings, target).map(drop)
}

/// Says what a failure of the disk means for the work so far.
pub fn add_recovery_advice(error: Error, settings: &Settings) -> Error {
    let directory = settings.checkpoint.dir.display();
    let lacks_room = ["No space left", "quota exceeded", "File too large"]
        .iter()
        .any(|cause| error.to_string().contains(cause));
    let remedy = if lacks_room { "If the disk is full, free some space. " } else { "" };
    match error {
        Error::Storage(_) | Error::Io { .. } => Error::Storage(format!(
            "{error}. {remedy}The same command resumes from the last whole checkpoint in {directory}, and loses nothing"
        )),
        error => error,
    }
}
