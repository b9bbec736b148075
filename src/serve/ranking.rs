//! Gives each row of a ranking request its score, by the request's expression.

use std::time::Instant;

use super::error_response::ErrorResponse;
use super::request::{RankingRequest, ScoringRequest};
use super::thompson::{DRAWS, Placement, draw_factors, draw_rates, place};
use crate::config::{ReadOptions, Settings};
use crate::expression::{Expression, ExpressionValue};
use crate::model::{NamedOutputs, Prediction, Scores};
use crate::types::{FieldValue, RngKey, TimeParser, ValueDialect};

/// What ranking needs to know of a model.
pub struct Ranker {
    outputs: Vec<String>,
    /// For each goal and value, whether it is a value.
    are_values: Vec<bool>,
    has_variances: bool,
    default_by: Expression,
    options: ReadOptions,
    time_parser: TimeParser,
}

impl Ranker {
    pub fn new(settings: &Settings) -> Self {
        Self {
            outputs: NamedOutputs::names(settings),
            are_values: settings.further_outputs().iter().map(|output| output.is_value).collect(),
            has_variances: !settings.edition.is_classic(),
            default_by: Expression::field(settings.default_ranking()),
            options: settings.joined.read_options(),
            time_parser: settings.row_time_parser(),
        }
    }

    pub fn rank(
        &self,
        request: &ScoringRequest<'_>,
        RankingRequest { by, top, explore, seed }: &RankingRequest,
        scores: &Scores,
        deadline: Option<Instant>,
    ) -> Result<Vec<Placement>, ErrorResponse> {
        if *explore > 0.0 && !self.has_variances {
            return Err(ErrorResponse::malformed(
                "`explore` needs a model of edition 3, which knows how unsure it is",
            ));
        }
        let by = by.as_ref().unwrap_or(&self.default_by);
        let outputs: Vec<_> =
            by.fields().iter().map(|name| self.outputs.iter().position(|own| own == name)).collect();
        let rows = scores.predictions.len();
        let options = &self.options;
        if rows != request.rows.len() && outputs.contains(&None) {
            return Err(ErrorResponse::malformed(
                "`by` can name only outputs if rows hold lists; send a row for each item",
            ));
        }
        let dialect = ValueDialect { null: &options.null, ..ValueDialect::PLAIN };
        let draws = if *explore > 0.0 { DRAWS } else { 1 };
        let rng = RngKey::seeded(*seed);
        let mut all = vec![0.0; rows * draws];
        let mut fields = vec![ExpressionValue::MISSING; outputs.len()];
        let mut drawn = vec![[0.0; DRAWS]; outputs.len()];
        // Only a field can make an expression slow, by being a long text.
        let deadline = deadline.filter(|_| outputs.contains(&None));
        for row in 0..rows {
            for ((field, output), name) in fields.iter_mut().zip(&outputs).zip(by.fields()) {
                *field = match output {
                    Some(output) => ExpressionValue::Number(scores.output(row, *output)),
                    None => ExpressionValue::Text(ExpressionValue::spell(
                        request.field(row, options.source_of(name), dialect),
                        dialect,
                    )),
                };
            }
            let blame = |cause: &str| ErrorResponse::of_row(row, &format!("`by` {cause}"));
            let score = |fields: &[_]| {
                if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                    return Err(ErrorResponse::past_deadline());
                }
                by.number(fields, &self.time_parser).map_err(|cause| blame(&format!("fails: {cause}")))
            };
            all[row] = score(&fields)?;
            if !(all[row] as f32).is_finite() {
                let missing = by.fields().iter().zip(&fields).find(|(_, value)| value.is_missing());
                return Err(match missing {
                    Some((name, _)) => {
                        ErrorResponse::of_row(row, &format!("`{name}` is missing, and `by` needs it"))
                    }
                    None => blame("gives no finite number"),
                });
            }
            if draws == 1 {
                continue;
            }
            for (drawn, output) in drawn.iter_mut().zip(&outputs) {
                if let Some(output) = output {
                    *drawn = self.draw(scores, (row, *output), *explore, rng.at(row as u64));
                }
            }
            for draw in 0..draws {
                for ((field, drawn), _) in
                    fields.iter_mut().zip(&drawn).zip(&outputs).filter(|(_, output)| output.is_some())
                {
                    *field = ExpressionValue::Number(drawn[draw].into());
                }
                all[draw * rows + row] = score(&fields)?;
            }
        }
        Ok(place(&all, rows, rng.named("choice").below(draws as u64) as usize, *top))
    }

    /// The draws of one output of one row. Those of `ctcvr` follow from the same draws as `ctr` and `cvr` have.
    fn draw(
        &self,
        scores: &Scores,
        (row, output): (usize, usize),
        explore: f32,
        rng: RngKey,
    ) -> [f32; DRAWS] {
        let deviation = |head: usize| explore * scores.deviations[row * (2 + self.are_values.len()) + head];
        let rates = |rate, head: usize| draw_rates(rate, deviation(head), rng.at(head as u64));
        let Prediction { ctr, cvr, ctcvr, .. } = scores.predictions[row];
        match output {
            0 => rates(ctr, 0),
            1 => rates(cvr, 1),
            2 => {
                let ctrs = rates(ctr, 0);
                let cvrs = rates(cvr, 1);
                let scale = ctcvr / (ctr * cvr).max(f32::MIN_POSITIVE);
                std::array::from_fn(|draw| scale * ctrs[draw] * cvrs[draw])
            }
            _ => {
                let further = output - Prediction::NAMES.len();
                let head = output - 1;
                let mean = scores.extra(row)[further];
                if self.are_values[further] {
                    draw_factors(deviation(head), rng.at(head as u64)).map(|factor| mean * factor)
                } else {
                    rates(mean, head)
                }
            }
        }
    }
}

impl<'a> ScoringRequest<'a> {
    /// A field of a row, or else of the context.
    fn field(&self, row: usize, path: &str, dialect: ValueDialect<'_>) -> FieldValue<'a> {
        let objects = self.rows.get(row).copied().into_iter().chain([self.context]);
        objects
            .map(|object| FieldValue::Map(object).at(path))
            .find(|value| !dialect.is_null(*value))
            .unwrap_or_default()
    }
}
