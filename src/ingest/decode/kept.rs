//! The fields that a command wants of each row beside its features. They are the last part of the row's body.

use crate::expression::ExpressionValue;
use crate::types::{BodyPart, EventBody, FieldReader, FieldValue, ValueDialect, put_id};

/// The fields that a decoder keeps, by their numbers.
#[derive(Debug, Default)]
pub struct KeptFields {
    pub(super) fields: Vec<usize>,
    /// Whether they are to be written out again. Otherwise they are for expressions, and are [spelled](ExpressionValue::spell).
    pub(super) as_json: bool,
}

impl KeptFields {
    pub(super) fn write(&self, values: &[FieldValue<'_>], dialect: ValueDialect<'_>, out: &mut Vec<u8>) {
        for value in self.fields.iter().map(|field| values[*field]) {
            let text = if self.as_json { value.json() } else { ExpressionValue::spell(value, dialect) };
            put_id(out, text.as_bytes());
        }
    }

    /// The value of each kept field, and then the empty text for ever.
    pub fn of(body: &EventBody) -> impl Iterator<Item = &str> {
        let mut values = FieldReader(body.part(BodyPart::Json));
        std::iter::repeat_with(move || str::from_utf8(values.id()).unwrap_or_default())
    }
}
