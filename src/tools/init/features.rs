//! Chooses which fields become features.

use hashbrown::HashMap;

use super::draft::SettingsDraft;
use super::feature_kinds::GuessedKind;
use super::labels::LabelFields;
use super::leaks::LeakSign;
use super::proposals;
use super::sample::{ColumnarSample, SampleColumn};
use super::sections::renamed;
use super::spelling;
use super::times::{TimeField, is_named_like_time};
use super::words::{self, HISTORY, OF_THE_RANKER, PER_EVENT, has, own_name, shown};
use crate::config::{ReadOptions, Settings};
use crate::ingest::EVENT_PREFIX;
use crate::types::{Error, Result, Span, quoted};

const OUTCOME_WORDS: &str = "dwell revenue gmv refund label clicked purchased converted bought";
/// The fields in which `simulate` and `import` give the truth.
const TRUTHS: [&str; 3] = ["true_ctr", "true_cvr", "true_ctcvr"];

/// The rows that each label is known for, with the label: all for the click, and the clicks for the conversion. A
/// label that the rows lack has none.
struct LabelledRows([Vec<(usize, bool)>; 2]);

impl LabelledRows {
    fn new(rows: &ColumnarSample, labels: &LabelFields) -> Self {
        let [clicks, conversions] = labels
            .each_ref()
            .map(|name| rows.column(name).filter(|_| !name.is_empty()).map(SampleColumn::truths));
        let is_clicked = |(row, _): &(usize, bool)| clicks.as_ref().is_none_or(|clicks| clicks[*row]);
        let conversions = conversions.into_iter().flatten().enumerate().filter(is_clicked).collect();
        Self([clicks.into_iter().flatten().enumerate().collect(), conversions])
    }
}

/// Writes the `[features]` section. `options` rename the fields of `rows`.
pub fn choose(
    rows: &ColumnarSample,
    labels: &LabelFields,
    weight: &str,
    timing: Option<&TimeField>,
    options: &ReadOptions,
    draft: &mut SettingsDraft,
) -> Result<()> {
    let labelled = LabelledRows::new(rows, labels);
    let added_by_join = Settings::default().added_by_join();
    let is_ours = |name: &String| {
        ((labels.contains(name) || name == weight) && !name.is_empty())
            || added_by_join.contains(name)
            || (name.starts_with('$') && !name.starts_with(EVENT_PREFIX))
            || timing.is_some_and(|timing| timing.field == *name)
    };
    let (mut notes, mut chosen) = (Vec::new(), Vec::new());
    draft.section("features", "");
    for column in rows.columns.iter().filter(|column| !is_ours(&column.name)) {
        let kind = GuessedKind::of(column);
        let name = shown(&column.name);
        if let Some(reason) = exclusion_reason(column, kind, &labelled, timing) {
            notes.push(format!("{name} is left out: {reason}."));
            continue;
        }
        chosen.push((column, kind));
        write(renamed(options, &column.name), column, kind, draft);
        notes.extend((kind == GuessedKind::Id).then(|| spelling::twins(column)).flatten());
        if is_named_like_outcome(column) {
            notes.push(format!(
                "Check that {name} is known when ranking. It is kept, because the sample shows no leak."
            ));
        }
    }
    for (column, kind) in &chosen {
        if let GuessedKind::Ids(separator) = kind {
            notes.extend(proposals::attention(column, *separator, &chosen));
        }
    }
    notes.iter().for_each(|note| draft.note(note));
    if chosen.is_empty() {
        Err(Error::Input(format!("no field can be a feature. {}", notes.join(" "))))
    } else {
        Ok(())
    }
}

fn write(name: &str, column: &SampleColumn, kind: GuessedKind, draft: &mut SettingsDraft) {
    if kind == GuessedKind::Id && words::is_position(name) && column.distinct() <= 200 {
        let table =
            toml::Table::from_iter([("kind".into(), "id".into()), ("confounder".into(), true.into())]);
        return draft.set(name, table, "it sways clicks, but is not known when ranking");
    }
    let example = quoted(&column.texts().next().unwrap_or_default().chars().take(24).collect::<String>());
    draft.set(name, kind.setting(), &format!("{} values, like {example}", column.distinct()));
}

fn is_named_like_outcome(column: &SampleColumn) -> bool {
    let name = own_name(&column.name);
    let is_label = column.distinct() <= 5 && (words::label(name).is_some() || has(name, "label"));
    let is_count = has(name, "n num") && has(name, "click conversion order purchase");
    let is_outcome = (has(name, OUTCOME_WORDS) && !has(name, "label")) || is_count;
    (is_label || is_outcome || (has(name, "play watch stay") && is_named_like_time(name)))
        && !has(&column.name, HISTORY)
}

fn exclusion_reason(
    column: &SampleColumn,
    kind: GuessedKind,
    labelled: &LabelledRows,
    timing: Option<&TimeField>,
) -> Option<&'static str> {
    let name = &column.name;
    let present = column.present();
    let is_id = kind == GuessedKind::Id;
    if let GuessedKind::Unreadable(reason) = kind {
        return Some(reason);
    }
    let [click, conversion] = labelled
        .0
        .each_ref()
        .map(|rows| if rows.is_empty() { LeakSign::Clear } else { LeakSign::of(column, kind, rows) });
    Some(match () {
        () if name.is_empty() || name.starts_with("Unnamed: ") || name.starts_with("__index") => {
            "it numbers the rows"
        }
        () if TRUTHS.contains(&name.as_str()) => "it is the truth that a model is compared with",
        () if column.distinct() == 1 && present == column.rows.len() => {
            "it has one value in the sample; add it if it changes in the rest of the logs"
        }
        () if has(name, OF_THE_RANKER) && (column.distinct() <= 20 || kind == GuessedKind::Number) => {
            "by its name it belongs to the old ranker or to an experiment, and says nothing of the user or the item"
        }
        () if name.starts_with("next_") => "by its name it is known only afterwards",
        () if click == LeakSign::Leaks => "it gives the click away",
        () if conversion == LeakSign::Leaks => "it gives the conversion away",
        () if click.max(conversion) == LeakSign::Suspect && is_named_like_outcome(column) => {
            "by its name it is known only afterwards, and the sample does not rule that out"
        }
        () if is_id && present >= 20 && 100 * column.distinct() > 95 * present => {
            "it is unique to each event"
        }
        () if is_named_like_time(name)
            && column.texts().all(|text| text.len() >= if is_id { 8 } else { 10 })
            && TimeField::of(column, &ReadOptions::default()).is_some() =>
        {
            "it is a time"
        }
        () if is_id && 100 * column.distinct() > present && is_short_lived(column, timing) => {
            "each value belongs to one request or visit"
        }
        () => return None,
    })
}

/// Whether each value is gone a minute after it is first seen, or two hours for what is named like a request or a visit.
/// Where the sample has no times or is too short to show that, the name decides.
fn is_short_lived(column: &SampleColumn, timing: Option<&TimeField>) -> bool {
    let is_named =
        (has(&column.name, PER_EVENT) || has(&column.name, "session")) && has(&column.name, "id uuid guid");
    let covered = |timing: &TimeField| timing.span().1.0 - timing.span().0.0;
    let Some(timing) = timing.filter(|timing| !timing.are_dates() && covered(timing) > Span::seconds(10).0)
    else {
        return is_named && 20 * column.distinct() > column.present();
    };
    let life = if is_named {
        Span::seconds(7200).0.min(covered(timing) / 3)
    } else {
        Span::seconds(60).0.min(covered(timing) / 10)
    };
    let mut first = HashMap::new();
    let times = column.rows.iter().zip(&timing.times).filter_map(|(code, time)| Some((*code, (*time)?)));
    let lasting = times
        .filter(|(code, time)| *code > 0 && (time.0 - first.entry(*code).or_insert(*time).0).abs() > life);
    let most = if is_named { 10 } else { 1 };
    100 * lasting.count() < most * (column.present() - column.distinct())
}
