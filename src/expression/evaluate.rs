//! Computes an expression for one row. A missing operand gives a missing result, and so does a result that is not finite.

use std::cmp::Ordering;

use jiff::tz::TimeZone;

use super::tree::{BinaryOperator, ExpressionNode, Function};
use super::value::{ExpressionValue, list_items, words};
use crate::types::{Cause, EventTime, FieldValue, TimeParser};

/// The values of an expression's fields.
#[derive(Clone, Copy)]
pub struct ExpressionRow<'a> {
    pub fields: &'a [ExpressionValue<'a>],
    pub times: &'a TimeParser,
}

impl<'a> ExpressionRow<'a> {
    pub fn value(self, node: &'a ExpressionNode) -> Result<ExpressionValue<'a>, Cause> {
        Ok(match node {
            ExpressionNode::Text(text) => ExpressionValue::Text(text.into()),
            ExpressionNode::Field(field) => match &self.fields[*field] {
                ExpressionValue::Text(text) => ExpressionValue::Text(text.as_ref().into()),
                number => number.clone(),
            },
            ExpressionNode::Call(Function::Lower, arguments) => {
                ExpressionValue::Text(self.value(&arguments[0])?.into_text().to_lowercase().into())
            }
            ExpressionNode::Call(Function::Coalesce, arguments) => match self.value(&arguments[0])? {
                first if first.is_missing() || first.number().is_ok_and(f64::is_nan) => {
                    self.value(&arguments[1])?
                }
                first => first,
            },
            ExpressionNode::Call(Function::If, arguments) => match truth(self.number(&arguments[0])?) {
                Some(holds) => self.value(&arguments[if holds { 1 } else { 2 }])?,
                None => ExpressionValue::MISSING,
            },
            _ => ExpressionValue::Number(self.number(node)?),
        })
    }

    pub fn number(self, node: &'a ExpressionNode) -> Result<f64, Cause> {
        let number = match node {
            ExpressionNode::Number(number) => *number,
            ExpressionNode::Field(field) => self.fields[*field].number()?,
            ExpressionNode::Binary(operator, operands) => self.binary(*operator, operands)?,
            ExpressionNode::Call(Function::Lower | Function::Coalesce | Function::If, _)
            | ExpressionNode::Text(_) => self.value(node)?.number()?,
            ExpressionNode::Call(function, arguments) => self.call(*function, arguments)?,
            ExpressionNode::Zone(_) => f64::NAN,
        };
        Ok(if number.is_finite() { number } else { f64::NAN })
    }

    fn binary(self, operator: BinaryOperator, [left, right]: &'a [ExpressionNode; 2]) -> Result<f64, Cause> {
        let arithmetic =
            |apply: fn(f64, f64) -> f64| Ok(with_both(self.number(left)?, self.number(right)?, apply));
        let comparison = |holds: fn(Ordering) -> bool| {
            Ok(compare(self.value(left)?, self.value(right)?).map_or(f64::NAN, |order| holds(order).into()))
        };
        // As in SQL, one operand can decide although the other is missing.
        let logic = |deciding: bool| {
            Ok(match [truth(self.number(left)?), truth(self.number(right)?)] {
                both if both.contains(&Some(deciding)) => deciding.into(),
                both if both.contains(&None) => f64::NAN,
                _ => (!deciding).into(),
            })
        };
        match operator {
            BinaryOperator::Or => logic(true),
            BinaryOperator::And => logic(false),
            BinaryOperator::Equal => comparison(Ordering::is_eq),
            BinaryOperator::Unequal => comparison(Ordering::is_ne),
            BinaryOperator::Less => comparison(Ordering::is_lt),
            BinaryOperator::LessOrEqual => comparison(Ordering::is_le),
            BinaryOperator::Greater => comparison(Ordering::is_gt),
            BinaryOperator::GreaterOrEqual => comparison(Ordering::is_ge),
            BinaryOperator::Add => arithmetic(|a, b| a + b),
            BinaryOperator::Subtract => arithmetic(|a, b| a - b),
            BinaryOperator::Multiply => arithmetic(|a, b| a * b),
            BinaryOperator::Divide => arithmetic(|a, b| a / b),
            BinaryOperator::Remainder => arithmetic(f64::rem_euclid),
            BinaryOperator::Power => arithmetic(libm::pow),
        }
    }

    #[inline(never)]
    fn call(self, function: Function, arguments: &'a [ExpressionNode]) -> Result<f64, Cause> {
        let number = |at: usize| self.number(&arguments[at]);
        let text = |at: usize| {
            self.value(&arguments[at]).map(|value| (!value.is_missing()).then(|| value.into_text()))
        };
        Ok(match function {
            Function::Abs => number(0)?.abs(),
            Function::Exp => libm::exp(number(0)?),
            Function::Floor => number(0)?.floor(),
            Function::Log => libm::log(number(0)?),
            Function::Sqrt => number(0)?.sqrt(),
            Function::Max => with_both(number(0)?, number(1)?, f64::max),
            Function::Min => with_both(number(0)?, number(1)?, f64::min),
            Function::Not => truth(number(0)?).map_or(f64::NAN, |holds| (!holds).into()),
            Function::Len => text(0)?.map_or(f64::NAN, |text| {
                list_items(&text).map_or_else(|| text.trim().chars().count(), |items| items.len()) as f64
            }),
            Function::Overlap => {
                text(0)?.zip(text(1)?).map_or(f64::NAN, |(one, other)| overlap(&one, &other))
            }
            Function::Hour | Function::Weekday => {
                let Some(time) = text(0)? else { return Ok(f64::NAN) };
                let local = self.local_time(&time, arguments.get(1))?;
                let part = |local: jiff::civil::DateTime| match function {
                    Function::Hour => local.hour(),
                    _ => local.weekday().to_monday_one_offset(),
                };
                local.map_or(f64::NAN, |local| part(local).into())
            }
            // `value` computes these, as they may give text.
            Function::Coalesce | Function::If | Function::Lower => f64::NAN,
        })
    }

    /// Reads a time as the log writes its own, or else as ISO 8601 or an epoch time.
    fn local_time(
        self,
        text: &str,
        zone: Option<&ExpressionNode>,
    ) -> Result<Option<jiff::civil::DateTime>, Cause> {
        let as_logged =
            self.times.read(text, EventTime::MAX).and_then(|time| time.date().ok_or_else(Cause::new));
        let time = as_logged
            .map(Some)
            .or_else(|_| TimeParser::default().read(text, EventTime::MAX).map(EventTime::date))?;
        let utc = TimeZone::UTC;
        let zone = if let Some(ExpressionNode::Zone(zone)) = zone { zone } else { &utc };
        Ok(time.map(|time| zone.to_datetime(time)))
    }
}

fn truth(number: f64) -> Option<bool> {
    (!number.is_nan()).then_some(number != 0.0)
}

#[inline]
fn with_both(a: f64, b: f64, apply: fn(f64, f64) -> f64) -> f64 {
    if a.is_nan() || b.is_nan() { f64::NAN } else { apply(a, b) }
}

/// Values that read as numbers compare as those, and others as ids. Two long ids that a float cannot tell apart still differ.
fn compare(left: ExpressionValue<'_>, right: ExpressionValue<'_>) -> Option<Ordering> {
    const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    if left.is_missing() || right.is_missing() {
        return None;
    }
    let are_texts = matches!((&left, &right), (ExpressionValue::Text(_), ExpressionValue::Text(_)));
    if let (Ok(a), Ok(b)) = (left.number(), right.number()) {
        let is_doubtful = a.is_nan() || b.is_nan() || (a == b && a.abs() >= EXACT);
        if !(are_texts && is_doubtful) {
            return a.partial_cmp(&b);
        }
    }
    let [left, right] = [left, right].map(ExpressionValue::into_text);
    Some(FieldValue::Text(&left).id().ok()?.cmp(&FieldValue::Text(&right).id().ok()?))
}

/// How many different words both texts have.
fn overlap(one: &str, other: &str) -> f64 {
    let [one, other] = [one, other].map(|text| words(text).into_iter().collect::<hashbrown::HashSet<_>>());
    one.intersection(&other).count() as f64
}
