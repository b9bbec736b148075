//! Recognises a database's change log, in which only a row's first appearance is an event.

use super::log::SampledLog;
use super::sample::SampleColumn;
use super::words::{has, own_name};

/// How Debezium, AWS DMS, Maxwell and Canal mark a new row, and a row that was there when the log began.
const INSERTS: [[&str; 2]; 4] = [["c", "r"], ["I", "L"], ["insert", "bootstrap-insert"], ["INSERT", "INIT"]];
const OTHER_CHANGES: [&str; 9] =
    ["u", "d", "t", "m", "update", "delete", "truncate", "bootstrap-start", "bootstrap-complete"];

/// The members that hold the row as it is after the change.
const ROWS: [&str; 2] = ["after", "data"];

/// The new rows of a change log. Any other log is returned as it is.
pub fn new_rows(log: SampledLog) -> SampledLog {
    let inserts = |column: &SampleColumn| {
        let is_other = |value: &str| OTHER_CHANGES.iter().any(|other| other.eq_ignore_ascii_case(value));
        let fits = |inserts: &[&str; 2]| {
            column.texts().any(|value| inserts.contains(&value))
                && column.texts().all(|value| inserts.contains(&value) || is_other(value))
        };
        // A `type` of single letters is more likely to be a category.
        let is_spelled_out = column.texts().all(|value| value.len() > 1);
        let own = own_name(&column.name);
        INSERTS
            .into_iter()
            .find(fits)
            .filter(|_| has(own, "op operation") || (own == "type" && is_spelled_out))
    };
    let found = log.sample.scalars().find_map(|column| Some((&column.name, inserts(column)?)));
    let Some((field, inserts)) = found.filter(|(field, _)| !log.options.only.contains_key(*field)) else {
        return log;
    };
    let envelope = &field[..field.len() - own_name(field).len()];
    let has_fields =
        |prefix: &String| log.sample.columns.iter().any(|column| column.name.starts_with(prefix));
    let row_prefix =
        ROWS.into_iter().map(|row| format!("{envelope}{row}.")).find(has_fields).unwrap_or_default();
    SampledLog { row_prefix, ..log.select(field, inserts.map(String::from).into()) }
}
