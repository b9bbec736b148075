//! The conversion labels of joined rows. Where the rows say when they converted, the newest ones are known to be incomplete.

use std::sync::Arc;

use super::learner::JoinedOutcome;
use super::learner::store_of_kind;
use crate::config::{ConversionKind, JoinSettings, Settings};
use crate::ingest::TimeRange;
use crate::join::{ChainLadder, ConversionLabel, DelayCurve, Development};
use crate::state::{StateStore, WriteBatch};
use crate::types::{BodyPart, Event, EventTime, GoalOutcome, LabelTimes, Labels, Result, Span};

/// What a row says of one kind of conversion.
struct StatedOutcome {
    click: bool,
    converted: bool,
    /// When it converted, or [`EventTime::MIN`].
    time: EventTime,
    amount: Option<f32>,
}

impl StatedOutcome {
    #[inline]
    fn of(row: &Event, kind: usize) -> Self {
        let labels = Labels::of(row.body.bytes());
        let own = GoalOutcome::read(row.body.part(BodyPart::Extra), kind);
        let time = if kind == 0 { LabelTimes::of(&row.body).conversion } else { own.time };
        Self {
            click: labels.click,
            converted: own.converted.unwrap_or(labels.conversion),
            time,
            amount: own.amount,
        }
    }
}

/// What one pass over timed rows shows of their times.
pub struct TimeSurvey {
    latest: EventTime,
    /// For each kind of conversion, the longest delay, if any conversion has a time.
    longest: Vec<Option<Span>>,
}

impl TimeSurvey {
    pub fn new(settings: &Settings) -> Self {
        Self { latest: EventTime::MIN, longest: vec![None; 1 + settings.goals.len()] }
    }

    pub fn add(&mut self, row: &Event) {
        self.latest = self.latest.max(row.time).max(LabelTimes::of(&row.body).click);
        for (kind, longest) in self.longest.iter_mut().enumerate() {
            let StatedOutcome { converted, time, .. } = StatedOutcome::of(row, kind);
            if converted && time > EventTime::MIN {
                self.latest = self.latest.max(time);
                *longest = Some(time - row.time).max(*longest);
            }
        }
    }
}

/// Gives the rows their labels for one kind of conversion.
pub struct JoinedLabels {
    kind: usize,
    /// Conversions are known before this time.
    known_until: EventTime,
    /// How long after its click a conversion counts, if the settings say.
    attribution: Option<Span>,
    /// The delays, if the rows have them, with the store that they are kept in.
    delays: Option<(ChainLadder, Arc<dyn StateStore>)>,
}

impl JoinedLabels {
    pub fn open(
        settings: &Settings,
        kind: &ConversionKind<'_>,
        survey: &TimeSurvey,
        bounds: TimeRange,
        store: &Arc<dyn StateStore>,
    ) -> Result<Self> {
        let join = settings.for_rate(kind).join;
        let store = store_of_kind(store, kind);
        let attribution = join.names_attribution.then_some(join.attribution);
        let open = |longest: Span| {
            let attribution = attribution.unwrap_or(longest.max(join.attribution));
            ChainLadder::open(&JoinSettings { attribution, ..join.clone() }, false, &*store)
        };
        let delays = survey.longest[kind.number].map(open).transpose()?.map(|ladder| (ladder, store));
        let known_until = if bounds.until < EventTime::MAX { bounds.until } else { survey.latest + Span(1) };
        Ok(Self { kind: kind.number, known_until, attribution, delays })
    }

    pub fn curve(&self) -> Option<&Arc<DelayCurve>> {
        self.delays.as_ref().map(|(ladder, _)| ladder.curve())
    }

    /// Whether the row was clicked, and whether it is known to have converted in time.
    #[inline]
    pub fn labels(&self, row: &Event) -> Labels {
        let StatedOutcome { click, converted, time, .. } = StatedOutcome::of(row, self.kind);
        let clicked = || LabelTimes::of(&row.body).click.max(row.time);
        let counts =
            || time < self.known_until && self.attribution.is_none_or(|span| time <= clicked() + span);
        Labels { click, conversion: converted && (self.delays.is_none() || counts()) }
    }

    /// A row's outcome in the first epoch covers the ages that it has reached. In later epochs it is taken as complete.
    #[inline]
    pub fn outcome(&self, row: &Event, first_epoch: bool) -> JoinedOutcome {
        let Labels { click, conversion } = self.labels(row);
        let mut label = ConversionLabel::complete(click && conversion);
        if let Some((ladder, _)) = self.delays.as_ref().filter(|_| first_epoch && click) {
            label.cohort = row.time;
            label.ages[1] = ladder.grid.position(self.known_until - row.time);
        }
        JoinedOutcome { click, label, amount: StatedOutcome::of(row, self.kind).amount }
    }

    /// Adds a row that no earlier run has had to what is known of the delays.
    pub fn count_delay(&mut self, row: &Event) {
        let label = self.outcome(row, true).label;
        let time = StatedOutcome::of(row, self.kind).time;
        if let Some((ladder, _)) = self.delays.as_mut().filter(|_| label.has_cohort()) {
            let stood = [false, label.successes > 0];
            ladder.add(Development { start: row.time, ages: label.ages, stood, changed: time - row.time });
        }
    }

    /// Fits the delays that have been counted, and stores them for the next checkpoint.
    pub fn fit_delays(&mut self) -> Result<()> {
        let Some((ladder, store)) = &mut self.delays else { return Ok(()) };
        let mut writes = WriteBatch::default();
        ladder.fit();
        ladder.save(&mut writes);
        store.write(&mut writes)
    }
}
