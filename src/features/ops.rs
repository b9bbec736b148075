//! What a feature kind must define.

use std::ops::RangeInclusive;

use serde_json::Value;

use super::column::{ColumnBuilder, RowBuilder};
use super::encoding::FeatureEncoding;
use super::settings::FeatureSettings;
use crate::types::{Cause, FieldReader, FieldValue, ValueDialect};

/// How many ids a value stands for, and how many bytes those have between them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ExpandedSize {
    pub ids: usize,
    pub bytes: usize,
}

impl ExpandedSize {
    /// The size of the one combination of no fields.
    pub const UNCROSSED: Self = Self { ids: 1, bytes: 0 };

    pub fn plus(self, other: Self) -> Self {
        Self { ids: self.ids.saturating_add(other.ids), bytes: self.bytes.saturating_add(other.bytes) }
    }

    /// The size of all combinations of these ids with the `other` ones.
    pub fn crossed(self, other: Self) -> Self {
        let bytes = self.bytes.saturating_mul(other.ids).saturating_add(other.bytes.saturating_mul(self.ids));
        Self { ids: self.ids.saturating_mul(other.ids), bytes }
    }
}

/// A row on its way into columns.
pub struct RowToEncode<'a> {
    /// The features that have not been encoded yet.
    pub features: FieldReader<'a>,
    /// What each of the row's ids counts toward `embedding.admit`.
    pub occurrences: u32,
}

/// The steps from a field of an event to weighted ids, whose embeddings are summed into the model's input.
pub trait FeatureOps: Sync {
    /// Appends the value, or that of one of the fields that the feature is `of`, to an event's body, or says why the
    /// event must be rejected. Equal values must give equal bytes whatever format they came in. Checkpoints store these
    /// bytes, so their layout must never change.
    fn parse(
        &self,
        feature: &FeatureSettings,
        value: FieldValue<'_>,
        dialect: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause>;

    /// Reads what [`parse`](Self::parse) wrote for one row, and adds the row's weighted ids to the batch's column.
    fn encode(&self, encoding: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>);

    /// Reads what [`parse`](Self::parse) wrote, as a JSON value that would give the same bytes.
    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value;

    /// Reads what [`parse`](Self::parse) wrote, and says what that expands to. By default it is one id.
    fn measure(&self, bytes: &mut FieldReader<'_>) -> ExpandedSize {
        ExpandedSize { ids: 1, bytes: bytes.id().len() }
    }

    /// Encodes this feature of every row. Each kind gets its own copy of this loop, with `encode` inlined.
    fn encode_column(
        &self,
        encoding: &FeatureEncoding,
        rows: &mut [RowToEncode<'_>],
        column: &mut ColumnBuilder,
    ) {
        for row in rows {
            column.push_row(row.occurrences, |builder| self.encode(encoding, &mut row.features, builder));
        }
    }

    /// The constants that another program needs to encode this kind, as entries of an export's manifest.
    fn export(&self) -> Vec<(&'static str, Value)> {
        Vec::new()
    }

    /// Whether an encoder that was written for an export of format 1 knows this kind.
    fn is_in_export_format_1(&self) -> bool {
        true
    }

    /// Whether an id that has no embedding takes the feature's shared row. Otherwise such an id adds nothing.
    fn has_shared_row(&self) -> bool {
        true
    }

    /// Whether the field holds numbers, so that a CSV file's decimal mark applies to it.
    fn is_numeric(&self) -> bool {
        false
    }

    /// How many numbers a value has, if the model is to scale them by their distribution.
    fn raw_numbers(&self, _: &FeatureSettings) -> usize {
        0
    }

    /// The largest `size`, if the kind needs that setting.
    fn max_size(&self) -> Option<usize> {
        None
    }

    /// How many fields the feature may be `of`, if the kind needs that setting.
    fn parts(&self) -> Option<RangeInclusive<usize>> {
        None
    }

    /// Whether the `separator` setting applies.
    fn takes_separator(&self) -> bool {
        false
    }
}
