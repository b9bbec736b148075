//! Which fields tie a click or a conversion to its exposure, and how long after it they come.

use hashbrown::{HashMap, HashSet};

use super::draft::Draft;
use super::roles::Log;
use super::sample::{Column, Shape};
use super::times::Timing;
use super::words::words;
use crate::draw::Draw;
use crate::error::{Error, Result};
use crate::event::{Stream, Value};
use crate::time::{EventTime, Span};

/// So many clicks or conversions are looked up, and so many pairs of fields are tried.
const PROBES: usize = 3000;
const MOST_PAIRS: usize = 12;
/// A field is added to a key only if it raises the evidence by this factor.
const WORTHWHILE: f64 = 1.005;
/// Windows are one of these many seconds.
const ROUND: [i64; 15] =
    [5, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 86_400, 259_200, 604_800, 1_209_600, 2_592_000];

type Side<'a> = (&'a Log, &'a Timing);

/// A field of the exposures, and one of their partners that has its values.
#[derive(Clone, Copy)]
struct Pair<'a> {
    ours: &'a Column,
    theirs: &'a Column,
}

pub struct Link {
    /// The key's fields, as the exposures and as the partners name them.
    fields: Vec<(String, String)>,
    /// The share of the partners that have an exposure's key.
    matched: f64,
    /// In µs, sorted.
    delays: Vec<i64>,
    /// The time that the exposures cover.
    covered: i64,
}

/// Unrolls a list of ids that another log has one by one, as a result page's items are clicked.
pub fn unroll_lists(logs: &mut [(Stream, Log)]) {
    for (at, other) in (1..logs.len()).flat_map(|partner| [(0, partner), (partner, 0)]) {
        let (sample, others) = (&logs[at].1.sample, &logs[other].1.sample);
        let is_matched = |wanted: &Column| {
            sample.scalars().any(|own| {
                own.name == wanted.name
                    || (wanted.share(|id| own.places.contains_key(id)) > 0.5 && alike(own, wanted))
            })
        };
        let holds_unmatched = |list: &&Column| {
            let items =
                list.texts().take(20_000).flat_map(|json| Value::Text(json).items(',').unwrap_or_default());
            let items: HashSet<String> =
                items.filter_map(|item| Some(Value::parse(&item).ok()?.id().ok()?.into())).collect();
            others
                .scalars()
                .filter(|wanted| wanted.distinct() >= 5 && alike(list, wanted) && !is_matched(wanted))
                .any(|wanted| {
                    wanted.share(|id| items.contains(id)) > 0.5
                        || 2 * items.iter().filter(|id| wanted.places.contains_key(*id)).count() > items.len()
                })
        };
        let list =
            sample.columns.iter().filter(|column| column.shape == Shape::Several).find(holds_unmatched);
        if let Some(name) =
            list.filter(|_| logs[at].1.reading.unroll.is_empty()).map(|list| list.name.clone())
        {
            logs[at].1.unroll(name);
        }
    }
}

/// Whether the names have a telling word in common, like `items` and `item_id`.
fn alike(one: &Column, other: &Column) -> bool {
    let stems = |column: &Column| {
        let stems = words(&column.name).into_iter().map(|word| word.trim_end_matches('s').to_owned());
        stems
            .filter(|stem| stem != "id")
            .map(
                |stem| {
                    if ["product", "sku", "result", "ad"].contains(&&*stem) { "item".into() } else { stem }
                },
            )
            .collect::<Vec<_>>()
    };
    stems(one).iter().any(|stem| stems(other).contains(stem))
}

impl Link {
    /// Of the keys that match, takes the one whose matches are least likely to be chance: it points to few
    /// exposures, and to ones that are near in time.
    pub fn find(ours: Side<'_>, theirs: Side<'_>) -> Result<Self> {
        let (first, last) = ours.1.span();
        let rows = || (0..theirs.0.sample.rows).filter_map(|row| Some((row, theirs.1.times[row]?)));
        let mut probes: Vec<_> =
            rows().filter(|(_, time)| ours.0.is_whole() || (first..=last).contains(time)).collect();
        probes = if probes.is_empty() { rows().collect() } else { probes };
        let probes: Vec<_> = probes.iter().copied().step_by(probes.len() / PROBES + 1).collect();
        let pairs = pairs(ours, theirs, &probes);
        let judge = |key: Vec<Pair<'_>>| Self::judge(&key, ours.1, &probes);
        let chosen = |key: &[usize]| key.iter().map(|at| pairs[*at]).collect::<Vec<_>>();
        let extensions = |key: Vec<usize>| {
            let is_new = |pair: &Pair<'_>| {
                chosen(&key)
                    .iter()
                    .all(|used| used.ours.name != pair.ours.name && used.theirs.name != pair.theirs.name)
            };
            (0..pairs.len())
                .filter(|at| is_new(&pairs[*at]))
                .map(|at| [&key[..], &[at]].concat())
                .collect::<Vec<_>>()
        };
        // A key of two fields may be good though each is poor alone, so every such key is tried.
        let singles = extensions(Vec::new());
        let doubles = singles.iter().cloned().flat_map(extensions).filter(|key| key[0] < key[1]);
        let (mut keys, mut best) =
            (singles.iter().cloned().chain(doubles).collect::<Vec<_>>(), None::<(f64, Self, Vec<usize>)>);
        while !keys.is_empty() {
            let before = best.as_ref().map(|best| best.2.clone());
            for key in keys {
                let (evidence, link) = judge(chosen(&key));
                if evidence > best.as_ref().map_or(0.0, |best| best.0 * WORTHWHILE) {
                    best = Some((evidence, link, key));
                }
            }
            keys = best
                .iter()
                .filter(|best| before.as_ref() != Some(&best.2))
                .flat_map(|best| extensions(best.2.clone()))
                .collect();
        }
        best.map(|(_, link, _)| link).ok_or_else(|| {
            let [one, other] = [ours.0, theirs.0].map(|log| format!("{} has {}", log.name, log.sample.describe()));
            Error::Input(format!("no ids are in both logs; check that they cover the same time, and spell ids alike. {one}; {other}"))
        })
    }

    fn judge(key: &[Pair<'_>], timing: &Timing, probes: &[(usize, EventTime)]) -> (f64, Self) {
        let hash = |places: &mut dyn Iterator<Item = Option<u32>>| {
            let mut places = places.map(|place| place.filter(|place| *place > 0));
            places.try_fold(Draw::seeded(0), |draw, place| Some(draw.at(place?.into()))).map(Draw::bits)
        };
        let probe = |row: usize| {
            hash(&mut key.iter().map(|pair| {
                pair.ours.places.get(&pair.theirs.values[pair.theirs.rows[row] as usize]).copied()
            }))
        };
        let mut exposures: HashMap<u64, Vec<EventTime>> =
            probes.iter().filter_map(|(row, _)| Some((probe(*row)?, Vec::new()))).collect();
        for (row, time) in timing.times.iter().enumerate() {
            let times = hash(&mut key.iter().map(|pair| Some(pair.ours.rows[row])))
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
        let fields = key.iter().map(|pair| (pair.ours.name.clone(), pair.theirs.name.clone())).collect();
        (evidence, Self { fields, matched: delays.len() as f64 / probes.len() as f64, delays, covered })
    }

    fn delay(&self, quantile: f64) -> i64 {
        self.delays[((self.delays.len() - 1) as f64 * quantile).round() as usize]
    }

    fn key(&self) -> Vec<String> {
        self.fields.iter().map(|(ours, _)| ours.clone()).collect()
    }

    pub fn write_key(&self, draft: &mut Draft) {
        draft.set("key", self.key(), &format!("{:.0}% have an exposure's", 100.0 * self.matched));
    }

    /// From the partners' names for the key's fields to the exposures', where they differ.
    pub fn renames(&self) -> impl Iterator<Item = (String, String)> {
        let renamed = self.fields.iter().filter(|(ours, theirs)| ours != theirs);
        renamed.map(|(ours, theirs)| (theirs.clone(), ours.clone()))
    }

    /// The key and the time identify an exposure, if those that share them are copies of each other.
    pub fn write_id(&self, (log, timing): Side<'_>, draft: &mut Draft) {
        let id = [self.key(), vec![timing.field.clone()]].concat();
        let distinct = |wanted: &dyn Fn(&String) -> bool| {
            let columns: Vec<_> = log.sample.columns.iter().filter(|column| wanted(&column.name)).collect();
            let hash = |row: usize| {
                columns.iter().fold(Draw::seeded(0), |draw, column| draw.at(column.rows[row].into())).bits()
            };
            (0..log.sample.rows).map(hash).collect::<HashSet<_>>().len()
        };
        let ids = distinct(&|name| id.contains(name));
        if 1000 * ids >= 995 * distinct(&|name| !name.starts_with('$') || id.contains(name)) {
            draft.set("id", id, &format!("{} in the sample are repeats", log.sample.rows - ids));
        }
    }

    pub fn write_window(&self, stream: Stream, draft: &mut Draft) {
        let (name, rounded) = (stream.name(), |micros: i64| Span(micros.abs() / 1_000_000 * 1_000_000));
        let (early, usual, longest) = (self.delay(0.05), self.delay(0.5), self.delay(0.99));
        if usual < -Span::seconds(60).0 || (stream == Stream::Click && early > Span::seconds(1500).0) {
            let side = if usual < 0 { "before" } else { "after" };
            draft.note(&format!(
                "{} come about {} {side} their exposures. That looks like a time zone: set {name}.timezone.",
                stream.plural(),
                rounded(usual)
            ));
        }
        let seen = format!("half come within {}, and 99% within {}", rounded(usual), rounded(longest));
        match stream {
            Stream::Click => draft.set("window", round_up(longest + longest / 2, 60), &seen),
            _ if 4 * longest > self.covered => draft.set(
                "attribution",
                round_up(2 * longest, 86_400),
                &format!("{seen}; the sample is too short to show later ones"),
            ),
            _ => draft.set("attribution", round_up(2 * longest, 3600), &seen),
        }
    }
}

pub fn write_skew(links: &[Link], draft: &mut Draft) {
    let early = -links[0].delay(0.02);
    if (Span::seconds(5).0..Span::seconds(300).0).contains(&early) {
        draft.set("skew", round_up(early + early / 2, 5), "some events are dated before their exposures");
    }
}

fn round_up(micros: i64, least_seconds: i64) -> String {
    let seconds =
        ROUND.into_iter().find(|seconds| *seconds >= least_seconds && Span::seconds(*seconds).0 >= micros);
    Span::seconds(seconds.unwrap_or(ROUND[ROUND.len() - 1])).to_string()
}

/// The likeliest first: those with the same name, and then those with the most values.
fn pairs<'a>(ours: Side<'a>, theirs: Side<'a>, probes: &[(usize, EventTime)]) -> Vec<Pair<'a>> {
    let fields = |(log, timing): Side<'a>| {
        log.sample.scalars().filter(move |column| {
            column.name != timing.field
                && column.name != "$timestamp"
                && !log.reading.only.contains_key(&column.name)
        })
    };
    let is_shared = |Pair { ours, theirs }: &Pair<'_>| {
        let found = probes
            .iter()
            .filter(|(row, _)| ours.places.contains_key(&theirs.values[theirs.rows[*row] as usize]));
        ours.distinct() >= if ours.name == theirs.name || alike(ours, theirs) { 2 } else { 10 }
            && 5 * found.count() >= probes.len()
    };
    let all = fields(ours).flat_map(|ours| fields(theirs).map(move |theirs| Pair { ours, theirs }));
    let mut pairs: Vec<_> = all.filter(is_shared).collect();
    pairs.sort_by_key(|Pair { ours, theirs }| {
        let enveloped = ours.name.starts_with('$') || theirs.name.starts_with('$');
        (
            enveloped,
            ours.name != theirs.name,
            !alike(ours, theirs),
            std::cmp::Reverse(theirs.distinct().min(ours.distinct())),
        )
    });
    pairs.truncate(MOST_PAIRS);
    pairs
}
