//! Which fields to learn from, and as what.

use hashbrown::{HashMap, HashSet};

use super::draft::Draft;
use super::sample::{Column, Sample, Shape};
use super::times::{Timing, is_named_like_time};
use super::words;
use super::words::{PER_EVENT, has, shown};
use crate::config::Reading;
use crate::ingest::ADDED_BY_JOIN;
use crate::model::Tally;
use crate::types::{DecimalMark, Draw, Error, Marks, Result, Span, Value};

/// With fewer rows of either class, nothing can be said of a leak.
const ENOUGH: usize = 10;
/// No honest field alone ranks this well.
const TOO_GOOD: f64 = 0.97;

const AFTERWARDS: &str = "dwell revenue gmv true refund";
const IDS: &str = "id code type category cat zip key sku uid";
const QUANTITIES: &str = "price cost count cnt num duration age amount score rate ratio ms second day length size total weight distance budget discount";

enum Kind {
    Id,
    Ids(char),
    Number,
}

/// `labels` are the fields of the click and the conversion.
pub fn choose(rows: &Sample, labels: &[String; 2], timing: Option<&Timing>, draft: &mut Draft) -> Result<()> {
    let truths = labels.each_ref().map(|name| {
        let column = rows.column(name);
        let truth = |row: usize| {
            column.is_some_and(|column| {
                Value::Text(&column.values[column.rows[row] as usize]).label() == Ok(true)
            })
        };
        (0..rows.rows).map(truth).collect::<Vec<_>>()
    });
    let is_ours = |name: &String| {
        labels.contains(name)
            || ADDED_BY_JOIN.contains(&name.as_str())
            || timing.is_some_and(|timing| timing.field == *name)
    };
    let mut left_out = Vec::new();
    draft.section("features", "");
    let columns: Vec<_> = rows
        .columns
        .iter()
        .filter(|column| !is_ours(&column.name) && !column.name.starts_with('$'))
        .collect();
    for column in &columns {
        let kind = kind(column);
        match objection(column, &kind, &truths, timing) {
            Some(objection) => left_out.push(format!("{} is left out: {objection}.", shown(&column.name))),
            None => write(column, &kind, draft),
        }
    }
    left_out.iter().for_each(|note| draft.note(note));
    if left_out.len() == columns.len() {
        return Err(Error::Input(format!("no field can be a feature. {}", left_out.join(" "))));
    }
    Ok(())
}

fn write(column: &Column, kind: &Kind, draft: &mut Draft) {
    let example =
        crate::types::quoted(&column.texts().next().unwrap_or_default().chars().take(24).collect::<String>());
    let (name, why) = (&column.name, format!("{} values, like {example}", column.distinct()));
    let table = |entries: [(&str, toml::Value); 2]| {
        toml::Table::from_iter(entries.map(|(key, value)| (key.to_owned(), value)))
    };

    match kind {
        Kind::Id if words::is_position(name) && column.distinct() <= 200 => draft.set(
            name,
            table([("kind", "id".into()), ("confounder", true.into())]),
            "it sways clicks, but is not known when ranking",
        ),
        Kind::Id => draft.set(name, "id", &why),
        Kind::Ids(',') => draft.set(name, "ids", &why),
        Kind::Ids(separator) => draft.set(
            name,
            table([("kind", "ids".into()), ("separator", separator.to_string().into())]),
            &why,
        ),
        Kind::Number => draft.set(name, "number", &why),
    }
}

fn number(text: &str) -> Option<f64> {
    [DecimalMark::Point, DecimalMark::Comma].into_iter().find_map(|mark| Marks::Known(mark).read(text).ok())
}

fn kind(column: &Column) -> Kind {
    let is_plural = words::words(&column.name).pop().is_some_and(|word| word.ends_with('s'));
    let is_list = |separator: &char| {
        let is_item = |item: &str| {
            !item.is_empty() && item.trim().chars().all(|c| c.is_alphanumeric() || "_-:".contains(c))
        };
        let items: HashSet<_> = column.texts().take(3000).flat_map(|text| text.split(*separator)).collect();
        column.share(|text| text.contains(*separator)) > 0.3
            && column.share(|text| text.split(*separator).all(is_item)) > 0.95
            && (is_plural || items.len() < column.distinct().min(3000))
    };
    // `101,202,303` is a number too, but in a field like `tags` it is three ids.
    let may_group = !is_plural || has(&column.name, QUANTITIES);
    let numeric =
        column.share(|text| number(text).is_some() && (may_group || text.matches(',').count() < 2)) == 1.0;
    let measured = column.share(|text| text.contains(['.', ',', '-'])) > 0.2
        || (has(&column.name, QUANTITIES) && column.distinct() > 8);
    if column.shape != Shape::Scalar
        || column.share(|text| text.starts_with('[') && text.ends_with(']') && !text.contains(['(', '-']))
            == 1.0
    {
        Kind::Ids(',')
    } else if numeric && measured && !has(&column.name, IDS) {
        Kind::Number
    } else {
        [',', '|', ';'].into_iter().find(is_list).map_or(Kind::Id, Kind::Ids)
    }
}

fn objection(
    column: &Column,
    kind: &Kind,
    [clicks, conversions]: &[Vec<bool>; 2],
    timing: Option<&Timing>,
) -> Option<String> {
    let (name, present, is_id) = (&column.name, column.present(), matches!(kind, Kind::Id));
    let all = || (0..clicks.len()).map(|row| (row, clicks[row]));
    let clicked = || all().filter(|(_, click)| *click).map(|(row, _)| (row, conversions[row]));
    Some(match () {
        () if name.is_empty() || name.starts_with("Unnamed: ") || name.starts_with("__index") => {
            "it numbers the rows".into()
        }
        () if column.shape == Shape::Objects => "it is a list of objects".into(),
        () if column.distinct() == 1 && present == column.rows.len() => "it never changes".into(),
        () if gives_away(column, kind, all().collect()) => "it gives the click away".into(),
        () if gives_away(column, kind, clicked().collect()) => "it gives the conversion away".into(),
        () if words::label(name).is_some()
            || has(name, AFTERWARDS)
            || (has(name, "label") && column.distinct() <= 5)
            || (has(name, "play watch stay") && is_named_like_time(name)) =>
        {
            "by its name it is known only afterwards, and would leak the label".into()
        }
        () if is_id && present >= 20 && 100 * column.distinct() > 95 * present => {
            "it is unique to each event".into()
        }
        () if is_id
            && 100 * column.distinct() > present
            && (is_fleeting(column, timing)
                || ((has(name, PER_EVENT) || has(name, "session")) && has(name, "id uuid guid"))) =>
        {
            "each value belongs to one request or visit".into()
        }
        () if is_id
            && is_named_like_time(name)
            && column.texts().all(|text| text.len() >= 8)
            && Timing::of(column, &Reading::default()).is_some() =>
        {
            "it is a time".into()
        }
        () => return None,
    })
}

/// Whether each value is gone a minute after it is first seen.
fn is_fleeting(column: &Column, timing: Option<&Timing>) -> bool {
    let Some(timing) = timing.filter(|timing| timing.span().1 > timing.span().0 + Span::seconds(600)) else {
        return false;
    };
    let mut first = HashMap::new();
    let times = column.rows.iter().zip(&timing.times).filter_map(|(place, time)| Some((*place, (*time)?)));
    let lasting = times.filter(|(place, time)| {
        *place > 0 && first.entry(*place).or_insert(*time).0.abs_diff(time.0) > 60_000_000
    });
    100 * lasting.count() < column.present() - column.distinct()
}

/// Whether the rates of its values in half of the rows rank the other half too well, or one value all but
/// proves the label. Values that occur once count as one value, so being there at all can be the leak.
fn gives_away(column: &Column, kind: &Kind, rows: Vec<(usize, bool)>) -> bool {
    let positives = rows.iter().filter(|(_, label)| *label).count();
    if positives < ENOUGH || rows.len() - positives < ENOUGH {
        return false;
    }
    let mut counts = vec![0; column.values.len()];
    rows.iter().for_each(|(row, _)| counts[column.rows[*row] as usize] += 1);
    let bucket = |row: usize| match (column.rows[row] as usize, kind) {
        (0, _) => i64::MIN,
        (place, Kind::Number) => number(&column.values[place])
            .map_or(0, |x| (4.0 * (1e3 * x.abs()).ln_1p()).copysign(x).ceil() as i64),
        (place, _) if counts[place] < 3 => 0,
        (place, _) => place as i64,
    };
    let (mut halves, prior) = ([HashMap::new(), HashMap::new()], positives as f64 / rows.len() as f64);
    let half = |row: usize| Draw::seeded(row as u64).below(2) as usize;
    for (row, label) in &rows {
        let (hits, trials): &mut (f64, f64) = halves[half(*row)].entry(bucket(*row)).or_default();
        (*hits, *trials) = (*hits + f64::from(*label), *trials + 1.0);
    }
    let (mut tally, mut proven) = (Tally::default(), [0, 0]);
    for (row, label) in &rows {
        let (hits, trials) = halves[1 - half(*row)].get(&bucket(*row)).copied().unwrap_or_default();
        tally.add(((hits + prior) / (trials + 1.0)) as f32, *label, None);
        proven[usize::from(*label)] += usize::from(trials >= 5.0 && hits == trials);
    }
    let proves = prior < 0.5 && proven[1] >= ENOUGH.max(positives / 5) && 50 * proven[0] <= proven[1];
    proves || tally.scores(|_| 1.0).auc.is_some_and(|auc| auc > TOO_GOOD)
}
