//! The model as mathematics: its gradients and curvatures against finite differences, and its Kalman step against Bayes.

use super::evidence::HeadGradient;
use super::fused::FusedWeights;
use super::heads::HeadTerm;
use super::network::NETWORKS;
use super::objective::MultitaskObjective;
use super::pass::{DenseGradients, PassWeights, RowPass, logits_width};
use super::pooling::{BatchIds, HiddenFeatures, RowView};
use super::record::{CURVATURE, GRADIENT, ROWS, RecordStep, WEIGHT_VARIANCE};
use super::scoring::ScoringPass;
use super::shape::{CLICK, KNOWN, ModelShape, WEIGHT};
use super::weights::DenseWeights;
use crate::config::Settings;
use crate::features::{BatchEmbeddings, ColumnBuilder, FeatureColumn, FeatureKind};
use crate::join::{ConversionLabel, DelayCurve};
use crate::model::batch::{Batch, BatchRow};
use crate::model::device::Hardware;
use crate::model::estimator::sigmoid;
use crate::types::{EventTime, RngKey};

/// An odd number, so that a block is padded.
const ROWS_IN_PASS: usize = 5;
/// How many ids each feature has.
const IDS: usize = 4;
const NUDGE: f32 = 2e-3;

fn settings(overrides: &[&str]) -> Settings {
    let base = [
        "edition=3",
        "model.hidden=[7, 5]",
        "features.price=number",
        "features.tags=ids",
        "goals.cart={}",
        "joined.value=worth",
    ];
    Settings::with(&[&base, overrides].concat())
}

/// A small model whose weights and records are all random, with a few rows.
#[derive(Clone)]
struct RandomModel {
    shape: ModelShape,
    hardware: Hardware,
    dense: DenseWeights,
    columns: Vec<FeatureColumn>,
    records: Vec<BatchEmbeddings>,
}

impl RandomModel {
    fn new(overrides: &[&str]) -> Self {
        let settings = settings(overrides);
        let rng = RngKey::seeded(1);
        let shape = ModelShape::new(&settings);
        let randomise = |name: &str, array: &mut [f32], bound| {
            (0..).zip(array).for_each(|(at, number)| *number = rng.named(name).at(at).uniform_within(bound));
        };
        let mut dense = DenseWeights::new(&settings, &shape).unwrap();
        randomise("network", &mut dense.network.weights, 0.4);
        randomise("gates", &mut dense.gates.weights, 0.4);
        for (head, own) in dense.heads.0.iter_mut().enumerate() {
            randomise(&format!("head {head}"), &mut own.means, 0.6);
            // A head's prior holds the coefficient of its own weights' sum at zero.
            let terms = HeadTerm::all(&shape, head).into_iter().zip(&mut own.means);
            terms.filter(|(term, _)| *term == HeadTerm::Weights(head)).for_each(|(_, mean)| *mean = 0.0);
        }
        let (mut columns, mut records) = (Vec::new(), Vec::new());
        for column in 0..shape.features() {
            let mut builder = ColumnBuilder::default();
            for row in 0..ROWS_IN_PASS {
                // The first feature has one id in a row, and the others blend two.
                let items: &[_] = if column == 0 { &[(row, 1.0)] } else { &[(row, 0.3), (row + 1, 0.7)] };
                builder.push_row(1, |ids| {
                    items.iter().for_each(|(id, weight)| ids.add(&[(id % IDS) as u8], *weight));
                    [0.5, -1.0].into_iter().for_each(|input| ids.keep_unscaled(input * row as f64));
                });
            }
            let dim = shape.record_width();
            let mut weights = vec![0.0; IDS * shape.record_width()];
            randomise(&format!("records {column}"), &mut weights, 0.5);
            let kind = FeatureKind::Id;
            let slots = (0..IDS as u32).collect();
            let gradients = vec![0.0; weights.len()];
            records.push(BatchEmbeddings {
                kind,
                table: 0,
                column,
                offset: 0,
                dim,
                width: dim,
                slots,
                weights,
                gradients,
            });
            columns.push(builder.column);
        }
        Self { hardware: Hardware::choose(&settings, 0).unwrap().0, shape, dense, columns, records }
    }

    fn weights<'a>(&'a self, fused: &'a FusedWeights) -> PassWeights<'a> {
        fused.for_pass(&self.shape, &self.dense)
    }

    fn forward(&self) -> (FusedWeights, RowPass) {
        let fused = FusedWeights::new(&self.shape, &self.dense, &self.hardware).unwrap();
        let view = |row| RowView {
            row,
            hidden: HiddenFeatures::None,
            is_before_click: false,
            needs_conversions: true,
        };
        let views: Vec<_> = (0..ROWS_IN_PASS as u32).map(view).collect();
        let records: Vec<_> = self.records.iter().collect();
        let mut pass = RowPass::default();
        pass.run(self.weights(&fused), BatchIds { columns: &self.columns, records: &records }, &views)
            .unwrap();
        (fused, pass)
    }

    fn logits(&self) -> Vec<Vec<f32>> {
        self.forward().1.logits(&self.shape).map(|(_, logits)| logits.into()).collect()
    }

    /// The gradients of the dense weights, and the evidence on the vectors.
    fn backward(&self, gradients: &[HeadGradient]) -> (DenseGradients, Vec<BatchEmbeddings>) {
        let (fused, mut pass) = self.forward();
        let mut sums = DenseGradients::default();
        let mut records = self.records.clone();
        sums.clear(self.weights(&fused));
        pass.backward(self.weights(&fused), gradients, &mut sums).unwrap();
        pass.sum_for_network(self.weights(&fused).network, &mut sums.network);
        for (ids, column) in records.iter_mut().zip(&self.columns) {
            pass.sum_for_vectors(&self.shape, column, ids);
        }
        (sums, records)
    }

    /// How fast the sum of the logits, each times its gradient, changes with one number.
    fn slope(&self, gradients: &[HeadGradient], number: impl Fn(&mut Self) -> &mut f32) -> f32 {
        let [below, above] = [-NUDGE, NUDGE].map(|change| {
            let mut moved = self.clone();
            *number(&mut moved) += change;
            let logits = moved.logits();
            gradients.iter().map(|of| of.gradient * logits[of.row as usize][of.head]).sum::<f32>()
        });
        (above - below) / (2.0 * NUDGE)
    }
}

/// A gradient and a curvature at each of these heads, in every row.
fn gradients_at(heads: std::ops::Range<usize>) -> Vec<HeadGradient> {
    let of = |row: u32, head: usize| {
        let gradient = RngKey::seeded(2).at(row.into()).at(head as u64).uniform_within(1.0);
        HeadGradient { row, head, gradient, curvature: 0.2, rows: 1.0, weight: 1.0 }
    };
    (0..ROWS_IN_PASS as u32).flat_map(|row| heads.clone().map(move |head| of(row, head))).collect()
}

/// A difference may straddle the kink of a ReLU, so one in thirty may be off.
#[track_caller]
fn assert_slopes(what: &str, pairs: impl Iterator<Item = (f32, f32)>) {
    let pairs: Vec<_> = pairs.collect();
    let wrong: Vec<_> =
        pairs.iter().filter(|(found, slope)| (found - slope).abs() > 2e-3 + 0.01 * slope.abs()).collect();
    assert!(pairs.iter().any(|(_, slope)| slope.abs() > 0.05), "{what} has no slope to compare");
    assert!(30 * wrong.len() <= pairs.len(), "{what}: {wrong:?}");
}

#[test]
fn every_networks_gradients_are_the_slopes_of_its_logits() {
    for (network, _) in NETWORKS {
        let model = RandomModel::new(&[&format!("model.network={network}")]);
        let shape = model.shape.clone();
        let gradients = gradients_at(0..model.shape.fitted_heads());
        let (sums, records) = model.backward(&gradients);
        let slope = |number: &dyn Fn(&mut RandomModel) -> &mut f32| model.slope(&gradients, number);

        let arrays = shape.network.arrays().unwrap().0.into_iter();
        let some = arrays.flat_map(|array| array.place.clone().step_by(array.place.len() / 6 + 1));
        assert_slopes(
            network,
            some.map(|at| (sums.network[at], slope(&|own| &mut own.dense.network.weights[at]))),
        );
        assert_slopes(
            "pairs",
            (0..sums.pairs.len()).map(|at| (sums.pairs[at], slope(&|own| &mut own.dense.pairs.weights[at]))),
        );
        let of_gate = |(at, columns): (usize, std::ops::Range<usize>)| {
            (sums.gates[columns].iter().sum(), slope(&|own| &mut own.dense.gates.weights[at]))
        };
        assert_slopes("gates", shape.gated_columns().enumerate().map(of_gate));
        let numbers = (0..records.len()).flat_map(|feature| (0..shape.dim).map(move |at| (feature, at)));
        let of_number = |(feature, at): (usize, usize)| {
            let at = at % IDS * shape.record_width() + at;
            (records[feature].gradients[at], slope(&|own| &mut own.records[feature].weights[at]))
        };
        assert_slopes("vectors", numbers.map(of_number));
    }
}

#[test]
fn each_heads_sums_are_the_slopes_of_its_logit_in_its_coefficients_and_their_squares() {
    let model = RandomModel::new(&[]);
    for head in 0..model.shape.heads() {
        let gradients = &gradients_at(head..head + 1)[2..3];
        let sums = model.backward(gradients).0.heads.swap_remove(head);
        let terms = model.dense.heads.0[head].means.len();
        let slopes: Vec<_> = (0..terms)
            .map(|at| model.slope(gradients, |own| &mut own.dense.heads.0[head].means[at]))
            .collect();
        let curvatures =
            slopes.iter().map(|slope| gradients[0].curvature * (slope / gradients[0].gradient).powi(2));
        assert_slopes("head", sums.iter().copied().zip(slopes.iter().copied().chain(curvatures)));

        let shape = model.shape.clone();
        let weight = model.shape.head_in_record(head) + WEIGHT;
        let of_weight =
            model.slope(gradients, |own| &mut own.records[0].weights[2 * shape.record_width() + weight]);
        let scale = model.dense.heads.weight_scales(&shape, head)[0];
        assert!((of_weight - scale * gradients[0].gradient).abs() < 2e-3, "{head}");
    }
}

#[test]
fn a_vectors_curvature_is_the_gauss_newton_one() {
    let model = RandomModel::new(&[]);
    let shape = model.shape.clone();
    for head in 0..shape.fitted_heads() {
        let gradients = &gradients_at(head..head + 1)[1..2];
        let start = shape.record_width();
        let HeadGradient { gradient, curvature, .. } = gradients[0];
        let slope = |at| model.slope(gradients, |own| &mut own.records[0].weights[start + at]) / gradient;
        let expected = curvature * (0..shape.dim).map(|at| slope(at).powi(2)).sum::<f32>() / shape.dim as f32;
        let found = model.backward(gradients).1[0].gradients[start + shape.vector_known()];
        assert!((found / expected - 1.0).abs() < 0.03, "{head}: {found} for {expected}");
    }
}

#[test]
fn the_fused_path_has_the_modules_arrays_logits_and_gradients() {
    for hidden in ["model.hidden=[]", "model.hidden=[7]", "model.hidden=[40, 17, 3]"] {
        let [fused, module] = ["fused", "candle"].map(|backend| {
            let model = RandomModel::new(&[hidden, "train.device=cpu", &format!("train.backend={backend}")]);
            let (mut sums, records) = model.backward(&gradients_at(0..model.shape.fitted_heads()));
            let mut numbers = model.logits().concat();
            numbers.extend(sums.arrays().flat_map(|array| array.iter().copied()));
            numbers.extend(records.into_iter().flat_map(|ids| ids.gradients));
            numbers
        });
        assert_eq!(fused.len(), module.len());
        assert!(fused.iter().zip(&module).all(|(a, b)| (a - b).abs() <= 1e-4 * (1.0 + b.abs())), "{hidden}");
        let shape = ModelShape::new(&settings(&[hidden])).network;
        assert_eq!(shape.arrays().unwrap(), shape.arrays_of_module().unwrap());
    }
}

#[test]
fn multi_dr_has_the_papers_gradient_at_the_published_logit_for_samples_and_for_later_rows() {
    let settings = settings(&["model.lambda=1000", "model.floor=0"]);
    let shape = ModelShape::new(&settings);
    let label = |ages, converted| ConversionLabel { ages, ..ConversionLabel::complete(converted) };
    let sample = |click, label| BatchRow::Sample { id: 0, click, label, click_id: None, repeated: false };
    let rows = vec![
        (sample(false, ConversionLabel::UNKNOWN), [0.0, 0.0]),
        (sample(true, label([0.0, 2.0], true)), [1.0, 1.0]),
        (sample(true, label([0.0, 1.0], false)), [0.25, 0.0]),
        (BatchRow::Cohort { click_id: 0, label: label([1.0, 2.0], true) }, [0.75, 1.0]),
    ];
    let batch = Batch {
        weights: vec![1.0; rows.len()],
        local_rows: Vec::new(),
        rows: rows.iter().map(|(row, _)| *row).collect(),
        columns: Vec::new(),
        new_scales: Vec::new(),
        delays: vec![
            DelayCurve { shares: vec![0.0, 0.25, 1.0], ..DelayCurve::default() }.into();
            shape.outputs.len()
        ],
        time: EventTime::MIN,
        oldest_open_click: 0,
    };
    let mut statistics = DenseWeights::new(&settings, &shape).unwrap().labels;
    statistics[shape.fitted_head(0)].has_started = true;
    let mut logits = vec![0.0; logits_width(&shape)];
    logits[CLICK] = -1.0;
    logits[shape.fitted_head(0)] = -0.5;
    logits[shape.published_head(0)] = -1.5;
    let [p, m, q] = [-1.0, -0.5, -1.5].map(|logit| sigmoid(logit) as f32);

    let objective = MultitaskObjective::new(&settings);
    let labels = objective.read_labels(&shape, &batch, &mut statistics);
    let gradients = objective
        .gradients(&shape, (&batch, &labels), &vec![&logits[..]; rows.len()], &mut statistics)
        .gradients;
    let published: Vec<_> = gradients.iter().filter(|of| of.head == shape.published_head(0)).collect();
    assert_eq!(published.len(), rows.len());
    for (of, (row, [trials, successes])) in published.into_iter().zip(rows) {
        // Both are scaled by the mean propensity.
        let is_exposure = f32::from(row.is_sample());
        assert!(
            (of.gradient / p - (is_exposure * (q - m) - (successes - trials * m) / p)).abs() < 1e-4,
            "{row:?}"
        );
        assert!((of.curvature / p - is_exposure * q * (1.0 - q)).abs() < 1e-3, "{row:?}");
    }
}

/// One id's weight for clicks, which takes one row at a time with a curvature of 0.2.
struct LoneWeight {
    shape: ModelShape,
    record: Vec<f32>,
}

impl LoneWeight {
    const CURVATURE: f32 = 0.2;

    fn new() -> Self {
        let shape = ModelShape::new(&settings(&[]));
        Self { record: vec![0.0; shape.record_width()], shape }
    }

    /// Takes a row whose loss is least at `target`, and returns the weight's mean and variance.
    fn observe(&mut self, target: f32, is_repeat: bool, occurrences: u32) -> [f32; 2] {
        let start = self.shape.head_in_record(CLICK);
        let mut evidence = vec![0.0; self.record.len()];
        evidence[start + GRADIENT] = Self::CURVATURE * (self.record[start + WEIGHT] - target);
        evidence[start + CURVATURE] = Self::CURVATURE;
        evidence[start + ROWS] = 1.0;
        let ones = vec![1.0; self.shape.heads()];
        RecordStep { shape: &self.shape, scales: ones.clone(), is_repeat }.apply(
            &mut self.record,
            &evidence,
            occurrences,
            &ones,
        );
        [self.record[start + WEIGHT], WEIGHT_VARIANCE * (1.0 - self.record[start + KNOWN])]
    }
}

#[test]
fn a_weight_has_the_posterior_of_its_rows_and_later_epochs_leave_it_there() {
    let mut weight = LoneWeight::new();
    let targets = [1.0, -0.5, 2.0, 0.25, 1.5];
    let [mean, variance] = targets.map(|target| weight.observe(target, false, 0))[targets.len() - 1];
    let precision = 1.0 / WEIGHT_VARIANCE + LoneWeight::CURVATURE * targets.len() as f32;
    assert!((variance - 1.0 / precision).abs() < 1e-6);
    assert!((mean - LoneWeight::CURVATURE * targets.iter().sum::<f32>() / precision).abs() < 1e-6);
    for target in targets.repeat(200) {
        let [later_mean, later_variance] = weight.observe(target, true, targets.len() as u32);
        assert!((later_mean - mean).abs() < 0.03 && later_variance == variance);
    }
}

#[test]
fn a_weight_follows_a_change_however_long_its_past_and_is_not_unsettled_by_noise() {
    let mut weight = LoneWeight::new();
    let noise = |at: u64| RngKey::seeded(3).at(at).normal() as f32 / LoneWeight::CURVATURE.sqrt();
    let settled: Vec<_> = (0..50_000).map(|at| weight.observe(noise(at), false, 0)[0]).collect();
    assert!(settled[10_000..].iter().all(|mean| mean.abs() < 0.1));
    let [moved, _] = (50_000..52_000).map(|at| weight.observe(1.0 + noise(at), false, 0)).last().unwrap();
    assert!(moved > 0.6, "{moved}");
}

#[test]
fn scoring_gives_the_logits_of_training_whatever_the_rows_share() {
    for network in ["mlp", "cross"] {
        let confounder = "features.tags={ kind = \"ids\", confounder = true }";
        let mut model = RandomModel::new(&[confounder, &format!("model.network={network}")]);
        for weights in [&mut model.dense.network, &mut model.dense.gates] {
            weights.average = weights.weights.clone();
        }
        model.dense.mean_row.fill(0.25);
        model.columns[..2].iter_mut().for_each(FeatureColumn::repeat_first_row);
        let shape = model.shape.clone();
        let records: Vec<_> = model.records.iter().collect();
        let ids = BatchIds { columns: &model.columns, records: &records };
        let (fused, mut pass) = model.forward();
        let expected = [HiddenFeatures::None, HiddenFeatures::Confounders].map(|hidden| {
            let view = |row| RowView { row, hidden, is_before_click: false, needs_conversions: true };
            pass.run(model.weights(&fused), ids, &(0..ROWS_IN_PASS as u32).map(view).collect::<Vec<_>>())
                .unwrap();
            pass.logits(&shape).map(|(_, logits)| logits[..shape.heads()].to_vec()).collect::<Vec<_>>()
        });
        assert_ne!(expected[0], expected[1]);
        let mut scoring = ScoringPass::new(&shape, &model.dense, &model.hardware).unwrap();
        for constant in [&[][..], &[1], &[0, 1]] {
            for (row, views) in scoring.run(ids, ROWS_IN_PASS, constant).unwrap().enumerate() {
                let gaps = (0..2)
                    .flat_map(|view| expected[view][row].iter().zip(views[view]).map(|(a, b)| (a - b).abs()));
                assert!(gaps.fold(0.0, f32::max) < 1e-5, "{network}, {constant:?}, row {row}");
            }
        }
    }
}

#[test]
fn rows_that_need_no_conversions_give_the_same_gradients_for_less_work() {
    let model = RandomModel::new(&[]);
    let records: Vec<_> = model.records.iter().collect();
    let (fused, mut pass) = model.forward();
    let mut gradients = gradients_at(0..model.shape.fitted_heads());
    gradients.retain(|of| of.head == CLICK || of.row == 3);
    let view = |row| RowView {
        row,
        hidden: HiddenFeatures::None,
        is_before_click: false,
        needs_conversions: row == 3,
    };
    let views: Vec<_> = (0..ROWS_IN_PASS as u32).map(view).collect();
    let weights = model.weights(&fused);
    pass.run(weights, BatchIds { columns: &model.columns, records: &records }, &views).unwrap();
    let mut found = DenseGradients::default();
    let mut expected = model.backward(&gradients).0;
    found.clear(weights);
    pass.backward(weights, &gradients, &mut found).unwrap();
    pass.sum_for_network(weights.network, &mut found.network);
    for (found, expected) in found.arrays().zip(expected.arrays()) {
        assert!(
            found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| (a - *b).abs() < 1e-5)
        );
    }
}
