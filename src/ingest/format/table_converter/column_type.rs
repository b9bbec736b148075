//! Finds the narrowest type that holds every value of a column exactly.

use crate::types::{Cause, ExactDecimal, FieldValue, JsonScanner};

/// An object with more members than this, over all rows, is a map with keys of its own. It is written as JSON text, like
/// whatever lies deeper than this.
const MAX_MEMBERS: usize = 100;
const MAX_DEPTH: usize = 8;

#[derive(Clone, PartialEq)]
pub enum ColumnType {
    Unknown,
    Boolean,
    /// Whole numbers. They are `small` if a float could hold them all exactly.
    Integer {
        small: bool,
    },
    Float,
    List(Box<Self>),
    Object(Vec<(String, Self)>),
    Text,
}

impl ColumnType {
    /// Widens the type so that it holds a value that lies `depth` deep in its column.
    pub fn widen(&mut self, value: FieldValue<'_>, depth: usize) {
        match (&mut *self, value) {
            (Self::Text, _) | (_, FieldValue::Missing | FieldValue::Number("NaN")) => {}
            (Self::Unknown, FieldValue::List(_)) if depth < MAX_DEPTH => {
                *self = Self::List(Box::new(Self::Unknown));
                self.widen(value, depth);
            }
            (Self::Unknown, FieldValue::Map(_)) if depth < MAX_DEPTH => {
                *self = Self::Object(Vec::new());
                self.widen(value, depth);
            }
            (Self::List(of), FieldValue::List(_)) => {
                items(value).into_iter().for_each(|item| of.widen(item, depth + 1))
            }
            (Self::Object(members), FieldValue::Map(_)) => {
                value.for_each_child(|name, member| match members.iter().position(|(own, _)| own == name) {
                    Some(at) => members[at].1.widen(member, depth + 1),
                    None if members.len() > MAX_MEMBERS => {}
                    None => {
                        let mut kind = Self::Unknown;
                        kind.widen(member, depth + 1);
                        members.push((name.into(), kind));
                    }
                });
                if members.len() > MAX_MEMBERS {
                    *self = Self::Text;
                }
            }
            (own, _) => *own = own.with_scalar(Self::of_scalar(value)),
        }
    }

    fn of_scalar(value: FieldValue<'_>) -> Self {
        match value {
            FieldValue::Bool(_) => Self::Boolean,
            FieldValue::Digits(text) | FieldValue::Number(text) if text.parse::<i64>().is_ok() => {
                Self::Integer { small: text.len() < 16 }
            }
            FieldValue::Digits(text) | FieldValue::Number(text) => {
                let exact = |float: f64| ExactDecimal::parse(&float.to_string()) == ExactDecimal::parse(text);
                if text.parse().is_ok_and(exact) { Self::Float } else { Self::Text }
            }
            _ => Self::Text,
        }
    }

    fn with_scalar(&self, other: Self) -> Self {
        match (self, other) {
            (Self::Unknown, other) => other,
            (Self::Integer { small: a }, Self::Integer { small: b }) => Self::Integer { small: *a && b },
            (Self::Integer { small: true }, Self::Float) | (Self::Float, Self::Integer { small: true }) => {
                Self::Float
            }
            (own, other) if *own == other => other,
            _ => Self::Text,
        }
    }
}

/// The items of a JSON list. Any other value has none.
pub fn items(list: FieldValue<'_>) -> Vec<FieldValue<'_>> {
    let mut items = Vec::new();
    if let FieldValue::List(json) = list {
        // The list was validated when it was found.
        let _: Result<(), Cause> =
            JsonScanner::new(json).list(|scanner| Ok(scanner.value().map(|item| items.push(item))?));
    }
    items
}
