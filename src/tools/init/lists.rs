//! Finds the lists that may hold the items of a result page or of an order, and unrolls them.

use hashbrown::{HashMap, HashSet};

use super::kinds::is_named_like_kind;
use super::log::SampledLog;
use super::sample::{ColumnarSample, SampleColumn, ValueShape};
use super::sampling::MAX_BYTES;
use super::times::{TimeField, is_named_like_time};
use super::words::{
    HISTORY, ITEMS, QUANTITIES, has, is_id_of, is_item_list, is_position, label, own_name, stream,
};
use crate::config::{OneOrMany, ReadOptions};
use crate::ingest::{EVENT_PREFIX, INDEX, Unroller};
use crate::types::{FieldValue, JsonObject, Stream};

/// What may separate the items in one cell.
const SEPARATORS: [char; 6] = ['|', ';', ',', '^', '\u{2}', ' '];
/// How many of a list's items are compared with another log's values.
const COMPARED_ITEMS: usize = 50_000;
const MAX_DEPTH: usize = 3;
/// The most lists of one log that are tried.
const MAX_TRIED: usize = 4;
const MAX_UNROLLED_ROWS: usize = 500_000;

/// A list in a log's events.
pub struct ItemList {
    /// The list as `unroll` names it.
    pub path: String,
    separator: char,
    holds_objects: bool,
    /// Some of the items, with their fields named as they are after unrolling.
    pub items: ColumnarSample,
}

/// Every list in the log's events, with the lists inside those.
pub fn all(log: &SampledLog) -> Vec<ItemList> {
    lists_in(&log.sample, "", log.options.separator, MAX_DEPTH)
}

fn lists_in(sample: &ColumnarSample, prefix: &str, given: Option<char>, depth: usize) -> Vec<ItemList> {
    let mut lists = Vec::new();
    for column in sample.columns.iter().filter(|_| depth > 0) {
        // Text inside an item is its name or the like, whatever separators it has.
        let is_text_of_item = !prefix.is_empty() && column.shape == ValueShape::Scalar;
        let Some(separator) = separator(column, given).filter(|_| !is_text_of_item) else { continue };
        let (name, mut path) = (format!("{prefix}{}", column.name), format!("{prefix}{}", column.name));
        let mut items: Vec<_> =
            column.texts().flat_map(|text| items(text, separator)).take(COMPARED_ITEMS).collect();
        if items.first().is_some_and(|item| item.starts_with('[')) {
            items = items.iter().flat_map(|inner| self::items(inner, separator)).collect();
            path.push_str(".*");
        }
        let holds_objects = items.first().is_some_and(|item| item.starts_with('{'));
        if !holds_objects {
            for item in items.iter_mut() {
                *item = format!("{{{}:{item}}}", FieldValue::Text(&name).json());
            }
        }
        let items = ColumnarSample::of(&items);
        let inner =
            if holds_objects { lists_in(&items, &format!("{path}."), given, depth - 1) } else { Vec::new() };
        lists.push(ItemList { path, separator, holds_objects, items });
        lists.extend(inner);
    }
    lists
}

/// What separates the items, if the column holds lists.
fn separator(column: &SampleColumn, given: Option<char>) -> Option<char> {
    if column.shape != ValueShape::Scalar || column.fraction(|text| text.starts_with('[')) > 0.5 {
        return (!column.texts().any(|text| text.starts_with('{'))).then_some(given.unwrap_or(','));
    }
    let occurs = |separator: &char| column.fraction(|text| text.contains(*separator)) > 0.01;
    given.into_iter().chain(SEPARATORS).find(occurs).filter(|_| {
        !is_named_like_time(&column.name) && !has(own_name(&column.name), "name title description text query")
    })
}

fn items(text: &str, separator: char) -> Vec<String> {
    FieldValue::Text(text).items(separator).unwrap_or_default()
}

/// The lists of `log` that have ids in common with `other`, the likeliest first. An exposure's list counts as well if
/// it is named like items, because a click may give just a position.
pub fn worth_trying(log: &SampledLog, other: &SampledLog, is_exposure: bool) -> Vec<ItemList> {
    let mut lists = all(log);
    let theirs = if lists.is_empty() { Vec::new() } else { all(other) };
    let their_ids = || other.sample.scalars().chain(theirs.iter().flat_map(|list| list.items.scalars()));
    let is_within = |part: &SampleColumn, whole: &SampleColumn| {
        part.distinct() > 2 && part.fraction(|id| whole.index.contains_key(id)) > 0.05
    };
    let is_shared = |own: &SampleColumn| their_ids().any(|ids| is_within(ids, own) || is_within(own, ids));
    // Beside the id of the one item that is shown, a list is that item's tags or the user's history.
    let shows_one = is_exposure
        && log
            .sample
            .scalars()
            .any(|column| is_id_of(&column.name, ITEMS) && separator(column, None).is_none());
    lists.retain(|list| match is_item_list(&list.path) {
        true if is_exposure && other.sample.scalars().any(|column| is_position(&column.name)) => true,
        false if shows_one && !list.holds_objects => false,
        _ => list.items.scalars().any(is_shared),
    });
    lists.sort_by_key(|list| (!is_item_list(&list.path), !list.holds_objects));
    lists.truncate(MAX_TRIED);
    lists
}

/// Unrolls the lists that the user named.
pub fn unroll_given(log: &SampledLog, paths: &[String]) -> SampledLog {
    let lists: Vec<_> = all(log).into_iter().filter(|list| paths.contains(&list.path)).collect();
    unroll_paths(log, paths.to_vec(), &lists.iter().collect::<Vec<_>>())
}

pub fn unroll(log: &SampledLog, list: &ItemList) -> SampledLog {
    unroll_paths(log, vec![list.path.clone()], &[list])
}

/// Unrolls a list together with those beside it that have a value for each of its items, such as their prices.
pub fn unroll_with_parallel(log: &SampledLog, list: &ItemList) -> SampledLog {
    let others = all(log);
    let is_parallel = |other: &&ItemList| {
        let columns = log.sample.column(&list.path).zip(log.sample.column(&other.path));
        other.path != list.path
            && other.separator == list.separator
            && columns.is_some_and(|(ids, values)| is_parallel(ids, values, list.separator))
    };
    let lists: Vec<_> = [list].into_iter().chain(others.iter().filter(is_parallel)).collect();
    let mut unrolled = unroll_paths(log, lists.iter().map(|list| list.path.clone()).collect(), &lists);
    unrolled.item_fields.retain(|field| list.items.column(field).is_some());
    unrolled
}

/// Unrolls a list whose items say whether they were clicked, or are events with times and kinds of their own. Any other
/// log is returned as it is.
pub fn unroll_rows(log: SampledLog) -> SampledLog {
    if !log.options.unroll.is_empty() || log.sample.scalars().count() == log.sample.columns.len() {
        return log;
    }
    let lists = all(&log);
    let is_timed = TimeField::any(&log);
    let has_click = |list: &ItemList| {
        list.items
            .scalars()
            .any(|column| label(own_name(&column.name)) == Some(Stream::Click) && column.is_binary())
    };
    let has_field =
        |list: &ItemList, test: fn(&str) -> bool| list.items.scalars().any(|column| test(&column.name));
    let is_of_events = |list: &ItemList| {
        !is_timed && has_field(list, is_named_like_time) && has_field(list, is_named_like_kind)
    };
    let is_labelled = |list: &ItemList| {
        is_item_list(&list.path)
            && (has_click(list) || lists.iter().any(|other| !other.holds_objects && has_click(other)))
    };
    match lists.iter().find(|list| is_labelled(list) || (list.holds_objects && is_of_events(list))) {
        Some(list) => unroll_with_parallel(&log, list),
        None => unroll_beside_clicked(&log, &lists).unwrap_or(log),
    }
}

/// Unrolls the list of what was shown, if another lists those of its items that were clicked. In the sample, that becomes a label.
fn unroll_beside_clicked(log: &SampledLog, lists: &[ItemList]) -> Option<SampledLog> {
    let is_clicked =
        |list: &&ItemList| stream(&list.path) == Some(Stream::Click) && !has(&list.path, HISTORY);
    let clicked = &lists.iter().find(is_clicked)?.path;
    let has_the_clicked = |list: &&ItemList| {
        let Some((shown, clicked)) = log.sample.column(&list.path).zip(log.sample.column(clicked)) else {
            return false;
        };
        let is_within = |row: &usize| {
            let shown = items(shown.text(*row), list.separator);
            let clicked = clicked.text(*row);
            clicked.is_empty() || items(clicked, list.separator).iter().all(|item| shown.contains(item))
        };
        100 * (0..log.sample.rows).filter(is_within).count() >= 99 * log.sample.rows
    };
    let shown =
        lists.iter().filter(|list| list.path != *clicked && !list.holds_objects).find(has_the_clicked)?;
    let unrolled = unroll(log, shown);
    let labelled = |event: &String| {
        let mut row = JsonObject::parse(event).ok()?;
        let mut json = Vec::new();
        let is_clicked = row.get(clicked).lists(row.get(&shown.path)).ok()?;
        row.retain(|name| name != clicked);
        row.push(clicked.as_str(), if is_clicked { "1" } else { "0" });
        row.write(&mut json);
        String::from_utf8(json).ok()
    };
    let rows = unrolled.events.iter().map(labelled).collect::<Option<_>>()?;
    Some(SampledLog {
        origins: unrolled.origins.clone(),
        clicked_list: clicked.clone(),
        ..unrolled.with_events(rows)
    })
}

/// Two lists are parallel if they always have the same length, unless that length never changes. Then an id must also
/// keep its value from event to event, or the values must be named like positions, amounts or labels.
fn is_parallel(ids: &SampleColumn, values: &SampleColumn, separator: char) -> bool {
    let mut lengths = HashSet::new();
    let mut known = HashMap::new();
    let mut repeats = [0, 0];
    for row in (0..ids.rows.len()).filter(|row| values.rows[*row] > 0) {
        let [ids, values] = [ids, values].map(|column| items(column.text(row), separator));
        if ids.len() != values.len() {
            return false;
        }
        lengths.insert(ids.len());
        for (id, value) in ids.into_iter().zip(values).take_while(|_| row < COMPARED_ITEMS) {
            if let Some(earlier) = known.insert(id, value.clone()) {
                repeats[usize::from(earlier == value)] += 1;
            }
        }
    }
    lengths.len() > 1
        || repeats[1] > 4 * repeats[0]
        || is_position(&values.name)
        || has(&values.name, QUANTITIES)
        || label(&values.name).is_some()
}

fn unroll_paths(log: &SampledLog, paths: Vec<String>, lists: &[&ItemList]) -> SampledLog {
    let item_fields: Vec<_> =
        lists.iter().flat_map(|list| &list.items.columns).map(|column| column.name.clone()).collect();
    let is_hidden = |name: &str| {
        item_fields.iter().any(|own| own.split('.').next() == name.split('.').next())
            && lists.iter().any(|list| list.holds_objects)
            && !paths.iter().any(|path| path.trim_end_matches(".*") == name)
    };
    let reachable = |name: &str| if is_hidden(name) { format!("{EVENT_PREFIX}{name}") } else { name.into() };
    let mut hidden: Vec<_> = log
        .sample
        .columns
        .iter()
        .filter(|column| is_hidden(&column.name))
        .map(|column| reachable(&column.name))
        .collect();
    hidden.push(INDEX.into());
    let options = ReadOptions {
        only: log.options.only.iter().map(|(name, values)| (reachable(name), values.clone())).collect(),
        separator: log
            .options
            .separator
            .or(lists.first().map(|list| list.separator).filter(|own| *own != ',')),
        time: log.options.time.as_deref().map(reachable),
        unroll: OneOrMany(paths.clone()),
        ..log.options.clone()
    };
    let unroller = Unroller::new(&options, hidden.iter().map(String::as_str));
    let mut rows = Vec::new();
    let mut origins = Vec::new();
    let mut bytes = 0;
    let mut read = 0;
    while read < log.events.len() && rows.len() < MAX_UNROLLED_ROWS && bytes < 2 * MAX_BYTES {
        if let (Some(unroller), Ok(event)) = (&unroller, JsonObject::parse(&log.events[read])) {
            _ = unroller.unroll(&event, |row| {
                bytes += row.len();
                rows.push(String::from_utf8_lossy(row).into_owned());
            });
        }
        origins.resize(rows.len(), read);
        read += 1;
    }
    let share = log.share * (read.max(1) as f64 / log.events.len().max(1) as f64);
    SampledLog { options, share, origins, item_fields, ..log.with_events(rows) }
}
