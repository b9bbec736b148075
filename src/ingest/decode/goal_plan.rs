//! The parts of a body that only goals and values need.

use std::sync::atomic::{AtomicBool, Ordering};

use super::feature_plan::FieldFault;
use super::role::RecordRole;
use crate::config::Settings;
use crate::types::{EventTime, FieldValue, GoalOutcome, Stream, ValueDialect};

/// The largest worth of one conversion.
const MAX_AMOUNT: f64 = 1e15;

/// The fields of one kind of record that goals and values are read from.
#[derive(Debug, Default)]
pub struct GoalPlan {
    /// For exposures: the fields of each goal's key.
    keys: Vec<Vec<usize>>,
    /// For conversions: the field of their worth, and the number of their goal.
    amount: Option<usize>,
    goal: Option<u8>,
    /// For joined rows: the fields of the label and the worth of each kind of conversion.
    outcomes: Vec<[Option<usize>; 2]>,
    /// For joined rows: the field with the time at which each goal was reached.
    times: Vec<Option<usize>>,
    /// Whether a joined row is trained on, and so must have the label of every goal.
    needs_labels: bool,
    has_warned: AtomicBool,
}

impl GoalPlan {
    /// `field` gives the number of the field with a name, and is told which setting needs it.
    pub fn new(
        settings: &Settings,
        role: RecordRole<'_>,
        field: &mut dyn FnMut(&str, Option<&str>) -> usize,
    ) -> Option<Self> {
        let kinds = settings.conversion_kinds();
        let mut plan = Self::default();
        if kinds.len() == 1 && kinds[0].joined_value.is_none() {
            return None;
        }
        match role {
            RecordRole::Event(Stream::Exposure) => {
                plan.keys = kinds[1..]
                    .iter()
                    .map(|goal| goal.key.iter().map(|name| field(name, None)).collect())
                    .collect();
            }
            RecordRole::Event(Stream::Conversion) => {
                plan.amount = kinds[0].value.map(|name| field(name, None))
            }
            RecordRole::Goal(number) => {
                plan.amount = kinds[number].value.map(|name| field(name, None));
                plan.goal = Some(number as u8);
            }
            RecordRole::Joined | RecordRole::Labelled { .. } => {
                plan.needs_labels = role == RecordRole::Joined;
                for kind in &kinds {
                    let needed_by = plan.needs_labels.then_some(kind.section.as_str());
                    let label = (kind.number > 0).then(|| field(&kind.joined_label, needed_by));
                    plan.times.push(label.map(|_| field(&kind.joined_time(), None)));
                    plan.outcomes.push([label, kind.joined_value.as_ref().map(|name| field(name, None))]);
                }
            }
            _ => return None,
        }
        Some(plan)
    }

    pub fn keys(&self) -> &[Vec<usize>] {
        &self.keys
    }

    /// The fields that hold numbers.
    pub fn numbers(&self) -> impl Iterator<Item = &usize> {
        self.outcomes.iter().flatten().flatten().chain(&self.amount)
    }

    /// The fields whose absence from all records is worth a warning.
    pub fn fields(&self) -> impl Iterator<Item = &usize> {
        let outcomes = self.outcomes.iter().flatten().flatten().filter(|_| self.needs_labels);
        self.keys.iter().flatten().chain(&self.amount).chain(outcomes)
    }

    /// Writes a conversion's worth, if it has one, as its features.
    pub fn write_amount(
        &self,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        is_undo: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), FieldFault> {
        out.extend(
            self.read_amount(self.amount, values, dialect, is_undo)?.into_iter().flat_map(f32::to_be_bytes),
        );
        Ok(())
    }

    /// Writes the number of an event's goal, or the outcomes of a joined row.
    pub fn write_extra(
        &self,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        read_time: impl Fn(FieldValue<'_>) -> EventTime,
        out: &mut Vec<u8>,
    ) -> Result<(), FieldFault> {
        out.extend(self.goal);
        for ([label, amount], time) in self.outcomes.iter().zip(&self.times) {
            let converted = match label.map(|field| (field, values[field])) {
                Some((field, FieldValue::Missing)) if self.needs_labels => {
                    return Err((
                        field,
                        "it is missing; name the field with the goal's label in its `label`".into(),
                    ));
                }
                None | Some((_, FieldValue::Missing)) => None,
                Some((field, value)) => Some(value.label().map_err(|cause| (field, cause))?),
            };
            let time = time.map_or(EventTime::MIN, |field| read_time(values[field]));
            GoalOutcome { converted, amount: self.read_amount(*amount, values, dialect, false)?, time }
                .write(out);
        }
        Ok(())
    }

    /// The sign of a refund's amount plays no part. Any other negative amount says nothing of what an order is worth.
    fn read_amount(
        &self,
        field: Option<usize>,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        is_undo: bool,
    ) -> Result<Option<f32>, FieldFault> {
        let Some(field) = field else { return Ok(None) };
        let amount = values[field].number_with(dialect.decimals).map_err(|cause| (field, cause))?;
        let amount = if is_undo { amount.abs() } else { amount };
        if amount > MAX_AMOUNT {
            return Err((
                field,
                format!("{} is past the limit of 1e15 for an amount", values[field].quoted()),
            ));
        }
        if amount < 0.0 && !self.has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "some amounts are negative, like {amount}; those events count as conversions of unknown worth. If they are \
                 refunds, name them in `undo`"
            );
        }
        Ok((amount >= 0.0).then_some(amount as f32 + 0.0))
    }
}
