//! The level of CVR in each cohort of clicks. `docs/delays.md` explains the method.
//!
//! A level is added to the logit of every conversion rate, and is fitted to the cohort's totals before each step. So the ids see
//! as many conversions as they expect, and learn only how they differ. A sale, or a new estimate of the delays, moves a few
//! levels and no id. Predictions have the level of the newest mature cohort.

mod evidence;
mod filter;

use std::sync::Arc;

pub use self::evidence::{ConversionEvidence, Trials};
use self::filter::{CohortTotals, fit_levels};
use super::estimator::sigmoid;
use crate::join::{ConversionLabel, DelayCurve};
use crate::state::schema::{CohortLevelRecord, LevelsRecord};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{EventTime, Result, Span};

/// A cohort starts with the clicks of this span. Older ones are merged, so that there are at most [`MAX_COHORTS`].
const COHORT_SPAN: Span = Span::seconds(300);
const MAX_COHORTS: usize = 96;

/// The level of a model that was trained without cohorts is held as firmly as its clicks would hold it at this rate, up to so many.
const INHERITED_RATE: f64 = 0.1;
const MAX_INHERITED_CLICKS: f64 = 5000.0;
/// The model's recent mean rate rests on at least this many trials.
const RECENT_TRIALS: f64 = 200.0;
/// A cohort's level is published once this share of its conversions can have come. Before that, a small error in the delays
/// would look like a large jump.
const MATURE_SHARE: f64 = 0.2;
/// The running sums over all cohorts are halved at this many conversions.
const SUM_MEMORY: f64 = 10_000.0;
/// The weights of an estimator are allowed for once they have been seen on this many conversions.
const MIN_WEIGHTED_CONVERSIONS: f64 = 20.0;

fn logit(rate: f64) -> f64 {
    let rate = rate.clamp(1e-12, 1.0 - 1e-6);
    libm::log(rate / (1.0 - rate))
}

/// The logit of the mean rate of two groups of clicks, each with its logit and its trials, if they had this `level`.
fn pooled(groups: [(Option<f64>, f64); 2], level: f64) -> Option<f64> {
    match groups {
        [(Some(one), trials), (Some(other), more)] if more > 0.0 => Some(
            logit((trials * sigmoid(one + level) + more * sigmoid(other + level)) / (trials + more)) - level,
        ),
        [(one, _), (other, _)] => one.or(other),
    }
}

/// What the rows of a batch say of one kind of conversion.
pub struct ConversionRows<'a> {
    pub labels: Vec<ConversionLabel>,
    /// How many exposures each row stands for.
    pub weights: &'a [f32],
    pub delays: &'a DelayCurve,
}

/// The rate that a model gave a row, and the row's weight in the loss that fits the model's own bias.
#[derive(Clone, Copy, Default)]
pub struct FittedRate {
    pub rate: f32,
    pub leverage: f64,
}

impl ConversionRows<'_> {
    pub fn have_cohorts(&self) -> bool {
        self.labels.iter().any(ConversionLabel::has_cohort)
    }

    /// The logit of the rate of these rows, which have so many `clicks`.
    pub fn base_logit(&self, clicks: f64) -> f32 {
        let (mut trials, mut conversions) = (0.0, 0.0);
        for (label, weight) in self.labels.iter().zip(self.weights) {
            let evidence = ConversionEvidence::of(label, self.delays);
            let weight = f64::from(*weight);
            trials += weight * f64::from(evidence.share * evidence.sampling_weight);
            conversions += weight * f64::from(evidence.successes);
        }
        // Until conversions are reported, the clicks that have had none are all that is known.
        let conversions = conversions.max(0.0);
        let trials = if trials > 0.0 { trials } else { clicks };
        smoothed_logit(conversions, trials.max(conversions))
    }
}

/// The logit of a rate, with one more success and one more failure.
pub fn smoothed_logit(successes: f64, trials: f64) -> f32 {
    libm::log((successes + 1.0) / (trials - successes + 1.0)) as f32
}

/// The cohorts with their levels. Every worker keeps an identical copy.
#[derive(Clone, Default)]
pub struct Levels {
    pub record: LevelsRecord,
}

impl Levels {
    pub fn open(store: &Arc<dyn StateStore>) -> Result<Self> {
        Ok(Self { record: store.record(keys::LEVELS)?.unwrap_or_default() })
    }

    /// The levels of a model that starts from another's weights and published `level`, which rest on so many `clicks`.
    pub fn inheriting(level: f32, clicks: f64) -> Self {
        Self {
            record: LevelsRecord {
                inherited: level.into(),
                inherited_clicks: clicks,
                ..LevelsRecord::default()
            },
        }
    }

    /// Saves the levels, with the published biases of the towers as they are without one.
    pub fn save(&self, biases: Vec<f32>, writes: &mut WriteBatch) {
        writes.put_record(keys::LEVELS, &LevelsRecord { biases, ..self.record.clone() });
    }

    /// The `biases` that were last saved.
    pub fn saved_biases(&self) -> &[f32] {
        &self.record.biases
    }

    /// Starts the levels of a model that gives every click this logit, and knows no more.
    pub fn start(&mut self, logit: f32) {
        self.record.recent_logit = Some(logit.into());
    }

    /// The level of the newest mature cohort whose windows have ended by `ended`. A flush closes later windows before their time.
    pub fn published(&self, ended: EventTime) -> f32 {
        let cohorts = &self.record.cohorts;
        let newest =
            cohorts.iter().rfind(|cohort| cohort.last <= ended.0 && !cohort.is_immature).or(cohorts.first());
        newest.map_or(self.record.inherited, |cohort| cohort.level) as f32
    }

    fn newest(&self) -> f64 {
        self.record.cohorts.last().map_or(self.record.inherited, |cohort| cohort.level)
    }

    /// Adds a batch to the totals, fits the levels, and returns the evidence of each row. A row without a cohort gets the
    /// newest mature level. The model has been trained on so many `past_clicks`.
    pub fn count(&mut self, batch: &ConversionRows<'_>, past_clicks: f64) -> Vec<ConversionEvidence> {
        let labels = || batch.labels.iter().copied();
        let has_cohorts = batch.have_cohorts();
        if has_cohorts && self.record.cohorts.is_empty() && self.record.recent_logit.is_none() {
            self.hold_inherited_level(past_clicks);
        }
        let mut evidence: Vec<_> =
            labels().map(|label| ConversionEvidence::of(&label, batch.delays)).collect();
        for ((label, evidence), weight) in labels().zip(&evidence).zip(batch.weights) {
            if label.has_cohort() {
                self.add(&label, evidence, f64::from(*weight));
            }
        }
        if has_cohorts {
            self.merge_old_cohorts();
            let mut unmeasured = vec![0.0; self.record.cohorts.len()];
            for ((label, evidence), weight) in
                labels().zip(&evidence).zip(batch.weights).filter(|((label, _), _)| label.has_cohort())
            {
                unmeasured[self.index_of(label.cohort)] +=
                    f64::from(weight * evidence.share.abs() * evidence.sampling_weight);
            }
            self.fit(batch.delays, &unmeasured);
        }
        let newest = self.published(EventTime::MAX);
        for (label, evidence) in labels().zip(&mut evidence) {
            let own = || self.record.cohorts[self.index_of(label.cohort)].level as f32;
            evidence.level = if label.has_cohort() { own() } else { newest };
            // Without any conversion, ids cannot differ, and the optimisers would only chase the level down.
            if label.has_cohort() && self.record.weights == 0.0 {
                evidence.share = 0.0;
            }
        }
        evidence
    }

    /// Takes the rates that the model gave the rows which were counted last.
    pub fn measure(
        &mut self,
        batch: &ConversionRows<'_>,
        evidence: &[ConversionEvidence],
        fitted: &[FittedRate],
    ) {
        let selection = self.selection();
        let mut sums = vec![[0.0; 2]; self.record.cohorts.len()];
        for (((label, evidence), fitted), weight) in
            batch.labels.iter().zip(evidence).zip(fitted).zip(batch.weights)
        {
            if !label.has_cohort() {
                continue;
            }
            let weight = f64::from(*weight);
            let rate = f64::from(fitted.rate);
            let trials = weight * f64::from(evidence.share * evidence.clicks(fitted.rate));
            let sum = &mut sums[self.index_of(label.cohort)];
            *sum = [sum[0] + trials.abs(), sum[1] + trials.abs() * rate * selection];

            let record = &mut self.record;
            let found = weight * f64::from(evidence.successes);
            record.found += found;
            record.expected += trials * rate;
            record.weighted_found += fitted.leverage * found;
            record.weighted_expected += fitted.leverage * trials * rate;
        }
        let level = self.newest();
        let mut recent = [0.0; 2];
        for (cohort, [trials, expected]) in
            self.record.cohorts.iter_mut().zip(sums).filter(|(_, sum)| sum[0] > 0.0)
        {
            let own = logit(expected / trials) - cohort.level;
            cohort.logit = pooled([(cohort.logit, cohort.measured), (Some(own), trials)], cohort.level);
            cohort.measured += trials;
            recent = [recent[0] + trials, recent[1] + trials * sigmoid(own + level)];
        }
        let own = (recent[0] > 0.0).then(|| logit(recent[1] / recent[0]) - level);
        self.record.recent_logit =
            pooled([(self.record.recent_logit, RECENT_TRIALS), (own, recent[0])], level);
        self.fit(batch.delays, &[]);
        let LevelsRecord {
            found, expected, weighted_found, weighted_expected, weights, squared_weights, ..
        } = &mut self.record;
        if *weights > SUM_MEMORY {
            for sum in [found, expected, weighted_found, weighted_expected, weights, squared_weights] {
                *sum /= 2.0;
            }
        }
    }

    /// The rate among clicks over the model's own rate. The two differ where an estimator weighs the clicks, as IPW does, and
    /// the levels must then not undo what it does.
    fn selection(&self) -> f64 {
        let LevelsRecord { found, expected, weighted_found, weighted_expected, .. } = self.record;
        let ratio = (found / expected) / (weighted_found / weighted_expected);
        if found >= MIN_WEIGHTED_CONVERSIONS && ratio.is_normal() { ratio.clamp(0.1, 10.0) } else { 1.0 }
    }

    /// The index of the last cohort that starts no later than `time`.
    fn index_of(&self, time: EventTime) -> usize {
        self.record.cohorts.partition_point(|cohort| cohort.first <= time.0).saturating_sub(1)
    }

    /// Gives a model that has been trained on so many `clicks` without cohorts one that stands for its past.
    fn hold_inherited_level(&mut self, clicks: f64) {
        let trials = self.inherited_clicks(clicks).min(MAX_INHERITED_CLICKS);
        let level = self.record.inherited;
        self.record.cohorts.push(CohortLevelRecord {
            first: EventTime::MIN.0,
            last: EventTime::MIN.0,
            complete_trials: trials,
            conversions: trials * INHERITED_RATE,
            logit: Some(logit(INHERITED_RATE) - level),
            level,
            ..CohortLevelRecord::default()
        });
    }

    /// The clicks that a model has been trained on, with those of the model that it started from.
    pub fn inherited_clicks(&self, own: f64) -> f64 {
        self.record.inherited_clicks + own
    }

    /// The cohort of this time, which is made if there is none.
    fn cohort_at(&mut self, time: EventTime) -> &mut CohortLevelRecord {
        let mut at = self.index_of(time);
        let record = &mut self.record;
        let near = record.cohorts.get(at);
        if !near.is_some_and(|near| {
            near.first <= time.0 && time.0 <= near.last.max(near.first + COHORT_SPAN.0 - 1)
        }) {
            let level = near.map_or(record.inherited, |near| near.level);
            let first = time.0 - time.0.rem_euclid(COHORT_SPAN.0);
            at += usize::from(near.is_some_and(|near| near.first <= time.0));
            record
                .cohorts
                .insert(at, CohortLevelRecord { first, last: time.0, level, ..CohortLevelRecord::default() });
        }
        let cohort = &mut record.cohorts[at];
        cohort.last = cohort.last.max(time.0);
        cohort
    }

    fn add(&mut self, label: &ConversionLabel, evidence: &ConversionEvidence, weight: f64) {
        let recent = self.record.recent_logit;
        let successes = f64::from(label.successes);
        self.record.weights += weight * successes.abs();
        self.record.squared_weights += weight * weight * successes.abs();
        let cohort = self.cohort_at(label.cohort);
        let rate = cohort.logit.or(recent).map_or(0.0, |logit| sigmoid(logit + cohort.level));
        let clicks = weight * f64::from(evidence.clicks(rate as f32));
        cohort.conversions += weight * successes;
        for (age, clicks) in label.ages.into_iter().zip([-clicks, clicks]) {
            let edge = age as usize;
            let fraction = f64::from(age.fract());
            cohort.clicks.resize(cohort.clicks.len().max(edge + 2), 0.0);
            cohort.clicks[edge] += (1.0 - fraction) * clicks;
            cohort.clicks[edge + 1] += fraction * clicks;
        }
    }

    /// Merges the neighbours that are closest for their age.
    fn merge_old_cohorts(&mut self) {
        let cohorts = &mut self.record.cohorts;
        while cohorts.len() > MAX_COHORTS {
            let now = cohorts[cohorts.len() - 1].last as f64 + COHORT_SPAN.0 as f64;
            let width = |at: &usize| {
                (cohorts[at + 1].last as f64 - cohorts[*at].first as f64)
                    / (now - cohorts[at + 1].last as f64)
            };
            let at = (0..cohorts.len() - 1).min_by(|a, b| width(a).total_cmp(&width(b))).unwrap_or(0);
            let later = cohorts.remove(at + 1);
            let own = &mut cohorts[at];
            own.logit = pooled([(own.logit, own.measured), (later.logit, later.measured)], own.level);
            own.measured += later.measured;
            own.last = later.last;
            own.conversions += later.conversions;
            own.clicks.resize(own.clicks.len().max(later.clicks.len()), 0.0);
            own.clicks.iter_mut().zip(later.clicks).for_each(|(sum, clicks)| *sum += clicks);
        }
    }

    /// Fits the levels. The model is taken to give its recent rate to the trials of each cohort that are `unmeasured`.
    fn fit(&mut self, delays: &DelayCurve, unmeasured: &[f64]) {
        let record = &mut self.record;
        // Conversions of weight 10 are a tenth as many as their sum, and their sum is that much less certain.
        let mean_weight = if record.weights > 0.0 { record.squared_weights / record.weights } else { 1.0 };
        let mut before = EventTime::MIN;
        let totals = |(at, cohort): (usize, &mut CohortLevelRecord)| {
            let shares = cohort
                .clicks
                .iter()
                .enumerate()
                .map(|(edge, clicks)| clicks * f64::from(delays.at_edge(edge)));
            let trials = cohort.complete_trials + shares.sum::<f64>();
            cohort.is_immature = trials < MATURE_SHARE * -cohort.clicks.first().unwrap_or(&0.0);
            let recent = (record.recent_logit, unmeasured.get(at).copied().unwrap_or(0.0));
            let logit = pooled([(cohort.logit, cohort.measured), recent], cohort.level);
            let scale = match logit {
                None => 0.0,
                Some(_) if cohort.complete_trials > 0.0 => 1.0,
                Some(_) => mean_weight.recip(),
            };
            let conversions = scale * cohort.conversions.max(0.0);
            let trials = (scale * trials).max(conversions);
            let days = (EventTime(cohort.first) - before).as_seconds() / 86_400.0;
            before = EventTime(cohort.first);
            CohortTotals { trials, conversions, logit: logit.unwrap_or(0.0), days, level: cohort.level }
        };
        let mut totals: Vec<_> = record.cohorts.iter_mut().enumerate().map(totals).collect();
        fit_levels(&mut totals);
        record.cohorts.iter_mut().zip(totals).for_each(|(cohort, fitted)| cohort.level = fitted.level);
    }
}
