//! The ways in which one source writes missing values and numbers.

use super::FieldValue;
use super::number::DecimalConvention;

/// How one source spells missing values and decimal numbers.
#[derive(Clone, Copy)]
pub struct ValueDialect<'a> {
    pub null: &'a [String],
    pub decimals: DecimalConvention,
}

impl ValueDialect<'_> {
    pub const PLAIN: Self = Self { null: &[], decimals: DecimalConvention::Plain };

    #[inline]
    pub fn is_null(&self, value: FieldValue<'_>) -> bool {
        matches!(value, FieldValue::Missing | FieldValue::Text(""))
            || (!self.null.is_empty() && self.spells_null(value))
    }

    fn spells_null(&self, value: FieldValue<'_>) -> bool {
        value.text().is_ok_and(|text| self.null.iter().any(|null| null == text.trim()))
    }
}
