//! What a run trains on, and how its feed is opened.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::TrainJob;
use super::feed::SampleFeed;
use super::inheritance::Inheritance;
use super::joined::JoinedFeed;
use super::status::RunControl;
use super::streams::StreamFeed;
use super::table_sync::TableSync;
use crate::config::Settings;
use crate::ingest::files::{
    DecodedFiles, EventSelection, FileSource, LogFiles, LogPaths, ProgressCallback, ScanGroup, can_reread,
    read_joined,
};
use crate::ingest::kafka::{self, KafkaSource, ReadPlan};
use crate::ingest::{EventDecoder, KeepJson, RecordRole, RejectionLog};
use crate::state::{CheckpointWriter, StateStore, keys};
use crate::types::{Error, Result, Stream};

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

/// Opens the feed for the job's input, where the last checkpoint left off.
pub fn open_feed(
    settings: &Settings,
    job: &TrainJob,
    checkpoints: &CheckpointWriter,
    inheritance: Option<Inheritance>,
    rejections: &mut RejectionLog,
    control: &RunControl<'_>,
) -> Result<Box<dyn SampleFeed>> {
    let store: Arc<dyn StateStore> = checkpoints.store.clone();
    let comm = &job.comm;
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
