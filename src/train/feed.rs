//! What fills the batches: three streams through the join, or rows that are joined already.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Job;
use super::batcher::Batcher;
use super::joined::Joined;
use super::status::{Control, Share};
use super::streams::Streams;
use crate::comm::Crew;
use crate::config::Settings;
use crate::ingest::files::{Decoded, LogFiles, Logs, Progress, read_joined};
use crate::ingest::kafka::{self, Plan, Topics};
use crate::ingest::{Bounds, Decoder, Keep, Rejects, Role};
use crate::state::{Changes, Shelf, Store, keys};
use crate::types::{Counts, Error, Result, Stream};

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

    /// Decodes and sorts one worker's share of the files. Kafka has none.
    pub fn decode(
        &self,
        settings: &Settings,
        bounds: Bounds,
        scratch: &Path,
        rejects: &mut Rejects,
        progress: Progress<'_>,
        crew: &Crew,
    ) -> Result<Decoded> {
        match self {
            Self::Kafka { .. } => Err(Error::Settings("this needs files, not topics".into())),
            Self::Logs(paths) => LogFiles { paths, bounds, keep: [Keep::Nothing; 3] }
                .read_share(settings, scratch, rejects, progress, crew),
            Self::Joined(paths) => read_joined(settings, paths, bounds, scratch, rejects, progress, crew),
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

/// Workers call its methods together.
pub trait Feed {
    /// Moves a few events on. Returns false at the end of the input.
    fn pump(&mut self, batcher: &mut Batcher<'_>, counts: &mut Counts, rejects: &mut Rejects)
    -> Result<bool>;

    /// Passes on all that waits.
    fn flush(&mut self, batcher: &mut Batcher<'_>, counts: &mut Counts) -> Result<()>;

    fn save(&mut self, changes: &mut Changes) -> Result<()>;

    /// The checkpoint is safe on disk.
    fn saved(&mut self);

    /// Fills in what is this worker's, with the events that wait here. It is not collective.
    fn describe(&self, share: &mut Share);
    /// Warns of what looks wrong in the counts of the whole crew.
    fn review(&mut self, _before: &Counts, _now: &Counts, _ended: bool) -> Result<()> {
        Ok(())
    }
}

pub fn open(
    settings: &Settings,
    job: &Job,
    store: &Store,
    rejects: &mut Rejects,
    control: &Control<'_>,
) -> Result<Box<dyn Feed>> {
    let (shelf, crew): (Arc<dyn Shelf>, _) = (store.rocks.clone(), &job.crew);
    let progress = |share| control.reading(share);
    if let Input::Kafka { stop_at_end } = job.input {
        let plan = Plan { bounds: job.bounds, stop_at_end };
        return Ok(Box::new(Streams::open(settings, &shelf, crew, !job.flush && plan.has_end(), |taken| {
            Ok(Box::new(Topics::connect(
                settings,
                plan,
                &shelf,
                taken.take().unwrap_or_default(),
                &progress,
                crew,
            )?))
        })?));
    }
    let files = job.input.decode(settings, job.bounds, store.scratch(), rejects, &progress, crew)?;
    if job.input.is_joined() {
        return Ok(Box::new(Joined::open(settings, files, job.bounds, &shelf, store.scratch(), crew)?));
    }
    let logs = Logs::from(files).after(shelf.json(keys::FILES)?.unwrap_or_default());
    Ok(Box::new(Streams::open(settings, &shelf, crew, !job.flush, |_| Ok(Box::new(logs)))?))
}
