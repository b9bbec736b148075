//! The body of a successful reply to `POST /v1/predict` or `/v1/rank`.

use serde::Serialize;

use super::thompson::Placement;
use crate::model::{Explanation, NamedOutputs, Scores};

/// The rows of one request, scored.
pub struct ScoredRequest<'a> {
    pub step: u64,
    pub names: &'a [String],
    pub scores: Scores,
    /// One for each row, if they were asked for.
    pub explanations: Vec<Explanation>,
    pub ranking: Option<Vec<Placement>>,
}

#[derive(Serialize)]
struct PredictReply<'a> {
    step: u64,
    predictions: Vec<NamedOutputs<'a>>,
}

#[derive(Serialize)]
struct RankReply<'a> {
    step: u64,
    ranking: Vec<RankedRow<'a>>,
}

#[derive(Serialize)]
struct RankedRow<'a> {
    row: usize,
    score: f32,
    propensity: f32,
    #[serde(flatten)]
    outputs: NamedOutputs<'a>,
}

impl ScoredRequest<'_> {
    pub fn json(&self) -> serde_json::Result<Vec<u8>> {
        let step = self.step;
        let outputs = |row: usize| NamedOutputs {
            prediction: &self.scores.predictions[row],
            names: self.names,
            extra: self.scores.extra(row),
            explanation: self.explanations.get(row),
        };
        let ranked = |&Placement { row, score, propensity }| RankedRow {
            row,
            score,
            propensity,
            outputs: outputs(row),
        };
        match &self.ranking {
            Some(ranking) => {
                serde_json::to_vec(&RankReply { step, ranking: ranking.iter().map(ranked).collect() })
            }
            None => serde_json::to_vec(&PredictReply {
                step,
                predictions: (0..self.scores.predictions.len()).map(outputs).collect(),
            }),
        }
    }
}
