//! Trains a model of two sizes on each device of this machine, on the same simulated shop, and holds the results to the CPU's.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::simulate::{SimulatedShop, Simulation};
use crate::config::{Precision, Settings, SettingsPurpose};
use crate::features::{ColumnEncoder, FeatureKind};
use crate::model::{Batch, BatchRow, CudaSupport, Hardware, Model, cross_entropy, dense_parameters};
use crate::state::{RocksStore, StateStore};
use crate::types::{EventTime, IoContext, Result, put_id};

const HELD_OUT: u64 = 4096;
/// So many batches are generated before the clock starts, and it stops only when the device has finished them.
const TIMED_AT_ONCE: usize = 10;

/// A model that the devices are tried on.
#[derive(Clone, Copy)]
struct TrialSize {
    name: &'static str,
    features: u64,
    settings: &'static str,
    /// One of its steps counts as this many of `--steps`.
    cost: u64,
}

const DEFAULT_SIZE: TrialSize = TrialSize { name: "default", features: 23, settings: "", cost: 1 };
/// The production model of Zhang et al.
const PRODUCTION_SIZE: TrialSize = TrialSize {
    name: "production",
    features: 109,
    settings: "[model]\nhidden = [1024, 512, 256, 128, 32]\n[train]\nbatch = 10000\n",
    cost: 40,
};

/// Adam magnifies rounding, which sends two runs apart within ten steps. So predictions are compared after this many.
const EARLY_STEPS: u64 = 1;
/// How far those may be from the CPU's, on average and as a share of them: in f32, and in bf16.
const MAX_EARLY_GAP: [f64; 2] = [1e-3, 5e-2];
/// How far the log loss at the end may be from the CPU's, as a share of it.
const MAX_LOSS_GAP: f64 = 0.02;

/// What one device did with one model, in one precision.
#[derive(Serialize)]
pub struct DeviceTrial {
    pub size: &'static str,
    pub steps: u64,
    pub device: String,
    pub precision: Precision,
    /// The overrides that select it.
    pub settings: Vec<String>,
    pub rows_per_second: Option<f64>,
    /// The CTR log loss on held-out rows.
    pub logloss: Option<f64>,
    /// How far its early predictions are from the CPU's, on average and as a share of them.
    pub gap: Option<f64>,
    /// Why it is not to be trusted, if it is not.
    pub fault: Option<String>,
}

/// The figures of one run.
#[derive(Clone)]
struct TrialOutcome {
    /// The CTR and then the CVR of each held-out row.
    early: Vec<f64>,
    logloss: f64,
    rows_per_second: f64,
}

impl TrialOutcome {
    fn gap_to(&self, reference: &Self) -> f64 {
        let gaps = self.early.iter().zip(&reference.early).map(|(own, theirs)| (own / theirs - 1.0).abs());
        gaps.sum::<f64>() / self.early.len() as f64
    }

    /// A NaN is within no limit.
    fn fault(&self, reference: &Self, precision: Precision) -> Option<String> {
        let gap = self.gap_to(reference);
        let limit = MAX_EARLY_GAP[usize::from(precision == Precision::Bf16)];
        let is_close = gap <= limit;
        let learns_alike = (self.logloss / reference.logloss - 1.0).abs() <= MAX_LOSS_GAP;
        match (is_close, learns_alike) {
            (false, _) => Some(format!(
                "its predictions differ from the CPU's by {gap:.1e}, past the limit of {limit:.0e}"
            )),
            (_, false) => {
                Some(format!("its log loss is {:.4}, and the CPU's {:.4}", self.logloss, reference.logloss))
            }
            _ => None,
        }
    }
}

/// Tries every device at both sizes. `begin` is told each size, device and precision.
pub fn try_devices(steps: u64, begin: impl Fn([&str; 3])) -> Result<Vec<DeviceTrial>> {
    let gpus = if let CudaSupport::Devices(count) = CudaSupport::probe() { count } else { 0 };
    let mut devices = vec!["train.device=cpu".to_owned()];
    devices.extend((0..gpus).map(|ordinal| format!("train.device=cuda:{ordinal}")));
    devices.extend(cfg!(feature = "metal").then(|| "train.device=metal".into()));
    // The CPU runs a GPU's code too, but would take minutes for the large model.
    let mut with_candle = devices.clone();
    if cfg!(feature = "candle") {
        with_candle.insert(1, "train.device=cpu train.backend=candle".into());
    }
    let mut trials = try_size(DEFAULT_SIZE, &with_candle, steps, &begin)?;
    trials.extend(try_size(PRODUCTION_SIZE, &devices, steps, &begin)?);
    Ok(trials)
}

/// The first trial, on the CPU in f32, is the reference. A device is given as the overrides that select it.
fn try_size(
    size: TrialSize,
    devices: &[String],
    steps: u64,
    begin: &impl Fn([&str; 3]),
) -> Result<Vec<DeviceTrial>> {
    let steps = (steps / size.cost).max(EARLY_STEPS + 1);
    let (mut trials, mut reference) = (Vec::new(), None);
    for (device, name) in
        devices.iter().flat_map(|device| ["f32", "bf16"].map(|precision| (device, precision)))
    {
        let overrides: Vec<_> =
            device.split(' ').map(str::to_owned).chain([format!("train.precision={name}")]).collect();
        let settings = size.settings(&overrides)?;
        let precision = settings.train.precision;
        let weights = dense_parameters(&settings)?;
        let hardware = Hardware::choose(&settings, weights).map(|(hardware, _)| hardware);
        if precision == Precision::Bf16 && !hardware.as_ref().is_ok_and(|hardware| hardware.has(precision)) {
            continue;
        }
        let device = hardware.map_or(device.clone(), |hardware| hardware.name());
        begin([size.name, &device, name]);
        let outcome = match train(&settings, steps) {
            Err(error) if reference.is_none() => return Err(error),
            outcome => outcome,
        };
        reference = reference.or(outcome.as_ref().ok().cloned());
        let Some(reference) = &reference else { continue };
        let figure = |figure: &dyn Fn(&TrialOutcome) -> f64| outcome.as_ref().ok().map(figure);
        trials.push(DeviceTrial {
            size: size.name,
            steps,
            device,
            precision,
            settings: overrides,
            rows_per_second: figure(&|outcome| outcome.rows_per_second),
            logloss: figure(&|outcome| outcome.logloss),
            gap: figure(&|outcome| outcome.gap_to(reference)),
            fault: outcome
                .as_ref()
                .map_or_else(|error| Some(error.to_string()), |outcome| outcome.fault(reference, precision)),
        });
    }
    Ok(trials)
}

impl TrialSize {
    fn settings(self, overrides: &[String]) -> Result<Settings> {
        let features: String = (0..self.features).map(|at| format!("f{at:03} = \"id\"\n")).collect();
        let text = format!("edition = 3\n{}[features]\n{features}", self.settings);
        Settings::parse("doctor", &text, overrides, SettingsPurpose::ReplayJoined)
    }
}

fn train(settings: &Settings, steps: u64) -> Result<TrialOutcome> {
    let directory = tempfile::tempdir().context("create a temporary directory")?;
    let store: Arc<dyn StateStore> = Arc::new(RocksStore::writable(directory.path())?);
    let features = settings.features.len();
    let rows = settings.train.batch as u64;
    let shop = SimulatedShop::new(Simulation { features, ..Simulation::DEFAULT });
    let mut model = Model::open_alone(settings, &store)?;
    let held_out = batch(&shop, features, 0..HELD_OUT);
    let predict = |model: &mut Model| model.predict_published(held_out.columns.clone(), held_out.rows.len());
    let of_step = |step: u64| batch(&shop, features, HELD_OUT + step * rows..HELD_OUT + (step + 1) * rows);
    // The first steps also load the kernels, so they are not timed.
    (0..EARLY_STEPS).try_for_each(|step| model.step(of_step(step)))?;
    let early = predict(&mut model)?.concat();
    let mut spent = Duration::ZERO;
    for first in (EARLY_STEPS..steps).step_by(TIMED_AT_ONCE) {
        let batches: Vec<_> = (first..steps).take(TIMED_AT_ONCE).map(of_step).collect();
        let started = Instant::now();
        batches.into_iter().try_for_each(|batch| model.step(batch))?;
        model.finish_step()?;
        spent += started.elapsed();
    }
    let ctr = predict(&mut model)?.swap_remove(0);
    let loss = |(row, ctr): (&BatchRow, f64)| {
        cross_entropy(matches!(row, BatchRow::Sample { click: true, .. }).into(), ctr as f32)
    };
    let logloss = held_out.rows.iter().zip(ctr).map(loss).sum::<f64>() / HELD_OUT as f64;
    Ok(TrialOutcome {
        early,
        logloss,
        rows_per_second: ((steps - EARLY_STEPS) * rows) as f64 / spent.as_secs_f64(),
    })
}

/// The exposures of these requests.
fn batch(shop: &SimulatedShop, features: usize, numbers: std::ops::Range<u64>) -> Batch {
    let row = |request: u64| {
        let (ids, labels) = shop.labelled_ids(request);
        let mut bytes = Vec::new();
        for id in ids {
            put_id(&mut bytes, itoa::Buffer::new().format(id).as_bytes());
        }
        (BatchRow::labelled(request, labels.click, labels.conversion), bytes)
    };
    let (rows, ids): (Vec<_>, Vec<_>) = numbers.map(row).unzip();
    Batch {
        weights: vec![1.0; rows.len()],
        local_rows: (0..rows.len() as u32).collect(),
        rows,
        columns: ColumnEncoder::new(vec![FeatureKind::Id; features])
            .encode(ids.iter().map(|row| (&row[..], true))),
        new_scales: Vec::new(),
        delays: vec![Arc::default()],
        time: EventTime::MIN,
        oldest_open_click: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_strays_from_the_cpu_is_at_fault() {
        let outcome =
            |early: f64, logloss| TrialOutcome { early: vec![0.1, early], logloss, rows_per_second: 1.0 };
        let is_at_fault = |early, logloss, precision| {
            outcome(early, logloss).fault(&outcome(0.2, 0.5), precision).is_some()
        };
        assert!(!is_at_fault(0.200_01, 0.501, Precision::F32) && !is_at_fault(0.202, 0.5, Precision::Bf16));
        for (early, logloss) in [(0.202, 0.5), (0.2, 0.52), (f64::NAN, 0.5), (0.2, f64::NAN)] {
            assert!(is_at_fault(early, logloss, Precision::F32));
        }
    }
}
