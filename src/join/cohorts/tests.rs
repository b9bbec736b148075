use std::collections::BTreeMap;
use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::config::ByteSize;
use crate::join::{AcceptedEvent, ConversionChange, GapChange, JoinOutput, JoinTransfer};
use crate::seeded;
use crate::state::{MemoryStore, Snapshot};
use crate::types::{EventCounts, RngKey, Span, Stream, Worker};

/// The rows that a learner got, by click.
#[derive(Debug, Default, PartialEq)]
struct TrainedRows {
    labels: BTreeMap<ClickId, Vec<ConversionLabel>>,
    delays: Arc<DelayCurve>,
}

impl RowSink for TrainedRows {
    fn push_row(&mut self, _: EventTime, row: LabelledRow, body: Option<EventBody>) -> Result<()> {
        if let LabelledRow::Sample { click: Some(click_id), label }
        | LabelledRow::Cohort { click_id, label } = row
        {
            assert!(body.is_some(), "{row:?} has no features");
            self.labels.entry(click_id).or_default().push(label);
        }
        Ok(())
    }

    fn set_delays(&mut self, curve: &Arc<DelayCurve>) {
        self.delays = curve.clone();
    }
}

impl TrainedRows {
    fn successes(&self, click_id: ClickId) -> i8 {
        self.labels.get(&click_id).into_iter().flatten().map(|label| label.successes).sum()
    }
}

fn at(seconds: f64) -> EventTime {
    EventTime(0) + Span::from_seconds(seconds)
}

fn change(click_id: ClickId, exposed: EventTime, time: EventTime, stands: bool) -> (EventTime, JoinOutput) {
    (
        time,
        JoinOutput::Conversion(ConversionChange {
            click_id,
            exposed,
            time,
            is_order: stands,
            stands,
            amount: None,
        }),
    )
}

/// The join's outputs for a click every `step` seconds. `delays` gives the seconds to each one's order, and then to its refund.
fn outputs(clicks: u64, step: f64, delays: impl Fn(RngKey) -> Vec<f64>) -> Vec<(EventTime, JoinOutput)> {
    let mut outputs = Vec::new();
    for click_id in 0..clicks {
        let exposed = at(step * click_id as f64);
        let body = Some(EventBody::of_features(&[1, 7]));
        for (number, delay) in delays(RngKey::seeded(click_id)).into_iter().enumerate() {
            outputs.push(change(click_id, exposed, exposed + Span::from_seconds(delay), number == 0));
        }
        outputs.push((
            exposed + Span::seconds(600),
            JoinOutput::Sample { body, exposed, click: Some(click_id) },
        ));
    }
    outputs.sort_by_key(|(due, _)| *due);
    outputs
}

/// Runs the outputs that fall due before `until`, and is saved and reopened after each `leg` of them.
fn run(
    settings: &Settings,
    mut outputs: Vec<(EventTime, JoinOutput)>,
    until: EventTime,
    leg: usize,
) -> TrainedRows {
    outputs.retain(|(due, _)| *due < until);
    let store: Arc<dyn StateStore> = MemoryStore::empty();
    let mut trained = TrainedRows::default();
    let mut outputs = outputs.into_iter().peekable();
    while outputs.peek().is_some() {
        let mut cohorts = Cohorts::open(settings, &store).unwrap();
        let mut writes = WriteBatch::default();
        let mut sink = cohorts.before(&mut trained);
        for (due, output) in outputs.by_ref().take(leg) {
            if matches!(output, JoinOutput::Sample { .. }) {
                sink.observe(AcceptedEvent { due, stream: Stream::Click, delay: 0 });
            }
            sink.emit(due, output, &mut EventCounts::default()).unwrap();
        }
        drop(sink);
        cohorts.save(&mut writes).and_then(|()| store.write(&mut writes)).unwrap();
    }
    trained
}

/// Three clicks in ten convert, after an exponential delay with this mean.
fn exponential(mean_hours: f64) -> impl Fn(RngKey) -> Vec<f64> {
    move |rng| {
        let delay = (-3600.0 * mean_hours * rng.at(1).uniform().ln()).min(80_000.0);
        (rng.at(0).uniform() < 0.3).then_some(delay).into_iter().collect()
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn each_click_is_taught_what_stands_in_the_end_and_restarts_and_spilling_change_nothing(
        (mean_hours, refunded, leg) in (0.01..5.0, 0.0..0.6, 200..3000usize),
    ) {
        let delays = |rng: RngKey| {
            let mut delays = exponential(mean_hours)(rng);
            delays.extend(delays.first().map(|order| order + 5000.0 * rng.at(3).uniform()).filter(|_| rng.at(2).uniform() < refunded));
            delays
        };
        let mut settings = Settings::with(&["conversion.undo.type=refund"]);
        let trained = run(&settings, outputs(6000, 40.0, delays), EventTime::MAX, usize::MAX);
        for click_id in 0..3000 {
            prop_assert_eq!(trained.successes(click_id), i8::from(delays(RngKey::seeded(click_id)).len() == 1));
        }
        settings.join.memory = ByteSize(20_000);
        prop_assert!(run(&settings, outputs(6000, 40.0, delays), EventTime::MAX, leg) == trained);
    }
}

#[test]
fn a_click_costs_under_three_rows_and_its_rows_stand_for_its_whole_window() {
    let trained =
        run(&Settings::with(&[]), outputs(60_000, 5.0, exponential(4.0)), EventTime::MAX, usize::MAX);
    let unconverted: Vec<_> =
        (20_000..40_000).filter(|id| trained.successes(*id) == 0).map(|id| &trained.labels[&id]).collect();
    let share = |label: &ConversionLabel| {
        label.sampling_weight * (trained.delays.at(label.ages[1]) - trained.delays.at(label.ages[0]))
    };
    let mean = |of: &dyn Fn(&[ConversionLabel]) -> f32| {
        unconverted.iter().map(|rows| of(rows)).sum::<f32>() / unconverted.len() as f32
    };
    assert!((mean(&|rows| rows.iter().map(share).sum()) - 1.0).abs() < 0.02);
    assert!((2.5..3.0).contains(&mean(&|rows| rows.len() as f32)));
}

#[test]
fn prompt_conversions_cost_no_further_rows() {
    let trained =
        run(&Settings::with(&[]), outputs(30_000, 5.0, exponential(0.001)), EventTime::MAX, usize::MAX);
    assert!(trained.labels.values().map(Vec::len).sum::<usize>() < 30_300);
    assert_eq!(trained.delays.coverage.extrapolated, 0.0);
}

#[test]
fn a_young_model_extrapolates_the_delays_and_says_by_how_much() {
    let trained =
        run(&Settings::with(&[]), outputs(30_000, 0.5, exponential(4.0)), at(4.0 * 3600.0), usize::MAX);
    let DelayCoverage { extrapolated, seen_seconds } = trained.delays.coverage;
    assert!((3.0..4.0).contains(&(seen_seconds / 3600.0)));
    assert!((f64::from(extrapolated) - (-seen_seconds / 3600.0 / 4.0).exp()).abs() < 0.1, "{extrapolated}");
}

#[test]
fn no_bucket_closes_while_no_conversion_is_reported() {
    let mut outputs = outputs(20_000, 5.0, exponential(1.0));
    outputs.retain(|(due, output)| matches!(output, JoinOutput::Sample { .. }) || *due < at(50_000.0));
    let trained = run(&Settings::with(&[]), outputs, EventTime::MAX, usize::MAX);
    assert!(trained.labels.range(10_050..).all(|(_, rows)| *rows == [ConversionLabel::UNKNOWN]));
}

#[test]
fn a_period_knows_its_share_outside_the_gaps() {
    let mut reports = Reports::new(Span::ZERO, None);
    reports.add_gap(GapChange::Opened(at(10.0)));
    assert!(reports.is_in_gap(at(1e6)));
    reports.add_gap(GapChange::Closed(crate::config::Period { from: at(10.0), until: at(20.0) }));
    assert_eq!(
        [5.0, 10.0, 20.0].map(|from| reports.share_outside_gaps(at(from), at(from + 10.0))),
        [0.5, 0.0, 1.0]
    );
}

/// The fixture has follow-ups that wait, and clicks at every stage.
#[test]
fn a_click_of_format_2_teaches_its_conversion_once_whether_that_came_before_the_upgrade_or_after() {
    let old = Snapshot::open(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-2/factors"))
        .unwrap();
    assert!(old.store.get(b"s/follow-ups").unwrap().is_some());
    let store: Arc<dyn StateStore> = MemoryStore::empty();
    JoinTransfer::whole(&old.parts, Worker::SINGLE).write(&old.settings, &store).unwrap();
    let mut cohorts = Cohorts::open(&old.settings, &store).unwrap();
    let mut trained = TrainedRows::default();
    let clicks: Vec<_> =
        cohorts.clicks.ids.clone().map(|id| (id, *cohorts.clicks.states.get(id).unwrap())).collect();
    let now = old.info().trained_until.unwrap();

    let mut sink = cohorts.before(&mut trained);
    let counts = &mut EventCounts::default();
    for (click_id, click) in &clicks {
        let (due, conversion) = change(*click_id, now, now, true);
        if !click.stands {
            sink.emit(due, conversion, counts).unwrap();
        }
        if click.stage == ClickStage::InWindow {
            let body = Some(EventBody::of_features(&[1]));
            sink.emit(now, JoinOutput::Sample { body, exposed: now, click: Some(*click_id) }, counts)
                .unwrap();
        }
    }
    let later = now + Span::seconds(30 * 86_400);
    sink.emit(later, JoinOutput::Sample { body: None, exposed: later, click: None }, counts).unwrap();
    drop(sink);
    for (click_id, click) in &clicks {
        assert_eq!(trained.successes(*click_id), i8::from(!click.stood), "click {click_id}");
    }
    let has = |stage, stands| clicks.iter().any(|(_, click)| (click.stage, click.stands) == (stage, stands));
    assert!(
        [ClickStage::InWindow, ClickStage::Open]
            .into_iter()
            .all(|stage| has(stage, true) && has(stage, false))
    );
}
