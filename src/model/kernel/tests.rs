use std::io::Write;

use strum::VariantArray;

use super::*;
use crate::model::kernel::matrix::{pair_across, pair_along};
use crate::types::RngKey;

pub fn plain_bf16(out: &mut [f32], stride: usize, a: MatrixView<'_>, b: MatrixView<'_>, add: bool) {
    let [m, k] = a.shape();
    let n = b.shape()[1];
    for (row, column) in (0..m).flat_map(|row| (0..n).map(move |column| (row, column))) {
        let pairs =
            (0..k).flat_map(|step| halves(a.at(row, step)).into_iter().zip(halves(b.at(step, column))));
        let place = &mut out[row * stride + column];
        *place = pairs.map(|(a, b)| a * b).sum::<f32>() + if add { *place } else { 0.0 };
    }
}

fn halves(word: f32) -> [f32; 2] {
    [word.to_bits() << 16, word.to_bits() & 0xffff_0000].map(f32::from_bits)
}

/// Small whole numbers, whose products and sums are exact in both precisions.
fn numbers(name: &str, count: usize) -> Vec<f32> {
    (0..count as u64).map(|at| RngKey::seeded(at).named(name).below(17) as f32 - 8.0).collect()
}

#[test]
fn every_kernel_gives_the_plain_product_and_writes_nothing_else() {
    let shapes = [2, 4, 6, 8, 70].into_iter().flat_map(|m| [16, 32, 48, 64, 112].map(|n| (m, n)));
    for (kernel, (m, n)) in
        Kernel::available().into_iter().flat_map(|kernel| shapes.clone().map(move |shape| (kernel, shape)))
    {
        let k = 2 * m + 4;
        let stride = n + 3;
        let pack = kernel.pack();
        let a = numbers("a", m * k);
        let b = numbers("b", k * n);
        let before = numbers("out", (m + 1) * stride);
        let mut left = a.clone();
        let mut right = b.clone();
        if pack == 2 {
            pair_along(&mut left, &a);
            for (words, rows) in right.chunks_mut(n).zip(b.chunks(2 * n)) {
                pair_across(words, &rows[..n], &rows[n..]);
            }
        }
        let by_rows = MatrixView::new(&left, m, k / pack, k / pack);
        let columns: Vec<f32> = (0..m * k / pack).map(|at| by_rows.at(at % m, at / m)).collect();
        for (left, add) in [(by_rows, false), (MatrixView::new(&columns, k / pack, m, m).transposed(), true)]
        {
            let mut found = before.clone();
            let mut expected = before.clone();
            kernel.product(&mut found, stride, left, MatrixView::new(&right, k / pack, n, n), add);
            for (row, column) in (0..m).flat_map(|row| (0..n).map(move |column| (row, column))) {
                let sum: f32 = (0..k).map(|step| a[row * k + step] * b[step * n + column]).sum();
                expected[row * stride + column] = sum + if add { before[row * stride + column] } else { 0.0 };
            }
            assert_eq!(found, expected, "{kernel:?}, {m} × {k} × {n}");
        }
    }
}

#[test]
fn a_product_that_skips_zeros_has_the_bits_of_one_that_does_not() {
    let shapes = [(2, 1, 16), (6, 37, 48), (70, 128, 96), (8, 300, 144), (4, 257, 64)];
    for (kernel, (m, k, n)) in
        Kernel::available().into_iter().flat_map(|kernel| shapes.map(|shape| (kernel, shape)))
    {
        let random = |name: &str, count: usize, density: f64| -> Vec<f32> {
            let word =
                |rng: RngKey| f32::from_bits(rng.at(1).uniform_within(1.0).to_bits() & 0xffff_0000 | 0x3e80);
            let rngs = (0..count as u64).map(|at| RngKey::seeded(at).named(name));
            rngs.map(|rng| if rng.uniform() < density { word(rng) } else { 0.0 }).collect()
        };
        let a = random("a", m * (k + 5), 0.2);
        let b = random("b", k * n, 1.0);
        let before = random("out", (m + 1) * (n + 3), 1.0);
        let a = MatrixView::new(&a, m, k, k + 5);
        let b = MatrixView::new(&b, k, n, n);
        let mut sparse = SparseRows::default();
        kernel.compress(a, &mut sparse);
        assert!(k == 1 || sparse.shape.is_some() == kernel.skips_zeros(sparse::PANEL), "{kernel:?}");
        for add in [false, true] {
            let mut found = before.clone();
            let mut expected = before.clone();
            kernel.product_of_either(&mut found, n + 3, (a, &sparse), b, add);
            kernel.product(&mut expected, n + 3, a, b, add);
            assert_eq!(found, expected, "{kernel:?}, {m} × {k} × {n}");
        }
    }
}

#[test]
fn every_kernel_transposes() {
    let words: Vec<f32> = (0..32 * 50).map(|at| at as f32).collect();
    for kernel in Kernel::available() {
        let mut out = vec![-1.0; 48 * 33];
        kernel.transpose(&mut out, 33, MatrixView::new(&words, 32, 48, 50));
        assert!(
            out.iter()
                .enumerate()
                .all(|(at, word)| *word == if at % 33 == 32 { -1.0 } else { words[at % 33 * 50 + at / 33] })
        );
    }
}

#[test]
fn numbers_are_rounded_to_the_nearest_bf16() {
    let mut word = [0.0];
    pair_along(&mut word, &[1.003, -1.005]);
    assert_eq!(halves(word[0]), [1.0, -1.007_812_5]);
}

/// Says which instruction sets the tests of the kernels cover on this machine. It writes to the real stderr, because
/// the test harness hides what a passing test prints.
#[test]
fn the_instruction_sets_that_are_tested_are_printed() {
    let ran: Vec<_> = Kernel::available().into_iter().map(|kernel| kernel.0).collect();
    let missing: Vec<_> = InstructionSet::VARIANTS.iter().filter(|set| !ran.contains(set)).collect();
    writeln!(std::io::stderr(), "kernel tests ran on {ran:?}; NOT RUN, as this CPU lacks them: {missing:?}")
        .unwrap();
    assert!(ran.contains(&InstructionSet::Gemm) && ran.contains(&InstructionSet::PlainBf16));
}
