//! What a checkpoint's manifest says of it, so that it can be listed, served or pruned without being opened.

use serde::{Deserialize, Serialize};

use crate::types::EventTime;

/// One thing that the gate found wrong.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GateReason {
    /// The name of the figure, like `clicks.join_rate`.
    pub signal: String,
    /// What it is now, and what it was.
    pub text: String,
}

impl GateReason {
    /// The last words of the signals' names. Metrics are labelled by these, which unlike features' names are few and fixed.
    pub const KINDS: [&str; 10] = [
        "rejected",
        "join_rate",
        "rate",
        "calibration",
        "loss",
        "missing",
        "unseen",
        "predictions",
        "recovery",
        "untrained",
    ];

    pub fn kind(&self) -> &str {
        self.signal.rsplit('.').next().unwrap_or_default()
    }
}

/// The step, the times and the gate's verdict of a checkpoint. Format 1 has none, and counts as healthy.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CheckpointInfo {
    pub step: u64,
    pub trained_until: Option<EventTime>,
    /// When the checkpoint was written, and when the first one of its directory was.
    pub written_at: EventTime,
    pub first_written_at: EventTime,
    /// Why the checkpoint is unhealthy. A healthy one has none.
    pub reasons: Vec<GateReason>,
}

impl CheckpointInfo {
    pub fn is_healthy(&self) -> bool {
        self.reasons.is_empty()
    }

    pub fn reason_texts(&self) -> Vec<&str> {
        self.reasons.iter().map(|reason| reason.text.as_str()).collect()
    }
}
