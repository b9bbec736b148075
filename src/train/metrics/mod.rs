//! Prometheus metrics and health checks over HTTP.

mod gauges;

use std::net::TcpListener;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::status::TrainStatus;
use crate::types::{EventTime, IoContext, Result};

/// A training loop that has not reported for this long is taken to be stuck.
const STUCK: Duration = Duration::from_secs(600);
const READS_NOTHING: &str = "Kafka has more records, and none are read\n";

/// Holds the trainer's latest status, for the HTTP routes to report.
pub struct MetricsServer {
    recorder: PrometheusRecorder,
    started: (Instant, EventTime),
    /// The first status that had the counts.
    first: OnceLock<TrainStatus>,
    /// The last status and when it came.
    latest: Mutex<(TrainStatus, Instant)>,
}

impl MetricsServer {
    /// Serves `/metrics`, `/healthz` and `/readyz` from a thread of its own, until the process ends.
    pub fn serve(listener: TcpListener) -> Result<Arc<Self>> {
        let start = || {
            tracing::info!("serving metrics on http://{}/metrics", listener.local_addr()?);
            listener.set_nonblocking(true)?;
            tokio::runtime::Builder::new_current_thread().enable_all().build()
        };
        let runtime = start().context("start the metrics server")?;
        let starting = TrainStatus { reading: Some(0.0), ..TrainStatus::default() };
        let server = Arc::new(Self {
            recorder: PrometheusBuilder::new().build_recorder(),
            started: (Instant::now(), EventTime::now()),
            first: OnceLock::new(),
            latest: Mutex::new((starting, Instant::now())),
        });
        let routes = Router::new()
            .route("/metrics", get(metrics))
            .route("/healthz", get(alive))
            .route("/readyz", get(ready))
            .with_state(server.clone());
        std::thread::spawn(move || {
            if let Err(error) = runtime
                .block_on(async { axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await })
            {
                tracing::error!("the metrics server stopped: {error}");
            }
        });
        Ok(server)
    }

    pub fn observe(&self, status: &TrainStatus) {
        if status.reading.is_none() {
            self.first.get_or_init(|| status.clone());
        }
        if let Ok(mut latest) = self.latest.lock() {
            *latest = (status.clone(), Instant::now());
        }
    }

    fn latest(&self) -> (TrainStatus, Instant) {
        self.latest.lock().unwrap_or_else(std::sync::PoisonError::into_inner).clone()
    }
}

async fn metrics(State(server): State<Arc<MetricsServer>>) -> impl IntoResponse {
    let (status, _) = server.latest();
    metrics::with_local_recorder(&server.recorder, || {
        gauges::record(&status, server.started);
        server.first.get().inspect(|first| gauges::record_run(&status, first));
    });
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], server.recorder.handle().render())
}

async fn alive(State(server): State<Arc<MetricsServer>>) -> (StatusCode, &'static str) {
    let (status, reported) = server.latest();
    // A trainer that is starting may take any time to fetch its checkpoint.
    if reported.elapsed() >= STUCK && status.reading.is_none() {
        (StatusCode::SERVICE_UNAVAILABLE, "the training loop is stuck\n")
    } else if status.backlog.stuck {
        (StatusCode::SERVICE_UNAVAILABLE, READS_NOTHING)
    } else {
        (StatusCode::OK, "ok\n")
    }
}

async fn ready(State(server): State<Arc<MetricsServer>>) -> (StatusCode, &'static str) {
    match server.latest().0 {
        TrainStatus { reading: Some(_), .. } => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        TrainStatus { backlog, .. } if backlog.disconnected => {
            (StatusCode::SERVICE_UNAVAILABLE, "Kafka is unreachable\n")
        }
        TrainStatus { backlog, .. } if backlog.stuck => (StatusCode::SERVICE_UNAVAILABLE, READS_NOTHING),
        _ => (StatusCode::OK, "ok\n"),
    }
}
