//! What fills the batches: three streams through the join, or rows that are joined already.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::joined::Joined;
use super::streams::Streams;
use super::{Control, Job, Status};
use crate::batch::Batcher;
use crate::checkpoint::Store;
use crate::config::Settings;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::event::{Decoder, Keep, Role, Stream};
use crate::shelf::{Changes, Shelf, keys};
use crate::source::files::{Decoded, LogFiles, Logs, Progress, read_joined};
use crate::source::kafka::{self, Plan, Topics};
use crate::source::{Bounds, Rejects, Source};

#[derive(Clone)]
pub enum Input {
    Kafka {
        stop_at_end: bool,
    },
    /// The files of each stream.
    Logs([Vec<PathBuf>; 3]),
    Joined(Vec<PathBuf>),
    /// Files that were read before, with these settings.
    Decoded {
        files: Decoded,
        joined: bool,
    },
}

impl Input {
    pub fn is_joined(&self) -> bool {
        matches!(self, Self::Joined(_) | Self::Decoded { joined: true, .. })
    }

    /// Decodes and sorts the files. Kafka has none.
    pub fn decode(
        &self,
        settings: &Settings,
        bounds: Bounds,
        scratch: &Path,
        rejects: &mut Rejects,
        progress: Progress<'_>,
    ) -> Result<Decoded> {
        match self {
            Self::Kafka { .. } => Err(Error::Settings("this needs files, not topics".into())),
            Self::Logs(paths) => LogFiles { paths, bounds, keep: [Keep::Nothing; 3] }
                .read(settings, scratch, rejects, progress),
            Self::Joined(paths) => read_joined(settings, paths, bounds, scratch, rejects, progress),
            Self::Decoded { files, .. } => Ok(files.clone()),
        }
    }

    /// Refuses what can be refused before the checkpoint directory is touched.
    pub(super) fn check(&self, settings: &Settings) -> Result<()> {
        crate::model::check_device(&settings.train)?;
        let roles = Stream::ALL.map(Role::Event).into_iter().chain([Role::Joined]);
        roles.into_iter().try_for_each(|role| Decoder::new(settings, role, Keep::Nothing).map(drop))?;
        if matches!(self, Self::Kafka { .. }) { kafka::check_settings(settings) } else { Ok(()) }
    }
}

pub trait Feed {
    /// Moves a few events on. Returns false at the end of the input.
    fn pump(&mut self, batcher: &mut Batcher<'_>, counts: &mut Counts, rejects: &mut Rejects)
    -> Result<bool>;

    /// Passes on all that waits.
    fn flush(&mut self, batcher: &mut Batcher<'_>, counts: &mut Counts) -> Result<()>;

    fn save(&mut self, changes: &mut Changes) -> Result<()>;

    /// The checkpoint is safe on disk.
    fn saved(&mut self);

    /// The events of each stream that wait in it.
    fn pending(&self) -> [u64; 3];

    fn describe(&self, status: &mut Status);

    /// Warns of what looks wrong with the run as a whole.
    fn review(&mut self, before: &Counts, after: &Counts);
}

pub fn open(
    settings: &Settings,
    job: &Job,
    store: &Store,
    rejects: &mut Rejects,
    control: &Control<'_>,
) -> Result<Box<dyn Feed>> {
    let shelf: Arc<dyn Shelf> = store.rocks.clone();
    let progress = |share| control.reading(share);
    if let Input::Kafka { stop_at_end } = job.input {
        let plan = Plan { bounds: job.bounds, stop_at_end };
        let topics = |taken| {
            Ok(Box::new(Topics::connect(settings, plan, &shelf, taken, &progress)?) as Box<dyn Source>)
        };
        return Ok(Box::new(Streams::open(settings, &shelf, !job.flush && plan.has_end(), topics)?));
    }
    let files = job.input.decode(settings, job.bounds, store.scratch(), rejects, &progress)?;
    if job.input.is_joined() {
        return Ok(Box::new(Joined::open(settings, files, job.bounds, &shelf, store.scratch())?));
    }
    let digests = shelf.json(keys::FILES)?.unwrap_or_default();
    Ok(Box::new(Streams::open(settings, &shelf, !job.flush, |taken| {
        Ok(Box::new(Logs::from(files).after(taken, digests)))
    })?))
}

/// The events of each stream that wait in the stages of this run.
pub fn pending(feed: &dyn Feed, batcher: &Batcher<'_>) -> [u64; 3] {
    let mut pending = feed.pending();
    pending[0] += batcher.pending();
    pending
}
