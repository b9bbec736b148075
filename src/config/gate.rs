//! The settings of the gate before serving.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::Span;

/// How far a checkpoint may differ from the last healthy ones before `serve` holds it back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Gate")]
pub struct GateSettings {
    /// Whether checkpoints are judged. If not, all are healthy.
    pub enabled: bool,
    /// The factor by which label rates, calibration and mean predictions may change.
    pub max_change: f64,
    /// The share by which the join rate of clicks may fall, and the rise allowed in the shares of rejected events and
    /// of missing values.
    pub max_loss: f64,
    /// The rise allowed in a feature's share of ids that were never seen before.
    pub max_unseen: f64,
    /// A change in rates or predictions that lasts this long, in event time, is taken as real.
    pub settle: Span,
    /// A loss of events or values that lasts this long, in event time, is taken as intended.
    pub settle_loss: Span,
}

impl Default for GateSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            max_change: 1.75,
            max_loss: 0.15,
            max_unseen: 0.5,
            settle: Span::seconds(3600),
            settle_loss: Span::seconds(86_400),
        }
    }
}
