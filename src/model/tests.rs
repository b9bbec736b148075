use strum::VariantArray;

use super::*;
use crate::config::EstimatorName;
use crate::features::{ColumnEncoder, FeatureKind};
use crate::join::{ConversionLabel, DelayCurve};
use crate::state::MemoryStore;
use crate::types::{EventBody, RngKey};

/// A model that is trained on two groups of users, with CTR 0.5 and 0.05, and CVR 0.1 and 0.5. Its CVR tower
/// sees only a constant.
struct TwoGroupExperiment {
    settings: Settings,
    store: Arc<dyn StateStore>,
    model: Model,
    samples: u64,
    /// The clicks' later rows, for the next batch.
    late: Vec<(BatchRow, u8)>,
}

fn features(group: u8) -> [u8; 4] {
    [1, group, 1, b'x']
}

fn batch(rows: &[(BatchRow, u8)]) -> Batch {
    let bodies: Vec<_> = rows.iter().map(|(_, group)| features(*group)).collect();
    let columns =
        ColumnEncoder::new([FeatureKind::Id; 2]).encode(bodies.iter().map(|body| (&body[..], true)));
    Batch {
        weights: vec![1.0; rows.len()],
        local_rows: (0..rows.len() as u32).collect(),
        rows: rows.iter().map(|(row, _)| *row).collect(),
        columns,
        new_scales: Vec::new(),
        delays: vec![Arc::default()],
        time: EventTime::MIN,
        oldest_open_click: 0,
    }
}

/// The row of a click that leaves its second and last bucket.
pub fn later_row(click_id: u64, cohort: EventTime, converted: bool) -> BatchRow {
    BatchRow::Cohort {
        click_id,
        label: ConversionLabel { cohort, ages: [1.0, 2.0], ..ConversionLabel::complete(converted) },
    }
}

impl TwoGroupExperiment {
    fn new(overrides: &[&str]) -> Self {
        let base = ["features.group={ kind = \"id\", confounder = true }", "model.dim=4", "model.hidden=[8]"];
        let settings = Settings::with(&[&base, overrides].concat());
        let store = MemoryStore::empty() as Arc<dyn StateStore>;
        Self {
            model: Model::open(&settings, &store, &Communicator::SINGLE).unwrap(),
            settings,
            store,
            samples: 0,
            late: Vec::new(),
        }
    }

    /// A share `late` of the conversions comes in a second age bucket, a batch later.
    fn train(&mut self, steps: usize, late: f64) -> &mut Self {
        for _ in 0..steps {
            let mut rows = std::mem::take(&mut self.late);
            while rows.len() < 1024 {
                let id = self.samples;
                let rng = RngKey::seeded(self.samples);
                let (group, (ctr, cvr)) = [(0, (0.5, 0.1)), (1, (0.05, 0.5))][id as usize % 2];
                let click = rng.at(0).uniform() < ctr;
                let converts = click && rng.at(1).uniform() < cvr;
                let delayed = rng.at(2).uniform() < late;
                let cohort = EventTime::from_millis(id as i64 * 10);
                let at_once = converts && !delayed;
                let mut label = ConversionLabel::complete(at_once);
                if late > 0.0 && click {
                    label = ConversionLabel { cohort, ages: [0.0, 1.0], ..label };
                    self.late.extend((!at_once).then_some((later_row(id, cohort, converts), group)));
                }
                rows.push((
                    BatchRow::Sample { id, click, label, click_id: click.then_some(id), repeated: false },
                    group,
                ));
                self.samples += 1;
            }
            let delays = DelayCurve { shares: vec![0.0, 1.0 - late as f32, 1.0], ..DelayCurve::default() };
            self.model.step(Batch { delays: vec![delays.into()], ..batch(&rows) }).unwrap();
        }
        self
    }

    fn predict(&mut self) -> Vec<Prediction> {
        let mut writes = WriteBatch::default();
        self.model.save(EventTime::MAX, &mut writes).and_then(|()| self.store.write(&mut writes)).unwrap();
        let bodies = [0, 1].map(|group| EventBody::of_features(&features(group)));
        Predictor::open(&self.settings, &self.store, false).unwrap().predict(&bodies).unwrap()
    }
}

#[test]
fn every_estimator_converges_to_its_value_in_the_two_group_case() {
    use crate::config::EstimatorName::*;
    for name in EstimatorName::VARIANTS {
        let limit = match name {
            // The rate among clicked rows: 0.0375 conversions for 0.275 clicks.
            Base => 0.136,
            Oversampling => 5.0 * 0.136 / (5.0 * 0.136 + 0.864),
            // The root of Σ p·(cvr − q) / (1 − p·q).
            Esmm | EsmmNs => 0.134,
            NaiveImputation => 0.0375,
            NaiveIpw | JointDr | HeuristicDr | MultiIpw | MultiDr | MultiDrError => 0.3,
        };
        for (late, edition) in [
            (0.0, "edition=1"),
            (0.6, "edition=1"),
            (0.6, "edition=2"),
            (0.0, "edition=3"),
            (0.6, "edition=3"),
        ] {
            let mut run = TwoGroupExperiment::new(&[&format!("model.estimator={name}"), edition]);
            let predictions = run.train(1500, late).predict();
            assert!(
                (predictions[0].cvr / limit - 1.0).abs() < 0.05,
                "{name}, {edition}, {late} late: {predictions:?}"
            );
            assert_eq!(
                (predictions[0].cvr, design(&run.settings).debiases),
                (predictions[1].cvr, limit == 0.3)
            );
            // ESMM's second loss pulls the CTR too, to make up for a CVR that cannot be right.
            let tolerance = if design(&run.settings).conversions_reach_ctr { 0.02 } else { 0.01 };
            assert!(
                (predictions[0].ctr - 0.5).abs() < tolerance && (predictions[1].ctr - 0.05).abs() < tolerance,
                "{name}: {predictions:?}"
            );
        }
    }
}

/// A floor at the batch's mean is a wrong propensity for the rare group.
#[test]
fn with_a_wrong_propensity_multi_dr_stays_right_and_multi_ipw_does_not() {
    for edition in ["edition=1", "edition=3"] {
        let cvr = |estimator| {
            TwoGroupExperiment::new(&[edition, estimator, "model.floor=1"]).train(1500, 0.0).predict()[0].cvr
        };
        assert!((cvr("model.estimator=multi-dr") - 0.3).abs() < 0.012, "{edition}");
        assert!(cvr("model.estimator=multi-ipw") < 0.18, "{edition}");
    }
}

#[test]
fn sampling_the_unclicked_rows_leaves_the_mean_prediction_as_it_is() {
    for (edition, lambda) in ["edition=1", "edition=3"]
        .into_iter()
        .flat_map(|edition| ["model.lambda=1.05", "model.lambda=100"].map(|lambda| (edition, lambda)))
    {
        let prediction = TwoGroupExperiment::new(&[edition, lambda]).train(1500, 0.0).predict()[0];
        assert!(
            (prediction.cvr - 0.3).abs() < 0.015 && (prediction.ctr - 0.5).abs() < 0.01,
            "{edition}, {lambda}: {prediction:?}"
        );
    }
}

#[test]
fn batches_with_no_click_or_only_clicks_leave_the_model_finite() {
    for (estimator, edition) in
        EstimatorName::VARIANTS.iter().flat_map(|name| [(name, "edition=1"), (name, "edition=3")])
    {
        let mut run = TwoGroupExperiment::new(&[
            edition,
            &format!("model.estimator={estimator}"),
            "model.floor=0",
            "train.learning_rate=0.5",
        ]);
        // The propensities are driven to 0, and then to 1.
        for click in (0..200).map(|step| step >= 100) {
            let rows: Vec<_> = (0..64).map(|id| (BatchRow::labelled(id, click, click), 0)).collect();
            run.model.step(batch(&rows)).unwrap();
        }
        run.model.step(batch(&[(later_row(5, EventTime(0), true), 0)])).unwrap();
        assert_eq!(run.model.progress.steps, 201, "{estimator}");
        assert!(
            run.predict().iter().all(|prediction| (0.0..=1.0).contains(&prediction.ctcvr)),
            "{estimator}"
        );
    }
}

#[test]
fn a_step_that_would_not_be_finite_is_skipped_and_counted() {
    for edition in ["edition=1", "edition=2", "edition=3"] {
        let mut run = TwoGroupExperiment::new(&[edition]);
        let before = run.train(5, 0.0).predict();
        run.model
            .step(Batch { weights: vec![f32::INFINITY], ..batch(&[(BatchRow::labelled(7, true, true), 0)]) })
            .unwrap();
        assert_eq!((run.model.progress.steps, run.model.progress.skipped_steps), (5, 1));
        assert_eq!(run.predict(), before);
        run.train(5, 0.0);
        assert_eq!((run.model.progress.steps, run.model.progress.skipped_steps), (10, 1));
    }
}

#[test]
fn the_number_of_threads_changes_no_bit() {
    for model in ["edition=2", "edition=3"] {
        let predictions = [1, 3].map(|threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| {
                TwoGroupExperiment::new(&["model.hidden=[96, 70]", model]).train(20, 0.5).predict()
            })
        });
        assert_eq!(predictions[0], predictions[1]);
    }
}
