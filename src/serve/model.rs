//! A checkpoint, ready to answer requests.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use serde::ser::{Serialize, SerializeStruct, Serializer};
use serde_json::{Value, json};

use super::error_response::ErrorResponse;
use super::request::PredictRequest;
use super::{RequestLimits, ServeOptions};
use crate::config::{FeatureInput, Settings};
use crate::ingest::{EventDecoder, KeepJson, RecordReader, RecordRole};
use crate::model::{ModelProgress, NamedOutputs, Scorer, Scores};
use crate::state::Snapshot;
use crate::types::{EventBody, EventTime, Result};

/// One checkpoint's model, open for scoring.
pub struct ServedModel {
    pub progress: ModelProgress,
    /// The reply of `/v1/model`.
    pub description: Value,
    /// A reader and a scorer for each scoring thread. Each caches the embeddings that it has used, within
    /// its share of the budget.
    scorers: Vec<Mutex<(RecordReader, Scorer)>>,
    outputs: Arc<[String]>,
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
    pub fn open(snapshot: &Snapshot, options: &ServeOptions) -> Result<Self> {
        let mut settings = snapshot.settings.for_reading(&options.overrides)?;
        settings.embedding.memory.0 /= options.threads;
        settings.tables.values_mut().for_each(|table| table.memory.0 /= options.threads);
        let decoder = Arc::new(EventDecoder::new(&settings, RecordRole::Unlabelled, KeepJson::Nothing)?);
        let scorer = |_| {
            let scorer = Scorer::open(snapshot, &settings, false)?;
            Ok(Mutex::new((RecordReader::new(decoder.clone(), None), scorer)))
        };
        let progress = ModelProgress::read(&snapshot.store)?;
        Ok(Self {
            description: describe(snapshot, &settings, &progress, options.limits),
            scorers: (0..options.threads).map(scorer).collect::<Result<_>>()?,
            outputs: NamedOutputs::names(&settings).into(),
            progress,
        })
    }

    pub fn answer(
        &self,
        thread: usize,
        request: &PredictRequest<'_>,
        limits: RequestLimits,
    ) -> Result<PredictResponse, ErrorResponse> {
        let mut scorer = self.scorers[thread].lock().map_err(ErrorResponse::internal)?;
        let (reader, scorer) = &mut *scorer;
        let (mut bodies, mut bytes, mut merged, mut reads) =
            (Vec::new(), Vec::new(), String::new(), Vec::new());
        for row in 0..request.len() {
            bytes.clear();
            reader.read(request.row(row, &mut merged).as_bytes(), EventTime::MAX, &mut bytes, |read| {
                reads.push(read)
            });
            for read in reads.drain(..) {
                bodies.push(EventBody::from(
                    &bytes[read.map_err(|cause| ErrorResponse::of_row(row, &cause))?.1],
                ));
            }
            // A row that is unrolled counts once for each of its items.
            if bodies.len() > limits.rows {
                return Err(ErrorResponse::too_many_rows(limits));
            }
        }
        Ok(PredictResponse {
            step: self.progress.steps,
            scores: scorer.score(&bodies).map_err(ErrorResponse::internal)?,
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
        "estimator": settings.model.estimator,
        "features": Value::from_iter(features),
        "fields": fields,
        "outputs": NamedOutputs::names(settings),
        "limits": { "body": limits.body, "rows": limits.rows, "requests": limits.requests },
    })
}
