//! Predictions over HTTP, from the newest whole checkpoint. `docs/serving.md` describes the API.
//!
//! One thread does the network. A request is parsed, scored and written by one of the scoring threads, with the
//! model that was current when that thread took it up. Another thread readies each new model, and swaps it in.

mod connections;
mod error_response;
mod follower;
mod metrics;
mod model;
mod request;
mod routes;
mod scoring_pool;

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use self::follower::Current;
use self::metrics::Meters;
use self::scoring_pool::Scorers;
use crate::types::{Doing, Result};

pub struct Options {
    pub checkpoint: PathBuf,
    /// Of the checkpoint's settings.
    pub overrides: Vec<String>,
    pub threads: usize,
    pub token: Option<String>,
    pub limits: Limits,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// Bytes in a body, and rows in it.
    pub body: usize,
    pub rows: usize,
    /// Predictions that are being received or wait for their turn.
    pub requests: usize,
    /// For a request's head, for its body, and for each part of the reply.
    pub timeout: Duration,
}

/// What every request needs.
struct Server {
    current: Arc<Current>,
    scorers: Scorers,
    meters: Arc<Meters>,
    admission: Arc<Semaphore>,
    token: Option<String>,
    limits: Limits,
}

/// Serves until `stopped` says so, and then finishes the requests that have begun.
pub fn serve(listener: TcpListener, options: Options, stopped: impl Fn() -> bool) -> Result<()> {
    let (limits, token, threads) = (options.limits, options.token.clone(), options.threads);
    let meters = Arc::new(Meters::new());
    let current = follower::start(options, meters.clone())?;
    let run = || {
        let scorers = Scorers::start(threads, &current, limits)?;
        let admission = Arc::new(Semaphore::new(limits.requests));
        let routes = routes::all(Arc::new(Server { current, scorers, meters, admission, token, limits }));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(connections::accept(listener, routes, limits.timeout, stopped))
    };
    run().doing("serve")
}
