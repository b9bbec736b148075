//! Tells whether the first object of a JSON file is an event, or wraps a list of them as an API's reply does.

use super::objects::{first_item, member_start, value_length};
use crate::ingest::decode::EventDecoder;

/// How deep in the wrapper the list may be. Elasticsearch has it at `hits.hits`.
const MAX_DEPTH: usize = 3;

/// What APIs call a batch of events. An event may have any other list, like the items of a page.
const BATCH_NAMES: [&str; 4] = ["events", "batch", "records", "rows"];

/// A list of objects inside the first object.
struct InnerList<'a> {
    path: Vec<String>,
    /// The names of the members of its first item.
    fields: Vec<&'a str>,
    bytes: usize,
}

/// The path to the list of events in the object that `head` starts with. It is empty if that object is an event itself.
/// `head` is the start of a file, and may end in the middle of the object.
pub fn find_wrapper(head: &[u8], decoder: &EventDecoder) -> Vec<String> {
    let head = head.trim_ascii_start();
    let outer: Vec<_> = members(head).into_iter().map(|(name, _)| name).collect();
    let is_alone = value_length(head).is_none_or(|length| head[length..].trim_ascii().is_empty());
    let wanted = |names: &[&str]| -> Vec<bool> {
        decoder.fields.iter().map(|field| names.iter().any(|name| field.is_in(name))).collect()
    };
    let holds_events = |list: &InnerList<'_>| {
        if decoder.is_sampling {
            let is_batch =
                BATCH_NAMES.iter().any(|name| list.path[list.path.len() - 1].eq_ignore_ascii_case(name));
            return is_alone || (is_batch && !outer.iter().any(|name| is_about_events(name)));
        }
        // The items must have all that the object has, and something more that the object cannot do without.
        let outer = wanted(&outer);
        let inner = wanted(&list.fields);
        let gains = |at: &usize| inner[*at] && !outer[*at];
        (0..outer.len()).all(|at| inner[at] || !outer[at])
            && (0..outer.len())
                .filter(gains)
                .any(|at| decoder.fields[at].needed_by.is_some() || !outer.contains(&true))
    };
    let rank = |list: &InnerList<'_>| (wanted(&list.fields).iter().filter(|has| **has).count(), list.bytes);
    lists(head, &[]).into_iter().filter(holds_events).max_by_key(rank).map_or(Vec::new(), |list| list.path)
}

/// Whether a member beside a list of events says when they happened or whose they are. A batch has none such.
fn is_about_events(name: &str) -> bool {
    let name = name.to_lowercase();
    name == "ts" || ["time", "session", "user", "visitor"].iter().any(|word| name.contains(word))
}

/// The members of the object that `text` starts with, as far as `text` goes: each name with the text of its value.
fn members(text: &[u8]) -> Vec<(&str, &[u8])> {
    let mut members = Vec::new();
    let mut rest = text.strip_prefix(b"{").unwrap_or_default().trim_ascii_start();
    while let Some((name, start)) = member_start(rest) {
        let end = value_length(&rest[start..]).map_or(rest.len(), |length| start + length);
        members.push((str::from_utf8(&rest[name]).unwrap_or_default(), &rest[start..end]));
        rest = rest[end..].trim_ascii_start().strip_prefix(b",").unwrap_or_default().trim_ascii_start();
    }
    members
}

fn lists<'a>(object: &'a [u8], above: &[String]) -> Vec<InnerList<'a>> {
    let inside = |(name, value): (&str, &'a [u8])| {
        let path = [above, &[name.to_owned()]].concat();
        match first_item(value) {
            Some(item) => {
                let fields = members(item).into_iter().map(|(name, _)| name).collect();
                vec![InnerList { path, fields, bytes: value.len() }]
            }
            None if path.len() < MAX_DEPTH => lists(value, &path),
            None => Vec::new(),
        }
    };
    members(object).into_iter().flat_map(inside).collect()
}
