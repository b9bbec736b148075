//! The tree of an expression.

use std::ops::RangeInclusive;

use jiff::tz::TimeZone;

pub enum ExpressionNode {
    Number(f64),
    Text(String),
    /// The field with this index among the expression's.
    Field(usize),
    Binary(BinaryOperator, Box<[Self; 2]>),
    Call(Function, Vec<Self>),
    /// The second argument of `hour` or `weekday`.
    Zone(TimeZone),
}

impl ExpressionNode {
    pub fn is_text(&self) -> bool {
        matches!(self, Self::Text(_) | Self::Call(Function::Lower, _))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BinaryOperator {
    Or,
    And,
    Equal,
    Unequal,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

impl BinaryOperator {
    /// The operator that is spelled so, with its precedence. The higher binds more tightly.
    pub fn spelled(text: &str) -> Option<(Self, u8)> {
        Some(match text {
            "or" | "||" => (Self::Or, 1),
            "and" | "&&" => (Self::And, 2),
            "==" => (Self::Equal, COMPARISON),
            "!=" => (Self::Unequal, COMPARISON),
            "<" => (Self::Less, COMPARISON),
            "<=" => (Self::LessOrEqual, COMPARISON),
            ">" => (Self::Greater, COMPARISON),
            ">=" => (Self::GreaterOrEqual, COMPARISON),
            "+" => (Self::Add, 4),
            "-" => (Self::Subtract, 4),
            "*" => (Self::Multiply, 5),
            "/" => (Self::Divide, 5),
            "%" => (Self::Remainder, 5),
            "^" | "**" => (Self::Power, POWER),
            _ => return None,
        })
    }
}

pub const COMPARISON: u8 = 3;
pub const POWER: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase")]
pub enum Function {
    Abs,
    Coalesce,
    Exp,
    Floor,
    Hour,
    If,
    Len,
    Log,
    Lower,
    Max,
    Min,
    Not,
    Overlap,
    Sqrt,
    Weekday,
}

impl Function {
    /// How many arguments it takes.
    pub fn arity(self) -> RangeInclusive<usize> {
        match self {
            Self::Hour | Self::Weekday => 1..=2,
            Self::Coalesce | Self::Max | Self::Min | Self::Overlap => 2..=2,
            Self::If => 3..=3,
            _ => 1..=1,
        }
    }

    pub fn takes_only_numbers(self) -> bool {
        matches!(
            self,
            Self::Abs | Self::Exp | Self::Floor | Self::Log | Self::Max | Self::Min | Self::Not | Self::Sqrt
        )
    }
}
