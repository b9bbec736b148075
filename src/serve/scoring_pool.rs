//! The threads that turn a body into a reply.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_channel::Sender;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::Limits;
use super::error_response::Refusal;
use super::follower::Current;
use super::request::Request;
use crate::types::Result;

/// The reply's JSON, and its number of rows.
type Answer = Result<(Vec<u8>, usize), Refusal>;

/// The permit stays with the body, so that clients who hang up cannot make the queue grow.
pub struct Scorers(Sender<(Bytes, OwnedSemaphorePermit, oneshot::Sender<Answer>)>);

impl Scorers {
    pub fn start(threads: usize, current: &Arc<Current>, limits: Limits) -> io::Result<Self> {
        let (sender, queue) = crossbeam_channel::unbounded();
        for thread in 0..threads {
            let (queue, current) = (queue.clone(), current.clone());
            // In a pool of its own, a request stays on one core.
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

    pub async fn answer(&self, body: Bytes, permit: OwnedSemaphorePermit) -> Answer {
        let (reply, answer) = oneshot::channel();
        self.0.send((body, permit, reply)).map_err(Refusal::fault)?;
        answer.await.map_err(Refusal::fault)?
    }
}

fn answer(current: &Current, thread: usize, body: &[u8], limits: Limits) -> Answer {
    let request = Request::parse(body, limits)?;
    let reply = current.get().ok_or_else(Refusal::no_model)?.answer(thread, &request, limits)?;
    Ok((serde_json::to_vec(&reply).map_err(Refusal::fault)?, reply.predictions.len()))
}
