use super::*;
use crate::join::cohorts::reports::Reports;
use crate::types::RngKey;

fn without_skew() -> JoinSettings {
    JoinSettings { skew: Span::ZERO, ..JoinSettings::default() }
}

/// What is trained, by the second of its exposure.
struct TrainedSeconds {
    labelled: Vec<i64>,
    unlabelled: Vec<i64>,
    gaps: Reports,
}

impl JoinSink for TrainedSeconds {
    fn observe_gap(&mut self, change: GapChange) {
        self.gaps.add_gap(change);
    }

    fn emit(&mut self, _: EventTime, output: JoinOutput, _: &mut EventCounts) -> Result<()> {
        if let JoinOutput::Sample { exposed, .. } = output {
            let seconds =
                if self.gaps.is_in_gap(exposed) { &mut self.unlabelled } else { &mut self.labelled };
            seconds.push(exposed.0 / 1_000_000);
        }
        Ok(())
    }
}

/// Runs a shop for `seconds`. `traffic` gives each second's exposures, CTR and CVR. Returns what was trained, and how
/// many exposures there were.
fn censored(seconds: i64, traffic: impl Fn(i64) -> (u32, f64, f64)) -> (TrainedSeconds, usize) {
    let settings = without_skew();
    let rng = RngKey::seeded(1);
    let (mut censor, mut counts) = (Censor::default(), EventCounts::default());
    let mut trained = TrainedSeconds {
        labelled: Vec::new(),
        unlabelled: Vec::new(),
        gaps: Reports::new(settings.window, None),
    };
    let mut sink = censor.before(&mut trained, &settings, EventTime::MAX);
    let (mut open, mut exposures) = (std::collections::VecDeque::new(), 0);
    for second in 0..seconds {
        let now = EventTime(0) + Span::seconds(second);
        let (count, ctr, cvr) = traffic(second);
        while let Some((due, output)) = open.pop_front_if(|(due, _)| *due <= now) {
            sink.emit(due, output, &mut counts).unwrap();
        }
        for at in 0..count {
            let now = now + Span(i64::from(at));
            let clicked = rng.at(2 * exposures as u64).uniform() < ctr;
            let converted = clicked && rng.at(2 * exposures as u64 + 1).uniform() < cvr;
            for (stream, _) in
                Stream::ALL.into_iter().zip([true, clicked, converted]).filter(|(_, came)| *came)
            {
                sink.observe(AcceptedEvent { due: now, stream, delay: 0 });
            }
            let sample = JoinOutput::Sample { body: None, exposed: now, click: clicked.then_some(0) };
            open.push_back((now + settings.window + settings.skew, sample));
            exposures += 1;
        }
    }
    open.into_iter().for_each(|(due, output)| sink.emit(due, output, &mut counts).unwrap());
    drop(sink);
    (trained, exposures)
}

const GAP: std::ops::Range<i64> = 4000..7000;

#[test]
fn exposures_in_a_gap_of_the_clicks_are_not_trained_and_the_others_are() {
    let (trained, _) = censored(10_000, |second| (10, if GAP.contains(&second) { 0.0 } else { 0.2 }, 0.3));
    assert!(!trained.labelled.iter().chain(&trained.unlabelled).any(|second| GAP.contains(second)));
    assert!(trained.labelled.len() > 69_000);
}

#[test]
fn exposures_in_a_gap_of_the_conversions_train_ctr_alone() {
    let (trained, all) = censored(10_000, |second| (10, 0.2, if GAP.contains(&second) { 0.0 } else { 0.3 }));
    assert!(!trained.labelled.iter().any(|second| GAP.contains(second)));
    assert_eq!(trained.labelled.len() + trained.unlabelled.len(), all);
    assert!(trained.unlabelled.len() < 31_500);
}

#[test]
fn a_trickle_of_a_fiftieth_is_a_gap_too() {
    let (trained, _) = censored(10_000, |second| (10, if GAP.contains(&second) { 0.004 } else { 0.2 }, 0.3));
    assert!(trained.labelled.iter().filter(|second| GAP.contains(second)).count() < 1000);
}

#[test]
fn nights_bursts_rare_events_and_real_changes_censor_nothing() {
    type TrafficAt = fn(i64) -> (u32, f64, f64);
    let calm: [TrafficAt; 4] = [
        |second| (if second % 20_000 < 8000 { 20 } else { u32::from(second % 10 == 0) }, 0.1, 0.1),
        |second| (if second % 600 == 0 { 2000 } else { 0 }, 0.1, 0.1),
        |_| (1, 0.01, 0.01),
        |second| (5, if second < 30_000 { 0.2 } else { 0.07 }, if second < 20_000 { 0.3 } else { 0.1 }),
    ];
    for traffic in calm {
        let (trained, all) = censored(60_000, traffic);
        assert_eq!(trained.labelled.len(), all);
    }
}

#[test]
fn a_bot_that_clicks_for_a_minute_leaves_no_gap_behind_and_no_blindness() {
    for (bot_at, ctr) in [(5000, 0.04), (30_000, 0.005), (50_000, 0.1)] {
        let traffic = |second| match second {
            _ if (bot_at..bot_at + 60).contains(&second) => (2000, 1.0, 0.0),
            70_000.. => (2, 0.0, 0.2),
            _ => (2, ctr, 0.2),
        };
        let (trained, _) = censored(90_000, traffic);
        let count = |seconds: std::ops::Range<i64>| {
            trained
                .labelled
                .iter()
                .chain(&trained.unlabelled)
                .filter(|second| seconds.contains(second))
                .count()
        };
        assert_eq!(count(bot_at + 60..69_000) as i64, 2 * (69_000 - bot_at - 60), "{bot_at}");
        assert_eq!(count(80_000..90_000), 0, "{bot_at}");
    }
}

#[test]
fn daily_uploads_of_rare_conversions_are_no_gap_even_on_a_busy_day() {
    let settings = without_skew();
    let mut detector = GapDetector::default();
    let start = 1_700_000_000;
    for second in (0..10 * 86_400).step_by(10) {
        let now = EventTime(0) + Span::seconds(start + second);
        (0..if second / 86_400 == 7 { 5 } else { 1 }).for_each(|_| detector.add_trial(now));
        assert_eq!(detector.confirm(now, &settings), None, "second {second}");
        for _ in 0..if second % 86_400 == 86_390 { 170 } else { 0 } {
            detector.add_event(now, Span::seconds(60), &settings);
        }
    }
}
