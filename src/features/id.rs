//! The `id` kind: one category, such as a user or an item.
//!
//! A body holds the id after its length. The model gets the id's record.

use serde_json::Value;

use super::column::RowBuilder;
use super::encoding::FeatureEncoding;
use super::ops::FeatureOps;
use super::settings::FeatureSettings;
use crate::types::{Cause, FieldReader, FieldValue, ValueDialect, put_id};

/// The implementation of the `id` kind.
pub struct IdFeature;

impl FeatureOps for IdFeature {
    #[inline(always)]
    fn parse(
        &self,
        _: &FeatureSettings,
        value: FieldValue<'_>,
        _: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        match value {
            _ if let Some(id) = value.plain_id() => put_id(out, id.as_bytes()),
            FieldValue::List(_) | FieldValue::Map(_) => {
                return Err("it holds several values; make its kind \"ids\", or `unroll` it".into());
            }
            _ => put_id(out, value.id()?.as_bytes()),
        }
        Ok(())
    }

    #[inline(always)]
    fn encode(&self, _: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        row.add(bytes.id(), 1.0);
    }

    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value {
        String::from_utf8_lossy(bytes.id()).into()
    }
}
