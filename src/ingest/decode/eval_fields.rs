//! The fields of a labelled row that evaluation reads and the model does not.

use std::borrow::Cow;

use crate::types::{BodyPart, EventBody, FieldReader, put_id};

/// `T` is the field's text, which is empty if the row lacks the field. In an [`EventDecoder`](super::EventDecoder) it
/// says where the field is found.
#[derive(Debug, Default)]
pub struct EvalFields<T> {
    /// The row's value of `--group-by`.
    pub group: T,
    /// The row's value of `--slice-by`.
    pub slice: T,
    /// The true conversion rate, which simulated rows have.
    pub true_cvr: T,
    pub exposure_time: T,
    pub conversion_time: T,
}

impl EvalFields<Cow<'_, str>> {
    /// Appends the fields as the [`BodyPart::Extra`] of a body.
    pub fn write(&self, out: &mut Vec<u8>) {
        for text in [&self.group, &self.slice, &self.true_cvr, &self.exposure_time, &self.conversion_time] {
            put_id(out, text.as_bytes());
        }
    }
}

impl<'a> EvalFields<&'a str> {
    /// Reads the fields back from a body. Also returns what follows them, which is the row's outcomes.
    pub fn of(body: &'a EventBody) -> (Self, &'a [u8]) {
        let mut reader = FieldReader(body.part(BodyPart::Extra));
        let mut next = || str::from_utf8(reader.id()).unwrap_or_default();
        let fields = Self {
            group: next(),
            slice: next(),
            true_cvr: next(),
            exposure_time: next(),
            conversion_time: next(),
        };
        (fields, reader.0)
    }
}
