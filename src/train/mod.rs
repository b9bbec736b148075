//! Training: the loop that wires source, join, batches, model and checkpoints together.
//!
//! [`Pipeline`] holds the stages and moves data through them. The loop here decides when to report, when to write a
//! checkpoint, and when to stop. Every worker runs the same loop, and they take those decisions together.

mod agreement;
mod alignment;
mod batcher;
#[cfg(test)]
mod crash_simulation;
#[cfg(test)]
mod delay_simulation;
mod diagnosis;
mod epoch_progress;
mod feed;
mod gate;
mod goal_events;
mod goal_join;
mod inheritance;
mod input;
mod join_diagnostics;
mod joined;
mod joined_labels;
mod label;
mod learner;
mod metrics;
mod negatives;
mod partial_batch;
mod pipeline;
#[cfg(test)]
mod published_schemas;
mod rebalance;
mod recent_rows;
mod resume;
mod row_order;
mod status;
mod step_runner;
mod streams;
mod table_sync;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use self::input::TrainInput;
use self::input::open_feed;
pub use self::label::{LabelledExposure, label};
pub use self::metrics::MetricsServer;
use self::pipeline::{CheckpointMoment, Pipeline};
use self::resume::{add_recovery_advice, open_directory};
pub use self::status::{RunControl, TrainStatus};
pub use self::table_sync::TableSync;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::ingest::{RejectionLog, TimeRange};
use crate::types::{Error, Result, Stream};

const REPORT_EVERY: Duration = Duration::from_millis(200);
/// For this long before a checkpoint, each report also writes some of the changed embeddings.
const WRITE_AHEAD: Duration = Duration::from_secs(8);

/// What one run of `train` or `replay` is to do, beyond its settings.
pub struct TrainJob {
    pub input: TrainInput,
    pub bounds: TimeRange,
    /// At the end of the input, train the open windows and the partial batch too.
    pub flush: bool,
    pub warm_start: Option<PathBuf>,
    /// Whether a warm start goes on reading where the old model stopped.
    pub keep_positions: bool,
    pub comm: Communicator,
}

impl TrainJob {
    /// A job that trains on all of the input, to its end, in this process alone.
    pub fn whole(input: TrainInput) -> Self {
        Self {
            input,
            bounds: TimeRange::ALL,
            flush: true,
            warm_start: None,
            keep_positions: false,
            comm: Communicator::SINGLE,
        }
    }
}

/// Trains until the input ends or `control` says stop, and returns the status at the last checkpoint.
pub fn run(settings: &Settings, job: &TrainJob, control: &RunControl<'_>) -> Result<TrainStatus> {
    rayon::scope(|_| {
        job.input.check(settings)?;
        agreement::check(settings, job)?;
        let mut rejections = RejectionLog::open(settings)?;
        let directory = open_directory(settings, job, &|| control.stopped())?;
        let feed = |settings: &_, checkpoints: &_, inheritance| {
            open_feed(settings, job, checkpoints, inheritance, &mut rejections, control)
        };
        let pipeline = Pipeline::open(directory, &job.comm, feed)?;
        let every = settings.checkpoint.every.duration();
        let training =
            TrainLoop { control, comm: &job.comm, pipeline, rejections, status: TrainStatus::default() };
        training.run(every, job.flush).map_err(|error| add_recovery_advice(error, settings))
    })
}

/// The state of one run's loop.
struct TrainLoop<'a> {
    control: &'a RunControl<'a>,
    comm: &'a Communicator,
    pipeline: Pipeline,
    rejections: RejectionLog,
    /// The status of all workers at the last report.
    status: TrainStatus,
}

impl TrainLoop<'_> {
    fn run(mut self, checkpoint_every: Duration, flush: bool) -> Result<TrainStatus> {
        self.report()?;
        let mut reported = Instant::now();
        let mut saved = Instant::now();
        let mut stop = self.comm.any(self.control.stopped())?;
        while !stop && self.pipeline.advance(&mut self.rejections)? {
            let due = [
                self.control.stopped(),
                reported.elapsed() >= REPORT_EVERY,
                saved.elapsed() >= checkpoint_every,
            ];
            let (report, save);
            [stop, report, save] =
                self.comm.all_reduce(due, |a, b| std::array::from_fn(|at| a[at] || b[at]))?;
            if report || save {
                self.report_and_diagnose(false)?;
                self.pipeline
                    .prepare_checkpoint(!save && saved.elapsed() + WRITE_AHEAD >= checkpoint_every)?;
                reported = Instant::now();
            }
            if save && !self.rejected_everything() {
                self.checkpoint(CheckpointMoment::Periodic)?;
                saved = Instant::now();
            }
        }
        if flush && !stop {
            self.pipeline.flush()?;
        }
        self.finish(!stop)
    }

    /// Writes the last checkpoint, and warns of what the run's counts show.
    fn finish(mut self, input_ended: bool) -> Result<TrainStatus> {
        self.report_and_diagnose(input_ended)?;
        if self.rejected_everything() {
            // Only the worker that rejected an event knows the cause. The barrier lets it print that before MPI aborts.
            return self.comm.barrier().and(Err(Error::Interrupted));
        }
        self.checkpoint(if input_ended { CheckpointMoment::InputEnded } else { CheckpointMoment::Stopped })?;
        self.pipeline.diagnose(&self.status.counts, true)?;
        if self.comm.is_root() {
            diagnosis::warn_of_counts(&self.pipeline.counts_at_start, &self.status.counts);
            for (name, counts) in
                self.status.goals.iter().filter(|(_, counts)| counts[Stream::Conversion].used == 0)
            {
                let read = counts[Stream::Conversion].read;
                let setting = if counts[Stream::Conversion].read == 0 { "where" } else { "key" };
                tracing::warn!(
                    "goals.{name} has read {read} events, and joined none; check goals.{name}.{setting}"
                );
            }
        }
        Ok(self.status)
    }

    fn report(&mut self) -> Result<()> {
        self.status = self.pipeline.status(false)?;
        (self.control.observe)(&self.status);
        Ok(())
    }

    fn report_and_diagnose(&mut self, input_ended: bool) -> Result<()> {
        self.report()?;
        diagnosis::check_usable(
            &self.pipeline.counts_at_start,
            &self.status.counts,
            &self.rejections,
            input_ended,
        )?;
        self.pipeline.diagnose(&self.status.counts, false)
    }

    fn rejected_everything(&self) -> bool {
        diagnosis::rejected_everything(&self.pipeline.counts_at_start, &self.status.counts, &self.rejections)
    }

    fn checkpoint(&mut self, moment: CheckpointMoment) -> Result<()> {
        // A stop must not wait out an outage of the dead-letter topic for ever.
        self.rejections.flush(self.control.grace_period())?;
        self.pipeline.checkpoint_if_changed(moment)?;
        if moment != CheckpointMoment::Periodic {
            self.pipeline.finish_upload(&|| self.control.stopped())?;
        }
        self.report()
    }
}
