//! Writes a whole event as a JSON object, for `join` and `produce` to pass on.

use super::Cause;
use super::decoder::{ADDED_BY_JOIN, Decoder, Keep};
use super::feature::Dialect;
use super::json::Scanner;
use super::table::{Cells, Table};
use super::value::Value;

pub fn json(
    decoder: &Decoder,
    event: &str,
    has_nulls: bool,
    values: &[Value<'_>],
    dialect: Dialect<'_>,
    out: &mut Vec<u8>,
) -> Result<(), Cause> {
    let reading = &decoder.reading;
    // A label that is null is missing from `values`.
    let untouched = || {
        let labelled = decoder.replaced.iter().any(|field| !matches!(values[*field], Value::Missing));
        reading.rename.is_empty() && reading.null.is_empty() && !labelled && !has_nulls
    };
    if decoder.keep == Keep::Original || untouched() {
        out.extend_from_slice(event.trim().as_bytes());
        return Ok(());
    }
    let mut object = Object::new(decoder, out);
    Scanner::new(event).object(|scanner| {
        let name = scanner.name()?.text()?;
        let (value, raw) = scanner.raw_value()?;
        let missing = value == Value::Number("NaN") || (value != Value::Text("") && dialect.is_null(value));
        object.copy(&name, if missing { "null" } else { raw });
        Ok::<_, Cause>(())
    })?;
    object.finish(values)
}

pub fn row(
    decoder: &Decoder,
    table: &Table,
    cells: &Cells,
    values: &[Value<'_>],
    dialect: Dialect<'_>,
    out: &mut Vec<u8>,
) -> Result<(), Cause> {
    let mut object = Object::new(decoder, out);
    object.dialect = Some(dialect);
    for (name, cell) in table.names.iter().zip(cells.iter()) {
        let missing =
            cell.is_empty() || (decoder.keep == Keep::Cleaned && dialect.is_null(Value::Text(cell)));
        let json = object.text(name, if missing { Value::Missing } else { Value::Text(cell) })?;
        object.copy(name, &json);
    }
    object.finish(values)
}

struct Object<'a> {
    decoder: &'a Decoder,
    out: &'a mut Vec<u8>,
    empty: bool,
    /// Set for a row of a table, whose cells have no types.
    dialect: Option<Dialect<'a>>,
}

impl<'a> Object<'a> {
    fn new(decoder: &'a Decoder, out: &'a mut Vec<u8>) -> Self {
        out.push(b'{');
        Self { decoder, out, empty: true, dialect: None }
    }

    fn copy(&mut self, name: &str, json: &str) {
        let replaced = self.decoder.replaced.iter().map(|field| &self.decoder.fields[*field]);
        if !replaced.into_iter().any(|field| field.name == name || field.source == name) {
            self.member(name, json);
        }
    }

    fn member(&mut self, name: &str, json: &str) {
        let comma = if std::mem::take(&mut self.empty) { "" } else { "," };
        for piece in [comma, &serde_json::Value::from(name).to_string(), ":", json] {
            self.out.extend_from_slice(piece.as_bytes());
        }
    }

    /// A value as JSON. Text becomes a number only if it is the same id either way.
    fn text(&self, source: &str, value: Value<'_>) -> Result<String, Cause> {
        let cell = match value {
            Value::Missing | Value::Number("NaN") => return Ok("null".into()),
            Value::Escaped(json)
            | Value::Digits(json)
            | Value::Number(json)
            | Value::List(json)
            | Value::Map(json) => {
                return Ok(json.into());
            }
            Value::Bool(truth) => return Ok(truth.to_string()),
            Value::Text(text) if self.dialect.is_none() => {
                return Ok(serde_json::Value::from(text).to_string());
            }
            Value::Text(cell)
                if self.dialect.is_some_and(|dialect| dialect.decimal_comma)
                    && self.decoder.reads_as_number(source) =>
            {
                cell.replacen(',', ".", 1)
            }
            Value::Text(cell) => cell.to_owned(),
        };
        let finite = cell.ends_with(|last: char| last.is_ascii_digit());
        match Scanner::whole(&cell) {
            Ok(number @ (Value::Digits(text) | Value::Number(text)))
                if finite && text == cell && number.id()? == Value::Text(text).id()? =>
            {
                Ok(cell)
            }
            _ => Ok(serde_json::Value::from(cell).to_string()),
        }
    }

    /// Adds the renamed fields, under their new names.
    fn finish(mut self, values: &[Value<'_>]) -> Result<(), Cause> {
        for &at in &self.decoder.replaced {
            let field = &self.decoder.fields[at];
            if !ADDED_BY_JOIN.contains(&field.name.as_str()) {
                self.member(&field.name, &self.text(&field.source, values[at])?);
            }
        }
        self.out.push(b'}');
        Ok(())
    }
}
