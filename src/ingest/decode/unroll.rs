//! Turns one event with a list of items into an event for each item.

use crate::types::{Cause, FieldValue, JsonObject, MAX_EVENT_BYTES, MAX_LIST_ITEMS};

/// The field that an item's index in its list is written to, counting from 1.
const POSITION: &str = "position";

/// The most bytes that the events of one list may have together.
const MAX_UNROLLED_BYTES: usize = 64 * MAX_EVENT_BYTES;

/// Calls `each` with the event of every item. An item that is an object adds its fields to the event's, and
/// any other takes the place of its list. Several lists are walked side by side.
///
/// An event without its list passes as one item, so unrolling twice changes nothing.
pub fn unroll(event: &JsonObject<'_>, names: &[String], mut each: impl FnMut(&[u8])) -> Result<(), Cause> {
    let (mut shared, mut lists, mut json) = (event.clone(), Vec::new(), Vec::new());
    for name in names {
        let value = take(&mut shared, name)?;
        if value != "null" {
            lists.push((name, FieldValue::parse(&value)?.items(',')?, value.starts_with('[')));
        }
    }
    let length = lists.first().map_or(1, |(_, items, _)| items.len());
    if let Some((name, items, _)) = lists.iter().find(|(_, items, _)| items.len() != length) {
        return Err(format!("`{}` has {length} items, but `{name}` has {}", lists[0].0, items.len()));
    }
    let is_listed = length > 1 || lists.iter().any(|(.., bracketed)| *bracketed);
    shared.retain(|name| !is_listed || name != POSITION);
    shared.write(&mut json);
    if length > MAX_LIST_ITEMS || length * json.len() > MAX_UNROLLED_BYTES {
        return Err(format!(
            "its {length} items are past the limit of {MAX_LIST_ITEMS}, or of 64 MiB when unrolled"
        ));
    }
    for at in 0..length {
        let mut item = shared.clone();
        for (name, items, _) in &lists {
            match FieldValue::parse(&items[at])? {
                FieldValue::Map(object) => item.overlay(JsonObject::parse(object)?),
                _ => item.push(name.as_str(), items[at].as_str()),
            }
        }
        item.or_insert(POSITION, (at + 1).to_string());
        json.clear();
        item.write(&mut json);
        each(&json);
    }
    Ok(())
}

/// Removes the value at a path, and returns it as JSON.
fn take(event: &mut JsonObject<'_>, path: &str) -> Result<String, Cause> {
    if let (FieldValue::Missing, Some((outer, inner))) = (event.get(path), path.split_once('.'))
        && let FieldValue::Map(object) = event.get(outer)
    {
        let (mut members, mut rest) = (JsonObject::parse(object)?, Vec::new());
        let value = take(&mut members, inner)?;
        members.write(&mut rest);
        event.retain(|name| name != outer);
        event.push(outer.to_owned(), String::from_utf8_lossy(&rest).into_owned());
        return Ok(value);
    }
    let value = event.get(path).json().into();
    event.retain(|name| name != path);
    Ok(value)
}
