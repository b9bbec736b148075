//! A checkpoint, ready to answer requests.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use serde_json::{Value, json};

use super::error_response::ErrorResponse;
use super::metrics::{ModelMetrics, ServeMetrics};
use super::ranking::Ranker;
use super::reply::ScoredRequest;
use super::request::ScoringRequest;
use super::{RequestLimits, ServeOptions};
use crate::config::Settings;
use crate::features::ExpandedSize;
use crate::ingest::{EventDecoder, KeepJson, RecordRole, RequestReader, RequestRows};
use crate::model::{
    Explainer, ModelProgress, NamedOutputs, PassedLimit, RecentFeatures, Scorer, ScoringLimits,
};
use crate::state::{RowCache, Snapshot, keys};
use crate::types::{EventTime, Result};

/// How many bytes of decoded rows of each side table, and of counters, a thread keeps for itself.
const THREAD_MEMORY: usize = 256 << 10;

/// A request's explanations may score this many times `--max-rows` partial rows.
const EXPLAINED_ROWS: usize = 20;

/// One checkpoint's model, open for scoring.
pub struct ServedModel {
    pub progress: ModelProgress,
    /// The reply of `/v1/model`.
    pub description: Value,
    /// See [`Snapshot::digests`].
    digests: Vec<u64>,
    expiry_cutoff: EventTime,
    threads: Vec<Mutex<ThreadScorer>>,
    outputs: Vec<String>,
    ranker: Ranker,
    explainer: Explainer,
    metrics: ModelMetrics,
    /// How the features looked in training.
    pub features: RecentFeatures,
}

/// What one scoring thread answers with.
struct ThreadScorer {
    reader: RequestReader,
    scorer: Scorer,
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
            outputs: NamedOutputs::names(&settings),
            ranker: Ranker::new(&settings),
            explainer: Explainer::new(&settings),
            metrics: metrics.of_model(&settings),
            features: snapshot.store.json(keys::FEATURES)?.unwrap_or_default(),
            progress,
        })
    }

    pub fn answer(
        &self,
        thread: usize,
        request: &ScoringRequest<'_>,
        arrived: Instant,
        limits: RequestLimits,
    ) -> Result<ScoredRequest<'_>, ErrorResponse> {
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
        // An explanation scores each row many times.
        let times = if request.explains { self.explainer.cost() } else { 1 };
        if request.explains && bodies.len() * times > EXPLAINED_ROWS.saturating_mul(limits.rows) {
            let most = EXPLAINED_ROWS.saturating_mul(limits.rows) / times;
            return Err(ErrorResponse::too_large("rows to explain", most, "--max-rows"));
        }
        let size = ExpandedSize { ids: limits.ids / times, bytes: limits.expanded_bytes() / times };
        let deadline = arrived.checked_add(limits.deadline);
        scorer.main.want_deviations(request.ranking.as_ref().is_some_and(|ranking| ranking.explore > 0.0));
        let scores = scorer.score_within(&bodies, &shared, ScoringLimits { size, deadline });
        let scores =
            scores.map_err(ErrorResponse::internal)?.map_err(|limit| ErrorResponse::past(limit, limits))?;
        self.metrics.record(&scores, &scorer.take_feature_tallies());
        let ranking =
            request.ranking.as_ref().map(|ranking| self.ranker.rank(request, ranking, &scores, deadline));
        let ranking = ranking.transpose()?;
        let mut explanations = Vec::new();
        if request.explains {
            let explained = self
                .explainer
                .explain(scorer, &bodies, &shared, deadline)
                .map_err(ErrorResponse::internal)?;
            // The partial rows of an explanation are no requests with missing features.
            scorer.take_feature_tallies();
            explanations = explained.ok_or_else(ErrorResponse::past_deadline)?;
        }
        Ok(ScoredRequest { step: self.progress.steps, names: &self.outputs, scores, explanations, ranking })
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
        let field = options.source_of(name);
        let dim = settings.dim_of(feature);
        let mut described =
            json!({ "field": field, "kind": feature.kind, "dim": dim, "confounder": feature.confounder });
        if let Some(expr) = &feature.expr {
            described["expr"] = json!(expr);
        }
        (name, described)
    });
    let fields: BTreeSet<_> =
        settings.fields_of_features().iter().map(|name| options.source_of(name).to_owned()).collect();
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
