//! Keeps a bucket up with a training directory, in the background. Training never waits for it.
//!
//! One thread uploads the newest checkpoint, and skips those that were written meanwhile. Another keeps the lease, so that
//! a slow upload cannot lose it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::RemoteDirectory;
use super::catalog::{RemoteCatalog, Writer};
use super::lease::{BEAT, beat};
use super::start::{RemoteLink, claim};
use super::upload::Publisher;
use crate::config::CheckpointSettings;
use crate::objects::ObjectUrl;
use crate::state::checkpoint::catalog::{CatalogEntry, catalog};
use crate::state::checkpoint::directory::CheckpointDirectory;
use crate::types::{Error, Result};

/// How long a run that has read all its input goes on trying a bucket that fails.
const LAST_ATTEMPTS: Duration = Duration::from_secs(60);
/// How long a run that was told to stop waits for its last upload. Kubernetes allows 30 seconds in all.
const GRACE: Duration = Duration::from_secs(20);
/// How long a run that ends waits for its lease to be released.
const RELEASE: Duration = Duration::from_secs(2);

/// The trainer's handle on its uploads.
pub struct Uploader(Arc<Shared>);

struct Shared {
    remote: RemoteDirectory,
    directory: PathBuf,
    settings: CheckpointSettings,
    state: Mutex<UploadState>,
    changed: Condvar,
}

#[derive(Default)]
struct UploadState {
    /// Set once the lease has been taken.
    writer: Option<Writer>,
    /// The catalog, as it was last read.
    catalog: RemoteCatalog,
    /// When each checkpoint was announced that the bucket has not caught up with, oldest first.
    waiting: Vec<Instant>,
    /// The number of the checkpoint that is being read.
    uploading: Option<u64>,
    /// Since when uploads have failed, and why the last one did.
    failing: Option<(Instant, String)>,
    /// Why this trainer may not write to the bucket any more.
    refusal: Option<String>,
    is_closed: bool,
}

impl Uploader {
    /// Takes the bucket's lease, and fetches its newest checkpoint if the directory is behind. A directory that has a
    /// checkpoint does not wait for a bucket that is unreachable. Only the root worker gets an uploader.
    pub fn start(
        directory: &CheckpointDirectory,
        settings: &CheckpointSettings,
        stopped: &dyn Fn() -> bool,
    ) -> Result<Option<Self>> {
        let Some(url) = settings.remote_url()?.filter(|_| directory.comm.is_root()) else { return Ok(None) };
        let remote = RemoteDirectory::open(url)?;
        let directory = directory.path.clone();
        let state = Mutex::new(UploadState { waiting: vec![Instant::now()], ..UploadState::default() });
        let uploader = Self(Arc::new(Shared {
            remote,
            directory,
            settings: settings.clone(),
            state,
            changed: Condvar::new(),
        }));
        let Shared { remote, directory, .. } = &*uploader.0;
        uploader.spawn(Shared::keep_lease);
        match claim(remote, directory, false, stopped) {
            Err(Error::Unreachable(cause)) if catalog(directory)?.next().is_some() => {
                tracing::warn!(
                    "{cause}; training goes on from {}, and uploads once the bucket answers",
                    directory.display()
                );
            }
            claim => {
                let claim = claim?;
                uploader.0.change(|state| {
                    state.writer = Some(claim.writer.clone());
                    state.catalog = claim.catalog.clone()
                });
                claim.restore(remote, directory)?;
            }
        }
        uploader.spawn(Shared::keep_uploading);
        Ok(Some(uploader))
    }

    fn spawn(&self, work: fn(&Shared)) {
        let shared = self.0.clone();
        std::thread::spawn(move || work(&shared));
    }

    pub fn url(&self) -> &ObjectUrl {
        &self.0.remote.url
    }

    /// Says that the directory has a new checkpoint.
    pub fn announce(&self) {
        self.0.change(|state| state.waiting.push(Instant::now()));
    }

    /// The highest number that a checkpoint in the bucket has.
    pub fn highest_number(&self) -> u64 {
        let remembered = RemoteLink::read(&self.0.directory).map_or(0, |link| link.highest);
        self.0.state().catalog.highest_number().max(remembered)
    }

    /// The checkpoint that may not be pruned, because it is being uploaded.
    pub fn uploading(&self) -> Option<u64> {
        self.0.state().uploading
    }

    /// The number of the newest checkpoint that an operator has accepted in the bucket.
    pub fn newest_accepted(&self) -> Option<u64> {
        self.0.state().catalog.in_use().find(|entry| entry.accepted).map(|entry| entry.number)
    }

    /// How long the bucket has been behind the directory. It fails once this trainer may not write there any more.
    pub fn delay(&self) -> Result<Duration> {
        let state = self.0.state();
        let delay = state.waiting.first().map_or(Duration::ZERO, Instant::elapsed);
        state.refusal.clone().map_or(Ok(delay), |refusal| Err(Error::Storage(refusal)))
    }

    /// Waits until the bucket has the newest checkpoint, and returns whether it has. A run that is `stopped` gives up with a warning.
    pub fn finish(&self, stopped: &dyn Fn() -> bool) -> Result<bool> {
        let started = Instant::now();
        let mut stopped_at = None;
        let advice = format!(
            "the checkpoint is safe in {}, and the next run there uploads it",
            self.0.directory.display()
        );
        while self.delay()? > Duration::ZERO {
            if stopped() && stopped_at.get_or_insert_with(Instant::now).elapsed() > GRACE {
                tracing::warn!("stopping before {} has the last checkpoint; {advice}", self.url());
                return Ok(false);
            }
            let state = self.0.wait(Duration::from_millis(100), |state| state.waiting.is_empty());
            if let Some((_, cause)) =
                state.failing.as_ref().filter(|(since, _)| started.max(*since).elapsed() > LAST_ATTEMPTS)
            {
                return Err(Error::Unreachable(format!("{cause}; {advice}")));
            }
        }
        Ok(true)
    }
}

impl Drop for Uploader {
    /// Releases the lease, so that the next trainer need not wait for it to expire.
    fn drop(&mut self) {
        self.0.change(|state| state.is_closed = true);
        drop(self.0.wait(RELEASE, |state| state.writer.is_none()));
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, UploadState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut UploadState)) {
        change(&mut self.state());
        self.changed.notify_all();
    }

    /// Waits until the state `is_ready`, or for `longest`.
    fn wait(
        &self,
        longest: Duration,
        is_ready: impl Fn(&UploadState) -> bool,
    ) -> MutexGuard<'_, UploadState> {
        self.changed
            .wait_timeout_while(self.state(), longest, |state| !is_ready(state))
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    fn refuse(&self, error: &Error) {
        let refusal = format!("cannot write to {}: {error}", self.remote.url);
        self.change(|state| {
            state.refusal = Some(refusal);
            state.writer = None;
            state.is_closed = true;
        });
    }

    fn keep_lease(&self) {
        while !self.wait(BEAT, |state| state.is_closed).is_closed {
            let Some(writer) = self.state().writer.clone() else { continue };
            // An outage is reported by the thread that uploads.
            let Ok(catalog) = self.remote.catalog() else { continue };
            match catalog.require_writer(&writer) {
                Ok(()) => _ = beat(&self.remote),
                Err(error @ Error::Superseded) => self.refuse(&error),
                Err(_) => continue,
            }
            self.state().catalog = catalog;
        }
        let writer = self.state().writer.clone();
        if let Some(ended) = writer.clone().map(|writer| Writer { run: None, ..writer }) {
            _ = self.remote.update(|catalog| catalog.hand_over(&writer, Some(&ended)));
        }
        self.change(|state| state.writer = None);
    }

    fn keep_uploading(&self) {
        let (mut publisher, mut published) = (None, Vec::new());
        loop {
            // Even without an announcement it looks now and then, because an operator may have accepted a checkpoint.
            let state = self.wait(BEAT, |state| {
                state.is_closed || (!state.waiting.is_empty() && state.failing.is_none())
            });
            if state.is_closed {
                return;
            }
            let announced = state.waiting.len();
            drop(state);
            match self.catch_up(&mut publisher, &mut published) {
                Ok(()) => self.change(|state| {
                    state.waiting.drain(..announced);
                    state.failing.take().inspect(|_| tracing::info!("{} has caught up", self.remote.url));
                }),
                Err(
                    error @ (Error::Superseded
                    | Error::LeaseHeld(_)
                    | Error::Settings(_)
                    | Error::NewerCheckpoint { .. }),
                ) => self.refuse(&error),
                Err(error) => self.change(|state| {
                    let since = state.failing.as_ref().map(|(since, _)| *since);
                    if since.is_none() {
                        tracing::warn!("{error}; training goes on, and the upload is tried again");
                    }
                    state.failing = Some((since.unwrap_or_else(Instant::now), error.to_string()));
                }),
            }
            self.state().uploading = None;
        }
    }

    /// Uploads the checkpoints that readers need, unless those are the ones last `published`.
    fn catch_up(&self, publisher: &mut Option<Publisher>, published: &mut Vec<(u64, bool)>) -> Result<()> {
        let publisher = match publisher {
            Some(publisher) => publisher,
            none => none.insert(Publisher {
                remote: self.remote.clone(),
                writer: self.writer()?,
                settings: self.settings.clone(),
                objects: HashMap::new(),
            }),
        };
        let needed = needed(&self.directory)?;
        let mark = |entry: &CatalogEntry| (entry.number, entry.accepted);
        for entry in needed.iter().filter(|entry| !published.contains(&mark(entry))) {
            self.state().uploading = Some(entry.number);
            let started = Instant::now();
            let catalog = publisher.publish(entry)?;
            self.state().catalog = catalog;
            let upload_ms = started.elapsed().as_millis() as u64;
            tracing::info!(target: "checkpoint", upload_ms, "uploaded {}", self.remote.url.join(&entry.name()));
        }
        *published = needed.iter().map(mark).collect();
        Ok(())
    }

    /// This trainer as the holder of the lease, which it takes now if the bucket was unreachable at the start.
    fn writer(&self) -> Result<Writer> {
        if let Some(writer) = self.state().writer.clone() {
            return Ok(writer);
        }
        let writer = claim(&self.remote, &self.directory, true, &|| self.state().is_closed)?.writer;
        self.state().writer = Some(writer.clone());
        Ok(writer)
    }
}

/// The checkpoints of a directory that readers need, oldest first: the one that is served, and the newest.
fn needed(directory: &Path) -> Result<Vec<CatalogEntry>> {
    let mut readable = catalog(directory)?.filter(|entry| entry.info.is_some());
    let newest = readable.next();
    let served = newest
        .as_ref()
        .filter(|newest| !newest.is_servable())
        .and_then(|_| readable.find(CatalogEntry::is_servable));
    Ok(served.into_iter().chain(newest).collect())
}
