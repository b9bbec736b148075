//! Chooses which fields become features, and of which kind.

use hashbrown::{HashMap, HashSet};

use super::draft::SettingsDraft;
use super::sample::{ColumnarSample, SampleColumn, ValueShape};
use super::times::{TimeField, is_named_like_time};
use super::words;
use super::words::{PER_EVENT, has, shown};
use crate::config::ReadOptions;
use crate::ingest::ADDED_BY_JOIN;
use crate::model::MetricAccumulator;
use crate::types::{DecimalConvention, DecimalMark, Error, FieldValue, Result, RngKey, Span};

/// With fewer rows than this in either class, a field is not tested for leaking the label.
const MIN_CLASS_ROWS: usize = 10;
/// A single field with a higher AUC than this is taken to leak the label.
const LEAK_AUC: f64 = 0.97;

const OUTCOME_WORDS: &str = "dwell revenue gmv true refund";
const IDS: &str = "id code type category cat zip key sku uid";
const QUANTITIES: &str = "price cost count cnt num duration age amount score rate ratio ms second day length size total weight distance budget discount";

/// The feature kind that a column looks like. A list has its separator.
enum GuessedKind {
    Id,
    Ids(char),
    Number,
}

/// Writes the `[features]` section. `labels` are the fields of the click and the conversion.
pub fn choose(
    rows: &ColumnarSample,
    labels: &[String; 2],
    timing: Option<&TimeField>,
    draft: &mut SettingsDraft,
) -> Result<()> {
    let truths = labels.each_ref().map(|name| {
        let column = rows.column(name);
        let truth = |row: usize| {
            column.is_some_and(|column| {
                FieldValue::Text(&column.values[column.rows[row] as usize]).label() == Ok(true)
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
        match exclusion_reason(column, &kind, &truths, timing) {
            Some(reason) => left_out.push(format!("{} is left out: {reason}.", shown(&column.name))),
            None => write(column, &kind, draft),
        }
    }
    left_out.iter().for_each(|note| draft.note(note));
    if left_out.len() == columns.len() {
        return Err(Error::Input(format!("no field can be a feature. {}", left_out.join(" "))));
    }
    Ok(())
}

fn write(column: &SampleColumn, kind: &GuessedKind, draft: &mut SettingsDraft) {
    let example =
        crate::types::quoted(&column.texts().next().unwrap_or_default().chars().take(24).collect::<String>());
    let (name, why) = (&column.name, format!("{} values, like {example}", column.distinct()));
    let table = |entries: [(&str, toml::Value); 2]| {
        toml::Table::from_iter(entries.map(|(key, value)| (key.to_owned(), value)))
    };

    match kind {
        GuessedKind::Id if words::is_position(name) && column.distinct() <= 200 => draft.set(
            name,
            table([("kind", "id".into()), ("confounder", true.into())]),
            "it sways clicks, but is not known when ranking",
        ),
        GuessedKind::Id => draft.set(name, "id", &why),
        GuessedKind::Ids(',') => draft.set(name, "ids", &why),
        GuessedKind::Ids(separator) => draft.set(
            name,
            table([("kind", "ids".into()), ("separator", separator.to_string().into())]),
            &why,
        ),
        GuessedKind::Number => draft.set(name, "number", &why),
    }
}

fn number(text: &str) -> Option<f64> {
    [DecimalMark::Point, DecimalMark::Comma]
        .into_iter()
        .find_map(|mark| DecimalConvention::Known(mark).read(text).ok())
}

fn kind(column: &SampleColumn) -> GuessedKind {
    let is_plural = words::words(&column.name).pop().is_some_and(|word| word.ends_with('s'));
    let is_list = |separator: &char| {
        let is_item = |item: &str| {
            !item.is_empty() && item.trim().chars().all(|c| c.is_alphanumeric() || "_-:".contains(c))
        };
        let items: HashSet<_> = column.texts().take(3000).flat_map(|text| text.split(*separator)).collect();
        column.fraction(|text| text.contains(*separator)) > 0.3
            && column.fraction(|text| text.split(*separator).all(is_item)) > 0.95
            && (is_plural || items.len() < column.distinct().min(3000))
    };
    // `101,202,303` is a number too, but in a field like `tags` it is three ids.
    let may_group = !is_plural || has(&column.name, QUANTITIES);
    let numeric =
        column.fraction(|text| number(text).is_some() && (may_group || text.matches(',').count() < 2)) == 1.0;
    let measured = column.fraction(|text| text.contains(['.', ',', '-'])) > 0.2
        || (has(&column.name, QUANTITIES) && column.distinct() > 8);
    if column.shape != ValueShape::Scalar
        || column.fraction(|text| text.starts_with('[') && text.ends_with(']') && !text.contains(['(', '-']))
            == 1.0
    {
        GuessedKind::Ids(',')
    } else if numeric && measured && !has(&column.name, IDS) {
        GuessedKind::Number
    } else {
        [',', '|', ';'].into_iter().find(is_list).map_or(GuessedKind::Id, GuessedKind::Ids)
    }
}

fn exclusion_reason(
    column: &SampleColumn,
    kind: &GuessedKind,
    [clicks, conversions]: &[Vec<bool>; 2],
    timing: Option<&TimeField>,
) -> Option<String> {
    let (name, present, is_id) = (&column.name, column.present(), matches!(kind, GuessedKind::Id));
    let all = || (0..clicks.len()).map(|row| (row, clicks[row]));
    let clicked = || all().filter(|(_, click)| *click).map(|(row, _)| (row, conversions[row]));
    Some(match () {
        () if name.is_empty() || name.starts_with("Unnamed: ") || name.starts_with("__index") => {
            "it numbers the rows".into()
        }
        () if column.shape == ValueShape::Objects => "it is a list of objects".into(),
        () if column.distinct() == 1 && present == column.rows.len() => "it never changes".into(),
        () if leaks_label(column, kind, all().collect()) => "it gives the click away".into(),
        () if leaks_label(column, kind, clicked().collect()) => "it gives the conversion away".into(),
        () if words::label(name).is_some()
            || has(name, OUTCOME_WORDS)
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
            && (is_short_lived(column, timing)
                || ((has(name, PER_EVENT) || has(name, "session")) && has(name, "id uuid guid"))) =>
        {
            "each value belongs to one request or visit".into()
        }
        () if is_id
            && is_named_like_time(name)
            && column.texts().all(|text| text.len() >= 8)
            && TimeField::of(column, &ReadOptions::default()).is_some() =>
        {
            "it is a time".into()
        }
        () => return None,
    })
}

/// Whether each value is gone a minute after it is first seen.
fn is_short_lived(column: &SampleColumn, timing: Option<&TimeField>) -> bool {
    let Some(timing) = timing.filter(|timing| timing.span().1 > timing.span().0 + Span::seconds(600)) else {
        return false;
    };
    let mut first = HashMap::new();
    let times = column.rows.iter().zip(&timing.times).filter_map(|(code, time)| Some((*code, (*time)?)));
    let lasting = times.filter(|(code, time)| {
        *code > 0 && first.entry(*code).or_insert(*time).0.abs_diff(time.0) > 60_000_000
    });
    100 * lasting.count() < column.present() - column.distinct()
}

/// Whether a field gives the label away: the rates of its values in half of the rows rank the other half too
/// well, or one value all but proves the label. Rare values count as one, so merely being present can be the
/// leak.
fn leaks_label(column: &SampleColumn, kind: &GuessedKind, rows: Vec<(usize, bool)>) -> bool {
    let positives = rows.iter().filter(|(_, label)| *label).count();
    if positives < MIN_CLASS_ROWS || rows.len() - positives < MIN_CLASS_ROWS {
        return false;
    }
    let mut counts = vec![0; column.values.len()];
    rows.iter().for_each(|(row, _)| counts[column.rows[*row] as usize] += 1);
    let bucket = |row: usize| match (column.rows[row] as usize, kind) {
        (0, _) => i64::MIN,
        (code, GuessedKind::Number) => number(&column.values[code])
            .map_or(0, |x| (4.0 * (1e3 * x.abs()).ln_1p()).copysign(x).ceil() as i64),
        (code, _) if counts[code] < 3 => 0,
        (code, _) => code as i64,
    };
    let (mut halves, prior) = ([HashMap::new(), HashMap::new()], positives as f64 / rows.len() as f64);
    let half = |row: usize| RngKey::seeded(row as u64).below(2) as usize;
    for (row, label) in &rows {
        let (hits, trials): &mut (f64, f64) = halves[half(*row)].entry(bucket(*row)).or_default();
        (*hits, *trials) = (*hits + f64::from(*label), *trials + 1.0);
    }
    let (mut accumulator, mut proven) = (MetricAccumulator::default(), [0, 0]);
    for (row, label) in &rows {
        let (hits, trials) = halves[1 - half(*row)].get(&bucket(*row)).copied().unwrap_or_default();
        accumulator.add(((hits + prior) / (trials + 1.0)) as f32, *label, None);
        proven[usize::from(*label)] += usize::from(trials >= 5.0 && hits == trials);
    }
    let proves = prior < 0.5 && proven[1] >= MIN_CLASS_ROWS.max(positives / 5) && 50 * proven[0] <= proven[1];
    proves || accumulator.finish(|_| 1.0).auc.is_some_and(|auc| auc > LEAK_AUC)
}
