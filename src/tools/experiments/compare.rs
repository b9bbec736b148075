//! Trains many models on logs that are read once, and measures them all on the same rows.

use std::path::PathBuf;
use std::time::Instant;

use serde::Serialize;
use tempfile::TempDir;

use super::test_rows::TracedFields;
use super::{decode, holdout, throwaway};
use crate::config::{EstimatorName, Settings};
use crate::eval::report::TrainingHistory;
use crate::eval::{DebiasReference, EvalOptions, EvalSet, Evaluation, RESAMPLES, RowSource, measure};
use crate::model::{self, ModelProgress};
use crate::state::Snapshot;
use crate::train::{self, RunControl, TrainInput, TrainJob};
use crate::types::{IoContext, Result};

/// The rows that a comparison measures its models on.
pub enum TestSet {
    Files(Vec<PathBuf>),
    /// This share of the input, at its end.
    Holdout(f64),
}

/// One model, trained and measured.
#[derive(Clone, Serialize)]
pub struct ComparisonTrial {
    pub seed: u64,
    /// How long training alone took, without reading the files or writing the checkpoint.
    pub seconds: f64,
    pub dense_parameters: u64,
    pub embedding_parameters: u64,
    #[serde(flatten)]
    pub evaluation: Evaluation,
    #[serde(skip)]
    pub history: TrainingHistory,
}

/// The training and test rows, as some settings decode them.
struct DecodedInput {
    settings: Settings,
    training: TrainInput,
    test: RowSource,
}

/// Runs the trials of `compare`, and keeps the decoded input between them.
pub struct Comparison {
    base: Settings,
    input: TrainInput,
    test: TestSet,
    group_by: Option<String>,
    scratch: TempDir,
    data: Vec<DecodedInput>,
    /// The run of Multi-DR with the base settings. Its propensities are used for every debiased estimate.
    reference: Option<(Settings, EvalSet, ComparisonTrial)>,
}

impl Comparison {
    pub fn new(base: Settings, input: TrainInput, test: TestSet, group_by: Option<String>) -> Result<Self> {
        let scratch = tempfile::tempdir().context("create a temporary directory")?;
        Ok(Self { base, input, test, group_by, scratch, data: Vec::new(), reference: None })
    }

    pub fn trial(&mut self, settings: &Settings, control: &RunControl<'_>) -> Result<ComparisonTrial> {
        if self.reference.is_none() {
            let mut base = self.base.clone();
            if base.can_debias() {
                base.model.estimator = EstimatorName::MultiDr;
            }
            let (eval_set, trial) = self.run(&base, control)?;
            self.reference = Some((base, eval_set, trial));
        }
        match &self.reference {
            Some((base, _, trial)) if base == settings => Ok(trial.clone()),
            _ => self.run(settings, control).map(|(_, trial)| trial),
        }
    }

    fn run(&mut self, settings: &Settings, control: &RunControl<'_>) -> Result<(EvalSet, ComparisonTrial)> {
        let at = self.data_for(settings, control)?;
        let directory = tempfile::tempdir_in(&self.scratch).at("write to", self.scratch.path())?;
        let settings = throwaway(settings, directory.path());

        let job = TrainJob::whole(self.data[at].training.clone());
        let started = Instant::now();
        let status = train::run(&settings, &job, control)?;
        let seconds = started
            .elapsed()
            .saturating_sub(status.last_checkpoint.as_ref().map(|saved| saved.pause).unwrap_or_default())
            .as_secs_f64();
        control.report(&status)?;

        let snapshot = Snapshot::open(directory.path())?;
        let eval_set = EvalSet::score(
            &snapshot,
            &settings,
            &self.data[at].test,
            EvalOptions { group: self.group_by.as_deref(), ..EvalOptions::default() },
        )?;
        let mut eval_sets =
            [self.reference.as_ref().map_or(&eval_set, |(_, reference, _)| reference).clone(), eval_set];
        EvalSet::align(&mut eval_sets);
        let [reference, eval_set] = eval_sets;
        let ids_per_feature =
            ModelProgress::read(&snapshot.store)?.embeddings(&settings, &*snapshot.store).count_ids()?;
        let trial = ComparisonTrial {
            seed: settings.train.seed,
            seconds,
            dense_parameters: model::dense_parameters(&settings)? as u64,
            embedding_parameters: ModelProgress::embedding_parameters(&settings, &ids_per_feature),
            evaluation: measure(&eval_set, &DebiasReference::from(&reference), RESAMPLES),
            history: TrainingHistory::of(&snapshot, &eval_set)?,
        };
        Ok((eval_set, trial))
    }

    /// The index in `data` of the input as these settings decode it. The files are read again only for
    /// settings that read them differently.
    fn data_for(&mut self, settings: &Settings, control: &RunControl<'_>) -> Result<usize> {
        if let Some(at) = self.data.iter().position(|data| data.settings.decodes_like(settings)) {
            return Ok(at);
        }
        let scratch = self.scratch.path();
        let joined = self.input.is_joined();
        let (files, test) = match &self.test {
            TestSet::Files(paths) => {
                (decode(&self.input, settings, None, scratch, control)?, RowSource::Files(paths.clone()))
            }
            TestSet::Holdout(share) => {
                let options = EvalOptions { group: self.group_by.as_deref(), ..EvalOptions::default() };
                let traced = TracedFields::new(settings, options);
                let files = decode(&self.input, settings, Some(&traced.names), scratch, control)?;
                // Whatever the join of a variant, the test labels are those of the base settings.
                let labelling = Settings { join: self.base.join.clone(), ..settings.clone() };
                let (files, held) =
                    holdout::split(&labelling, (files, joined), &traced, *share, scratch, control)?;
                (files, RowSource::Decoded(held))
            }
        };
        self.data.push(DecodedInput {
            settings: settings.clone(),
            training: TrainInput::Decoded { files, joined },
            test,
        });
        Ok(self.data.len() - 1)
    }
}
