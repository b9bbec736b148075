//! The expressions of computed features and of rankings. `docs/features.md` describes the language.
//!
//! An expression is a tree of bounded size over the fields of one row. It has no variables, loops or access to anything else.

mod evaluate;
mod parser;
#[cfg(test)]
mod tests;
mod tokens;
mod tree;
mod value;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::evaluate::ExpressionRow;
use self::tree::ExpressionNode;
pub use self::value::{ExpressionValue, words};
use crate::types::{Cause, TimeParser};

/// A parsed expression. It is stored and shown as the text that it was parsed from.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Expression {
    text: String,
    root: Arc<ExpressionNode>,
    fields: Vec<String>,
}

impl Expression {
    /// The expression that is one field, whose name needs no quotes.
    pub fn field(name: &str) -> Self {
        Self { text: name.into(), root: Arc::new(ExpressionNode::Field(0)), fields: vec![name.into()] }
    }

    /// The names that it reads, each once.
    pub fn fields(&self) -> &[String] {
        &self.fields
    }

    /// Computes the value, given that of each of the [`fields`](Self::fields). `times` reads the fields that hold times.
    pub fn value<'a>(
        &'a self,
        fields: &'a [ExpressionValue<'a>],
        times: &'a TimeParser,
    ) -> Result<ExpressionValue<'a>, Cause> {
        ExpressionRow { fields, times }.value(&self.root)
    }

    /// Computes the value as a number, which is NaN if it is missing.
    #[inline]
    pub fn number(&self, fields: &[ExpressionValue<'_>], times: &TimeParser) -> Result<f64, Cause> {
        ExpressionRow { fields, times }.number(&self.root)
    }

    /// Whether the value is text whatever the row.
    pub fn is_text(&self) -> bool {
        self.root.is_text()
    }
}

impl FromStr for Expression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (root, fields) = parser::parse(text)?;
        Ok(Self { text: text.trim().into(), root: Arc::new(root), fields })
    }
}

impl TryFrom<String> for Expression {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Expression> for String {
    fn from(expression: Expression) -> Self {
        expression.text
    }
}

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.text)
    }
}
