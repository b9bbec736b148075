//! Predictions over HTTP, from the newest whole checkpoint. `docs/serving.md` describes the API.
//!
//! One thread does the network. A request is parsed, scored and written by one of the scoring threads, with the
//! model that was current when that thread took it up. Another thread readies each new model, and swaps it in.

mod buffers;
mod connections;
mod error_response;
mod follower;
mod metrics;
mod model;
mod ranking;
mod reply;
mod request;
mod routes;
mod scoring_pool;
mod thompson;

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use self::buffers::BufferBudget;
use self::follower::CurrentModel;
use self::metrics::ServeMetrics;
use self::scoring_pool::ScoringPool;
use crate::types::{IoContext, Result};

/// What the flags of `serve` say.
pub struct ServeOptions {
    pub checkpoint: PathBuf,
    /// The `--set` overrides of the checkpoint's settings.
    pub overrides: Vec<String>,
    pub threads: usize,
    pub token: Option<String>,
    pub limits: RequestLimits,
}

/// The limits past which a request is refused.
#[derive(Clone, Copy)]
pub struct RequestLimits {
    /// The most bytes in a body. `rows` is the most rows in it.
    pub body: usize,
    pub rows: usize,
    /// The most ids that a request's rows may expand to.
    pub ids: usize,
    /// The most requests that may be waiting for their scores.
    pub requests: usize,
    /// How long a client may take over its headers, over its body, and over reading each part of the reply.
    pub timeout: Duration,
    /// How long after its arrival a request is still scored.
    pub deadline: Duration,
}

impl RequestLimits {
    /// The most bytes that a request may expand to: as copies of its context, as decoded rows, and as ids.
    fn expanded_bytes(self) -> usize {
        self.body.saturating_mul(8)
    }
}

/// The state that all request handlers share.
struct ServerState {
    current: Arc<CurrentModel>,
    scoring_pool: ScoringPool,
    metrics: Arc<ServeMetrics>,
    admission: Arc<Semaphore>,
    buffers: BufferBudget,
    token: Option<String>,
    limits: RequestLimits,
}

/// Serves until `stopped` says so, and then finishes the requests that have begun.
pub fn serve(listener: TcpListener, options: ServeOptions, stopped: impl Fn() -> bool) -> Result<()> {
    let limits = options.limits;
    let token = options.token.clone();
    let threads = options.threads;
    let metrics = Arc::new(ServeMetrics::new());
    let current = follower::start(options, metrics.clone())?;
    let run = || {
        let scoring_pool = ScoringPool::start(threads, &current, limits)?;
        let admission = Arc::new(Semaphore::new(limits.requests));
        let buffers = BufferBudget::new(limits.body);
        let routes = routes::all(Arc::new(ServerState {
            current,
            scoring_pool,
            metrics,
            admission,
            buffers,
            token,
            limits,
        }));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(connections::accept(listener, routes, limits.timeout, stopped))
    };
    run().context("serve")
}
