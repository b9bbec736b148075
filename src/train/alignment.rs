//! Watermark alignment: keeps one worker's source from running far ahead of the other workers' in event time.

use std::collections::VecDeque;

use crate::comm::Communicator;
use crate::ingest::{Frontier, RejectionLog, Source, SourceEvent, Traffic};
use crate::types::{EventCounts, EventTime, Result};

/// How many events a worker reads between two exchanges, if there are other workers.
const ROUND: usize = 4096;
/// How many rounds a worker may be ahead of the slowest. The events of those rounds wait in memory.
const MAX_ROUNDS_AHEAD: usize = 4;

/// Reads a source in rounds, and pauses it while this worker is too far ahead.
pub struct AlignedSource {
    pub source: Box<dyn Source>,
    round: usize,
    /// How far this worker's own source has read.
    frontier: Frontier,
    /// The frontier after each of this worker's rounds that the slowest worker has not caught up with.
    ahead: VecDeque<EventTime>,
    /// Whether no worker read anything in the last round. Only then may a poll block, or it would hold up
    /// those that have events.
    starved: bool,
}

impl AlignedSource {
    pub fn new(source: Box<dyn Source>, comm: &Communicator) -> Self {
        let round = if comm.is_single() { 1 } else { ROUND };
        Self { source, round, frontier: Frontier::At(EventTime::MIN), ahead: VecDeque::new(), starved: false }
    }

    /// Reads this worker's next events, and returns them with the frontier and traffic of all workers. Every worker must
    /// call this at the same point.
    pub fn round(
        &mut self,
        comm: &Communicator,
        counts: &mut EventCounts,
        rejections: &mut RejectionLog,
    ) -> Result<(Vec<SourceEvent>, Frontier, Traffic)> {
        let mut arrivals = Vec::new();
        while self.ahead.len() < MAX_ROUNDS_AHEAD && arrivals.len() < self.round {
            let before = arrivals.len();
            self.source.poll(self.starved && before == 0, &mut arrivals, counts, rejections)?;
            if arrivals.len() == before {
                break;
            }
        }
        let (traffic, starved) = comm
            .all_reduce((self.source.traffic(), arrivals.is_empty()), |(a, one), (b, other)| {
                (a.merged(b), one && other)
            })?;
        self.frontier = self.source.frontier(&traffic);
        self.starved = starved;
        if let (Frontier::At(time), false) = (self.frontier, arrivals.is_empty()) {
            self.ahead.push_back(time);
        }
        let frontier = comm.all_reduce(self.frontier, Frontier::merged)?;
        // A worker that is itself the slowest always reads on, even if its frontier has gone back.
        match frontier {
            Frontier::At(slowest) if frontier != self.frontier => self.ahead.retain(|time| *time > slowest),
            _ => self.ahead.clear(),
        }
        Ok((arrivals, frontier, traffic))
    }
}
