//! The ages at which a click's conversion is looked at.

use crate::types::Span;

/// The edges grow by a factor of √2, so a conversion is trained at most 41% later than it came.
const EDGES_PER_OCTAVE: f64 = 2.0;

/// The edge at the end of the click's window. The edges before it only show the shape of the shortest delays.
pub const WINDOW_EDGE: usize = 9;

/// The edges of the age buckets. A *position* is the index of an edge, with a fraction for the ages between two.
#[derive(Clone, Debug)]
pub struct AgeGrid {
    /// From zero up to the oldest age at which a click can convert.
    edges: Vec<Span>,
}

impl AgeGrid {
    pub fn new(window: Span, horizon: Span) -> Self {
        let edge = |at: usize| {
            let octaves = (at as f64 - WINDOW_EDGE as f64) / EDGES_PER_OCTAVE;
            Span((window.0 as f64 * libm::exp2(octaves)) as i64)
        };
        let horizon = horizon.max(window);
        let mut edges = vec![Span::ZERO];
        edges.extend((1..).map(edge).take_while(|age| *age < horizon));
        edges.push(horizon);
        Self { edges }
    }

    pub fn edges(&self) -> &[Span] {
        &self.edges
    }

    pub fn last(&self) -> usize {
        self.edges.len() - 1
    }

    pub fn position(&self, age: Span) -> f32 {
        let next = self.edges.partition_point(|edge| *edge <= age);
        match self.edges.get(next.wrapping_sub(1)..=next) {
            Some([from, to]) => (next - 1) as f32 + (age.0 - from.0) as f32 / (to.0 - from.0) as f32,
            _ => next.saturating_sub(1) as f32,
        }
    }
}
