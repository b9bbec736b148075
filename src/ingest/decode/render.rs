//! Writes a whole event as a JSON object, for `join` and `produce` to pass on.

use super::decoder::{EventDecoder, KeepJson};
use crate::types::{Cause, FieldValue, JsonObject, ValueDialect};

/// Appends the event as its decoder's [`KeepJson`] asks. `values` are those of the decoder's fields.
pub fn json(
    decoder: &EventDecoder,
    event: &str,
    has_nulls: bool,
    values: &[FieldValue<'_>],
    dialect: ValueDialect<'_>,
    out: &mut Vec<u8>,
) -> Result<(), Cause> {
    let options = &decoder.options;
    let replaced = || decoder.replaced.iter().map(|at| (&decoder.fields[*at], values[*at]));
    // An event can be copied as it is only if it has no nulls: a label that is null would not show in
    // `values`.
    let untouched = || {
        let labelled = replaced().any(|(_, value)| value != FieldValue::Missing);
        let one_line = memchr::memchr(b'\n', event.as_bytes()).is_none();
        options.rename.is_empty() && options.null.is_empty() && !labelled && !has_nulls && one_line
    };
    if decoder.keep == KeepJson::Original || untouched() {
        out.extend_from_slice(event.trim().as_bytes());
        return Ok(());
    }
    let members = JsonObject::parse(event)?;
    let mut cleaned = JsonObject::default();
    for (name, value) in members.iter() {
        if !replaced().any(|(field, _)| field.name == name || field.source == name) {
            let missing = value != FieldValue::Text("") && dialect.is_null(value);
            cleaned.push(name, if missing { FieldValue::Missing } else { value }.json());
        }
    }
    for (field, value) in replaced().filter(|(field, _)| !decoder.added_by_join.contains(&field.name)) {
        cleaned.push(field.name.as_str(), value.json());
    }
    let start = out.len();
    cleaned.write(out);
    // In JSON a line break can only be white space, so replacing it keeps the event on one line and unchanged.
    out[start..].iter_mut().filter(|byte| matches!(byte, b'\n' | b'\r')).for_each(|byte| *byte = b' ');
    Ok(())
}
