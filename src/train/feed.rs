//! What fills the batches: three streams through the join, or rows that are joined already.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::TrainJob;
use super::inheritance::Inheritance;
use super::joined::JoinedFeed;
use super::learner::Learner;
use super::status::{RunControl, WorkerStatus};
use super::streams::StreamFeed;
use crate::config::Settings;
use crate::ingest::files::{
    DecodedFiles, EventSelection, FileSource, LogFiles, LogPaths, ProgressCallback, ScanGroup, can_reread,
    read_joined,
};
use crate::ingest::kafka::{self, KafkaSource, ReadPlan};
use crate::ingest::{EventDecoder, KeepJson, RecordRole, RejectionLog};
use crate::lookup::TableSync;
use crate::state::{CheckpointWriter, StateStore, WriteBatch, keys};
use crate::types::{Error, EventCounts, EventTime, Result, Stream};

/// What a run trains on.
#[derive(Clone)]
pub enum TrainInput {
    Kafka {
        stop_at_end: bool,
    },
    /// The files of each stream.
    Logs(LogPaths),
    Joined(Vec<PathBuf>),
    /// Files that were read before, with these settings.
    Decoded {
        files: DecodedFiles,
        joined: bool,
    },
}

impl TrainInput {
    pub fn is_joined(&self) -> bool {
        matches!(self, Self::Joined(_) | Self::Decoded { joined: true, .. })
    }

    pub fn can_be_reread(&self) -> bool {
        let is_file = |path: &PathBuf| can_reread(path) || path == Path::new("/dev/null");
        match self {
            Self::Logs(paths) => paths.values().flatten().all(is_file),
            Self::Joined(paths) => paths.iter().all(is_file),
            Self::Kafka { .. } | Self::Decoded { .. } => true,
        }
    }

    /// Decodes and sorts one worker's share of the files. Kafka has none.
    pub fn decode(
        &self,
        settings: &Settings,
        selection: EventSelection<'_>,
        scratch: &Path,
        rejections: &mut RejectionLog,
        progress: ProgressCallback<'_>,
        group: ScanGroup<'_>,
    ) -> Result<DecodedFiles> {
        match self {
            Self::Kafka { .. } => Err(Error::Settings("this needs files, not topics".into())),
            Self::Logs(paths) => LogFiles { paths, selection, keep: |_| KeepJson::Nothing }
                .read_share(settings, scratch, rejections, progress, group),
            Self::Joined(paths) => {
                read_joined(settings, paths, selection, scratch, rejections, progress, group)
            }
            Self::Decoded { files, .. } => Ok(files.clone()),
        }
    }

    /// Refuses what can be refused before the checkpoint directory is touched.
    pub fn check(&self, settings: &Settings) -> Result<()> {
        crate::model::check_device(settings)?;
        crate::model::check_model(settings)?;
        let roles = Stream::ALL
            .map(RecordRole::Event)
            .into_iter()
            .chain([RecordRole::Joined])
            .chain((1..=settings.goals.len()).map(RecordRole::Goal));
        roles
            .into_iter()
            .try_for_each(|role| EventDecoder::new(settings, role, KeepJson::Nothing).map(drop))?;
        if matches!(self, Self::Kafka { .. }) { kafka::check_settings(settings) } else { Ok(()) }
    }
}

/// A source of rows for the batcher. Every worker must call these methods at the same point, apart from
/// those that take `&self`.
pub trait SampleFeed {
    /// Reads the next few events, and passes the rows that fall due to the `learners`: that of `[conversion]`, and then
    /// that of each goal. Returns false at the end of the input.
    fn advance(&mut self, learners: &mut [Learner], rejections: &mut RejectionLog) -> Result<bool>;

    /// At the end of the input, passes on all rows that still wait, as if no more events could come.
    fn flush(&mut self, learners: &mut [Learner]) -> Result<()>;

    fn save(&mut self, writes: &mut WriteBatch) -> Result<()>;

    /// A hash of how far this worker has read its topics. It moves even for records that give no event.
    fn position(&self) -> u64;

    /// Whether a side table has changed since the last [`save`](Self::save).
    fn has_unsaved_tables(&self) -> bool;

    /// The time of the newest event that has been read by any worker.
    fn newest_event(&self) -> EventTime;

    /// Called once the checkpoint that `save` wrote to is safe on disk.
    fn on_checkpoint_complete(&mut self);

    /// Adds this worker's figures to its status, with the events that wait in the feed.
    fn describe(&self, share: &mut WorkerStatus);

    /// Warns of what looks wrong in the counts of all workers.
    fn diagnose(&mut self, _before: &EventCounts, _now: &EventCounts, _ended: bool) -> Result<()> {
        Ok(())
    }
}

/// Opens the feed for the job's input, where the last checkpoint left off.
pub fn open_feed(
    settings: &Settings,
    job: &TrainJob,
    checkpoints: &CheckpointWriter,
    inheritance: Option<Inheritance>,
    rejections: &mut RejectionLog,
    control: &RunControl<'_>,
) -> Result<Box<dyn SampleFeed>> {
    let (store, comm): (Arc<dyn StateStore>, _) = (checkpoints.store.clone(), &job.comm);
    let progress = |share| control.reading(share);
    let tables = TableSync::open(settings, &store, checkpoints.scratch(), rejections, &progress)?;
    if let TrainInput::Kafka { stop_at_end } = job.input {
        let plan = ReadPlan { bounds: job.bounds, stop_at_end };
        return Ok(Box::new(
            StreamFeed::open(settings, &store, comm, !job.flush && plan.has_end(), |dedup| {
                Ok(Box::new(KafkaSource::connect(
                    settings,
                    plan,
                    &store,
                    dedup.take().unwrap_or_default(),
                    &progress,
                    comm.worker,
                )?))
            })?
            .with_tables(tables)
            .inheriting(inheritance),
        ));
    }
    let group = ScanGroup { worker: comm.worker, all_gather: &|summaries| comm.all_gather(summaries) };
    let files =
        job.input.decode(settings, job.bounds.into(), checkpoints.scratch(), rejections, &progress, group)?;
    if job.input.is_joined() {
        return Ok(Box::new(
            JoinedFeed::open(settings, files, job.bounds, &store, checkpoints.scratch(), comm)?
                .with_tables(tables),
        ));
    }
    let logs = FileSource::from(files).after(store.json(keys::FILES)?.unwrap_or_default());
    Ok(Box::new(
        StreamFeed::open(settings, &store, comm, !job.flush, |_| Ok(Box::new(logs)))?
            .with_tables(tables)
            .inheriting(inheritance),
    ))
}
