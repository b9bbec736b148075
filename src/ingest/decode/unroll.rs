//! Turns one event with a list of items into an event for each item.

use crate::config::ReadOptions;
use crate::types::{Cause, FieldValue, JsonObject, MAX_EVENT_BYTES, MAX_LIST_ITEMS};

/// What a field's name starts with if it is the event's own, whatever fields its items have.
pub const EVENT_PREFIX: &str = "$event.";

/// The field that an item's index in its list is written to, counting from 1.
pub const POSITION: &str = "position";

/// The field that holds the same index, counting from 0.
pub const INDEX: &str = "$index";

/// The most bytes that the events of one list may have together.
const MAX_UNROLLED_BYTES: usize = 64 * MAX_EVENT_BYTES;

/// Applies the `unroll` setting. An item that is an object adds its fields to the event's, and any other takes the
/// place of its list. Several lists are walked side by side.
///
/// An event without its list passes as one item, so unrolling twice changes nothing.
#[derive(Debug)]
pub struct Unroller {
    lists: Vec<String>,
    separator: char,
    /// The wanted fields that say whose they are, like `$event.id` and `items.id`.
    qualified: Vec<String>,
    wants_index: bool,
}

/// A list that is still to be unrolled.
#[derive(Clone, Copy)]
struct PendingList<'a> {
    /// The list's name in the settings.
    name: &'a str,
    /// The end of `name` that lies inside the lists that have been unrolled.
    path: &'a str,
}

/// The events that one event has become so far, one after another.
#[derive(Default)]
struct UnrolledEvents {
    json: Vec<u8>,
    ends: Vec<usize>,
    /// The items and the bytes so far, counting those of the outer lists.
    size: (usize, usize),
}

impl UnrolledEvents {
    /// Checks that there is room for a copy of `event` for each of so many items.
    fn reserve(&mut self, items: usize, event: &JsonObject<'_>) -> Result<(), Cause> {
        self.size = (self.size.0 + items, self.size.1 + items * event.bytes());
        if self.size.0 > MAX_LIST_ITEMS || self.size.1 > MAX_UNROLLED_BYTES {
            let items = self.size.0;
            return Err(format!(
                "its {items} items are past the limit of {MAX_LIST_ITEMS}, or of 64 MiB when unrolled"
            ));
        }
        Ok(())
    }
}

impl Unroller {
    /// Makes an unroller that keeps the `wanted` fields reachable, if the options name any list.
    pub fn new<'a>(options: &ReadOptions, wanted: impl Iterator<Item = &'a str>) -> Option<Self> {
        let lists = options.unroll.to_vec();
        let (indexes, wanted): (Vec<_>, Vec<_>) = wanted.partition(|name| *name == INDEX);
        let is_qualified = |name: &&str| name.contains('.') && !lists.iter().any(|list| list == name);
        let qualified = wanted.into_iter().filter(is_qualified).map(str::to_owned).collect();
        let separator = options.separator.unwrap_or(',');
        let wants_index = !indexes.is_empty();
        (!lists.is_empty()).then_some(Self { lists, separator, qualified, wants_index })
    }

    /// Calls `each` with the event of every item. If it fails, it has called it for none.
    pub fn unroll(&self, event: &JsonObject<'_>, mut each: impl FnMut(&[u8])) -> Result<(), Cause> {
        let mut shared = event.clone();
        let mut events = UnrolledEvents::default();
        for name in self.qualified.iter().filter(|name| !event.has(name)) {
            if let Some(path) = name.strip_prefix(EVENT_PREFIX) {
                shared.push(name.as_str(), event.at(path).json());
            }
        }
        let lists: Vec<_> = self.lists.iter().map(|name| PendingList { name, path: name }).collect();
        self.unroll_lists(shared, &lists, false, &mut events)?;
        events.ends.iter().fold(0, |start, end| {
            each(&events.json[start..*end]);
            *end
        });
        Ok(())
    }

    fn unroll_lists<'a>(
        &'a self,
        mut shared: JsonObject<'a>,
        pending: &[PendingList<'a>],
        is_inner: bool,
        events: &mut UnrolledEvents,
    ) -> Result<(), Cause> {
        let mut lists = Vec::new();
        for list in pending {
            let value = take(&mut shared, list.path)?;
            if value != "null" {
                let items = FieldValue::parse(&value)?.items(self.separator)?;
                lists.push((list.name.trim_end_matches(".*"), items, value.starts_with('[')));
            } else if let Some(outer) = outer_list(&shared, list.path).filter(|_| lists.is_empty()) {
                return self.unroll_outer(shared, pending, (*list, outer), events);
            }
        }
        let length = lists.first().map_or(usize::from(!is_inner), |(_, items, _)| items.len());
        if let Some((name, items, _)) = lists.iter().find(|(_, items, _)| items.len() != length) {
            return Err(format!("`{}` has {length} items, but `{name}` has {}", lists[0].0, items.len()));
        }
        let is_listed = is_inner || length > 1 || lists.iter().any(|(.., bracketed)| *bracketed);
        shared.retain(|name| !is_listed || name != POSITION);
        events.reserve(length, &shared)?;
        for at in 0..length {
            let mut event = shared.clone();
            for (name, items, _) in &lists {
                self.add_item(&mut event, name, &items[at])?;
            }
            event.or_insert(POSITION, (events.ends.len() + 1).to_string());
            if self.wants_index {
                event.or_insert(INDEX, events.ends.len().to_string());
            }
            event.write(&mut events.json);
            events.ends.push(events.json.len());
        }
        Ok(())
    }

    /// Unrolls the list at the path `outer`, in each of whose items `inner` goes on.
    fn unroll_outer<'a>(
        &'a self,
        mut shared: JsonObject<'a>,
        pending: &[PendingList<'a>],
        (inner, outer): (PendingList<'a>, &'a str),
        events: &mut UnrolledEvents,
    ) -> Result<(), Cause> {
        let items = FieldValue::parse(&take(&mut shared, outer)?)?.items(self.separator)?;
        let name = &inner.name[..inner.name.len() - inner.path.len() + outer.len()];
        let inside = |list: &PendingList<'a>| {
            let path = list.path.strip_prefix(outer).and_then(|path| path.strip_prefix('.'));
            PendingList { path: path.unwrap_or(list.path), ..*list }
        };
        let pending: Vec<_> = pending.iter().map(inside).collect();
        events.reserve(items.len(), &shared)?;
        for item in &items {
            let mut event = shared.clone();
            if inner.path[outer.len()..].starts_with(".*") {
                event.push("*", item.as_str());
            } else {
                self.add_item(&mut event, name, item)?;
            }
            self.unroll_lists(event, &pending, true, events)?;
        }
        Ok(())
    }

    /// Adds an item of the list called `name` to an event.
    fn add_item<'a>(&'a self, event: &mut JsonObject<'a>, name: &'a str, item: &'a str) -> Result<(), Cause> {
        let value = FieldValue::parse(item)?;
        let FieldValue::Map(object) = value else {
            event.push(name, item);
            return Ok(());
        };
        event.overlay(JsonObject::parse(object)?);
        for wanted in &self.qualified {
            if let Some(path) = wanted.strip_prefix(name).and_then(|path| path.strip_prefix('.')) {
                event.retain(|name| name != wanted);
                event.push(wanted.as_str(), value.at(path).json());
            }
        }
        Ok(())
    }
}

/// The start of `path` that names a list of items, if the path leads through one.
fn outer_list<'a>(event: &JsonObject<'_>, path: &'a str) -> Option<&'a str> {
    let holds_items = |outer: &&str| {
        let list = event.at(outer);
        // A list of keys and values has no child called 0.
        matches!(list, FieldValue::List(json) if list.at("0") != FieldValue::Missing || !json.contains('{'))
    };
    path.match_indices('.').map(|(dot, _)| &path[..dot]).find(holds_items)
}

/// Returns the value at a path as JSON, and removes it from the object that holds it.
fn take(event: &mut JsonObject<'_>, path: &str) -> Result<String, Cause> {
    if let (FieldValue::Missing, Some((outer, inner))) = (event.get(path), path.split_once('.'))
        && let FieldValue::Map(object) = event.get(outer)
    {
        let mut members = JsonObject::parse(object)?;
        let mut rest = Vec::new();
        let value = take(&mut members, inner)?;
        members.write(&mut rest);
        event.retain(|name| name != outer);
        event.push(outer.to_owned(), String::from_utf8_lossy(&rest).into_owned());
        return Ok(value);
    }
    let value = event.at(path).json().into();
    event.retain(|name| name != path);
    Ok(value)
}
