//! The public reader of checkpoints. The Python package wraps it.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::config::Settings;
use crate::eval::{self, DebiasReference, EvalOptions, EvalSet, ScoredRow, measure, score};
use crate::export::CheckpointSummary;
use crate::ingest::files::expand;
use crate::ingest::{EventDecoder, KeepJson, RecordRole};
use crate::model::{ModelProgress, NamedOutputs, Prediction, design};
use crate::state::{CheckpointLocation, CheckpointWatcher, Snapshot};
use crate::types::{Error, Result, nearest, quoted};

/// A failure. Its message names the place, the cause and the fix.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct ApiError(#[from] Error);

impl ApiError {
    /// Whether the rows or the arguments are at fault, rather than the checkpoint or its disk.
    #[must_use]
    pub fn is_bad_input(&self) -> bool {
        matches!(self.0, Error::Input(_) | Error::Settings(_))
    }
}

/// Rows to score or evaluate on. They are read as the checkpoint's `[joined]` settings say.
pub struct Rows(eval::RowSource);

impl Rows {
    /// Files, directories or globs, in any format that the commands read.
    pub fn files(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Result<Self, ApiError> {
        let paths: Vec<_> = paths.into_iter().map(Into::into).collect();
        Ok(Self(eval::RowSource::Files(expand(&paths)?)))
    }

    /// A JSON object for each row.
    pub fn json(objects: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(eval::RowSource::Json(objects.into_iter().map(Into::into).collect()))
    }

    /// Rows in Arrow batches. Only the Python package may use this, because it ties the caller to our version
    /// of Arrow.
    #[cfg(feature = "parquet")]
    #[doc(hidden)]
    #[must_use]
    pub fn arrow(batches: Vec<arrow_array::RecordBatch>) -> Self {
        Self(eval::RowSource::Arrow(batches))
    }
}

/// Every output of a model for some rows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outputs {
    /// `ctr`, `cvr` and `ctcvr`, and then names like `value` and `cvr_cart`.
    pub names: Vec<String>,
    /// A number for each name, row after row.
    pub values: Vec<f32>,
}

/// The embeddings of some ids of one feature.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Embeddings {
    /// The length of a vector.
    pub dim: usize,
    /// The ids in their canonical spelling: `7.0` becomes `7`.
    pub ids: Vec<String>,
    /// Whether each id has a vector of its own. The others have what the model uses for an unknown id.
    pub known: Vec<bool>,
    /// `dim` numbers for each id.
    pub vectors: Vec<f32>,
}

/// One checkpoint, verified and open for reading. It stays readable after the trainer has pruned it.
///
/// ```
/// use postclick::{Checkpoint, Rows};
///
/// let checkpoint = Checkpoint::open("tests/fixtures/format-1/checkpoint")?;
/// let predictions = checkpoint.predict(&Rows::json([r#"{"user_id": 7, "item_id": 3}"#]))?;
/// assert_eq!(predictions[0].ctcvr, predictions[0].ctr * predictions[0].cvr);
/// # Ok::<(), postclick::Error>(())
/// ```
pub struct Checkpoint {
    snapshot: Snapshot,
    settings: Settings,
    progress: ModelProgress,
}

impl Checkpoint {
    /// Opens one checkpoint, or the newest whole one of a training directory. The path may be a URL, like `s3://bucket/prefix`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, ApiError> {
        Self::of(Snapshot::open(path.as_ref())?)
    }

    /// The checkpoints of a training directory, oldest first.
    pub fn list(directory: impl AsRef<Path>) -> Result<Vec<PathBuf>, ApiError> {
        let found: Vec<_> = CheckpointLocation::of(directory.as_ref())?.catalog()?.collect();
        Ok(found.into_iter().rev().map(|entry| entry.path).collect())
    }

    /// The newest checkpoint of a training directory, and then each new one.
    pub fn follow(directory: impl AsRef<Path>) -> Follow {
        Follow(
            CheckpointLocation::of(directory.as_ref())
                .map(CheckpointWatcher::new)
                .map_err(|error| error.to_string()),
        )
    }

    fn of(snapshot: Snapshot) -> Result<Self, ApiError> {
        Ok(Self {
            settings: snapshot.settings.for_reading(&[])?,
            progress: ModelProgress::read(&snapshot.store)?,
            snapshot,
        })
    }

    /// Overrides settings that say how rows are read, as `--set` does: `joined.click=clicked`.
    pub fn with(self, overrides: &[String]) -> Result<Self, ApiError> {
        Ok(Self { settings: self.settings.for_reading(overrides)?, ..self })
    }

    /// The directory of this one checkpoint.
    #[must_use]
    pub fn path(&self) -> &Path {
        &self.snapshot.path
    }

    /// The steps that the model has been trained for.
    #[must_use]
    pub fn step(&self) -> u64 {
        self.progress.steps
    }

    /// What `postclick inspect --json` prints.
    pub fn inspect(&self) -> Result<Value, ApiError> {
        Ok(CheckpointSummary::of(&self.snapshot)?.json)
    }

    /// A prediction for each row, in order. A row that cannot be read is an error.
    pub fn predict(&self, rows: &Rows) -> Result<Vec<Prediction>, ApiError> {
        let mut predictions = Vec::new();
        self.score(rows, |prediction, _| predictions.push(prediction))?;
        Ok(predictions)
    }

    /// Every output for each row: those of [`predict`](Self::predict), and then those of the goals and values.
    pub fn predict_outputs(&self, rows: &Rows) -> Result<Outputs, ApiError> {
        let mut outputs = Outputs { names: NamedOutputs::names(&self.settings), values: Vec::new() };
        self.score(rows, |prediction, extra| outputs.values.extend(prediction.rates().iter().chain(extra)))?;
        Ok(outputs)
    }

    fn score(&self, rows: &Rows, mut each: impl FnMut(Prediction, &[f32]) + Send) -> Result<()> {
        score(&self.snapshot, &self.settings, &rows.0, RecordRole::Unlabelled.into(), |scored| match scored {
            ScoredRow::Row { prediction, extra, .. } => {
                each(prediction, extra);
                Ok(())
            }
            ScoredRow::Rejected(row) => Err(Error::Input(row.to_string())),
        })
    }

    /// What `postclick evaluate --json` prints for labelled rows. `group_by` is the field of the GAUC.
    /// A row that cannot be read is an error.
    pub fn evaluate(&self, rows: &Rows, group_by: Option<&str>) -> Result<Value, ApiError> {
        let eval_set = EvalSet::score(
            &self.snapshot,
            &self.settings,
            &rows.0,
            EvalOptions { group: group_by, ..EvalOptions::default() },
        )?;
        if let Some(rejection) = eval_set.first_rejection {
            return Err(Error::Input(rejection).into());
        }
        let mut json = json!(measure(&eval_set, &DebiasReference::from(&eval_set), eval::RESAMPLES));
        json["checkpoint"] = self.path().to_string_lossy().into();
        json["steps"] = self.step().into();
        Ok(json)
    }

    /// The embeddings of these ids of a feature, or of all that have one. `table` is 0, unless the model has
    /// towers that share no embeddings; then the CVR tower's is 1.
    pub fn embeddings(
        &self,
        feature: &str,
        ids: Option<&[String]>,
        table: u8,
    ) -> Result<Embeddings, ApiError> {
        let Some(described) = self.settings.features.get(feature) else {
            let near = nearest(feature, self.settings.features.keys().map(String::as_str));
            let hint = near.map_or(String::new(), |near| format!("; did you mean `{near}`?"));
            return Err(Error::Input(format!("the model has no feature {}{hint}", quoted(feature))).into());
        };
        let is_classic = self.settings.edition.is_classic();
        if table >= if is_classic { design(&self.settings).tables() } else { 1 } {
            return Err(
                Error::Input(format!("{} has no table {table}", self.settings.model.estimator)).into()
            );
        }
        let stored_embeddings = self.progress.embeddings(&self.settings, &*self.snapshot.store);
        let mut found = Embeddings { dim: self.settings.dim_of(described), ..Embeddings::default() };
        let Some(ids) = ids else {
            stored_embeddings.visit(|row| {
                if (row.feature, row.table) == (feature, table) && !row.id.is_empty() {
                    found.push(row.id, true, row.weights());
                }
                Ok(())
            })?;
            return Ok(found);
        };
        let shared = stored_embeddings
            .find(table, feature, "")?
            .filter(|_| is_classic)
            .unwrap_or_else(|| vec![0.0; found.dim]);
        for id in ids {
            let id = crate::types::FieldValue::Text(id).id().map_err(Error::Input)?;
            let own = stored_embeddings.find(table, feature, &id)?.filter(|_| !id.is_empty());
            found.push(&id, own.is_some(), own.as_ref().unwrap_or(&shared).iter().copied());
        }
        Ok(found)
    }

    /// Which of a table's columns `predict` or `evaluate` would read. Only the Python package may use this.
    #[doc(hidden)]
    pub fn reads(&self, mut columns: Vec<String>, group: Option<&str>) -> Result<Vec<bool>, ApiError> {
        let decoder = EventDecoder::new(
            &self.settings,
            RecordRole::Labelled { group, slice: None },
            KeepJson::Nothing,
        )?;
        decoder.match_column_names(&mut columns);
        Ok(columns.iter().map(|column| decoder.wants(column)).collect())
    }
}

impl Embeddings {
    fn push(&mut self, id: &str, known: bool, vector: impl Iterator<Item = f32>) {
        self.ids.push(id.into());
        self.known.push(known);
        self.vectors.extend(vector.take(self.dim));
    }
}

/// An endless iterator that waits for each new checkpoint. If they come faster than they are taken, it skips
/// to the newest. A damaged one is an error, after which it goes on.
pub struct Follow(Result<CheckpointWatcher, String>);

impl Follow {
    /// The next checkpoint, if there is one already.
    pub fn try_next(&mut self) -> Option<Result<Checkpoint, ApiError>> {
        match &mut self.0 {
            Ok(watcher) => watcher.poll().map(|snapshot| Checkpoint::of(snapshot?)),
            Err(refusal) => Some(Err(Error::Settings(refusal.clone()).into())),
        }
    }
}

impl Iterator for Follow {
    type Item = Result<Checkpoint, ApiError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.try_next() {
                None => std::thread::sleep(CheckpointWatcher::INTERVAL),
                next => return next,
            }
        }
    }
}
