//! The `text` kind: the words of a text, which a body holds and the model takes as a list of ids.

use serde_json::Value;

use super::column::RowBuilder;
use super::encoding::FeatureEncoding;
use super::ids::{IdListFeature, put_item};
use super::ops::{ExpandedSize, FeatureOps};
use super::settings::FeatureSettings;
use crate::expression::words;
use crate::types::{Cause, FieldReader, FieldValue, MAX_LIST_ITEMS, ValueDialect, put_id};

/// The implementation of the `text` kind.
pub struct TextFeature;

impl FeatureOps for TextFeature {
    #[inline(never)]
    fn parse(
        &self,
        _: &FeatureSettings,
        value: FieldValue<'_>,
        _: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let words = match value {
            FieldValue::List(json) => words(json),
            FieldValue::Number(_) => words(&value.id()?),
            _ => words(&value.text()?),
        };
        if words.len() > MAX_LIST_ITEMS {
            return Err(format!("its text is longer than the limit of {MAX_LIST_ITEMS} words"));
        }
        for word in words {
            put_item(out, &word, 1.0);
        }
        put_id(out, b"");
        Ok(())
    }

    #[inline(always)]
    fn encode(&self, encoding: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        IdListFeature.encode(encoding, bytes, row);
    }

    fn measure(&self, bytes: &mut FieldReader<'_>) -> ExpandedSize {
        IdListFeature.measure(bytes)
    }

    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value {
        IdListFeature.describe(bytes)
    }

    fn is_in_export_format_1(&self) -> bool {
        false
    }

    fn has_shared_row(&self) -> bool {
        false
    }
}
