//! The threads that parse a request's body, score its rows and write the reply.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use crossbeam_channel::Sender;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::RequestLimits;
use super::error_response::ErrorResponse;
use super::follower::CurrentModel;
use super::request::{ScoringRequest, ScoringRoute};
use crate::types::Result;

/// The reply's JSON, and its number of rows.
type ScoringResult = Result<(Vec<u8>, usize), ErrorResponse>;

/// A request that waits for a thread. It keeps its permit meanwhile, so clients that hang up cannot make the queue grow.
struct ScoringJob {
    route: ScoringRoute,
    body: Bytes,
    arrived: Instant,
    permit: OwnedSemaphorePermit,
    reply: oneshot::Sender<ScoringResult>,
}

/// The queue of the scoring threads.
pub struct ScoringPool(Sender<ScoringJob>);

impl ScoringPool {
    pub fn start(threads: usize, current: &Arc<CurrentModel>, limits: RequestLimits) -> io::Result<Self> {
        let (sender, queue) = crossbeam_channel::unbounded();
        for thread in 0..threads {
            let queue = queue.clone();
            let current = current.clone();
            // Each thread is a rayon pool of its own, so that the parallel loops of one request stay on one
            // core.
            let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().map_err(io::Error::other)?;
            pool.spawn(move || {
                for ScoringJob { route, body, arrived, permit, reply } in queue {
                    if !reply.is_closed() {
                        // A panic that left this loop would end the process.
                        let answer = catch_unwind(AssertUnwindSafe(|| {
                            answer(&current, thread, route, &body, arrived, limits)
                        }));
                        drop(permit);
                        _ = reply.send(
                            answer.unwrap_or_else(|_| Err(ErrorResponse::internal("scoring panicked"))),
                        );
                    }
                }
            });
        }
        Ok(Self(sender))
    }

    pub async fn answer(
        &self,
        route: ScoringRoute,
        body: Bytes,
        permit: OwnedSemaphorePermit,
    ) -> ScoringResult {
        let (reply, answer) = oneshot::channel();
        self.0
            .send(ScoringJob { route, body, arrived: Instant::now(), permit, reply })
            .map_err(ErrorResponse::internal)?;
        answer.await.map_err(ErrorResponse::internal)?
    }
}

fn answer(
    current: &CurrentModel,
    thread: usize,
    route: ScoringRoute,
    body: &[u8],
    arrived: Instant,
    limits: RequestLimits,
) -> ScoringResult {
    if arrived.elapsed() > limits.deadline {
        return Err(ErrorResponse::past_deadline());
    }
    let request = ScoringRequest::parse(body, route, limits)?;
    let model = current.get().ok_or_else(ErrorResponse::no_model)?;
    let scored = model.answer(thread, &request, arrived, limits)?;
    Ok((scored.json().map_err(ErrorResponse::internal)?, scored.scores.predictions.len()))
}
