//! The settings of the model and its optimisers.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::units::{ByteSize, DeviceSetting};
use crate::features::Pooling;
use crate::types::{EventTime, Span};

/// The name of a way to train CVR, in the order of the paper's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::VariantArray)]
#[serde(rename_all = "kebab-case")]
pub enum EstimatorName {
    Base,
    Oversampling,
    EsmmNs,
    Esmm,
    NaiveImputation,
    NaiveIpw,
    JointDr,
    HeuristicDr,
    MultiIpw,
    MultiDr,
    MultiDrError,
}

impl fmt::Display for EstimatorName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The model and its loss.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Model")]
pub struct ModelSettings {
    pub estimator: EstimatorName,
    /// The dense part of edition 3, by name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network: Option<String>,
    /// The width of an embedding.
    pub dim: usize,
    /// The widths of the network's hidden layers.
    pub hidden: Vec<usize>,
    /// Whether `hidden` is only the default of an edition after the first, and so gives way to a checkpoint's widths.
    #[serde(skip)]
    pub inherits_hidden: bool,
    /// Whether this is the model of a value, whose CVR tower gives the logarithm of a conversion's mean worth.
    #[serde(skip)]
    pub predicts_value: bool,
    /// τ is at least this share of the batch's mean propensity.
    pub floor: f64,
    /// τ is at least this share of the way from the batch's smallest propensity to its mean.
    pub share: f64,
    /// λ: the estimator's loss sees about this many rows per click.
    pub lambda: f64,
    /// η: the rate that `heuristic-dr` imputes.
    pub eta: f64,
    /// Whether conversions that come after their sample was trained are learned from.
    pub corrections: bool,
    /// It has no effect, as clicks always count on the schedule of their conversions.
    pub follow_ups: bool,
    /// Weight decay of the imputation tower.
    pub imputation_l2: f32,
    /// Whether a factorisation machine stands beside the towers.
    pub factors: bool,
    /// The event time after which the model is half as sure of an id that it has not seen.
    pub memory: Span,
    /// Whether CVR leaves out what a click reveals of unrecorded appeal. It needs a debiasing estimator, and before edition 3 `factors`.
    pub selection_effect: bool,
    /// Whether `ctcvr` is CTR times the imputed rate, which sees the confounders, instead of times CVR.
    pub imputed_ctcvr: bool,
    /// The share of the CVR and imputation towers' gradients that reaches embeddings which the CTR tower reads too.
    pub cvr_gradient: f32,
    pub pooling: Pooling,
    /// Whether a number whose first values lie in a narrow range gets its knots in that range.
    pub fit_numbers: bool,
}

impl Default for ModelSettings {
    fn default() -> Self {
        Self {
            estimator: EstimatorName::MultiDr,
            network: None,
            dim: 16,
            hidden: vec![128, 64],
            inherits_hidden: false,
            predicts_value: false,
            floor: 0.1,
            share: 0.0,
            lambda: 1.5,
            eta: 0.005,
            corrections: true,
            follow_ups: true,
            imputation_l2: 1e-4,
            factors: false,
            memory: Span::seconds(200 * 86_400),
            selection_effect: false,
            imputed_ctcvr: false,
            cvr_gradient: 1.0,
            pooling: Pooling::Sum,
            fit_numbers: false,
        }
    }
}

impl ModelSettings {
    /// Takes the widths of the towers that training goes on from, unless the settings name others.
    pub fn inherit_hidden(&mut self, trained: &Self) {
        if self.inherits_hidden && self.hidden != trained.hidden {
            tracing::info!("model.hidden stays {:?}, as in the checkpoint", trained.hidden);
            self.hidden.clone_from(&trained.hidden);
        }
    }
}

/// The optimiser of the embeddings. The towers always use Adam.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "Optimizer")]
pub enum EmbeddingOptimizer {
    Adagrad,
    Adam,
}

/// The code that computes a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// `fused` on the CPU, `candle` on a GPU.
    Auto,
    Fused,
    Candle,
}

/// The number format of the network's matrix products.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Precision {
    F32,
    /// The network's products take bf16 operands. Sums, weights and optimiser state stay f32.
    Bf16,
}

/// Batches, optimisers and hardware.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Train")]
pub struct TrainSettings {
    /// Rows per step: samples, and the later rows of clicks.
    pub batch: usize,
    /// The share of the unclicked samples that is trained on. Each is weighted to stand for those that are left out.
    #[serde(skip_serializing_if = "is_one")]
    pub negatives: f32,
    pub seed: u64,
    /// Passes over joined files.
    pub epochs: u32,
    /// Whether joined rows that have no time are shuffled. By default they are if their labels are not spread evenly.
    pub shuffle: Option<bool>,
    /// Adam's rate for the dense weights.
    pub learning_rate: f32,
    pub embedding_optimizer: EmbeddingOptimizer,
    /// By default 0.15 for Adagrad, and `learning_rate` for Adam.
    pub embedding_learning_rate: Option<f32>,
    /// The lowest rate of the moving average of the dense weights. Predictions use that average.
    pub averaging: f32,
    /// Also end a batch whenever event time passes a multiple of this.
    pub max_wait: Option<Span>,
    pub precision: Precision,
    /// It has no effect. It is accepted because released settings have it.
    pub group_ids: bool,
    pub backend: Backend,
    pub device: DeviceSetting,
    /// Threads for decoding and for the step. By default, one per core.
    pub threads: Option<usize>,
}

impl Default for TrainSettings {
    fn default() -> Self {
        Self {
            batch: 1024,
            negatives: 1.0,
            seed: 0,
            epochs: 1,
            shuffle: None,
            learning_rate: 2e-3,
            embedding_optimizer: EmbeddingOptimizer::Adagrad,
            embedding_learning_rate: None,
            averaging: 0.002,
            max_wait: None,
            precision: Precision::F32,
            group_ids: false,
            backend: Backend::Auto,
            device: DeviceSetting::Auto,
            threads: None,
        }
    }
}

/// A share of 1 is not stored, so that the checkpoint opens in releases that lack its setting.
fn is_one(share: &f32) -> bool {
    *share == 1.0
}

impl TrainSettings {
    pub fn embedding_rate(&self) -> f32 {
        self.embedding_learning_rate.unwrap_or(match self.embedding_optimizer {
            EmbeddingOptimizer::Adagrad => 0.15,
            EmbeddingOptimizer::Adam => self.learning_rate,
        })
    }
}

/// Which ids have an embedding, and how many of those stay in memory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Embedding")]
pub struct EmbeddingSettings {
    /// An id gets an embedding of its own once it has been seen this many times.
    pub admit: u32,
    /// In later epochs of editions 1 and 2, the towers see only the ids that were seen this many times in the first.
    pub revisit: u32,
    /// An id that is not seen for this long, in event time, is forgotten.
    pub ttl: Option<Span>,
    /// Past this budget, the least recently used embeddings live in RocksDB.
    pub memory: ByteSize,
}

impl EmbeddingSettings {
    /// The time before which an id must have been last seen to have expired, once training has reached
    /// `clock`.
    pub fn expiry_cutoff(&self, clock: EventTime) -> EventTime {
        self.ttl.map_or(EventTime::MIN, |ttl| clock - ttl)
    }
}

impl Default for EmbeddingSettings {
    fn default() -> Self {
        Self { admit: 1, revisit: 0, ttl: None, memory: ByteSize(4_000_000_000) }
    }
}
