//! Decides which objects and lists of an event hold fields, and which are one value.

use std::borrow::Cow;

use hashbrown::{HashMap, HashSet};

use super::words::is_item_list;
use crate::types::FieldValue;

/// About how many events are examined.
const EXAMINED_EVENTS: usize = 3000;

/// What was seen inside the objects, or the lists of objects, at one path.
#[derive(Default)]
struct SeenChildren {
    names: HashSet<String>,
    /// The most children that one of them had.
    most: usize,
    has_non_number: bool,
}

impl SeenChildren {
    /// A map of weights holds numbers under names that change from event to event.
    fn are_weights(&self) -> bool {
        !self.has_non_number && self.names.len() > 2 * self.most
    }
}

/// The objects and the lists of objects in a log's events, by their paths.
pub struct NestedFields(HashMap<String, SeenChildren>);

impl NestedFields {
    pub fn of(events: &[String]) -> Self {
        let mut paths = HashMap::<String, SeenChildren>::new();
        for event in events.iter().step_by(events.len() / EXAMINED_EVENTS + 1) {
            visit(FieldValue::Map(event), "", &mut |path, value| {
                if !holds_objects(value) {
                    return false;
                }
                let seen = paths.entry_ref(path).or_default();
                let mut count = 0;
                value.for_each_child(|name, child| {
                    count += 1;
                    seen.has_non_number |= !matches!(child, FieldValue::Digits(_) | FieldValue::Number(_));
                    seen.names.insert(name.to_owned());
                });
                seen.most = seen.most.max(count);
                count == 1 || !is_indexed(value)
            });
        }
        Self(paths)
    }

    /// Whether the value's children are fields. Those of an object are, and those of a list of keys and values. So are
    /// those of a list that always holds one object, as a context of Snowplow does, unless that is an item.
    pub fn has_fields(&self, path: &str, value: FieldValue<'_>) -> bool {
        holds_objects(value)
            && match self.0.get(path) {
                seen if is_indexed(value) => seen.is_some_and(|seen| seen.most == 1) && !is_item_list(path),
                seen => !seen.is_some_and(SeenChildren::are_weights),
            }
    }
}

fn holds_objects(value: FieldValue<'_>) -> bool {
    matches!(value, FieldValue::Map(_))
        || matches!(value, FieldValue::List(json) if json[1..].trim_start().starts_with('{'))
}

/// Whether the value is a list whose items have no keys.
fn is_indexed(value: FieldValue<'_>) -> bool {
    matches!(value, FieldValue::List(_)) && value.at("0") != FieldValue::Missing
}

/// Calls `each` with every child and its dotted path. `each` returns whether to descend into the child.
pub fn visit(parent: FieldValue<'_>, prefix: &str, each: &mut dyn FnMut(&str, FieldValue<'_>) -> bool) {
    parent.for_each_child(|name, value| {
        let path = if prefix.is_empty() { Cow::from(name) } else { format!("{prefix}.{name}").into() };
        if each(&path, value) {
            visit(value, &path, each);
        }
    });
}
