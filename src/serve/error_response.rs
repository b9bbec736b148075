//! Every reply that is not a success.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::RequestLimits;
use crate::ingest::TOO_LONG_COMBINATIONS;
use crate::model::PassedLimit;

/// An HTTP error, with a JSON body that says what to fix.
#[derive(Debug, Serialize)]
pub struct ErrorResponse {
    #[serde(skip)]
    pub status: StatusCode,
    error: String,
    /// The row at fault, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    row: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

impl ErrorResponse {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self { status, error: error.into(), row: None, field: None }
    }

    pub fn malformed(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    /// The error for a row that cannot be read. A cause that concerns one field begins with its name in
    /// backticks.
    pub fn of_row(row: usize, cause: &str) -> Self {
        let field =
            cause.strip_prefix('`').and_then(|rest| rest.split_once('`')).map(|(field, _)| field.into());
        let is_too_large = cause.contains(TOO_LONG_COMBINATIONS);
        let status = if is_too_large { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST };
        Self { status, error: format!("row {row}: {cause}"), row: Some(row), field }
    }

    pub fn too_large(what: &str, limit: usize, flag: &str) -> Self {
        let error = format!("the request has more than {limit} {what}; split it, or raise {flag}");
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, error)
    }

    pub fn too_many_rows(limits: RequestLimits) -> Self {
        Self::too_large("rows", limits.rows, "--max-rows")
    }

    pub fn past(limit: PassedLimit, limits: RequestLimits) -> Self {
        match limit {
            PassedLimit::Ids => {
                Self::too_large("ids in its lists, crosses and side tables", limits.ids, "--max-ids")
            }
            PassedLimit::Bytes => {
                Self::too_large("bytes once it is expanded", limits.expanded_bytes(), "--max-body")
            }
            PassedLimit::Deadline => Self::past_deadline(),
        }
    }

    pub fn past_deadline() -> Self {
        let error = "the request could not be scored in time; split it, add servers, or raise --deadline";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }

    pub fn no_model() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "there is no checkpoint to serve yet")
    }

    /// Logs the cause, and hides it from the client: it is for the operator, and may name paths.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!("a request failed: {cause}");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the server failed; its log has the cause")
    }
}

impl IntoResponse for ErrorResponse {
    fn into_response(self) -> Response {
        let advice = match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((header::RETRY_AFTER, "1"))
            }
            StatusCode::REQUEST_TIMEOUT => Some((header::CONNECTION, "close")),
            _ => None,
        };
        let mut response = (self.status, json(serde_json::to_vec(&self).unwrap_or_default())).into_response();
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

pub fn json(body: impl Into<axum::body::Body>) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body.into()).into_response()
}
