//! A checkpoint, ready to answer requests.

use std::sync::{Arc, Mutex};

use serde::Serialize;
use serde_json::{Value, json};

use super::error_response::Refusal;
use super::request::Request;
use super::{Limits, Options};
use crate::config::Settings;
use crate::ingest::{Decoder, Keep, Reader, Role};
use crate::model::{Prediction, Predictor, Progress};
use crate::state::Snapshot;
use crate::types::{Body, EventTime, Result};

pub struct Model {
    pub progress: Progress,
    /// The reply of `/v1/model`.
    pub description: Value,
    /// One for each scoring thread. Each keeps the embeddings that it has used, within its share of the budget.
    scorers: Vec<Mutex<(Reader, Predictor)>>,
}

#[derive(Serialize)]
pub struct Reply {
    step: u64,
    pub predictions: Vec<Prediction>,
}

impl Model {
    pub fn open(snapshot: &Snapshot, options: &Options) -> Result<Self> {
        let mut settings = snapshot.settings.for_reading(&options.overrides)?;
        settings.embedding.memory.0 /= options.threads;
        let decoder = Arc::new(Decoder::new(&settings, Role::Unlabelled, Keep::Nothing)?);
        let scorer = |_| {
            let predictor = Predictor::open(&settings, &snapshot.shelf, false)?;
            Ok(Mutex::new((Reader::new(decoder.clone(), None), predictor)))
        };
        let progress = Progress::read(&snapshot.shelf)?;
        Ok(Self {
            description: describe(snapshot, &settings, &progress, options.limits),
            scorers: (0..options.threads).map(scorer).collect::<Result<_>>()?,
            progress,
        })
    }

    pub fn answer(&self, thread: usize, request: &Request<'_>, limits: Limits) -> Result<Reply, Refusal> {
        let mut scorer = self.scorers[thread].lock().map_err(Refusal::fault)?;
        let (reader, predictor) = &mut *scorer;
        let (mut bodies, mut bytes, mut merged, mut reads) =
            (Vec::new(), Vec::new(), String::new(), Vec::new());
        for row in 0..request.len() {
            bytes.clear();
            reader.read(request.row(row, &mut merged).as_bytes(), EventTime::MAX, &mut bytes, |read| {
                reads.push(read)
            });
            for read in reads.drain(..) {
                bodies.push(Body::from(&bytes[read.map_err(|cause| Refusal::of_row(row, &cause))?.1]));
            }
            // A row that is unrolled counts once for each of its items.
            if bodies.len() > limits.rows {
                return Err(Refusal::too_many_rows(limits));
            }
        }
        Ok(Reply {
            step: self.progress.steps,
            predictions: predictor.predict(&bodies).map_err(Refusal::fault)?,
        })
    }
}

fn describe(snapshot: &Snapshot, settings: &Settings, progress: &Progress, limits: Limits) -> Value {
    let reading = settings.joined.reading();
    let features = settings.features.iter().map(|(name, feature)| {
        let (field, dim) = (reading.source_of(name), settings.dim_of(feature));
        (name, json!({ "field": field, "kind": feature.kind, "dim": dim, "confounder": feature.confounder }))
    });
    json!({
        "step": progress.steps,
        "checkpoint": snapshot.path.to_string_lossy(),
        "trained_until": progress.trained_until(),
        "estimator": settings.model.estimator,
        "features": Value::from_iter(features),
        "limits": { "body": limits.body, "rows": limits.rows, "requests": limits.requests },
    })
}
