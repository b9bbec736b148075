//! The backend of tensors against the fused one, over whole steps. They run on a GPU if the build and the machine have one.

use std::sync::Arc;

use candle_core::DType;

use super::TensorStep;
use super::transfer::WAITS;
use crate::comm::Communicator;
use crate::config::{Settings, SettingsPurpose};
use crate::features::attention::AttendedHistory;
use crate::features::{ColumnBuilder, FeatureColumn};
use crate::join::{AmountChange, ConversionLabel};
use crate::model::ModelSource;
use crate::model::batch::{Batch, BatchRow, FurtherOutcome};
use crate::model::candle_device::OpenDevice;
use crate::model::device::CudaSupport;
use crate::model::multitask::MultitaskModel;
use crate::model::multitask::network::NETWORKS;
use crate::model::progress::ModelProgress;
use crate::model::{Trainable, TrainedStep};
use crate::state::{MemoryStore, StateStore};
use crate::types::{EventTime, RngKey};

const SAMPLES: u64 = 300;
const HOUR: i64 = 3_600_000;
/// The user who clicks on everything in this step.
const BOT: (u64, u64) = (999, 6);

const SETTINGS: &str = r#"
edition = 3
model = { hidden = [12, 5], memory = "2h" }
embedding.admit = 2
goals.cart = {}
joined.value = "worth"

[features]
history = { kind = "ids", attend = "item" }
item = "id"
position = { kind = "id", confounder = true }
price = "number"
tags = "ids"
user = "id"
"#;

/// A model in training.
struct Run {
    model: MultitaskModel,
    progress: ModelProgress,
}

impl Run {
    fn new(backend: &str, overrides: &[&str]) -> Self {
        let has_gpu = backend == "candle" && matches!(CudaSupport::probe(), CudaSupport::Devices(_));
        let device = if has_gpu { "cuda:0" } else { "cpu" };
        let mut all = vec![format!("train.backend={backend}"), format!("train.device={device}")];
        all.extend(overrides.iter().map(|own| own.to_string()));
        let settings = Settings::parse("test", SETTINGS, &all, SettingsPurpose::ReplayJoined).unwrap();
        let store: Arc<dyn StateStore> = MemoryStore::empty();
        let progress = ModelProgress::default();
        Self {
            model: MultitaskModel::open(
                ModelSource { settings: &settings, store: &store, progress: &progress },
                &Communicator::SINGLE,
            )
            .unwrap(),
            progress,
        }
    }

    fn step(&mut self, mut batch: Batch) -> bool {
        let is_taken =
            matches!(self.model.step(&mut batch, &mut self.progress).unwrap(), TrainedStep::Taken(_));
        self.progress.steps += u64::from(is_taken);
        is_taken
    }

    fn train(mut self, steps: std::ops::Range<u64>, repeated: bool) -> Self {
        for step in steps {
            assert!(self.step(batch(&self.model, step, repeated)));
        }
        self
    }

    /// All that training changes, as named lists of numbers. The records are those of the bot's batch.
    fn state(&mut self) -> Vec<(String, Vec<f32>)> {
        self.model.finish_step(&mut self.progress).unwrap();
        let mut columns = batch(&self.model, BOT.1, false).columns;
        let MultitaskModel { model, backend, .. } = &mut self.model;
        backend.store_dense(model).unwrap();
        let mut dense = model.dense.clone();
        let mut state = vec![("mean row".to_owned(), dense.mean_row)];
        for (name, own) in [("network", dense.network), ("pairs", dense.pairs), ("gates", dense.gates)] {
            let arrays = [own.weights, own.average, own.mean, own.square];
            state.extend((0..).zip(arrays).map(|(at, array)| (format!("{name} {at}"), array)));
        }
        for (at, head) in dense.heads.0.iter_mut().enumerate() {
            state.extend(head.named_mut().map(|(name, array)| (format!("head {at}, {name}"), array.clone())));
        }
        dense.scales.encode(&mut columns, |_| 0);
        model.tables.fetch(&columns, None).unwrap();
        let records: Vec<_> = model.tables.fetched().iter().flat_map(|ids| ids.weights.clone()).collect();
        let width = model.shape.record_width();
        let column = |at: usize| {
            (format!("column {at} of the records"), records[at..].iter().step_by(width).copied().collect())
        };
        state.extend((0..width).map(column));
        state
    }
}

/// The batch of a step, which comes an hour after the last. Some features are missing in some rows.
fn batch(model: &MultitaskModel, step: u64, repeated: bool) -> Batch {
    let mut rows = Vec::new();
    let mut columns = [(); 6].map(|()| ColumnBuilder::default());
    for id in step * SAMPLES..(step + 1) * SAMPLES {
        let draw = |name: &str, values: u64| RngKey::seeded(id).named(name).below(values);
        let is_bot = step == BOT.1 && id % 4 == 0;
        let item = draw("item", 20);
        let user = if is_bot { BOT.0 } else { draw("user", 400) };
        // From the eighth step on, the first item is liked far more.
        let click = is_bot || draw("click", 40) < if item == 0 && step >= 8 { 30 } else { item };
        let converts = click && draw("conversion", 3) == 0;
        let label = ConversionLabel::complete(converts);
        let mut own = vec![BatchRow::Sample { id, click, label, click_id: None, repeated }];
        for (output, further) in (0..).zip(&model.model.shape.outputs).skip(1).filter(|_| click) {
            let amount = AmountChange { conversions: 1, amount: 1.0 + draw("amount", 30) as f32 };
            let label = ConversionLabel::complete(draw("cart", 2) == 0);
            let outcome =
                if further.is_value { FurtherOutcome::Amount(amount) } else { FurtherOutcome::Label(label) };
            own.push(BatchRow::Further { output, click_id: None, outcome, with_sample: true, repeated });
        }
        let list = |name, weights: &[f32]| {
            let weights = (0..draw(name, 4)).map(|at| weights[at as usize]);
            (0..).zip(weights).map(|(at, weight)| (draw(name, 20) + 3 * at, weight)).collect()
        };
        let lone = |id| vec![(id, 1.0)];
        let features: [Vec<_>; 6] = [
            list("history", &[0.3; 3]),
            lone(item),
            lone(id % 3),
            Vec::new(),
            list("tags", &[0.5, -0.4, 1.5]),
            lone(user),
        ];
        for row in own {
            for (column, ids) in columns.iter_mut().zip(&features) {
                column.push_row(row.is_new().into(), |row| {
                    ids.iter().for_each(|(id, weight)| row.add(id.to_string().as_bytes(), *weight));
                });
            }
            columns[3].column.unscaled.push(if id % 9 == 0 { f64::NAN } else { draw("price", 100) as f64 });
            rows.push(row);
        }
    }
    let mut columns: Vec<FeatureColumn> = columns.map(|builder| builder.column).into();
    AttendedHistory::link(&mut columns, 0, 1);
    Batch {
        weights: vec![1.0; rows.len()],
        local_rows: (0..rows.len() as u32).collect(),
        rows,
        columns,
        new_scales: Vec::new(),
        delays: vec![Arc::default(); model.model.shape.outputs.len()],
        time: EventTime::from_millis(step as i64 * HOUR),
        oldest_open_click: 0,
    }
}

/// Adam moves a weight by the sign of a gradient however tiny that is, so each list is compared as a whole.
#[track_caller]
fn assert_alike(what: &str, [mut expected, mut found]: [Run; 2], tolerance: f32) {
    for ((name, expected), (_, found)) in expected.state().into_iter().zip(found.state()) {
        let gap = expected.iter().zip(&found).map(|(a, b)| (a - b).powi(2)).sum::<f32>().sqrt();
        let size = expected.iter().map(|a| a * a).sum::<f32>().sqrt();
        assert!(expected.len() == found.len() && gap <= tolerance * size, "{what}, {name}: {gap} of {size}");
    }
}

#[test]
fn tensors_train_every_network_as_the_fused_path_does() {
    for (network, _) in NETWORKS {
        let train = |backend| Run::new(backend, &[&format!("model.network={network}")]).train(0..16, false);
        assert_alike(network, ["fused", "candle"].map(train), 1e-3);
    }
}

#[test]
fn tensors_train_a_later_epoch_as_the_fused_path_does() {
    let train = |backend| Run::new(backend, &[]).train(0..4, false).train(0..4, true);
    assert_alike("epochs", ["fused", "candle"].map(train), 1e-3);
}

#[test]
fn an_update_on_the_host_as_workers_take_it_is_the_same() {
    let mut on_host = Run::new("candle", &[]);
    let backend = TensorStep::new(&on_host.model.model, OpenDevice::cpu()).unwrap();
    on_host.model.backend = Box::new(TensorStep { optimisers: None, ..backend });
    assert_alike("host", [Run::new("fused", &[]).train(0..8, false), on_host.train(0..8, false)], 1e-3);
}

/// candle multiplies no bf16 on the CPU, so f16 stands in for it.
#[test]
fn short_operands_change_the_network_a_little() {
    let mut halved = Run::new("candle", &[]);
    let device = OpenDevice { operands: DType::F16, ..OpenDevice::cpu() };
    halved.model.backend = Box::new(TensorStep::new(&halved.model.model, device).unwrap());
    let mut exact = Run::new("candle", &[]).train(0..3, false);
    let mut halved = halved.train(0..3, false);
    assert!(exact.state() != halved.state());
    assert_alike("f16", [exact, halved], 0.1);
}

#[test]
fn a_step_waits_once() {
    // The first step also starts the heads.
    let run = Run::new("candle", &[]).train(0..1, false);
    WAITS.set(0);
    run.train(1..6, false);
    assert_eq!(WAITS.get(), 5);
}

#[test]
fn no_bit_depends_on_when_the_records_come_back_or_are_spilled() {
    for ttl in ["embedding.ttl=100d", "embedding.ttl=9h"] {
        let mut in_step = Run::new("candle", &[ttl]);
        for step in 0..14 {
            in_step = in_step.train(step..step + 1, false);
            in_step.model.finish_step(&mut in_step.progress).unwrap();
        }
        let expected = in_step.state();
        assert!(Run::new("candle", &[ttl]).train(0..14, false).state() == expected, "{ttl}");
        let mut spilling = Run::new("candle", &[ttl, "embedding.memory=64KB"]).train(0..14, false);
        assert!(spilling.model.tables().resident() < in_step.model.tables().resident());
        assert!(spilling.state() == expected, "{ttl}");
    }
}

#[test]
fn the_device_leaves_out_an_update_that_is_not_finite_and_it_is_counted() {
    let mut run = Run::new("candle", &[]).train(0..2, false);
    run.state();
    // The first layer of the click tower gives tiny numbers, and the next has huge weights. So only the gradients are huge.
    let MultitaskModel { model, backend, .. } = &mut run.model;
    let arrays = model.shape.network.arrays().unwrap().0;
    let matrix = &arrays[0].place;
    let biases = &arrays[1].place;
    let next = &arrays[2].place;
    model.dense.network.weights[matrix.clone()].fill(0.0);
    model.dense.network.weights[biases.clone()].fill(1e-20);
    model.dense.network.weights[next.clone()].fill(1e18);
    backend.load_dense(model).unwrap();
    let before = run.state();
    assert!(run.step(Batch { time: EventTime::from_millis(HOUR), ..batch(&run.model, 1, true) }));
    assert!(run.state() == before);
    assert_eq!(run.progress.skipped_steps, 1);
}
