//! Paces one worker's source against the others'.

use std::collections::VecDeque;

use crate::comm::Communicator;
use crate::ingest::{Frontier, RejectionLog, Source, SourceEvent};
use crate::types::{EventCounts, EventTime, Result};

/// Events that a worker reads between two exchanges, if it has others to exchange them with.
const ROUND: usize = 4096;
/// The rounds by which a worker may be ahead of the slowest. Their events wait in memory.
const MAX_ROUNDS_AHEAD: usize = 4;

pub struct SourcePacer {
    pub source: Box<dyn Source>,
    round: usize,
    /// This worker's.
    frontier: Frontier,
    /// Where its rounds got to, for those that the crew has not caught up with.
    ahead: VecDeque<EventTime>,
    /// No worker read anything in the last round. Until then, a wait here would hold up those that can.
    starved: bool,
}

impl SourcePacer {
    pub fn new(source: Box<dyn Source>, comm: &Communicator) -> Self {
        let round = if comm.is_single() { 1 } else { ROUND };
        Self { source, round, frontier: Frontier::At(EventTime::MIN), ahead: VecDeque::new(), starved: false }
    }

    /// This worker's next events, and how far all have got. It is collective.
    pub fn round(
        &mut self,
        comm: &Communicator,
        counts: &mut EventCounts,
        rejections: &mut RejectionLog,
    ) -> Result<(Vec<SourceEvent>, Frontier)> {
        let mut arrivals = Vec::new();
        while self.ahead.len() < MAX_ROUNDS_AHEAD && arrivals.len() < self.round {
            let before = arrivals.len();
            self.frontier =
                self.source.poll(self.starved && before == 0, &mut arrivals, counts, rejections)?;
            if arrivals.len() == before {
                break;
            }
        }
        if let (Frontier::At(time), false) = (self.frontier, arrivals.is_empty()) {
            self.ahead.push_back(time);
        }
        let (frontier, starved) = comm
            .all_reduce((self.frontier, arrivals.is_empty()), |(a, one), (b, other)| {
                (a.merged(b), one && other)
            })?;
        self.starved = starved;
        // A worker that is itself the slowest always reads on, even if its frontier has gone back.
        match frontier {
            Frontier::At(slowest) if frontier != self.frontier => self.ahead.retain(|time| *time > slowest),
            _ => self.ahead.clear(),
        }
        Ok((arrivals, frontier))
    }
}
