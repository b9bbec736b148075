//! A checkpoint, ready to answer requests.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::ser::{Serialize, SerializeStruct, Serializer};
use serde_json::{Value, json};

use super::error_response::ErrorResponse;
use super::request::PredictRequest;
use super::{RequestLimits, ServeOptions};
use crate::config::{FeatureInput, Settings};
use crate::ingest::{EventDecoder, KeepJson, RecordRole, RequestReader, RequestRows};
use crate::model::{ModelProgress, NamedOutputs, Scorer, Scores};
use crate::state::{ChangedRows, Snapshot};
use crate::types::{EventTime, Result};

/// One checkpoint's model, open for scoring.
pub struct ServedModel {
    pub progress: ModelProgress,
    /// The reply of `/v1/model`.
    pub description: Value,
    /// See [`Snapshot::digests`].
    digests: Vec<u64>,
    threads: Vec<Mutex<ThreadScorer>>,
    outputs: Arc<[String]>,
}

/// What one scoring thread answers with. It caches the rows that it has used, within its share of the budget.
struct ThreadScorer {
    reader: RequestReader,
    scorer: Scorer,
    /// Until the cache has been taken over: the model that was served before, and the rows that have changed since.
    predecessor: Option<(Arc<ServedModel>, Arc<ChangedRows>)>,
}

/// The body of a successful reply to `POST /v1/predict`.
pub struct PredictResponse {
    step: u64,
    pub scores: Scores,
    outputs: Arc<[String]>,
}

impl Serialize for PredictResponse {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let row = |(at, prediction)| NamedOutputs {
            prediction,
            names: &self.outputs,
            extra: self.scores.extra(at),
        };
        let mut reply = serializer.serialize_struct("PredictResponse", 2)?;
        reply.serialize_field("step", &self.step)?;
        reply.serialize_field(
            "predictions",
            &self.scores.predictions.iter().enumerate().map(row).collect::<Vec<_>>(),
        )?;
        reply.end()
    }
}

impl ServedModel {
    /// If the checkpoint knows what has changed since that of the model `before`, it will take over that model's cache.
    pub fn open(snapshot: &Snapshot, options: &ServeOptions, before: Option<Arc<Self>>) -> Result<Self> {
        let mut settings = snapshot.settings.for_reading(&options.overrides)?;
        settings.embedding.memory.0 /= options.threads;
        settings.tables.values_mut().for_each(|table| table.memory.0 /= options.threads);
        let decoder = Arc::new(EventDecoder::new(&settings, RecordRole::Unlabelled, KeepJson::Nothing)?);
        let changed =
            before.as_ref().map(|before| snapshot.changes_since(&before.digests)).transpose()?.flatten();
        let predecessor = before.zip(changed.map(Arc::new));
        let scorer = |_| {
            let scorer = Scorer::open(snapshot, &settings, false)?;
            Ok(Mutex::new(ThreadScorer {
                reader: RequestReader::new(decoder.clone()),
                scorer,
                predecessor: predecessor.clone(),
            }))
        };
        let progress = ModelProgress::read(&snapshot.store)?;
        Ok(Self {
            description: describe(snapshot, &settings, &progress, options.limits),
            digests: snapshot.digests(),
            threads: (0..options.threads).map(scorer).collect::<Result<_>>()?,
            outputs: NamedOutputs::names(&settings).into(),
            progress,
        })
    }

    /// Has the scorers of the threads that are idle take over their caches too, so that the model before can be dropped.
    pub fn finish_swap(&self) {
        (0..self.threads.len()).for_each(|thread| drop(self.scorer(thread)));
    }

    fn scorer(&self, thread: usize) -> MutexGuard<'_, ThreadScorer> {
        let mut own = self.threads[thread].lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((before, changed)) = own.predecessor.take()
            && let Err(error) = own.scorer.inherit(&mut before.scorer(thread).scorer, changed.all())
        {
            tracing::warn!("{error}; the cache starts empty");
        }
        own
    }

    pub fn answer(
        &self,
        thread: usize,
        request: &PredictRequest<'_>,
        limits: RequestLimits,
    ) -> Result<PredictResponse, ErrorResponse> {
        let ThreadScorer { reader, scorer, .. } = &mut *self.scorer(thread);
        let read = reader.read(request.context, &request.rows, limits.rows);
        let RequestRows { bodies, shared } =
            read.map_err(|(row, cause)| ErrorResponse::of_row(row, &cause))?;
        // A row that is unrolled counts once for each of its items.
        if bodies.len() > limits.rows {
            return Err(ErrorResponse::too_many_rows(limits));
        }
        Ok(PredictResponse {
            step: self.progress.steps,
            scores: scorer.score(&bodies, &shared).map_err(ErrorResponse::internal)?,
            outputs: self.outputs.clone(),
        })
    }
}

fn describe(
    snapshot: &Snapshot,
    settings: &Settings,
    progress: &ModelProgress,
    limits: RequestLimits,
) -> Value {
    let options = settings.joined.read_options();
    let features = settings.features.iter().map(|(name, feature)| {
        let (field, dim) = (options.source_of(name), settings.dim_of(feature));
        (name, json!({ "field": field, "kind": feature.kind, "dim": dim, "confounder": feature.confounder }))
    });
    let own = |input: FeatureInput| {
        input.table.map_or(vec![input.field], |table| settings.tables[&table].key.to_vec())
    };
    let fields = settings.feature_inputs().into_iter().flat_map(own);
    let fields: BTreeSet<_> = fields.map(|name| options.source_of(&name).to_owned()).collect();
    json!({
        "step": progress.steps,
        "checkpoint": snapshot.path.to_string_lossy(),
        "trained_until": progress.trained_until().map(EventTime::millis),
        "delays": progress.delays,
        "estimator": settings.model.estimator,
        "features": Value::from_iter(features),
        "fields": fields,
        "outputs": NamedOutputs::names(settings),
        "limits": { "body": limits.body, "rows": limits.rows, "requests": limits.requests },
    })
}
