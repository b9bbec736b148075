//! The settings of the gate before serving.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::Span;

/// How far the labels and features may differ from their usual values before the gate doubts them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Gate")]
pub struct GateSettings {
    /// Whether checkpoints are judged. If not, all are healthy.
    pub enabled: bool,
    /// The factor by which the rate of an output's labels may change.
    pub max_change: f64,
    /// The fall allowed in the shares of events that are well formed, and of clicks that are joined. Three times as much is
    /// allowed for the conversions that are joined, and for the rows that have a feature.
    pub max_loss: f64,
    /// The rise allowed in a feature's share of ids that were never seen before.
    pub max_unseen: f64,
    /// A change in a rate that lasts this long, in event time, is taken as real.
    pub settle: Span,
    /// A loss of events or values that lasts this long, in event time, is taken as intended.
    pub settle_loss: Span,
}

impl Default for GateSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            max_change: 1.75,
            max_loss: 0.05,
            max_unseen: 0.5,
            settle: Span::seconds(3600),
            settle_loss: Span::seconds(86_400),
        }
    }
}
