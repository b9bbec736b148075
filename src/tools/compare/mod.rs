//! Trains many models on logs that are read once, and measures them all on the same rows.

mod split;

use std::path::PathBuf;
use std::time::Instant;

use serde::Serialize;
use tempfile::TempDir;

use crate::comm::Crew;
use crate::config::{EstimatorName, Settings};
use crate::eval::report::History;
use crate::eval::{Evaluation, Reference, Rows, Sheet, measure};
use crate::ingest::{Bounds, Rejects};
use crate::model::Progress;
use crate::state::Snapshot;
use crate::train::{self, Control, Input, Job};
use crate::types::{Doing, Result};

pub enum Test {
    Files(Vec<PathBuf>),
    /// This share of the input, at its end.
    Holdout(f64),
}

/// One model, trained and measured.
#[derive(Clone, Serialize)]
pub struct Trial {
    pub seed: u64,
    /// Of training alone: without reading the files or writing the checkpoint.
    pub seconds: f64,
    pub dense_parameters: u64,
    pub embedding_parameters: u64,
    #[serde(flatten)]
    pub evaluation: Evaluation,
    #[serde(skip)]
    pub history: History,
}

/// The input, as some settings decode it.
struct Data {
    settings: Settings,
    training: Input,
    test: Rows,
}

pub struct Comparison {
    base: Settings,
    input: Input,
    test: Test,
    group_by: Option<String>,
    scratch: TempDir,
    data: Vec<Data>,
    /// The predictions of Multi-DR with the base settings. All estimates over all exposures rest on them.
    reference: Option<(Settings, Sheet, Trial)>,
}

impl Comparison {
    pub fn new(base: Settings, input: Input, test: Test, group_by: Option<String>) -> Result<Self> {
        let scratch = tempfile::tempdir().doing("create a temporary directory")?;
        Ok(Self { base, input, test, group_by, scratch, data: Vec::new(), reference: None })
    }

    pub fn trial(&mut self, settings: &Settings, control: &Control<'_>) -> Result<Trial> {
        if self.reference.is_none() {
            let mut base = self.base.clone();
            if base.has_exposures() {
                base.model.estimator = EstimatorName::MultiDr;
            }
            let (sheet, trial) = self.run(&base, control)?;
            self.reference = Some((base, sheet, trial));
        }
        match &self.reference {
            Some((base, _, trial)) if base == settings => Ok(trial.clone()),
            _ => self.run(settings, control).map(|(_, trial)| trial),
        }
    }

    fn run(&mut self, settings: &Settings, control: &Control<'_>) -> Result<(Sheet, Trial)> {
        let at = self.data_for(settings, control)?;
        let directory = tempfile::tempdir_in(&self.scratch).at("write to", self.scratch.path())?;
        let mut settings = settings.clone();
        (settings.checkpoint.dir, settings.checkpoint.every) =
            (directory.path().into(), crate::types::Span::LONGEST);
        settings.rejected = Default::default();

        let job = Job::whole(self.data[at].training.clone());
        let started = Instant::now();
        let status = train::run(&settings, &job, control)?;
        let seconds = started
            .elapsed()
            .saturating_sub(status.saved.as_ref().map(|saved| saved.pause).unwrap_or_default())
            .as_secs_f64();
        control.report(&status)?;

        let snapshot = Snapshot::open(directory.path())?;
        let sheet = Sheet::fill(&snapshot, &settings, &self.data[at].test, self.group_by.as_deref(), None)?;
        let mut sheets =
            [self.reference.as_ref().map_or(&sheet, |(_, reference, _)| reference).clone(), sheet];
        Sheet::align(&mut sheets);
        let [reference, sheet] = sheets;
        let census = Progress::read(&snapshot.shelf)?.embeddings(&settings, &*snapshot.shelf).census()?;
        let trial = Trial {
            seed: settings.train.seed,
            seconds,
            dense_parameters: Progress::dense_parameters(&settings) as u64,
            embedding_parameters: Progress::embedding_parameters(&settings, &census),
            evaluation: measure(&sheet, &Reference::from(&reference), 0),
            history: History::of(&snapshot, &sheet)?,
        };
        Ok((sheet, trial))
    }

    /// The files are read again only for settings that read them differently.
    fn data_for(&mut self, settings: &Settings, control: &Control<'_>) -> Result<usize> {
        if let Some(at) = self.data.iter().position(|data| data.settings.decodes_like(settings)) {
            return Ok(at);
        }
        let (scratch, joined) = (self.scratch.path(), self.input.is_joined());
        let mut rejects = Rejects::open(settings)?;
        let files = self.input.decode(
            settings,
            Bounds::ALL,
            scratch,
            &mut rejects,
            &|share| control.reading(share),
            &Crew::default(),
        )?;
        rejects.flush(control.grace())?;
        let (files, test) = match &self.test {
            Test::Files(paths) => (files, Rows::Files(paths.clone())),
            // Whatever the join of a variant, the test labels are those of the base settings.
            Test::Holdout(share) => split::split(&self.base, files, joined, *share, scratch, control)
                .map(|(files, held)| (files, Rows::Held(held)))?,
        };
        self.data.push(Data { settings: settings.clone(), training: Input::Decoded { files, joined }, test });
        Ok(self.data.len() - 1)
    }
}
