//! Each route, and what is checked before a body is read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use bytes::Bytes;
use subtle::ConstantTimeEq;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{sleep, timeout};

use super::ServerState;
use super::error_response::{ErrorResponse, json};
use super::request::ScoringRoute;

/// While large requests fill their budget, a body has only this long to arrive.
const HURRIED_TIMEOUT: Duration = Duration::from_secs(2);

pub fn all(server: Arc<ServerState>) -> Router {
    let unknown =
        async || ErrorResponse::new(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json");
    let misused = async || {
        ErrorResponse::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "the route takes another method; see /openapi.json",
        )
    };
    Router::new()
        .route("/v1/predict", post(|server, request| score(server, ScoringRoute::Predict, request)))
        .route("/v1/rank", post(|server, request| score(server, ScoringRoute::Rank, request)))
        .route("/v1/model", get(model))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics))
        .route("/openapi.json", get(async || json(include_str!("../../schemas/openapi.json"))))
        .fallback(unknown)
        .method_not_allowed_fallback(misused)
        .with_state(server)
}

async fn score(
    State(server): State<Arc<ServerState>>,
    route: ScoringRoute,
    request: Request,
) -> Result<Response, ErrorResponse> {
    let started = Instant::now();
    let (head, mut body) = request.into_parts();
    let answer = async {
        server.check_head(&head.headers, &body)?;
        let bytes = tokio::select! {
            received = server.receive(&mut body) => received?,
            stalled = server.wait_out_client() => return Err(stalled),
        };
        let (reply, rows) = server.scoring_pool.answer(route, bytes, server.admit()?).await?;
        Ok::<_, ErrorResponse>((server.buffers.hold(reply)?.into_bytes(), rows))
    };
    let (reply, rows) = answer.await.inspect_err(|rejection| {
        server.metrics.refused(rejection.status);
        // The rest of the body is drained, because many clients read nothing until they have sent it all, and
        // would see a reset instead of the reason.
        if rejection.status != StatusCode::REQUEST_TIMEOUT && !head.headers.contains_key(header::EXPECT) {
            tokio::spawn(timeout(server.limits.timeout, async move {
                while let Some(Ok(_)) = next(&mut body).await {}
            }));
        }
    })?;
    server.metrics.answered(rows, started.elapsed());
    Ok(json(reply))
}

async fn model(
    State(server): State<Arc<ServerState>>,
    headers: HeaderMap,
) -> Result<Response, ErrorResponse> {
    server.authorise(&headers)?;
    Ok(json(server.current.describe().ok_or_else(ErrorResponse::no_model)?.to_string()))
}

async fn health(State(server): State<Arc<ServerState>>) -> Result<&'static str, ErrorResponse> {
    server.current.get().map(|_| "ok\n").ok_or_else(ErrorResponse::no_model)
}

async fn metrics(State(server): State<Arc<ServerState>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], server.metrics.render())
}

async fn next(body: &mut Body) -> Option<Result<Bytes, axum::Error>> {
    let frame = std::future::poll_fn(|context| std::pin::Pin::new(&mut *body).poll_frame(context)).await?;
    Some(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

impl ServerState {
    fn authorise(&self, headers: &HeaderMap) -> Result<(), ErrorResponse> {
        let Some(token) = &self.token else { return Ok(()) };
        let given = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let right = |(scheme, given): (&str, &str)| {
            scheme.eq_ignore_ascii_case("bearer")
                && bool::from(given.trim().as_bytes().ct_eq(token.as_bytes()))
        };
        let rejection = || {
            ErrorResponse::new(
                StatusCode::UNAUTHORIZED,
                "send the server's token, as `Authorization: Bearer …`",
            )
        };
        given.is_some_and(right).then_some(()).ok_or_else(rejection)
    }

    fn check_head(&self, headers: &HeaderMap, body: &Body) -> Result<(), ErrorResponse> {
        self.authorise(headers)?;
        if headers.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
            return Err(ErrorResponse::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "send the body without compression",
            ));
        }
        self.check_size(usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX))
    }

    /// A request takes its place only once it has arrived, so that clients which stall take none.
    fn admit(&self) -> Result<OwnedSemaphorePermit, ErrorResponse> {
        self.admission.clone().try_acquire_owned().map_err(|_| {
            let error = format!(
                "{} requests are under way; try again, or raise --max-requests",
                self.limits.requests
            );
            ErrorResponse::new(StatusCode::TOO_MANY_REQUESTS, error)
        })
    }

    fn check_size(&self, bytes: usize) -> Result<(), ErrorResponse> {
        (bytes <= self.limits.body)
            .then_some(())
            .ok_or_else(|| ErrorResponse::too_large("bytes", self.limits.body, "--max-body"))
    }

    /// Ends when a client has had all its time to send a body.
    async fn wait_out_client(&self) -> ErrorResponse {
        let hurried = async {
            sleep(HURRIED_TIMEOUT).await;
            while !self.buffers.is_tight() {
                sleep(HURRIED_TIMEOUT / 4).await;
            }
        };
        let error = match timeout(self.limits.timeout, hurried).await {
            Ok(()) => "the body came too slowly, while other requests needed the room; try again",
            Err(_) => "the body did not come in time; see --timeout",
        };
        ErrorResponse::new(StatusCode::REQUEST_TIMEOUT, error)
    }

    async fn receive(&self, body: &mut Body) -> Result<Bytes, ErrorResponse> {
        let mut buffer = self.buffers.hold(Vec::new())?;
        while let Some(piece) = next(body).await {
            let piece =
                piece.map_err(|error| ErrorResponse::malformed(format!("the body broke off: {error}")))?;
            self.check_size(buffer.as_ref().len() + piece.len())?;
            buffer.extend(&piece)?;
        }
        Ok(buffer.into_bytes())
    }
}
