//! Measures whether a key identifies the exposures of clicks or conversions, and whether chance would do as well.

use hashbrown::{HashMap, HashSet};

use super::pairs::FieldPair;
use super::times::TimedLog;
use crate::types::{RngKey, Span};

/// About how many partners are looked up to judge a key.
const PROBES: usize = 2000;
/// A key's matches must have this mean weight for it to identify exposures at all, and [`SURE_WEIGHT`] to leave no doubt
/// which.
const MIN_WEIGHT: f64 = 0.3;
const SURE_WEIGHT: f64 = 0.8;
/// What a key finds beyond chance must be this share of all that it finds, and [`MIN_DEVIATIONS`] standard deviations.
const MIN_EXCESS: f64 = 0.35;
const MIN_DEVIATIONS: f64 = 3.5;
/// The fewest matches from which a key is taken on the strength of its fields alone.
const MIN_MATCHES: usize = 3;

/// A row of a sample, with its time in microseconds.
#[derive(Clone, Copy)]
struct TimedRow {
    time: i64,
    row: usize,
}

/// The exposure that a key finds for a partner.
#[derive(Clone, Copy)]
pub struct KeyMatch {
    pub exposure: usize,
    /// How many microseconds after the exposure the partner came.
    pub delay: i64,
    /// One over the number of exposures of the key that are near enough in time to be meant.
    weight: f64,
    /// How many exposures have the key, at any time.
    holders: usize,
    /// Whether another exposure has the same key and the same time.
    is_tied: bool,
}

/// How far a key can be believed. The later is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyCredit {
    /// The key fits too many exposures.
    Vague,
    /// Chance would give the same matches.
    Chance,
    /// The sample is too small or too short for a test, but the key's fields are [telling](FieldPair::is_telling).
    Plausible,
    Proven,
}

/// What a key finds in the sample.
pub struct KeyEvidence {
    pub credit: KeyCredit,
    /// About how many partners the key ties to their own exposures.
    pub score: f64,
    /// The share of the partners' events that find an exposure.
    pub share: f64,
    /// The match of each probe.
    pub matches: Vec<Option<KeyMatch>>,
}

/// The exposures of each key, in the order of time.
struct ExposureIndex(HashMap<u64, Vec<TimedRow>>);

impl ExposureIndex {
    /// Indexes the `rows` whose keys are among those wanted.
    fn new<'a>(
        key: &[&FieldPair<'_>],
        rows: &[TimedRow],
        wanted: impl Iterator<Item = &'a Option<u64>>,
    ) -> Self {
        let mut index: HashMap<_, _> = wanted.flatten().map(|hash| (*hash, Vec::new())).collect();
        for timed in rows {
            let hash = hash(key.iter().map(|pair| pair.exposure.rows[timed.row]));
            if let Some(rows) = hash.and_then(|hash| index.get_mut(&hash)) {
                rows.push(*timed);
            }
        }
        Self(index)
    }

    /// The latest exposure before `time`. Where clocks disagree, it is the first one after.
    fn find(&self, hash: Option<u64>, time: i64) -> Option<KeyMatch> {
        let rows = self.0.get(&hash?).filter(|rows| !rows.is_empty())?;
        let count_until = |time: i64| rows.partition_point(|timed| timed.time <= time);
        let next = count_until(time);
        let is_skewed = |after: &TimedRow| {
            after.time - time <= Span::seconds(5).0 && time - rows[next - 1].time > Span::seconds(60).0
        };
        let found = rows[if next == 0 || rows.get(next).is_some_and(is_skewed) { next } else { next - 1 }];
        let delay = time - found.time;
        let from = time.min(found.time).saturating_sub(delay.abs().saturating_mul(3)) - Span::seconds(60).0;
        Some(KeyMatch {
            exposure: found.row,
            delay,
            weight: 1.0 / (count_until(time.max(found.time)) - count_until(from)) as f64,
            holders: rows.len(),
            is_tied: count_until(found.time) - count_until(found.time - 1) > 1,
        })
    }
}

fn hash(mut codes: impl Iterator<Item = u32>) -> Option<u64> {
    codes.try_fold(RngKey::seeded(0), |rng, code| (code > 0).then(|| rng.at(code.into()))).map(RngKey::bits)
}

fn partner_code(pair: &FieldPair<'_>, row: usize) -> u32 {
    pair.codes[pair.partner.rows[row] as usize]
}

/// The matches, counting each exposure once.
fn distinct(matches: impl Iterator<Item = Option<KeyMatch>>) -> Vec<KeyMatch> {
    let mut seen = HashSet::new();
    matches.flatten().filter(|found| seen.insert(found.exposure)).collect()
}

fn total_weight(matches: &[KeyMatch]) -> f64 {
    matches.iter().map(|found| found.weight).sum()
}

/// The most by which the weight of `real` exceeds that of `by_chance` within one range of delays.
fn excess_in_time(real: &[KeyMatch], by_chance: &[KeyMatch]) -> f64 {
    let signed = |matches: &[KeyMatch], sign: f64| -> Vec<_> {
        matches.iter().map(|found| (found.delay, sign * found.weight)).collect()
    };
    let mut all = [signed(real, 1.0), signed(by_chance, -1.0)].concat();
    all.sort_unstable_by_key(|(delay, _)| *delay);
    let by_delay =
        all.chunk_by(|a, b| a.0 == b.0).map(|same| same.iter().map(|(_, weight)| weight).sum::<f64>());
    by_delay
        .fold((0.0, 0.0), |(run, most): (f64, f64), weight| ((run + weight).max(0.0), most.max(run + weight)))
        .1
}

/// The rows of two logs on which keys are tried.
pub struct KeyTest<'a> {
    theirs: &'a TimedLog,
    /// The exposures that a partner may belong to, in the order of time.
    targets: Vec<TimedRow>,
    /// Where only clicked exposures are targets: the row after each of them.
    controls: Vec<TimedRow>,
    /// The partners that are looked up, in the order of time.
    probes: Vec<TimedRow>,
}

impl<'a> KeyTest<'a> {
    /// `clicked` says of each exposure whether it was clicked, if the partners are conversions.
    pub fn new(ours: &TimedLog, theirs: &'a TimedLog, clicked: Option<&[bool]>) -> Self {
        let exposures = timed_rows(ours);
        let where_clicked = |back: usize| -> Vec<_> {
            let is_clicked = |row: usize| clicked.is_some_and(|clicked| row >= back && clicked[row - back]);
            exposures.iter().copied().filter(|timed| is_clicked(timed.row)).collect()
        };
        let mut probes = timed_rows(theirs);
        let last = ours.timing.span().1;
        if !ours.log.is_whole() {
            probes.truncate(probes.partition_point(|timed| timed.time <= last.0).max(PROBES / 10));
        }
        // An event's items stay together.
        let step = (probes.len() / PROBES + 1) as u64;
        probes
            .retain(|timed| RngKey::seeded(theirs.log.origin(timed.row) as u64).bits().is_multiple_of(step));
        let controls = where_clicked(1);
        let targets = clicked.map(|_| where_clicked(0));
        Self { theirs, controls, targets: targets.unwrap_or(exposures), probes }
    }

    pub fn probe_rows(&self) -> Vec<usize> {
        self.probes.iter().map(|timed| timed.row).collect()
    }

    /// Chance is measured in three ways, and a key must beat one of them:
    /// - Each partner gets the time of another. A true key loses its usual delays.
    /// - Conversions are looked up among exposures that were not chosen for being clicked. A true key finds fewer.
    /// - Each partner gets the first field of another. A true key of several fields finds fewer.
    pub fn judge(&self, key: &[&FieldPair<'_>]) -> KeyEvidence {
        let count = self.probes.len();
        let other = |at: usize| self.probes[(at + count.div_ceil(8)) % count];
        let hashes = |is_mixed: bool| -> Vec<_> {
            let row = |at: usize, field: usize| {
                if is_mixed && field == 0 { other(at).row } else { self.probes[at].row }
            };
            let codes =
                |at| key.iter().enumerate().map(move |(field, pair)| partner_code(pair, row(at, field)));
            (0..count).map(|at| hash(codes(at))).collect()
        };
        let own = hashes(false);
        let mixed = hashes(true);
        let look_up = |index: &ExposureIndex, hashes: &[Option<u64>]| -> Vec<_> {
            hashes.iter().zip(&self.probes).map(|(hash, timed)| index.find(*hash, timed.time)).collect()
        };
        let index = ExposureIndex::new(key, &self.targets, own.iter().chain(&mixed));
        let matches = look_up(&index, &own);
        let real = distinct(matches.iter().copied());
        let found = total_weight(&real);
        let all = matches.iter().flatten();
        let weight = all.clone().map(|found| found.weight).sum::<f64>() / all.count().max(1) as f64;
        let beyond = |index, hashes| found - total_weight(&distinct(look_up(index, hashes).into_iter()));

        let shifted = distinct((0..count).map(|at| index.find(own[at], other(at).time)));
        let mut excess = excess_in_time(&real, &shifted);
        let controls = ExposureIndex::new(key, &self.controls, own.iter());
        if !self.controls.is_empty() {
            excess = excess.max(beyond(&controls, &own));
        }
        let of_fields = if key.len() > 1 && weight >= SURE_WEIGHT { beyond(&index, &mixed) } else { 0.0 };
        let deviation = real.iter().map(|found| found.weight.powi(2)).sum::<f64>().sqrt();
        let values = own.iter().zip(&matches).filter(|(_, found)| found.is_some()).map(|(hash, _)| hash);
        let is_vague = weight < MIN_WEIGHT
            || 2 * real.iter().filter(|found| found.is_tied).count() > real.len()
            || values.collect::<HashSet<_>>().len() < 10.min(real.len() / 2);
        let credit = match () {
            () if is_vague => KeyCredit::Vague,
            () if excess.max(of_fields) >= (MIN_EXCESS * found).max(MIN_DEVIATIONS * deviation) => {
                KeyCredit::Proven
            }
            () if weight >= SURE_WEIGHT
                && real.len() >= MIN_MATCHES
                && key.iter().all(|pair| pair.is_telling()) =>
            {
                KeyCredit::Plausible
            }
            () => KeyCredit::Chance,
        };
        // Long delays hide much of the excess, but chance finds no key that only one exposure has.
        let alone: f64 = real.iter().map(|found| 1.0 / found.holders as f64).sum();
        let score =
            if weight >= SURE_WEIGHT && credit >= KeyCredit::Plausible { excess.max(alone) } else { excess };
        KeyEvidence { credit, score, share: self.share(&matches), matches }
    }

    fn share(&self, matches: &[Option<KeyMatch>]) -> f64 {
        let events = |only_matched: bool| {
            let probes =
                self.probes.iter().zip(matches).filter(|(_, found)| found.is_some() || !only_matched);
            probes.map(|(timed, _)| self.theirs.log.origin(timed.row)).collect::<HashSet<_>>().len()
        };
        events(true) as f64 / events(false).max(1) as f64
    }

    /// The match of every row of the partners.
    pub fn match_all(&self, key: &[&FieldPair<'_>]) -> Vec<Option<KeyMatch>> {
        let rows = 0..self.theirs.log.sample.rows;
        let hashes: Vec<_> = rows.map(|row| hash(key.iter().map(|pair| partner_code(pair, row)))).collect();
        let index = ExposureIndex::new(key, &self.targets, hashes.iter());
        hashes
            .iter()
            .zip(&self.theirs.timing.times)
            .map(|(hash, time)| index.find(*hash, (*time)?.0))
            .collect()
    }
}

fn timed_rows(log: &TimedLog) -> Vec<TimedRow> {
    let times = log.timing.times.iter().enumerate();
    let mut rows: Vec<_> = times.filter_map(|(row, time)| Some(TimedRow { time: (*time)?.0, row })).collect();
    rows.sort_by_key(|timed| timed.time);
    rows
}
