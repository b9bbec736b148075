//! Finds a row's weight, and proposes what only the user can decide on: values, goals, side tables and attention.

use super::draft::{SettingsDraft, inline};
use super::feature_kinds::{GuessedKind, number};
use super::log::SampledLog;
use super::readings::LinkedLogs;
use super::sample::{ColumnarSample, SampleColumn};
use super::words::{ITEMS, event_kind, has, is_id_of, own_name, shown, words};
use crate::types::{FieldValue, Stream};

/// The field that says how many exposures a row stands for: one that is named so, or one named like any weight that is
/// lower in all clicked rows than in nearly all others.
pub fn weight<'a>(rows: &'a ColumnarSample, click: &str) -> Option<&'a SampleColumn> {
    let clicks = rows.column(click).map(SampleColumn::truths).unwrap_or_default();
    let follows_sampling = |column: &SampleColumn| {
        let weights = |clicked: bool| {
            let own = clicks.iter().enumerate().filter(move |(_, click)| **click == clicked);
            own.map(|(row, _)| number(column.text(row)).filter(|weight| !weight.is_nan()).unwrap_or(1.0))
        };
        let highest = weights(true).reduce(f64::max).unwrap_or(f64::MAX);
        highest >= 1.0
            && 10 * weights(false).filter(|weight| *weight > highest).count() > 9 * weights(false).count()
    };
    rows.scalars().find(|column| {
        let name = own_name(&column.name);
        let is_named = words(name).pop().is_some_and(|last| has(&last, "weight w wt"));
        is_named
            && column.fraction(|text| number(text).is_some_and(|weight| weight >= 0.0)) == 1.0
            && (has(name, "sample sampling downsample downsampling") || follows_sampling(column))
    })
}

/// Proposes `attend` for a list that holds the ids of the item.
pub fn attention(
    list: &SampleColumn,
    separator: char,
    features: &[(&SampleColumn, GuessedKind)],
) -> Option<String> {
    let ids =
        list.texts().take(500).flat_map(|text| FieldValue::Text(text).items(separator).unwrap_or_default());
    let ids: Vec<_> =
        ids.filter_map(|id| Some(FieldValue::parse(&id).ok()?.id().ok()?.into_owned())).collect();
    let (item, _) = features.iter().find(|(column, kind)| {
        *kind == GuessedKind::Id
            && is_id_of(&column.name, ITEMS)
            && 2 * ids.iter().filter(|id| column.index.contains_key(*id)).count() > ids.len()
    })?;
    let name = shown(&list.name);
    let item = inline(&item.name.as_str().into());
    Some(format!("If {name} is a history of items, try {{ kind = \"ids\", attend = {item} }}."))
}

/// Proposes a value for the conversions, a goal for each lesser kind of conversion, and a table for each catalogue.
pub fn write(logs: &LinkedLogs, catalogues: &[SampledLog], draft: &mut SettingsDraft) {
    let text = |text: &str| inline(&text.into());
    for timed in logs.all().filter(|timed| timed.stream() == Stream::Conversion) {
        let log = &timed.log;
        let is_amount = |column: &&SampleColumn| {
            has(own_name(&column.name), "revenue amount total value price gmv")
                && column.fraction(|text| number(text).is_some()) > 0.98
        };
        if let Some(amount) =
            log.sample.scalars().filter(is_amount).max_by_key(|column| log.is_of_item(&column.name))
        {
            draft.note(&format!(
                "To predict a conversion's worth too, add value = {} under [conversion].",
                text(&amount.name)
            ));
        }
        let is_taken = |kind: &String| log.options.only.values().any(|kinds| kinds.contains(kind));
        let is_goal =
            |kind: &&String| matches!(event_kind(kind), Some((Stream::Conversion, _))) && !is_taken(kind);
        for kind in log.kinds.iter().map(|(kind, _)| kind).filter(is_goal) {
            let selection =
                inline(&toml::Table::from_iter([(log.kind_field.clone(), kind.as_str().into())]).into());
            draft.note(&format!(
                "To predict {} too, copy [conversion] to [goals.NAME], with where = {selection}.",
                text(kind)
            ));
        }
    }
    for catalogue in catalogues {
        let has_ids = |key: &SampleColumn, own: &SampleColumn| {
            own.distinct() >= 10
                && own_name(&own.name) == own_name(&key.name)
                && own.fraction(|id| key.index.contains_key(id)) > 0.5
        };
        let mut keys = catalogue.sample.scalars().filter(|key| key.distinct() == catalogue.sample.rows);
        let Some(key) = keys.find(|key| logs.first.log.sample.scalars().any(|own| has_ids(key, own))) else {
            continue;
        };
        let paths = inline(
            &catalogue.arguments.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().into(),
        );
        draft.note(&format!(
            "To use the fields of {}, add [tables.NAME] with path = {paths} and key = {}, and features like \"NAME.FIELD\".",
            catalogue.name,
            text(&key.name)
        ));
    }
}
