//! Paces one worker's source against the others'.

use std::collections::VecDeque;

use crate::comm::Crew;
use crate::ingest::{Arrival, Frontier, Rejects, Source};
use crate::types::{Counts, EventTime, Result};

/// Events that a worker reads between two exchanges, if it has others to exchange them with.
const ROUND: usize = 4096;
/// The rounds by which a worker may be ahead of the slowest. Their events wait in memory.
const LEAD: usize = 4;

pub struct Intake {
    pub source: Box<dyn Source>,
    round: usize,
    /// This worker's.
    frontier: Frontier,
    /// Where its rounds got to, for those that the crew has not caught up with.
    ahead: VecDeque<EventTime>,
    /// No worker read anything in the last round. Until then, a wait here would hold up those that can.
    starved: bool,
}

impl Intake {
    pub fn new(source: Box<dyn Source>, crew: &Crew) -> Self {
        let round = if crew.is_alone() { 1 } else { ROUND };
        Self { source, round, frontier: Frontier::At(EventTime::MIN), ahead: VecDeque::new(), starved: false }
    }

    /// This worker's next events, and how far all have got. It is collective.
    pub fn round(
        &mut self,
        crew: &Crew,
        counts: &mut Counts,
        rejects: &mut Rejects,
    ) -> Result<(Vec<Arrival>, Frontier)> {
        let mut arrivals = Vec::new();
        while self.ahead.len() < LEAD && arrivals.len() < self.round {
            let before = arrivals.len();
            self.frontier = self.source.pull(self.starved && before == 0, &mut arrivals, counts, rejects)?;
            if arrivals.len() == before {
                break;
            }
        }
        if let (Frontier::At(time), false) = (self.frontier, arrivals.is_empty()) {
            self.ahead.push_back(time);
        }
        let (frontier, starved) = crew
            .combine((self.frontier, arrivals.is_empty()), |(a, one), (b, other)| (a.and(b), one && other))?;
        self.starved = starved;
        // A worker that is itself the slowest always reads on, even if its frontier has gone back.
        match frontier {
            Frontier::At(slowest) if frontier != self.frontier => self.ahead.retain(|time| *time > slowest),
            _ => self.ahead.clear(),
        }
        Ok((arrivals, frontier))
    }
}
