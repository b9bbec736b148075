//! The budget for the bodies that are arriving or queued, and the replies that are being read.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use bytes::Bytes;

use super::error_response::ErrorResponse;

/// So much of each buffer is outside the budget, so that large requests cannot shut out ordinary ones.
const FREE_BYTES: usize = 64 << 10;
/// The budget has room for this many of the largest bodies.
const LARGEST_BODIES: usize = 16;

/// The bytes that all requests share.
#[derive(Clone)]
pub struct BufferBudget {
    used: Arc<AtomicUsize>,
    largest_body: usize,
}

/// Some bytes, which count against the budget until they are dropped.
pub struct CountedBuffer {
    bytes: Vec<u8>,
    counted: usize,
    budget: BufferBudget,
}

impl BufferBudget {
    pub fn new(largest_body: usize) -> Self {
        Self { used: Arc::default(), largest_body }
    }

    fn total(&self) -> usize {
        self.largest_body.max(8 << 20).saturating_mul(LARGEST_BODIES)
    }

    /// Whether there is no room for one more of the largest bodies.
    pub fn is_tight(&self) -> bool {
        self.used.load(Ordering::Relaxed).saturating_add(self.largest_body) > self.total()
    }

    /// Counts these bytes, if there is room.
    pub fn hold(&self, bytes: Vec<u8>) -> Result<CountedBuffer, ErrorResponse> {
        let mut buffer = CountedBuffer { bytes, counted: 0, budget: self.clone() };
        buffer.extend(&[]).map(|()| buffer)
    }
}

impl CountedBuffer {
    /// Adds a piece, if there is room.
    pub fn extend(&mut self, piece: &[u8]) -> Result<(), ErrorResponse> {
        let more = (self.bytes.len() + piece.len()).saturating_sub(FREE_BYTES) - self.counted;
        self.counted += more;
        if more > 0 && self.budget.used.fetch_add(more, Ordering::Relaxed) + more > self.budget.total() {
            let error = "too many large requests are under way; try again, or send smaller ones";
            return Err(ErrorResponse::new(StatusCode::TOO_MANY_REQUESTS, error));
        }
        self.bytes.extend_from_slice(piece);
        Ok(())
    }

    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for CountedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for CountedBuffer {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.counted, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_budget_refuses_large_buffers_alone_until_one_is_dropped() {
        let budget = BufferBudget::new(8 << 20);
        let large = || vec![0; 8 << 20];
        let mut held: Vec<_> =
            (0..LARGEST_BODIES).map(|_| budget.hold(large()).unwrap().into_bytes()).collect();
        assert!(
            budget.is_tight() && budget.hold(large()).is_err() && budget.hold(vec![0; FREE_BYTES]).is_ok()
        );
        held.pop();
        assert!(!budget.is_tight() && budget.hold(large()).is_ok());
    }
}
