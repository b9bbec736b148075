//! Guesses the join key: the fields that tie a click or a conversion to its exposure. Here those two are
//! called the exposure's *partners*.

use hashbrown::{HashMap, HashSet};

use super::draft::SettingsDraft;
use super::log::SampledLog;
use super::sample::SampleColumn;
use super::times::TimeField;
use super::windows::SampledDelays;
use super::words::{ITEMS, PER_EVENT, USERS, alike, has, is_position, shown, words};
use crate::types::{Error, EventTime, Result, RngKey, Span, quoted};

/// How many partners are looked up to score a key. [`MAX_PAIRS`] is how many pairs of fields are tried.
const PROBES: usize = 3000;
const MAX_PAIRS: usize = 12;
/// A field is added to a key only if it raises the evidence by this factor.
const MIN_EVIDENCE_GAIN: f64 = 1.005;

/// A sampled log, with the times of its events.
type TimedLog<'a> = (&'a SampledLog, &'a TimeField);

/// A field of the exposures, and one of their partners that has its values.
#[derive(Clone, Copy)]
struct FieldPair<'a> {
    exposure: &'a SampleColumn,
    partner: &'a SampleColumn,
}

/// The best key that was found between two logs, and how well it joins them.
pub struct KeyGuess {
    /// The key's fields, as the exposures and as the partners name them.
    fields: Vec<(String, String)>,
    /// The share of the partners that have an exposure's key.
    matched: f64,
    pub delays: SampledDelays,
    /// Notes on the ids that both logs have, but with different values.
    mismatch_notes: Vec<String>,
}

impl KeyGuess {
    /// Finds the key whose matches are least likely to be chance: it points to few exposures, and to ones that
    /// are near in time.
    pub fn find(ours: TimedLog<'_>, theirs: TimedLog<'_>) -> Result<Self> {
        let (first, last) = ours.1.span();
        let rows = || (0..theirs.0.sample.rows).filter_map(|row| Some((row, theirs.1.times[row]?)));
        let mut probes: Vec<_> =
            rows().filter(|(_, time)| ours.0.is_whole() || (first..=last).contains(time)).collect();
        probes = if probes.is_empty() { rows().collect() } else { probes };
        let probes: Vec<_> = probes.iter().copied().step_by(probes.len() / PROBES + 1).collect();
        let pairs = pairs(ours, theirs, &probes);
        let judge = |key: Vec<FieldPair<'_>>| Self::score_key(&key, ours.1, &probes);
        let chosen = |key: &[usize]| key.iter().map(|at| pairs[*at]).collect::<Vec<_>>();
        let extensions = |key: Vec<usize>| {
            let is_new = |pair: &FieldPair<'_>| {
                chosen(&key).iter().all(|used| {
                    used.exposure.name != pair.exposure.name && used.partner.name != pair.partner.name
                })
            };
            (0..pairs.len())
                .filter(|at| is_new(&pairs[*at]))
                .map(|at| [&key[..], &[at]].concat())
                .collect::<Vec<_>>()
        };
        // A key of two fields may be good though each is poor alone, so every such key is tried.
        let required = required(&pairs);
        let singles = if required.is_empty() { extensions(Vec::new()) } else { vec![required] };
        let doubles =
            singles.iter().cloned().flat_map(extensions).filter(|key| singles.len() == 1 || key[0] < key[1]);
        let (mut keys, mut best) =
            (singles.iter().cloned().chain(doubles).collect::<Vec<_>>(), None::<(f64, Self, Vec<usize>)>);
        while !keys.is_empty() {
            let before = best.as_ref().map(|best| best.2.clone());
            for mut key in keys {
                key.sort_unstable();
                let (evidence, guess) = judge(chosen(&key));
                if evidence > best.as_ref().map_or(0.0, |best| best.0 * MIN_EVIDENCE_GAIN) {
                    best = Some((evidence, guess, key));
                }
            }
            keys = best
                .iter()
                .filter(|best| before.as_ref() != Some(&best.2))
                .flat_map(|best| extensions(best.2.clone()))
                .collect();
        }
        best.map(|(_, guess, _)| Self { mismatch_notes: mismatch_notes(ours.0, theirs.0), ..guess }).ok_or_else(|| {
            let [one, other] = [ours.0, theirs.0].map(|log| format!("{} has {}", log.name, log.sample.describe()));
            Error::Input(format!("no ids are in both logs; check that they cover the same time, and spell ids alike. {one}; {other}"))
        })
    }

    fn score_key(key: &[FieldPair<'_>], timing: &TimeField, probes: &[(usize, EventTime)]) -> (f64, Self) {
        let hash = |codes: &mut dyn Iterator<Item = Option<u32>>| {
            let mut codes = codes.map(|code| code.filter(|code| *code > 0));
            codes.try_fold(RngKey::seeded(0), |rng, code| Some(rng.at(code?.into()))).map(RngKey::bits)
        };
        let probe = |row: usize| {
            hash(&mut key.iter().map(|pair| {
                pair.exposure.index.get(&pair.partner.values[pair.partner.rows[row] as usize]).copied()
            }))
        };
        let mut exposures: HashMap<u64, Vec<EventTime>> =
            probes.iter().filter_map(|(row, _)| Some((probe(*row)?, Vec::new()))).collect();
        for (row, time) in timing.times.iter().enumerate() {
            let times = hash(&mut key.iter().map(|pair| Some(pair.exposure.rows[row])))
                .and_then(|hash| exposures.get_mut(&hash));
            times.into_iter().for_each(|times| times.extend(time));
        }
        exposures.values_mut().for_each(|times| times.sort_unstable());
        let (covered, mut evidence, mut delays) = (timing.span().1.0 - timing.span().0.0, 0.0, Vec::new());
        for (row, time) in probes {
            let Some(times) = probe(*row).map(|hash| &exposures[&hash]).filter(|times| !times.is_empty())
            else {
                continue;
            };
            let delay = time.0
                - times
                    [times.partition_point(|exposed| *exposed <= *time + Span::seconds(5)).saturating_sub(1)]
                .0;
            let (count, gap) = (times.len() as f64, delay.abs() as f64 + 1e6);
            evidence +=
                (timing.times.len() as f64 / count).ln() + (covered as f64 / count / gap).ln().max(0.0) / 2.0;
            delays.push(delay);
        }
        delays.sort_unstable();
        let fields = key.iter().map(|pair| (pair.exposure.name.clone(), pair.partner.name.clone())).collect();
        let matched = delays.len() as f64 / probes.len() as f64;
        (
            evidence,
            Self {
                fields,
                matched,
                delays: SampledDelays { sorted: delays, covered },
                mismatch_notes: Vec::new(),
            },
        )
    }

    pub fn key(&self) -> Vec<String> {
        self.fields.iter().map(|(ours, _)| ours.clone()).collect()
    }

    pub fn write_key(&self, draft: &mut SettingsDraft) {
        draft.set("key", self.key(), &format!("{:.0}% have an exposure's", 100.0 * self.matched));
        self.mismatch_notes.iter().for_each(|note| draft.note(note));
    }

    /// The `rename` entries for the key's fields that the partners name differently from the exposures.
    pub fn renames(&self) -> impl Iterator<Item = (String, String)> {
        let renamed = self.fields.iter().filter(|(ours, theirs)| ours != theirs);
        renamed.map(|(ours, theirs)| (theirs.clone(), ours.clone()))
    }

    /// Writes `exposure.id`, if exposures that share the key and the time are copies of each other. A key that
    /// names one request is used without the time, and so also catches an exposure that was sent again later.
    pub fn write_id(&self, (log, timing): TimedLog<'_>, draft: &mut SettingsDraft) {
        let distinct = |wanted: &dyn Fn(&String) -> bool| {
            let columns: Vec<_> = log.sample.columns.iter().filter(|column| wanted(&column.name)).collect();
            let hash = |row: usize| {
                columns.iter().fold(RngKey::seeded(0), |rng, column| rng.at(column.rows[row].into())).bits()
            };
            (0..log.sample.rows).map(hash).collect::<HashSet<_>>().len()
        };
        let timed = [self.key(), vec![timing.field.clone()]].concat();
        let alone = self.key().iter().any(|name| has(name, PER_EVENT)).then(|| self.key());
        for id in alone.into_iter().chain([timed]) {
            let ids = distinct(&|name| id.contains(name));
            let events =
                distinct(&|name| id.contains(name) || !(name.starts_with('$') || *name == timing.field));
            if 1000 * ids >= 995 * events {
                return draft.set("id", id, &format!("{} in the sample are repeats", log.sample.rows - ids));
            }
        }
    }
}

/// The pairs that every key must include: the item, and the user unless there is a request id. Without them
/// more partners would find an exposure, such as an order's other items, but not their own.
fn required(pairs: &[FieldPair<'_>]) -> Vec<usize> {
    let find = |kind: &str| {
        let is_named = |column: &&SampleColumn| {
            has(&column.name, kind) && (has(&column.name, "id sku") || words(&column.name).len() == 1)
        };
        let is_full = |column: &&SampleColumn| 100 * column.present() >= 99 * column.rows.len();
        pairs.iter().position(|pair| {
            [pair.exposure, pair.partner].iter().all(|column| is_named(column) && is_full(column))
        })
    };
    let mut required: Vec<_> =
        [find(ITEMS), find(USERS).filter(|_| find(PER_EVENT).is_none())].into_iter().flatten().collect();
    required.dedup();
    required
}

/// A note for each id of a user that the partners have too, but with other values.
fn mismatch_notes(ours: &SampledLog, theirs: &SampledLog) -> Vec<String> {
    let note = |own: &SampleColumn| {
        let other = theirs
            .sample
            .column(&own.name)
            .filter(|other| other.fraction(|id| own.index.contains_key(id)) < 0.02)?;
        let [one, other] = [own, other].map(|column| quoted(column.texts().min().unwrap_or_default()));
        Some(format!(
            "{} is not in the key, though it may have to be: its values are like {one} in {}, and like {other} in {}.",
            shown(&own.name),
            ours.name,
            theirs.name
        ))
    };
    ours.sample
        .scalars()
        .filter(|own| has(&own.name, USERS) && own.distinct() >= 10)
        .filter_map(note)
        .collect()
}

/// The pairs of fields that share values, the likeliest first: those with the same name, and then those with
/// the most values.
fn pairs<'a>(ours: TimedLog<'a>, theirs: TimedLog<'a>, probes: &[(usize, EventTime)]) -> Vec<FieldPair<'a>> {
    let fields = |(log, timing): TimedLog<'a>| {
        log.sample.scalars().filter(move |column| {
            column.name != timing.field
                && column.name != "$timestamp"
                && !log.options.only.contains_key(&column.name)
        })
    };
    let is_shared = |FieldPair { exposure: ours, partner: theirs }: &FieldPair<'_>| {
        let found = probes
            .iter()
            .filter(|(row, _)| ours.index.contains_key(&theirs.values[theirs.rows[*row] as usize]));
        ours.distinct() >= if ours.name == theirs.name || alike(&ours.name, &theirs.name) { 2 } else { 10 }
            && 5 * found.count() >= probes.len()
    };
    // An item's position in an order says nothing about where it was shown.
    let is_key = |column: &&SampleColumn| theirs.0.options.unroll.is_empty() || !is_position(&column.name);
    let all = fields(ours).flat_map(|ours| {
        fields(theirs).filter(is_key).map(move |theirs| FieldPair { exposure: ours, partner: theirs })
    });
    let mut pairs: Vec<_> = all.filter(is_shared).collect();
    pairs.sort_by_key(|FieldPair { exposure: ours, partner: theirs }| {
        let enveloped = ours.name.starts_with('$') || theirs.name.starts_with('$');
        (
            enveloped,
            ours.name != theirs.name,
            !alike(&ours.name, &theirs.name),
            std::cmp::Reverse(theirs.distinct().min(ours.distinct())),
        )
    });
    pairs.truncate(MAX_PAIRS);
    pairs
}
