//! An exposure's body has a conversion key for each kind of conversion. Those of the goals are in its extra part.

use crate::types::{BodyPart, EventBody, FieldReader};

/// An exposure's key for the kind of conversion with this number.
pub fn conversion_key_of(body: &EventBody, kind: usize) -> &[u8] {
    let mut goal_keys = FieldReader(body.part(BodyPart::Extra));
    (0..kind).fold(body.part(BodyPart::ConversionKey), |_, _| goal_keys.id())
}

/// An exposure as a join of only this kind of conversion takes it.
pub fn keyed_for(body: &EventBody, kind: usize) -> EventBody {
    body.with(&[(BodyPart::ConversionKey, conversion_key_of(body, kind)), (BodyPart::Extra, &[])])
}
