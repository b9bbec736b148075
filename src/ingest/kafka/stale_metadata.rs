//! Tells a topic that was deleted from one that a restarting broker has not heard of yet. No I/O happens here.

use std::time::{Duration, Instant};

use rdkafka::ClientConfig;

/// librdkafka's setting for how long metadata may be stale, and its default.
const PROPAGATION_SETTING: &str = "topic.metadata.propagation.max.ms";
const DEFAULT_PROPAGATION: Duration = Duration::from_secs(30);

/// How many partitions each topic is known to have. Kafka never removes a partition from a topic, so a reply with fewer
/// is believed only once such replies have lasted.
pub struct KnownPartitions {
    counts: Vec<usize>,
    propagation: Duration,
    fewer_since: Option<Instant>,
}

impl KnownPartitions {
    pub fn new(counts: Vec<usize>, config: &ClientConfig) -> Self {
        let given = config.get(PROPAGATION_SETTING).and_then(|millis| millis.parse().ok());
        Self {
            counts,
            propagation: given.map_or(DEFAULT_PROPAGATION, Duration::from_millis),
            fewer_since: None,
        }
    }

    /// Takes the `counts` of a reply. If the reply may be stale, it returns the index of a topic that lacks partitions.
    pub fn doubt(&mut self, counts: Vec<usize>, now: Instant) -> Option<usize> {
        let lacking = counts.iter().zip(&self.counts).position(|(count, known)| count < known);
        if lacking.is_some() && now - *self.fewer_since.get_or_insert(now) < self.propagation {
            return lacking;
        }
        self.counts = counts;
        self.fewer_since = None;
        None
    }

    /// Starts the wait anew after a request has failed, because the broker may be restarting once more.
    pub fn on_outage(&mut self) {
        self.fewer_since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fewer_partitions_are_believed_only_after_half_a_minute_of_such_replies() {
        let mut known = KnownPartitions::new(vec![4, 2], &ClientConfig::new());
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        assert_eq!(known.doubt(vec![4, 0], at(0)), Some(1));
        assert_eq!(known.doubt(vec![4, 3], at(1)), None);
        assert_eq!(known.doubt(vec![4, 2], at(40)), Some(1));
        known.on_outage();
        assert_eq!(known.doubt(vec![0, 3], at(80)), Some(0));
        assert_eq!(known.doubt(vec![0, 3], at(109)), Some(0));
        assert_eq!(known.doubt(vec![0, 3], at(110)), None);
        assert_eq!(known.doubt(vec![0, 3], at(111)), None);
    }
}
