//! Decodes the rows of a ranking request, which share the fields of a context. The context is decoded once.

use std::sync::Arc;

use super::decoder::EventDecoder;
use super::picker::FieldPicker;
use super::reader::{RecordReader, TOO_LARGE};
use crate::types::{Cause, EventBody, EventTime, FieldValue, MAX_EVENT_BYTES};

/// Stands for a field that a row does not have, as opposed to one that it has as null. No JSON gives this value.
const UNSET: FieldValue<'static> = FieldValue::Map("");

/// The rows of one request.
#[derive(Default)]
pub struct RequestRows {
    pub bodies: Vec<EventBody>,
    /// The indexes of the features that depend on the context alone. Only the first body is sure to have their values.
    pub shared: Vec<usize>,
    /// The size of the bodies.
    pub bytes: usize,
}

impl RequestRows {
    fn push(&mut self, body: &[u8]) {
        self.bytes += body.len();
        self.bodies.push(body.into());
    }

    fn is_past(&self, [rows, bytes]: [usize; 2]) -> bool {
        self.bodies.len() > rows || self.bytes > bytes
    }
}

/// The number of a row, and why it cannot be read.
pub type RowFault = (usize, Cause);

/// Reads requests on one thread.
pub struct RequestReader {
    rows: RecordReader,
    /// The context has other members than the rows, and a picker is fast only while they repeat.
    context: FieldPicker,
    dependencies: Vec<(usize, usize)>,
}

impl RequestReader {
    pub fn new(decoder: Arc<EventDecoder>) -> Self {
        let dependencies = decoder.features.dependencies();
        let rows = RecordReader::new(decoder, None);
        Self { context: rows.bodies.picker.clone(), rows, dependencies }
    }

    /// Decodes `rows`, which like `context` are JSON objects. A row's own fields override those of the context. It stops
    /// early once the bodies are past either `limit`: on their number, and on their bytes.
    pub fn read(&mut self, context: &str, rows: &[&str], limit: [usize; 2]) -> Result<RequestRows, RowFault> {
        if members(context).is_empty() || self.rows.decoder().unroller.is_some() {
            return self.read_merged(members(context), rows, limit);
        }
        let width = self.rows.decoder().fields.len();
        let mut common = vec![FieldValue::Missing; width];
        let mut own = vec![UNSET; width * rows.len()];
        self.context.pick(context, &mut common).map_err(|cause| (0, cause))?;
        let mut varies = vec![false; width];
        for (at, row) in rows.iter().enumerate() {
            if context.len() + row.len() > MAX_EVENT_BYTES {
                return Err((at, TOO_LARGE.into()));
            }
            let own = &mut own[at * width..][..width];
            self.rows.bodies.picker.pick(row, own).map_err(|cause| (at, cause))?;
            varies.iter_mut().zip(own).for_each(|(varies, value)| *varies |= is_set(*value));
        }
        let (shared, is_needed) = split(&self.dependencies, varies);

        let mut read = RequestRows { bodies: Vec::with_capacity(rows.len()), shared, bytes: 0 };
        let mut bytes = Vec::new();
        for at in 0..rows.len() {
            bytes.clear();
            let decoded = self.rows.bodies.decode(EventTime::MAX, &mut bytes, |_, values| {
                for field in (0..width).filter(|field| at == 0 || is_needed[*field]) {
                    values[field] =
                        Some(own[at * width + field]).filter(|own| is_set(*own)).unwrap_or(common[field]);
                }
                Ok(("", false))
            });
            if let Some((_, body)) = decoded.transpose().map_err(|cause| (at, cause))? {
                read.push(&bytes[body]);
            }
            if read.is_past(limit) {
                break;
            }
        }
        Ok(read)
    }

    /// Decodes each row as one object with the members of the context before its own.
    fn read_merged(
        &mut self,
        context: &str,
        rows: &[&str],
        limit: [usize; 2],
    ) -> Result<RequestRows, RowFault> {
        let mut all = RequestRows::default();
        let mut bytes = Vec::new();
        let mut merged = String::new();
        let mut reads = Vec::new();
        for (at, mut row) in rows.iter().copied().enumerate() {
            if !context.is_empty() {
                merged.clear();
                merged.extend([
                    "{",
                    context,
                    if members(row).is_empty() { "" } else { "," },
                    members(row),
                    "}",
                ]);
                row = &merged;
            }
            bytes.clear();
            self.rows.read(row.as_bytes(), EventTime::MAX, &mut bytes, |read| reads.push(read));
            for read in reads.drain(..) {
                all.push(&bytes[read.map_err(|cause| (at, cause))?.1]);
            }
            if all.is_past(limit) {
                break;
            }
        }
        Ok(all)
    }
}

fn is_set(value: FieldValue<'_>) -> bool {
    !matches!(value, FieldValue::Map(""))
}

fn members(object: &str) -> &str {
    object[1..object.len() - 1].trim()
}

/// The features none of whose fields vary from row to row, and for each field whether every row needs it.
fn split(dependencies: &[(usize, usize)], varies: Vec<bool>) -> (Vec<usize>, Vec<bool>) {
    let mut shared = Vec::new();
    let mut is_needed = varies.clone();
    for of_feature in dependencies.chunk_by(|a, b| a.0 == b.0) {
        if of_feature.iter().any(|(_, field)| varies[*field]) {
            of_feature.iter().for_each(|(_, field)| is_needed[*field] = true);
        } else {
            shared.push(of_feature[0].0);
        }
    }
    (shared, is_needed)
}
