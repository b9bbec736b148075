//! Turns the rows of a batch into columns.

use super::column::{AttendedHistory, ColumnBuilder, FeatureColumn};
use super::encoding::FeatureEncoding;
use super::ops::{ExpandedSize, RowToEncode};
use crate::types::{FieldReader, Labels, RowTail};

/// Turns the rows of a batch into a column for each feature.
pub struct ColumnEncoder {
    /// For each feature, in order of their names.
    pub encodings: Vec<FeatureEncoding>,
    /// What followed the features in each of the last rows. It is empty if they had nothing but labels there.
    pub tails: Vec<RowTail>,
    builder: ColumnBuilder,
}

impl ColumnEncoder {
    pub fn new(encodings: impl IntoIterator<Item = impl Into<FeatureEncoding>>) -> Self {
        Self {
            encodings: encodings.into_iter().map(Into::into).collect(),
            tails: Vec::new(),
            builder: ColumnBuilder::default(),
        }
    }

    /// Each row is the features part of a body, and whether its ids count toward `embedding.admit`.
    pub fn encode<'a>(&mut self, rows: impl Iterator<Item = (&'a [u8], bool)>) -> Vec<FeatureColumn> {
        let row = |(features, counts): (_, bool)| RowToEncode {
            features: FieldReader(features),
            occurrences: counts.into(),
        };
        let mut rows: Vec<_> = rows.map(row).collect();
        let column = |encoding: &FeatureEncoding| {
            self.builder.start(rows.len());
            encoding.kind.ops().encode_column(encoding, &mut rows, &mut self.builder);
            std::mem::take(&mut self.builder.column)
        };
        let columns = self.encodings.iter().map(column).collect();
        self.tails.clear();
        if rows.iter().any(|row| row.features.0.len() > size_of::<Labels>()) {
            self.tails.extend(rows.iter().map(|row| RowTail::read(row.features.0)));
        }
        columns
    }

    /// What each feature of one row expands to, given the features part of its body.
    pub fn measure(&self, features: &[u8]) -> impl Iterator<Item = ExpandedSize> {
        let mut bytes = FieldReader(features);
        self.encodings.iter().map(move |encoding| {
            let parts = (0..encoding.parts.max(1)).map(|_| encoding.kind.ops().measure(&mut bytes));
            parts.fold(ExpandedSize::UNCROSSED, ExpandedSize::crossed)
        })
    }

    /// Links each history with the feature that it attends to. This is the last step before the columns are used.
    pub fn link_histories(&self, columns: &mut [FeatureColumn]) {
        for (history, encoding) in self.encodings.iter().enumerate() {
            if let Some(candidate) = encoding.attends {
                AttendedHistory::link(columns, history, candidate);
            }
        }
    }
}
