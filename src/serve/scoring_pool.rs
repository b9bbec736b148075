//! The threads that parse a request's body, score its rows and write the reply.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_channel::Sender;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::RequestLimits;
use super::error_response::ErrorResponse;
use super::follower::CurrentModel;
use super::request::PredictRequest;
use crate::types::Result;

/// The reply's JSON, and its number of rows.
type ScoringResult = Result<(Vec<u8>, usize), ErrorResponse>;

/// The queue of the scoring threads. A request keeps its permit while it is queued, so clients that hang up
/// cannot make the queue grow.
pub struct ScoringPool(Sender<(Bytes, OwnedSemaphorePermit, oneshot::Sender<ScoringResult>)>);

impl ScoringPool {
    pub fn start(threads: usize, current: &Arc<CurrentModel>, limits: RequestLimits) -> io::Result<Self> {
        let (sender, queue) = crossbeam_channel::unbounded();
        for thread in 0..threads {
            let (queue, current) = (queue.clone(), current.clone());
            // Each thread is a rayon pool of its own, so that the parallel loops of one request stay on one
            // core.
            let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().map_err(io::Error::other)?;
            pool.spawn(move || {
                for job in queue {
                    let (body, permit, reply): (Bytes, _, oneshot::Sender<_>) = job;
                    if !reply.is_closed() {
                        let answer = answer(&current, thread, &body, limits);
                        drop(permit);
                        _ = reply.send(answer);
                    }
                }
            });
        }
        Ok(Self(sender))
    }

    pub async fn answer(&self, body: Bytes, permit: OwnedSemaphorePermit) -> ScoringResult {
        let (reply, answer) = oneshot::channel();
        self.0.send((body, permit, reply)).map_err(ErrorResponse::internal)?;
        answer.await.map_err(ErrorResponse::internal)?
    }
}

fn answer(current: &CurrentModel, thread: usize, body: &[u8], limits: RequestLimits) -> ScoringResult {
    let request = PredictRequest::parse(body, limits)?;
    let reply = current.get().ok_or_else(ErrorResponse::no_model)?.answer(thread, &request, limits)?;
    Ok((serde_json::to_vec(&reply).map_err(ErrorResponse::internal)?, reply.scores.predictions.len()))
}
