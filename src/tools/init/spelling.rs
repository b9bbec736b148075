//! Points out ids that two logs, or two events, spell differently.

use hashbrown::HashMap;

use super::log::SampledLog;
use super::sample::SampleColumn;
use super::words::{USERS, is_id_of, shown};
use crate::types::quoted;

/// A field with fewer values than this is not taken for an id.
const MIN_IDS: usize = 10;

fn by_lower_case(column: &SampleColumn) -> HashMap<String, &str> {
    column
        .texts()
        .filter(|text| text.contains(char::is_alphabetic))
        .map(|text| (text.to_lowercase(), text))
        .collect()
}

/// Each field of `ours` whose ids `theirs` has in another letter case, and each id of a user that `theirs` has with
/// other values. Each comes with a note.
pub fn mismatches<'a>(ours: &'a SampledLog, theirs: &SampledLog) -> Vec<(&'a str, String)> {
    let places = |one: &str, other: &str| {
        format!("like {} in {}, and like {} in {}", quoted(one), ours.name, quoted(other), theirs.name)
    };
    let in_another_case = |own: &SampleColumn| {
        let known = Some(by_lower_case(own)).filter(|known| !known.is_empty())?;
        theirs.sample.scalars().find_map(|other| {
            let unknown = other.texts().take(1000).filter(|id| !own.index.contains_key(*id));
            let twins: Vec<_> =
                unknown.filter_map(|id| Some((*known.get(&id.to_lowercase())?, id))).collect();
            let (one, twin) = twins.first().filter(|_| 100 * twins.len() >= other.distinct().min(1000))?;
            let name = shown(&own.name);
            let places = places(one, twin);
            Some(format!(
                "Values of {name} differ only in letter case, and so do not match: they are {places}."
            ))
        })
    };
    let with_other_values = |own: &SampleColumn| {
        let other = theirs.sample.column(&own.name).filter(|_| is_id_of(&own.name, USERS))?;
        let places = places(own.texts().min()?, other.texts().min()?);
        (other.fraction(|id| own.index.contains_key(id)) < 0.02).then(|| {
            format!(
                "{} is not in the key, though it may have to be: its values are {places}.",
                shown(&own.name)
            )
        })
    };
    let ids = ours.sample.scalars().filter(|own| own.distinct() >= MIN_IDS);
    ids.filter_map(|own| Some((own.name.as_str(), in_another_case(own).or_else(|| with_other_values(own))?)))
        .collect()
}

/// A note if some of a feature's values differ only in letter case.
pub fn twins(column: &SampleColumn) -> Option<String> {
    let known = by_lower_case(column);
    let twins = column
        .texts()
        .filter_map(|id| Some((id, *known.get(&id.to_lowercase())?)))
        .filter(|(id, twin)| id != twin);
    let (id, twin) = twins.clone().next().filter(|_| 100 * twins.count() >= column.distinct())?;
    Some(format!(
        "{} has values that differ only in letter case, like {} and {}. They are learned as different ids.",
        shown(&column.name),
        quoted(id),
        quoted(twin)
    ))
}
