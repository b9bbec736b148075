//! Which lists hold the items of a result page or of an order, and are to be unrolled.

use hashbrown::HashSet;

use super::log::SampledLog;
use super::sample::{ColumnarSample, SampleColumn, ValueShape};
use super::words::{alike, has};
use crate::types::{FieldValue, Stream};

/// Unrolls a list of ids that another log has one by one, as a result page's items are clicked.
pub fn unroll_ids(logs: &mut [(Stream, SampledLog)]) {
    for (at, other) in (1..logs.len()).flat_map(|partner| [(0, partner), (partner, 0)]) {
        let (sample, others) = (&logs[at].1.sample, &logs[other].1.sample);
        let lists = || sample.columns.iter().filter(|column| column.shape == ValueShape::Several);
        if logs[at].1.options.unroll.is_empty()
            && let Some(ids) = lists().find(|list| holds_unmatched(list, sample, others))
        {
            let beside = lists().filter(|list| list.name != ids.name && lengths(list).eq(lengths(ids)));
            let names = [ids].into_iter().chain(beside).map(|list| list.name.clone()).collect();
            logs[at].1.unroll(names);
        }
    }
}

/// Unrolls the list of objects that is likeliest to be the items.
pub fn unroll_objects(log: &mut SampledLog) {
    let lists = log.sample.columns.iter().filter(|column| column.shape == ValueShape::Objects);
    let items =
        lists.max_by_key(|column| (has(&column.name, "item product result ad line"), column.present()));
    if let Some(field) = items.map(|column| column.name.clone()) {
        log.unroll(vec![field]);
    }
}

fn items(json: &str) -> Vec<String> {
    FieldValue::Text(json).items(',').unwrap_or_default()
}

fn lengths(list: &SampleColumn) -> impl Iterator<Item = usize> {
    list.rows.iter().map(|code| items(&list.values[*code as usize]).len())
}

/// Whether a list of `sample` has the values of a field of `others` that matches nothing else there.
fn holds_unmatched(list: &SampleColumn, sample: &ColumnarSample, others: &ColumnarSample) -> bool {
    let is_matched = |wanted: &SampleColumn| {
        let has_values = |own: &SampleColumn| wanted.fraction(|id| own.index.contains_key(id)) > 0.5;
        sample
            .scalars()
            .any(|own| own.name == wanted.name || (has_values(own) && alike(&own.name, &wanted.name)))
    };
    let ids = list.texts().take(20_000).flat_map(items);
    let ids: HashSet<String> =
        ids.filter_map(|item| Some(FieldValue::parse(&item).ok()?.id().ok()?.into())).collect();
    others
        .scalars()
        .filter(|wanted| wanted.distinct() >= 5 && alike(&list.name, &wanted.name) && !is_matched(wanted))
        .any(|wanted| {
            wanted.fraction(|id| ids.contains(id)) > 0.5
                || 2 * ids.iter().filter(|id| wanted.index.contains_key(*id)).count() > ids.len()
        })
}
