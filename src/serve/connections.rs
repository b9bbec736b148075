//! Accepts connections, drops those that stall, and lets the others finish at the end.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;

/// The most open connections. Further clients wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 4096;
/// The size of a connection's buffer, which also limits a request's headers.
const BUFFER: usize = 128 << 10;
const TICK: Duration = Duration::from_millis(50);

pub async fn accept(
    listener: std::net::TcpListener,
    routes: Router,
    patience: Duration,
    stopped: impl Fn() -> bool,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    tracing::info!("listening on http://{}/v1/predict", listener.local_addr()?);
    let open = GracefulShutdown::new();
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(BUFFER).half_close(true);
    let mut failing = false;
    while !stopped() {
        let next = async { (room.clone().acquire_owned().await, listener.accept().await) };
        match timeout(TICK, next).await {
            Err(_) => {}
            Ok((_, Err(error))) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!(
                        "cannot accept a connection: {error}; if files have run out, raise `ulimit -n`"
                    );
                }
                sleep(TICK).await;
            }
            Ok((permit, Ok((stream, _)))) => {
                failing = false;
                _ = stream.set_nodelay(true);
                let mut stream = TimeoutStream::new(stream);
                stream.set_write_timeout(Some(patience));
                let service = TowerToHyperService::new(routes.clone());
                let connection = open.watch(http.serve_connection(TokioIo::new(Box::pin(stream)), service));
                tokio::spawn(async move {
                    if let Err(error) = connection.await {
                        tracing::debug!("{error}");
                    }
                    drop(permit);
                });
            }
        }
    }
    drop(listener);
    if timeout(patience, open.shutdown()).await.is_err() {
        tracing::warn!("some clients had not finished within --timeout, and were cut off");
    }
    Ok(())
}
