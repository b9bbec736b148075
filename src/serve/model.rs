//! A checkpoint, ready to answer requests.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use serde::ser::{Serialize, SerializeStruct, Serializer};
use serde_json::{Value, json};

use super::error_response::ErrorResponse;
use super::metrics::{ModelMetrics, ServeMetrics};
use super::request::PredictRequest;
use super::{RequestLimits, ServeOptions};
use crate::config::{FeatureInput, Settings};
use crate::features::ExpandedSize;
use crate::ingest::{EventDecoder, KeepJson, RecordRole, RequestReader, RequestRows};
use crate::model::{ModelProgress, NamedOutputs, PassedLimit, RecentFeatures, Scorer, Scores, ScoringLimits};
use crate::state::{RowCache, Snapshot, keys};
use crate::types::{EventTime, Result};

/// How many bytes of decoded rows of each side table, and of counters, a thread keeps for itself.
const THREAD_MEMORY: usize = 256 << 10;

/// One checkpoint's model, open for scoring.
pub struct ServedModel {
    pub progress: ModelProgress,
    /// The reply of `/v1/model`.
    pub description: Value,
    /// See [`Snapshot::digests`].
    digests: Vec<u64>,
    expiry_cutoff: EventTime,
    threads: Vec<Mutex<ThreadScorer>>,
    outputs: Arc<[String]>,
    metrics: ModelMetrics,
    /// How the features looked in training.
    pub features: RecentFeatures,
}

/// What one scoring thread answers with.
struct ThreadScorer {
    reader: RequestReader,
    scorer: Scorer,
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
    /// Opens a checkpoint, and brings the `cache` up to date for it. `before` is the model that is being served.
    pub fn open(
        snapshot: &Snapshot,
        options: &ServeOptions,
        cache: &Arc<RowCache>,
        before: Option<&Self>,
        metrics: &ServeMetrics,
    ) -> Result<Self> {
        let mut settings = snapshot.settings.for_reading(&options.overrides)?;
        let mut budget = 0usize;
        let of_tables = settings.tables.values_mut().map(|table| &mut table.memory);
        for memory in of_tables.chain([&mut settings.embedding.memory]) {
            budget = budget.saturating_add(memory.0);
            memory.0 = memory.0.min(THREAD_MEMORY);
        }
        let decoder = Arc::new(EventDecoder::new(&settings, RecordRole::Unlabelled, KeepJson::Nothing)?);
        let cached = snapshot.through(cache.next_view(snapshot.store.clone()));
        let thread = |_| {
            let mut scorer = Scorer::open(&cached, &settings, false)?;
            scorer.read_through();
            Ok(Mutex::new(ThreadScorer { reader: RequestReader::new(decoder.clone()), scorer }))
        };
        let threads = (0..options.threads).map(thread).collect::<Result<_>>()?;

        let progress = ModelProgress::read(&snapshot.store)?;
        let expiry_cutoff = settings.embedding.expiry_cutoff(progress.clock);
        // An expired row is dropped without counting as changed. That does no harm as long as no expired row comes back.
        let before = before.filter(|before| before.expiry_cutoff <= expiry_cutoff);
        let changed = before.map(|before| snapshot.changes_since(&before.digests)).transpose()?.flatten();
        cache.advance(&*snapshot.store, budget, changed)?;
        Ok(Self {
            description: describe(snapshot, &settings, &progress, options.limits),
            digests: snapshot.digests(),
            expiry_cutoff,
            threads,
            outputs: NamedOutputs::names(&settings).into(),
            metrics: metrics.of_model(&settings),
            features: snapshot.store.json(keys::FEATURES)?.unwrap_or_default(),
            progress,
        })
    }

    pub fn answer(
        &self,
        thread: usize,
        request: &PredictRequest<'_>,
        arrived: Instant,
        limits: RequestLimits,
    ) -> Result<PredictResponse, ErrorResponse> {
        let ThreadScorer { reader, scorer } =
            &mut *self.threads[thread].lock().unwrap_or_else(PoisonError::into_inner);
        let read = reader.read(request.context, &request.rows, [limits.rows, limits.expanded_bytes()]);
        let RequestRows { bodies, shared, bytes } =
            read.map_err(|(row, cause)| ErrorResponse::of_row(row, &cause))?;
        // A row that is unrolled counts once for each of its items.
        if bodies.len() > limits.rows {
            return Err(ErrorResponse::too_many_rows(limits));
        }
        if bytes > limits.expanded_bytes() {
            return Err(ErrorResponse::past(PassedLimit::Bytes, limits));
        }
        let size = ExpandedSize { ids: limits.ids, bytes: limits.expanded_bytes() };
        let scores = scorer.score_within(
            &bodies,
            &shared,
            ScoringLimits { size, deadline: arrived.checked_add(limits.deadline) },
        );
        let scores =
            scores.map_err(ErrorResponse::internal)?.map_err(|limit| ErrorResponse::past(limit, limits))?;
        self.metrics.record(&scores, &scorer.take_feature_tallies());
        Ok(PredictResponse { step: self.progress.steps, scores, outputs: self.outputs.clone() })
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
        "limits": { "body": limits.body, "rows": limits.rows, "ids": limits.ids, "requests": limits.requests },
    })
}
