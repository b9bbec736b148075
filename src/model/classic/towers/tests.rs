use candle_core::DType;

use super::autograd::AutogradBackend;
use super::*;
use crate::config::Precision;
use crate::model::candle_device::OpenDevice;
use crate::model::kernel::Kernel;
use crate::types::RngKey;

const ROWS: usize = 150;
const STRIDE: usize = 70;

/// Towers on two tables: one on a whole input, one on a prefix, one on nothing, and one with no hidden layer.
fn shapes() -> Vec<TowerShape> {
    let shape = |table, inputs, l2| TowerShape {
        table,
        stride: STRIDE,
        widths: vec![inputs, 67, 9, 1],
        l2,
        input_gradient: 1.0,
        starts_at_zero: false,
    };
    vec![
        shape(0, STRIDE, 0.0),
        shape(1, 41, 0.0),
        shape(0, STRIDE, 1e-2),
        shape(1, 0, 0.0),
        TowerShape { widths: vec![23, 1], ..shape(0, 23, 0.0) },
    ]
}

fn numbers(name: &str, seed: usize, count: usize) -> Vec<f32> {
    (0..count).map(|at| RngKey::seeded(seed as u64).named(name).at(at as u64).uniform_within(1.0)).collect()
}

fn parameters() -> Vec<TowerParameters> {
    let small = |(at, shape): (usize, &TowerShape)| {
        TowerParameters::new(numbers("weights", at, shape.size()).iter().map(|weight| 0.3 * weight).collect())
    };
    shapes().iter().enumerate().map(small).collect()
}

/// The plain version, which the fused one is held to.
fn autograd(shapes: &[TowerShape]) -> Box<dyn TowerBackend> {
    Box::new(AutogradBackend::new(&OpenDevice::cpu(), shapes, &parameters()).unwrap())
}

fn fused(kernel: Kernel) -> Box<dyn TowerBackend> {
    Box::new(FusedBackend::new(kernel, &shapes(), parameters()))
}

fn in_f32() -> impl Iterator<Item = Kernel> {
    Kernel::available().into_iter().filter(|kernel| kernel.pack() == 1)
}

struct PassInputs {
    inputs: Vec<Vec<f32>>,
    rows: Vec<Vec<u32>>,
    gradients: Vec<Vec<f32>>,
}

impl PassInputs {
    /// At every third step, the third tower sees no row.
    fn at(step: usize) -> Self {
        let every = |nth: usize| (0..ROWS as u32).step_by(nth).collect::<Vec<_>>();
        let rows = vec![
            every(1),
            every(2 + step),
            if step % 3 == 2 { Vec::new() } else { every(7) },
            every(5),
            every(3),
        ];
        let gradients = rows.iter().map(|rows| numbers("gradients", step, rows.len())).collect();
        Self {
            inputs: vec![numbers("a", step, ROWS * STRIDE), numbers("b", step, ROWS * STRIDE)],
            rows,
            gradients,
        }
    }

    /// The logits and the gradients of the inputs.
    fn pass(&self, towers: &mut dyn TowerBackend) -> (Vec<f32>, Vec<f32>) {
        let logits = towers.forward(&self.inputs, &self.rows, Pass::Training).unwrap();
        let mut input_gradients = vec![vec![f32::NAN; ROWS * STRIDE]; 2];
        assert!(towers.backward(&self.gradients, &mut input_gradients).unwrap());
        (logits.concat(), input_gradients.concat())
    }
}

#[track_caller]
fn assert_close(a: &[f32], b: &[f32], tolerance: f32) {
    assert_eq!(a.len(), b.len());
    let largest = a.iter().fold(0.0f32, |largest, value| largest.max(value.abs()));
    assert!(a.iter().zip(b).all(|(a, b)| (a - b).abs() <= tolerance * largest));
}

#[test]
fn the_fused_backend_gives_the_outputs_and_updates_of_automatic_differentiation() {
    in_f32().map(fused).for_each(|towers| assert_backends_agree(towers, autograd(&shapes())));
}

#[test]
fn both_backends_scale_the_gradient_of_the_input_and_no_logit() {
    let (logits, whole) = PassInputs::at(0).pass(&mut *autograd(&shapes()));
    let backends = [Hardware::Fused(Kernel::best(Precision::F32)), Hardware::Candle(OpenDevice::cpu())];
    for (hardware, share) in backends.iter().flat_map(|hardware| [(hardware, 0.0), (hardware, 0.25)]) {
        let shapes: Vec<_> =
            shapes().into_iter().map(|shape| TowerShape { input_gradient: share, ..shape }).collect();
        let mut towers = build(hardware, &shapes, parameters()).unwrap();
        let (found, scaled) = PassInputs::at(0).pass(&mut *towers);
        assert_close(&found, &logits, 1e-4);
        assert_close(&whole.iter().map(|gradient| share * gradient).collect::<Vec<_>>(), &scaled, 1e-4);
    }
}

#[test]
fn bf16_is_close_to_f32_in_outputs_and_gradients() {
    let results = |mut towers: Box<dyn TowerBackend>| {
        let (logits, input_gradients) = PassInputs::at(0).pass(&mut *towers);
        towers.update(TowerUpdate::at(1, &TrainSettings::default()), &Communicator::SINGLE).unwrap();
        let means = towers
            .parameters(&Communicator::SINGLE)
            .unwrap()
            .into_iter()
            .flat_map(|tower| tower.mean)
            .collect();
        [logits, input_gradients, means, PassInputs::at(0).pass(&mut *towers).0]
    };
    let exact = results(fused(Kernel::best(Precision::F32)));
    // candle multiplies no bf16 on the CPU, so f16 stands in for it.
    let halved = Hardware::Candle(OpenDevice { operands: DType::F16, ..OpenDevice::cpu() });
    let on_candle = build(&halved, &shapes(), parameters()).unwrap();
    for (at, towers) in Kernel::available()
        .into_iter()
        .filter(|kernel| kernel.pack() == 2)
        .map(fused)
        .chain([on_candle])
        .enumerate()
    {
        // Rounding switches a few ReLUs, which moves single gradients far. So the arrays are compared as
        // wholes.
        for ((exact, rounded), tolerance) in exact.iter().zip(results(towers)).zip([0.01, 0.1, 0.1, 0.02]) {
            let error: f32 = exact.iter().zip(rounded).map(|(a, b)| (a - b).powi(2)).sum();
            let error = (error / exact.iter().map(|a| a * a).sum::<f32>()).sqrt();
            assert!(error < tolerance, "backend {at}: {error}");
        }
    }
}

fn assert_backends_agree(mut fused: Box<dyn TowerBackend>, mut reference: Box<dyn TowerBackend>) {
    for step in 0..6 {
        let case = PassInputs::at(step);
        let ours = case.pass(&mut *fused);
        let theirs = case.pass(&mut *reference);
        assert_close(&ours.0, &theirs.0, 1e-4);
        assert_close(&ours.1, &theirs.1, 1e-4);
        let update = TowerUpdate::at(step as u64 + 1, &TrainSettings::default());
        fused
            .update(update, &Communicator::SINGLE)
            .and_then(|()| reference.update(update, &Communicator::SINGLE))
            .unwrap();
    }
    assert_same_parameters(&mut *fused, &mut *reference);
}

fn assert_same_parameters(fused: &mut dyn TowerBackend, reference: &mut dyn TowerBackend) {
    for ((mut ours, mut theirs), before) in fused
        .parameters(&Communicator::SINGLE)
        .unwrap()
        .into_iter()
        .zip(reference.parameters(&Communicator::SINGLE).unwrap())
        .zip(parameters())
    {
        assert_ne!(ours.weights, before.weights);
        for ((_, ours), (_, theirs)) in ours.named_mut().into_iter().zip(theirs.named_mut()) {
            assert_close(ours, theirs, 1e-4);
        }
    }
}

#[test]
fn the_gradient_of_the_input_matches_finite_differences() {
    let case = PassInputs::at(0);
    let mut fused = fused(Kernel::best(Precision::F32));
    let (_, gradient) = case.pass(&mut *fused);
    let mut objective = |by: f32| {
        let mut moved = PassInputs::at(0);
        moved
            .inputs
            .iter_mut()
            .flatten()
            .zip(&gradient)
            .for_each(|(input, gradient)| *input += by * gradient);
        moved
            .pass(&mut *fused)
            .0
            .iter()
            .zip(case.gradients.concat())
            .map(|(logit, weight)| f64::from(logit * weight))
            .sum::<f64>()
    };
    let slope = (objective(1e-3) - objective(-1e-3)) / 2e-3;
    let expected: f64 = gradient.iter().map(|gradient| f64::from(*gradient).powi(2)).sum();
    assert!((slope / expected - 1.0).abs() < 1e-2, "{slope} against {expected}");
}

#[test]
fn a_logit_does_not_depend_on_the_other_rows() {
    for kernel in Kernel::available() {
        let case = PassInputs::at(0);
        let mut fused = fused(kernel);
        let together = fused.forward(&case.inputs, &case.rows, Pass::Training).unwrap();
        for (row, logit) in together[0].iter().enumerate() {
            let alone = fused
                .forward(
                    &case.inputs,
                    &[vec![row as u32], Vec::new(), Vec::new(), Vec::new(), Vec::new()],
                    Pass::Training,
                )
                .unwrap();
            assert_eq!(alone[0], [*logit]);
        }
    }
}

#[test]
fn gradients_that_are_not_finite_are_noticed() {
    for mut towers in Kernel::available().into_iter().map(fused).chain([autograd(&shapes())]) {
        let mut case = PassInputs::at(0);
        case.gradients[1][3] = f32::INFINITY;
        towers.forward(&case.inputs, &case.rows, Pass::Training).unwrap();
        assert!(!towers.backward(&case.gradients, &mut vec![vec![0.0; ROWS * STRIDE]; 2]).unwrap());
    }
}
