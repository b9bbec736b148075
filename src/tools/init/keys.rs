//! Guesses the join key: the fields that tie a click or a conversion to its exposure. Here those two are
//! called the exposure's *partners*.

use std::cmp::Reverse;

use super::evidence::{KeyCredit, KeyEvidence, KeyMatch, KeyTest};
use super::pairs::{self, FieldPair};
use super::spelling;
use super::times::TimedLog;
use super::undecided::{CandidateSetting, undecided};
use super::windows::SampledDelays;
use super::words::{ITEMS, PER_EVENT, USERS, has, is_id_of, is_item_list, is_position, shown};
use crate::ingest::EVENT_PREFIX;
use crate::types::{Error, Result};

/// Of so many pairs of fields, every two are tried as a key.
const COMBINED_PAIRS: usize = 10;
const MAX_KEY_FIELDS: usize = 4;
/// A key replaces one that was tried before it only if its score is higher by this factor.
const MIN_GAIN: f64 = 1.005;
/// A key with this share of the best one's score fits about as well.
const CLOSE_SCORE: f64 = 0.85;

/// What a key must do, beyond being credible.
#[derive(Clone, Copy)]
pub struct KeyDemands<'a> {
    /// The key's fields, if the user gave them.
    pub given: &'a [String],
    /// For conversions: whether each exposure was clicked.
    pub clicked: Option<&'a [bool]>,
    /// Whether the key must tell the items of an unrolled exposure apart.
    pub names_item: bool,
    /// Whether an item's position will do for that.
    pub takes_position: bool,
}

/// The best key that was found between two logs, and how well it joins them.
pub struct KeyGuess {
    /// The key's fields, as the exposures and as the partners name them.
    pub fields: Vec<(String, String)>,
    /// The share of the partners' events that have an exposure's key.
    pub share: f64,
    /// The match of each of the partners' rows.
    pub matches: Vec<Option<KeyMatch>>,
    pub delays: SampledDelays,
}

/// A key that has been tried. It is a sorted list of indexes of pairs.
struct TriedKey {
    pairs: Vec<usize>,
    evidence: KeyEvidence,
}

/// The search for a key between two logs.
struct KeySearch<'a> {
    ours: &'a TimedLog,
    theirs: &'a TimedLog,
    demands: KeyDemands<'a>,
    test: KeyTest<'a>,
    pairs: Vec<FieldPair<'a>>,
    tried: Vec<TriedKey>,
}

impl KeyGuess {
    /// Finds the key that ties most partners to exposures of their own. It fails if no key is credible, or if two
    /// keys are, and disagree.
    pub fn find(ours: &TimedLog, theirs: &TimedLog, demands: KeyDemands<'_>) -> Result<Self> {
        let test = KeyTest::new(ours, theirs, demands.clicked);
        let mut search = KeySearch { ours, theirs, demands, test, pairs: Vec::new(), tried: Vec::new() };
        let best = if demands.given.is_empty() { search.guess()? } else { search.take_given()? };
        let key = search.fields(&search.tried[best].pairs);
        let evidence = &search.tried[best].evidence;
        let mut fields: Vec<_> =
            key.iter().map(|pair| (pair.exposure.name.clone(), pair.partner.name.clone())).collect();
        fields.sort();
        let mut sorted: Vec<_> = evidence.matches.iter().flatten().map(|found| found.delay).collect();
        sorted.sort_unstable();
        let (first, last) = ours.timing.span();
        let delays = SampledDelays { sorted, covered: last.0 - first.0 };
        Ok(Self { fields, share: evidence.share, matches: search.test.match_all(&key), delays })
    }

    /// For each of the exposures' rows, whether a partner was matched with it.
    pub fn matched_exposures(&self, ours: &TimedLog) -> Vec<bool> {
        let mut matched = vec![false; ours.log.sample.rows];
        self.matches.iter().flatten().for_each(|found| matched[found.exposure] = true);
        matched
    }

    /// Whether the exposures that have the same key also have the same values in these fields.
    pub fn determines(&self, ours: &TimedLog, fields: &[&str]) -> bool {
        determines(ours, &self.fields.iter().map(|(own, _)| own.as_str()).collect::<Vec<_>>(), fields)
    }

    /// Whether the partners' field mostly has the same value as some field of their exposures.
    pub fn explains(&self, ours: &TimedLog, theirs: &TimedLog, field: &str) -> bool {
        let Some(partner) = theirs.log.sample.column(field) else { return false };
        let matched =
            self.matches.iter().enumerate().filter_map(|(row, found)| Some((row, (*found)?.exposure)));
        let rows: Vec<_> = matched.filter(|(row, _)| partner.rows[*row] > 0).take(500).collect();
        ours.log.sample.columns.iter().any(|own| {
            10 * rows.iter().filter(|(row, exposure)| own.text(*exposure) == partner.text(*row)).count()
                > 8 * rows.len()
        })
    }
}

fn determines(ours: &TimedLog, key: &[&str], fields: &[&str]) -> bool {
    let sample = &ours.log.sample;
    100 * sample.combinations(|name| key.contains(&name) || fields.contains(&name))
        <= 102 * sample.combinations(|name| key.contains(&name))
}

impl<'a> KeySearch<'a> {
    fn fields(&self, key: &[usize]) -> Vec<&FieldPair<'a>> {
        key.iter().map(|at| &self.pairs[*at]).collect()
    }

    /// The exposures' fields in a key that has been tried.
    fn names(&self, at: usize) -> Vec<&'a str> {
        self.fields(&self.tried[at].pairs).iter().map(|pair| pair.exposure.name.as_str()).collect()
    }

    /// Tries a key unless it uses a field twice, and returns its index among those tried.
    fn try_key(&mut self, mut key: Vec<usize>) -> Option<usize> {
        key.sort_unstable();
        let fields = self.fields(&key);
        let repeats = |(at, pair): (usize, &&FieldPair<'_>)| {
            fields[..at].iter().any(|used| {
                used.exposure.name == pair.exposure.name || used.partner.name == pair.partner.name
            })
        };
        if fields.iter().enumerate().any(repeats) {
            return None;
        }
        self.tried.iter().position(|tried| tried.pairs == key).or_else(|| {
            let evidence = self.test.judge(&self.fields(&key));
            self.tried.push(TriedKey { pairs: key, evidence });
            Some(self.tried.len() - 1)
        })
    }

    /// Whether the key names the items of the lists that were unrolled. A time alone is no key.
    fn is_admissible(&self, key: &[usize]) -> bool {
        let fields = self.fields(key);
        let ours = &self.ours.log;
        let theirs = &self.theirs.log;
        let by_position =
            self.demands.takes_position && ours.options.unroll.iter().any(|list| is_item_list(list));
        let names_ours = |pair: &&FieldPair<'_>| {
            if is_position(&pair.exposure.name) { by_position } else { ours.is_of_item(&pair.exposure.name) }
        };
        (!self.demands.names_item || ours.item_fields.is_empty() || fields.iter().any(names_ours))
            && (theirs.item_fields.is_empty()
                || fields.iter().any(|pair| theirs.is_of_item(&pair.partner.name)))
            && !fields.iter().all(|pair| pair.is_time)
    }

    fn best(&self) -> Option<usize> {
        let rank = |at: usize| (self.is_admissible(&self.tried[at].pairs), self.tried[at].evidence.credit);
        let score = |at: usize| self.tried[at].evidence.score;
        (0..self.tried.len()).reduce(|best, at| {
            let is_better =
                rank(at) > rank(best) || (rank(at) == rank(best) && score(at) > MIN_GAIN * score(best));
            if is_better { at } else { best }
        })
    }

    fn guess(&mut self) -> Result<usize> {
        self.pairs = pairs::find(self.ours, self.theirs, &self.test.probe_rows());
        let mut order: Vec<_> = (0..self.pairs.len()).filter_map(|at| self.try_key(vec![at])).collect();
        // A key of two fields may be good though each is poor alone. Half of the pairs that are combined are the best
        // alone, and the rest are the likeliest by their names.
        order.sort_by(|a, b| self.tried[*b].evidence.score.total_cmp(&self.tried[*a].evidence.score));
        order.truncate(COMBINED_PAIRS / 2);
        let likeliest: Vec<_> =
            (0..self.pairs.len()).filter(|at| !order.contains(at)).take(COMBINED_PAIRS / 2).collect();
        order.extend(likeliest);
        order.sort_unstable();
        for (at, first) in order.iter().enumerate() {
            order[at + 1..].iter().for_each(|second| _ = self.try_key(vec![*first, *second]));
        }
        let mut extended = None;
        while let Some(best) = self
            .best()
            .filter(|best| Some(*best) != extended && self.tried[*best].pairs.len() < MAX_KEY_FIELDS)
        {
            (0..self.pairs.len())
                .for_each(|at| _ = self.try_key([&self.tried[best].pairs[..], &[at]].concat()));
            extended = Some(best);
        }
        let best = self.best().filter(|best| self.is_credible(*best)).ok_or_else(|| self.no_key())?;
        let best = self.most_specific(best);
        let best = [ITEMS, USERS]
            .into_iter()
            .fold(best, |best, things| self.with_id_of(best, things).unwrap_or(best));
        // An id that the logs spell differently belongs in the key, unless the key settles it.
        let misspelled: Vec<_> = spelling::mismatches(&self.ours.log, &self.theirs.log)
            .into_iter()
            .map(|(field, _)| field)
            .collect();
        if !misspelled.is_empty() && !determines(self.ours, &self.names(best), &misspelled) {
            return Err(self.no_key());
        }
        if let Some(by_user) = self.with_sparse_user(best) {
            let problem = format!(
                "only some events name their user, and without that the {} may go to other people's exposures.",
                self.theirs.stream().plural()
            );
            return Err(undecided(&problem, [by_user, best].map(|at| self.candidate(at))));
        }
        match (0..self.tried.len()).find(|other| self.is_rival(*other, best)) {
            Some(rival) => Err(undecided(
                &format!(
                    "two keys tie {} to {} about as well, and disagree.",
                    self.theirs.log.title(),
                    self.ours.log.title()
                ),
                [best, rival].map(|at| self.candidate(at)),
            )),
            None => Ok(best),
        }
    }

    fn is_credible(&self, at: usize) -> bool {
        self.is_admissible(&self.tried[at].pairs) && self.tried[at].evidence.credit >= KeyCredit::Plausible
    }

    /// Of the short keys that score as well as the best, the one that tells most exposures apart, as a request's id does.
    /// It is the likeliest to hold beyond the sample.
    fn most_specific(&self, best: usize) -> usize {
        let own = &self.tried[best];
        let is_equal = |at: &usize| {
            let TriedKey { pairs, evidence } = &self.tried[*at];
            self.is_credible(*at)
                && evidence.credit == own.evidence.credit
                && MIN_GAIN * evidence.score >= own.evidence.score
                && pairs.len() <= own.pairs.len().max(2)
                && !self.fields(pairs).iter().any(|pair| pair.is_time)
        };
        let rank = |at: &usize| {
            let names = self.names(*at);
            let is_request = |name: &&str| is_id_of(name, PER_EVENT) || name.starts_with(EVENT_PREFIX);
            (
                Reverse(self.ours.log.sample.combinations(|name| names.contains(&name))),
                names.len(),
                !names.iter().any(is_request),
            )
        };
        let equals = (0..self.tried.len()).filter(is_equal).take(COMBINED_PAIRS);
        [best].into_iter().chain(equals).min_by_key(rank).unwrap_or(best)
    }

    /// The key with the id of the item or of the user added, if both logs have that and the key leaves it open. Without
    /// it more partners would find an exposure, such as an order's other items, but not their own.
    fn with_id_of(&mut self, best: usize, things: &str) -> Option<usize> {
        let key = self.tried[best].pairs.clone();
        let names = self.names(best);
        let is_id = |pair: &FieldPair<'_>| {
            [pair.exposure, pair.partner].iter().all(|column| {
                is_id_of(&column.name, things) && 10 * column.present() >= 9 * column.rows.len()
            })
        };
        let id = self.pairs.iter().position(is_id).filter(|_| !self.fields(&key).into_iter().any(is_id))?;
        if determines(self.ours, &names, &[&self.pairs[id].exposure.name]) {
            return None;
        }
        self.try_key([&key[..], &[id]].concat()).filter(|longer| self.is_credible(*longer))
    }

    /// The best key with a user's id that many events lack, if the `best` of all has no id but the item's.
    fn with_sparse_user(&mut self, best: usize) -> Option<usize> {
        let is_personal = |name: &&str| {
            !is_id_of(name, ITEMS)
                && (has(name, "id uuid session cookie") || has(name, USERS) || has(name, PER_EVENT))
        };
        let user = self
            .pairs
            .iter()
            .position(|pair| is_id_of(&pair.exposure.name, USERS) && pair.is_named_alike())?;
        let names = self.names(best);
        if names.iter().any(is_personal) || determines(self.ours, &names, &[&self.pairs[user].exposure.name])
        {
            return None;
        }
        let keys: Vec<_> =
            (0..self.pairs.len()).filter_map(|other| self.try_key(vec![user, other])).collect();
        let rank = |at: &usize| {
            (self.names(*at).iter().any(|name| is_id_of(name, ITEMS)), self.tried[*at].evidence.score as u64)
        };
        keys.into_iter().filter(|at| self.is_credible(*at)).max_by_key(rank)
    }

    /// Whether another key fits about as well, gives most partners another exposure, and is not ruled out by its names.
    fn is_rival(&self, other: usize, best: usize) -> bool {
        let [own, theirs] = [best, other].map(|at| &self.tried[at]);
        let is_within =
            |part: &TriedKey, whole: &TriedKey| part.pairs.iter().all(|pair| whole.pairs.contains(pair));
        let naming = |key: &TriedKey| {
            let fields = self.fields(&key.pairs);
            (
                fields.iter().all(|pair| pair.is_named_alike()),
                fields.iter().all(|pair| pair.exposure.name == pair.partner.name),
            )
        };
        let both = own.evidence.matches.iter().zip(&theirs.evidence.matches).filter_map(|(a, b)| a.zip(*b));
        self.is_credible(other)
            && theirs.evidence.credit == own.evidence.credit
            && theirs.evidence.score >= CLOSE_SCORE * own.evidence.score
            && !is_within(own, theirs)
            && !is_within(theirs, own)
            && naming(theirs) >= naming(own)
            && 2 * both.clone().filter(|(a, b)| a.exposure != b.exposure).count() > both.count()
    }

    fn take_given(&mut self) -> Result<usize> {
        let ours = self.ours;
        let theirs = self.theirs;
        let section = self.theirs.stream().name();
        let column = |log: &'a TimedLog, name: &String| {
            log.log.sample.column(log.log.options.source_of(name)).ok_or_else(|| {
                let name = shown(name);
                let title = log.log.title();
                let fields = log.log.sample.describe();
                Error::Settings(format!("--set {section}.key: {name} is not in {title}, which has {fields}"))
            })
        };
        for name in self.demands.given {
            self.pairs.push(FieldPair::new(ours, column(ours, name)?, theirs, column(theirs, name)?));
        }
        let tried = self.try_key((0..self.pairs.len()).collect());
        tried.filter(|at| self.tried[*at].evidence.share > 0.0).ok_or_else(|| {
            let partners = theirs.log.title();
            let exposures = ours.log.title();
            Error::Settings(format!(
                "--set {section}.key: no event of {partners} has the key of one of {exposures}"
            ))
        })
    }

    fn candidate(&self, at: usize) -> CandidateSetting {
        let TriedKey { pairs, evidence } = &self.tried[at];
        let section = self.theirs.stream().name();
        let doubt = match evidence.credit {
            KeyCredit::Vague => ", but each fits many exposures",
            KeyCredit::Chance => ", but chance would do as well",
            _ => "",
        };
        let fields = self.fields(pairs);
        let names = self.names(at);
        let renamed = fields.iter().filter(|pair| pair.exposure.name != pair.partner.name);
        let renames: toml::Table =
            renamed.map(|pair| (pair.partner.name.clone(), pair.exposure.name.as_str().into())).collect();
        let about = format!("{:.0}% have an exposure's key{doubt}", 100.0 * evidence.share);
        let candidate = CandidateSetting::new(about).set(section, "key", names);
        if renames.is_empty() { candidate } else { candidate.set(section, "rename", renames) }
    }

    fn no_key(&self) -> Error {
        let (ours, theirs) = (&self.ours.log, &self.theirs.log);
        let [one, other] = [ours, theirs].map(|log| format!("{} has {}", log.title(), log.sample.describe()));
        let problem = format!(
            "no key ties the {} to the {}; check that the logs cover the same time, and spell ids alike.\n{one}\n{other}",
            self.theirs.stream().plural(),
            self.ours.stream().plural()
        );
        let mut order: Vec<_> =
            (0..self.tried.len()).filter(|at| self.tried[*at].evidence.share > 0.0).collect();
        let rank = |at: &usize| {
            let TriedKey { pairs, evidence } = &self.tried[*at];
            (
                self.fields(pairs).iter().all(|pair| pair.is_named_alike()),
                evidence.credit,
                evidence.score as u64,
            )
        };
        order.sort_by_key(|at| Reverse(rank(at)));
        let problem = spelling::mismatches(ours, theirs)
            .iter()
            .fold(problem, |text, (_, note)| format!("{text}\n{note}"));
        undecided(&problem, order.into_iter().take(3).map(|at| self.candidate(at)))
    }
}
