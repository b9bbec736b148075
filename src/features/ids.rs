//! The `ids` kind: a list of categories, or a map from category to weight.
//!
//! A body holds each id followed by its weight as a big-endian `f32`, and then an empty id. The model gets the
//! weighted sum or mean of the ids' records.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::column::RowBuilder;
use super::encoding::{FeatureEncoding, Pooling};
use super::ops::{ExpandedSize, FeatureOps};
use super::settings::FeatureSettings;
use crate::types::{
    Cause, FieldReader, FieldValue, JsonScanner, MAX_LIST_ITEMS, ValueDialect, put_id, separated,
};

/// A weight counts as it is up to this size, and logarithmically beyond it.
const PLAIN_WEIGHT: f64 = 100.0;

/// The most ids in a list that attends to another feature.
const MAX_HISTORY: usize = 1000;

/// The implementation of the `ids` kind.
pub struct IdListFeature;

impl FeatureOps for IdListFeature {
    #[inline(always)]
    fn parse(
        &self,
        feature: &FeatureSettings,
        value: FieldValue<'_>,
        dialect: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let most = if feature.attend.is_some() { MAX_HISTORY } else { MAX_LIST_ITEMS };
        write_list(value, Some(feature.separator.unwrap_or(',')), most, dialect, out)
    }

    #[inline(always)]
    fn encode(&self, encoding: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        while let id @ [_, ..] = bytes.id() {
            row.add(id, f32::from_be_bytes(bytes.take()));
        }
        if encoding.pooling == Pooling::Mean {
            row.normalize();
        }
    }

    fn measure(&self, bytes: &mut FieldReader<'_>) -> ExpandedSize {
        read_list(bytes)
            .fold(ExpandedSize::default(), |sum, (id, _)| sum.plus(ExpandedSize { ids: 1, bytes: id.len() }))
    }

    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value {
        let items: Vec<_> =
            read_list(bytes).map(|(id, weight)| (String::from_utf8_lossy(id), weight)).collect();
        if items.iter().all(|(_, weight)| *weight == 1.0) {
            items.into_iter().map(|(id, _)| id).collect()
        } else {
            items.into_iter().map(|(id, weight)| (id, expand_weight(weight))).collect()
        }
    }

    fn export(&self) -> Vec<(&'static str, Value)> {
        vec![("plain_weight", json!(PLAIN_WEIGHT))]
    }

    fn has_shared_row(&self) -> bool {
        false
    }

    fn takes_separator(&self) -> bool {
        true
    }
}

/// Appends a list of at `most` so many ids to a body. Without a `separator`, text that is not JSON is one id.
#[inline(always)]
pub(super) fn write_list(
    value: FieldValue<'_>,
    separator: Option<char>,
    most: usize,
    dialect: ValueDialect<'_>,
    out: &mut Vec<u8>,
) -> Result<(), Cause> {
    IdListWriter { out, dialect, length: 0, most }.put(value, separator)?;
    put_id(out, b"");
    Ok(())
}

/// Appends one id of a list. The empty id ends the list.
#[inline(always)]
pub(super) fn put_item(out: &mut Vec<u8>, id: &str, weight: f32) {
    put_id(out, id.as_bytes());
    out.extend_from_slice(&weight.to_be_bytes());
}

/// The ids and the weights that [`write_list`] wrote.
pub(super) fn read_list<'a>(bytes: &mut FieldReader<'a>) -> impl Iterator<Item = (&'a [u8], f32)> {
    std::iter::from_fn(|| {
        Some(bytes.id()).filter(|id| !id.is_empty()).map(|id| (id, f32::from_be_bytes(bytes.take())))
    })
}

/// Appends the ids of one list to a body, and enforces the limit on its length.
struct IdListWriter<'a> {
    out: &'a mut Vec<u8>,
    dialect: ValueDialect<'a>,
    length: usize,
    most: usize,
}

impl IdListWriter<'_> {
    fn put(&mut self, value: FieldValue<'_>, separator: Option<char>) -> Result<(), Cause> {
        match value {
            FieldValue::List(json) => JsonScanner::new(json).list(|scanner| self.item(scanner.value()?, 1.0)),
            FieldValue::Map(json) => self.weighted(json),
            FieldValue::Text(_) | FieldValue::Escaped(_) => self.in_text(value.text()?.trim(), separator),
            _ => self.item(value, 1.0),
        }
    }

    /// Reads a list that is written in one cell: as JSON, as Python prints it, or with a separator.
    fn in_text(&mut self, text: &str, separator: Option<char>) -> Result<(), Cause> {
        if text.starts_with(['[', '{'])
            && let Ok(value) = JsonScanner::parse_all(text)
        {
            return self.put(value, separator);
        }
        let Some(separator) = separator else { return self.item(FieldValue::Text(text), 1.0) };
        separated(text, separator).try_for_each(|id| self.item(FieldValue::Text(id), 1.0))
    }

    /// Reads a map from id to weight. Its ids are sorted, so that the order of its members makes no
    /// difference.
    fn weighted(&mut self, json: &str) -> Result<(), Cause> {
        let mut items: Vec<(Cow<'_, str>, f64)> = Vec::new();
        JsonScanner::new(json).object(|scanner| {
            items.push((scanner.name()?.id()?, scanner.value()?.number()?));
            Ok::<_, Cause>(())
        })?;
        items.sort_by(|a, b| a.0.cmp(&b.0));
        let mut known = items.iter().filter(|(_, weight)| !weight.is_nan());
        known.try_for_each(|(id, weight)| self.item(FieldValue::Text(id), compress_weight(*weight)))
    }

    #[inline]
    fn item(&mut self, value: FieldValue<'_>, weight: f32) -> Result<(), Cause> {
        self.length += 1;
        if self.length > self.most {
            return Err(format!("its list is longer than the limit of {} ids", self.most));
        }
        if !self.dialect.is_null(value) {
            let id = match value.plain_id() {
                Some(id) => Cow::Borrowed(id),
                None => value.id()?,
            };
            if id.is_empty() {
                return Ok(());
            }
            put_item(self.out, &id, weight);
        }
        Ok(())
    }
}

fn compress_weight(weight: f64) -> f32 {
    let excess = weight.abs().min(f64::MAX) / PLAIN_WEIGHT;
    if excess <= 1.0 {
        weight as f32
    } else {
        (PLAIN_WEIGHT * (1.0 + libm::log(excess))).copysign(weight) as f32
    }
}

/// The inverse of [`compress_weight`].
fn expand_weight(weight: f32) -> f64 {
    let excess = f64::from(weight.abs()) / PLAIN_WEIGHT;
    if excess <= 1.0 {
        weight.into()
    } else {
        (PLAIN_WEIGHT * libm::exp(excess - 1.0)).min(f64::MAX).copysign(weight.into())
    }
}
