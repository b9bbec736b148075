use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::*;
use crate::state::MemoryStore;

const HOUR: i64 = 3600;
const CVR: f64 = 0.3;

/// For each hour, the clicks that counted as chances to convert, and the conversions.
#[derive(Debug, Default, PartialEq)]
struct HourlyEvidence(Vec<[f64; 2]>);

impl JoinSink for HourlyEvidence {
    fn emit(&mut self, due: EventTime, output: JoinOutput, _: &mut EventCounts) -> Result<()> {
        let evidence = match output {
            JoinOutput::Sample { converted, .. } => [true, converted],
            JoinOutput::PostponedSample { converted, .. } => [false, converted],
            JoinOutput::FollowUp { .. } => [true, false],
            JoinOutput::Correction { .. } => [false, true],
            _ => [false; 2],
        };
        let hour = due.seconds() as usize / HOUR as usize;
        self.0.resize(self.0.len().max(hour + 1), [0.0; 2]);
        self.0[hour].iter_mut().zip(evidence).for_each(|(sum, more)| *sum += f64::from(more));
        Ok(())
    }
}

impl HourlyEvidence {
    /// The CVR that the rows of these hours teach, over the true one.
    fn ratio(&self, hours: std::ops::Range<usize>) -> f64 {
        let sum = |column: usize| self.0[hours.clone()].iter().map(|hour| hour[column]).sum::<f64>();
        sum(1) / sum(0) / CVR
    }
}

/// What becomes of the logs in one hour.
#[derive(Clone, Copy, PartialEq)]
enum Hour {
    Clicks(u64),
    /// Exposures come, but the censor has found that conversions do not.
    NoConversions,
    /// No event is logged.
    Hole,
    /// Nothing happens, but the trainer is restarted.
    Restart,
}

/// Runs a shop whose conversions take up to `longest` seconds, most of them far less.
fn run(store: Arc<dyn StateStore>, hours: i64, longest: f64, plan: impl Fn(i64) -> Hour) -> HourlyEvidence {
    let settings = Settings::with(&["join.skew=0s", "join.memory=100KB"]);
    let (mut follow_ups, mut trained) =
        (FollowUps::open(&settings, &store).unwrap(), HourlyEvidence::default());
    let (mut late, mut click_id, counts) = (BinaryHeap::new(), 0, &mut EventCounts::default());
    for second in 0..hours * HOUR {
        let (now, hour) = (EventTime(0) + Span::seconds(second), plan(second / HOUR));
        if hour == Hour::Restart && second % HOUR == 0 {
            let mut writes = WriteBatch::default();
            follow_ups.save(&mut writes).and_then(|()| store.write(&mut writes)).unwrap();
            follow_ups = FollowUps::open(&settings, &store).unwrap();
        }
        let mut sink = follow_ups.before(&mut trained);
        while let Some(&Reverse((_, click_id, exposed))) =
            late.peek().filter(|next: &&Reverse<(EventTime, _, _)>| next.0.0 <= now)
        {
            late.pop();
            if !matches!(hour, Hour::Hole | Hour::NoConversions) {
                sink.emit(now, JoinOutput::Correction { click_id, exposed, body: None }, counts).unwrap();
            }
        }
        if hour == Hour::NoConversions {
            sink.emit(now, JoinOutput::UnlabelledSample { body: None, click: None }, counts).unwrap();
        }
        let Hour::Clicks(per_second) = hour else { continue };
        for _ in 0..per_second {
            let (rng, exposed) = (RngKey::seeded(click_id), now - settings.join.window);
            let converts = (rng.at(0).uniform() < CVR)
                .then(|| exposed + Span::from_seconds(longest * rng.at(1).uniform().powi(3)));
            late.extend(converts.filter(|time| *time > now).map(|time| Reverse((time, click_id, exposed))));
            let converted = converts.is_some_and(|time| time <= now);
            sink.emit(now, JoinOutput::Sample { body: None, click: Some(click_id), converted }, counts)
                .unwrap();
            click_id += 1;
        }
    }
    trained
}

const NEARLY_A_DAY: f64 = 84_000.0;

#[track_caller]
fn assert_balanced(trained: &HourlyEvidence, hours: std::ops::Range<usize>, tolerance: f64) {
    for hour in hours.step_by(2) {
        let ratio = trained.ratio(hour..hour + 2);
        assert!((ratio - 1.0).abs() < tolerance, "hour {hour}: {ratio}");
    }
}

#[test]
fn the_rows_of_every_hour_teach_the_true_rate_through_nights_a_sale_and_the_last_orders() {
    let traffic = |hour| match hour {
        40..44 => Hour::Clicks(15),
        60.. => Hour::Clicks(0),
        _ => Hour::Clicks(if hour % 24 < 16 { 3 } else { 0 }),
    };
    assert_balanced(&run(MemoryStore::empty(), 72, NEARLY_A_DAY, traffic), 8..72, 0.1);
}

#[test]
fn the_first_hours_are_made_up_for_the_conversions_that_cannot_have_come() {
    // Of these clicks' conversions, under half have come.
    let ratio = run(MemoryStore::empty(), 6, NEARLY_A_DAY, |_| Hour::Clicks(20)).ratio(2..6);
    assert!((ratio - 1.0).abs() < 0.1, "{ratio}");
}

#[test]
fn nothing_is_postponed_while_no_conversion_is_late() {
    assert!(run(MemoryStore::empty(), 3, 500.0, |_| Hour::Clicks(2)).0.iter().all(|hour| hour[0] == 7200.0));
}

#[test]
fn follow_ups_whose_conversions_are_missing_are_dropped() {
    for trouble in [Hour::NoConversions, Hour::Hole] {
        let trained = run(MemoryStore::empty(), 44, NEARLY_A_DAY, |hour| {
            if (30..36).contains(&hour) { trouble } else { Hour::Clicks(3) }
        });
        assert_eq!(trained.0[30..36], [[0.0; 2]; 6]);
        assert_balanced(&trained, 36..44, 0.1);
    }
}

#[test]
fn a_restart_changes_nothing() {
    let with = |pause| {
        run(
            MemoryStore::empty(),
            12,
            NEARLY_A_DAY,
            move |hour| if hour % 4 == 3 { pause } else { Hour::Clicks(1) },
        )
    };
    assert_eq!(with(Hour::Restart), with(Hour::Clicks(0)));
}

#[test]
fn a_checkpoint_from_before_follow_ups_takes_them_up_gradually() {
    let (store, mut writes) = (MemoryStore::empty(), WriteBatch::default());
    writes.put(keys::JOIN, b"");
    store.write(&mut writes).unwrap();
    let trained = run(store, 120, NEARLY_A_DAY, |hour| Hour::Clicks((hour < 100).into()));
    // Its open samples' conversions need the new clicks to count at once.
    assert!(trained.0[..24].iter().all(|hour| hour[0] > 0.85 * HOUR as f64));
    assert!((trained.ratio(100..120) - 1.0).abs() < 0.1);
}
