//! The estimators of a ranking's worth, as sums over pages. They know nothing of models or files.

use std::collections::BTreeMap;

use serde::Serialize;

/// Pages fall into this many groups, and an interval comes from leaving out each in turn.
pub const GROUPS: usize = 100;
/// The 97.5th percentile of Student's t, with one degree of freedom less than there are groups.
const T_QUANTILE: f64 = 1.984;
/// A slot's correction is drawn towards that of all slots, as if by this many clicks.
const PRIOR_CLICKS: f64 = 20.0;

/// Clicks, conversions and value.
pub type Earnings = [f64; 3];

/// One row of a logged page.
#[derive(Clone, Copy)]
pub struct LoggedItem {
    pub slot: i64,
    pub earned: Earnings,
    /// What the model expects of it in that slot.
    pub expected: Earnings,
    /// The chance that it got that slot, if the log has one.
    pub propensity: Option<f64>,
}

/// Where another order puts an item.
#[derive(Clone, Copy)]
pub struct MovedItem {
    /// The index of the item whose slot it takes.
    pub place: usize,
    pub expected: Earnings,
}

/// An estimate with its 95% interval.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct WorthEstimate {
    pub estimate: f64,
    pub low: f64,
    pub high: f64,
    /// The interval of the change from the logged order, as a share of what that earned.
    pub lift: Option<[f64; 2]>,
}

/// A sum for each group of pages.
type GroupSums = [f64; GROUPS];

fn add_sums(own: &mut GroupSums, other: &GroupSums) {
    own.iter_mut().zip(other).for_each(|(own, other)| *own += other);
}

/// Sums by any key.
#[derive(Clone)]
struct SumTable<K>(BTreeMap<K, GroupSums>);

impl<K> Default for SumTable<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord + Copy> SumTable<K> {
    fn add(&mut self, key: K, group: usize, amount: f64) {
        if amount != 0.0 && amount.is_finite() {
            self.0.entry(key).or_insert([0.0; GROUPS])[group] += amount;
        }
    }

    fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(key, sums)| add_sums(self.0.entry(*key).or_insert([0.0; GROUPS]), sums));
    }

    fn get(&self, key: K) -> Jackknife {
        self.0.get(&key).map_or(Jackknife::ZERO, Jackknife::of)
    }
}

/// A figure without each group in turn, and last with all of them.
#[derive(Clone, Copy)]
struct Jackknife([f64; GROUPS + 1]);

impl Jackknife {
    const ZERO: Self = Self([0.0; GROUPS + 1]);

    fn of(sums: &GroupSums) -> Self {
        let total: f64 = sums.iter().sum();
        Self(std::array::from_fn(|group| total - sums.get(group).unwrap_or(&0.0)))
    }

    fn with(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self(std::array::from_fn(|group| combine(self.0[group], other.0[group])))
    }

    fn plus(self, other: Self) -> Self {
        self.with(other, |a, b| a + b)
    }

    fn over(self, other: Self) -> Self {
        self.with(other, |a, b| a / b)
    }

    fn whole(self) -> f64 {
        self.0[GROUPS]
    }

    fn interval(self) -> [f64; 2] {
        let parts = &self.0[..GROUPS];
        let count = GROUPS as f64;
        let mean = parts.iter().sum::<f64>() / count;
        let variance = (count - 1.0) / count * parts.iter().map(|part| (part - mean).powi(2)).sum::<f64>();
        [-1.0, 1.0].map(|sign| self.whole() + sign * T_QUANTILE * variance.sqrt())
    }
}

/// What a sum is of. A ranking and a measure are given by their indexes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PageSum {
    Pages,
    Rows,
    Logged {
        measure: usize,
    },
    /// The pages that have a click, and the NDCG of the logged order or of a ranking.
    ClickedPages,
    Ndcg(Option<usize>),
    DoublyRobust {
        ranking: usize,
        measure: usize,
    },
    Weights {
        ranking: usize,
    },
    /// A slot's clicks, and those that the model expected there.
    SlotClicks(i64),
    SlotExpected(i64),
}

/// The sums over pages that all figures follow from.
#[derive(Clone, Default)]
pub struct PageTotals {
    sums: SumTable<PageSum>,
    /// By ranking, measure, logged slot and new slot: what was earned, scaled by the model's effect of the move.
    moved: SumTable<(usize, usize, [i64; 2])>,
}

/// Slots beyond this one share a correction, which bounds the size of the sums.
const LAST_SLOT: i64 = 50;

impl PageTotals {
    pub fn add(&mut self, other: &Self) {
        self.sums.merge(&other.sums);
        self.moved.merge(&other.moved);
    }

    /// Adds a page whose `items` are in their logged order. Each ranking has a move for each item.
    pub fn add_page(&mut self, group: usize, items: &[LoggedItem], rankings: &[Vec<MovedItem>]) {
        let slot = |item: &LoggedItem| item.slot.clamp(0, LAST_SLOT);
        let mut add = |sum, amount| self.sums.add(sum, group, amount);
        add(PageSum::Pages, 1.0);
        add(PageSum::Rows, items.len() as f64);
        for item in items {
            (0..3).for_each(|measure| add(PageSum::Logged { measure }, item.earned[measure]));
            add(PageSum::SlotClicks(slot(item)), item.earned[0]);
            add(PageSum::SlotExpected(slot(item)), item.expected[0]);
        }
        if let Some(logged) = ndcg(items, 0..items.len()) {
            add(PageSum::ClickedPages, 1.0);
            add(PageSum::Ndcg(None), logged);
        }
        for (ranking, moves) in rankings.iter().enumerate() {
            add(
                PageSum::Ndcg(Some(ranking)),
                ndcg(items, moves.iter().map(|moved| moved.place)).unwrap_or(0.0),
            );
            for (item, moved) in items.iter().zip(moves) {
                let Some(propensity) = item.propensity else {
                    let slots = [slot(item), slot(&items[moved.place])];
                    for measure in 0..3 {
                        let effect = moved.expected[measure] / item.expected[measure];
                        let earned = item.earned[measure] * if effect.is_finite() { effect } else { 1.0 };
                        self.moved.add((ranking, measure, slots), group, earned);
                    }
                    continue;
                };
                let weight = f64::from(items[moved.place].slot == item.slot) / propensity;
                add(PageSum::Weights { ranking }, weight);
                for measure in 0..3 {
                    let surprise = item.earned[measure] - item.expected[measure];
                    add(
                        PageSum::DoublyRobust { ranking, measure },
                        moved.expected[measure] + weight * surprise,
                    );
                }
            }
        }
    }

    pub fn pages(&self) -> u64 {
        self.sums.get(PageSum::Pages).whole() as u64
    }

    pub fn clicked_pages(&self) -> u64 {
        self.sums.get(PageSum::ClickedPages).whole() as u64
    }

    pub fn rows(&self) -> u64 {
        self.sums.get(PageSum::Rows).whole() as u64
    }

    pub fn logged(&self, measure: usize) -> f64 {
        self.sums.get(PageSum::Logged { measure }).whole() / self.pages() as f64
    }

    /// The mean NDCG of a ranking, or of the logged order, over the pages that have a click.
    pub fn ndcg(&self, ranking: Option<usize>) -> Option<f64> {
        let [sum, pages] =
            [PageSum::Ndcg(ranking), PageSum::ClickedPages].map(|sum| self.sums.get(sum).whole());
        (pages > 0.0).then(|| sum / pages)
    }

    /// The mean of a ranking's weights 1/p, and its interval.
    pub fn overlap(&self, ranking: usize) -> [f64; 3] {
        let mean = self.sums.get(PageSum::Weights { ranking }).over(self.sums.get(PageSum::Rows));
        let [low, high] = mean.interval();
        [mean.whole(), low, high]
    }

    pub fn estimate(&self, ranking: usize, measure: usize, has_propensities: bool) -> WorthEstimate {
        let total = if has_propensities {
            self.sums.get(PageSum::DoublyRobust { ranking, measure })
        } else {
            self.by_position_effect(ranking, measure)
        };
        let per_page = total.over(self.sums.get(PageSum::Pages));
        let lift = total.over(self.sums.get(PageSum::Logged { measure })).interval().map(|ratio| ratio - 1.0);
        let [low, high] = per_page.interval();
        WorthEstimate { estimate: per_page.whole(), low, high, lift: lift[0].is_finite().then_some(lift) }
    }

    /// Scales what each item earned by the effect of its move. The model's effect of each slot is first corrected by how far it
    /// was off in these pages, which are usually many more than it has lately learned from.
    fn by_position_effect(&self, ranking: usize, measure: usize) -> Jackknife {
        let all = |sum: fn(i64) -> PageSum| {
            (0..=LAST_SLOT).map(|slot| self.sums.get(sum(slot))).fold(Jackknife::ZERO, Jackknife::plus)
        };
        let overall = all(PageSum::SlotClicks).over(all(PageSum::SlotExpected));
        let correction = |slot| {
            let expected =
                self.sums.get(PageSum::SlotExpected(slot)).with(overall, |own, overall| own * overall);
            self.sums
                .get(PageSum::SlotClicks(slot))
                .with(expected, |clicks, expected| (clicks + PRIOR_CLICKS) / (expected + PRIOR_CLICKS))
        };
        let moves = self.moved.0.range((ranking, measure, [i64::MIN; 2])..=(ranking, measure, [i64::MAX; 2]));
        let corrected = |((_, _, [from, to]), sums): (&(_, _, [i64; 2]), _)| {
            Jackknife::of(sums).with(correction(*to).over(correction(*from)), |earned, factor| {
                if factor.is_finite() { earned * factor } else { earned }
            })
        };
        moves.map(corrected).fold(Jackknife::ZERO, Jackknife::plus)
    }
}

/// The NDCG of items in these places. A click has a gain of 1, and a conversion 1 more. A page without a click has none.
fn ndcg(items: &[LoggedItem], places: impl Iterator<Item = usize>) -> Option<f64> {
    let mut gains: Vec<_> = items.iter().map(|item| item.earned[0] + item.earned[1]).collect();
    let discounted =
        |(gain, place): (&f64, usize)| if *gain > 0.0 { gain / (place as f64 + 2.0).log2() } else { 0.0 };
    let found: f64 = gains.iter().zip(places).map(discounted).sum();
    gains.sort_by(|a, b| b.total_cmp(a));
    let best: f64 = gains.iter().zip(0..).map(discounted).sum();
    (best > 0.0).then(|| found / best)
}
