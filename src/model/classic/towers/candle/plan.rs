//! Everything that the device needs to pool a batch's inputs, as one array of words, so that it is one upload.
//!
//! Each table has a section of its own, with places counted from its start:
//!
//! - the number of features, and where the runs, the terms and the weights start;
//! - for each column of the input, its feature, and its place in that feature's embedding;
//! - the *runs*: for each row and feature, the number of its first term, and at the end the number of terms;
//! - the *terms*: where an embedding starts among the weights, and the bits of the f32 that it is multiplied by;
//! - the *weights*: the bits of each distinct embedding of the batch, once.
//!
//! The row numbers of each tower come last.

use std::ops::Range;

use candle_core::{Result, Tensor};

use super::queue::DeviceQueue;
use crate::features::{BatchEmbeddings, FeatureColumn};

const HEADER: usize = 4;

/// A plan that is being written.
#[derive(Default)]
pub struct PoolingPlan {
    words: Vec<u32>,
    /// Where the section of each table starts, and the width and the height of its input.
    tables: Vec<(usize, [usize; 2])>,
}

/// A plan on the device.
pub struct UploadedPlan {
    words: Tensor,
    tables: Vec<(usize, [usize; 2])>,
    towers: Vec<Range<usize>>,
}

impl PoolingPlan {
    /// Adds a table whose input is the weighted sums of these embeddings, for `rows` rows.
    pub fn add_embeddings(
        &mut self,
        features: &[&mut BatchEmbeddings],
        columns: &[FeatureColumn],
        rows: usize,
    ) {
        let (mut places, mut starts, mut weights) = (vec![[0; 2]; features[0].width], Vec::new(), 0);
        for (feature, embeddings) in (0..).zip(features) {
            (0..)
                .zip(&mut places[embeddings.offset..][..embeddings.dim])
                .for_each(|(at, place)| *place = [feature, at]);
            starts.push(weights);
            weights += embeddings.weights.len();
        }
        let (mut runs, mut terms) = (vec![0], Vec::new());
        for row in 0..rows {
            for (embeddings, start) in features.iter().zip(&starts) {
                for item in columns[embeddings.column].row(row) {
                    assert!(embeddings.start_of(item) + embeddings.dim <= embeddings.weights.len());
                    terms.push([(start + embeddings.start_of(item)) as u32, item.weight.to_bits()]);
                }
                runs.push(terms.len() as u32);
            }
        }
        self.add_table(
            features.len(),
            &places,
            &runs,
            &terms,
            features.iter().map(|embeddings| &embeddings.weights[..]),
        );
    }

    /// Adds a table whose input has been pooled already. Each row is taken as the embedding of one wide feature.
    pub fn add_pooled(&mut self, input: &[f32], width: usize) {
        let places: Vec<_> = (0..width as u32).map(|at| [0, at]).collect();
        let terms: Vec<_> =
            (0..input.len() / width).map(|row| [(row * width) as u32, 1f32.to_bits()]).collect();
        self.add_table(1, &places, &Vec::from_iter(0..=terms.len() as u32), &terms, [input].into_iter());
    }

    fn add_table<'a>(
        &mut self,
        features: usize,
        places: &[[u32; 2]],
        runs: &[u32],
        terms: &[[u32; 2]],
        weights: impl Iterator<Item = &'a [f32]>,
    ) {
        self.tables.push((self.words.len(), [places.len(), (runs.len() - 1) / features]));
        let runs_at = HEADER + 2 * places.len();
        self.words.extend(
            [features, runs_at, runs_at + runs.len(), runs_at + runs.len() + 2 * terms.len()]
                .map(|word| word as u32),
        );
        [places.as_flattened(), runs, terms.as_flattened()]
            .into_iter()
            .for_each(|words| self.words.extend_from_slice(words));
        weights.for_each(|weights| self.words.extend_from_slice(bytemuck::cast_slice(weights)));
    }

    /// Uploads the plan, with the `rows` that each tower sees.
    pub fn upload(mut self, rows: &[Vec<u32>], queue: &mut DeviceQueue) -> Result<UploadedPlan> {
        let height = self.tables.iter().map(|(_, [_, height])| *height).min().unwrap_or(0);
        assert!(rows.iter().flatten().all(|row| (*row as usize) < height));
        let append = |rows: &Vec<u32>| {
            self.words.extend_from_slice(rows);
            self.words.len() - rows.len()..self.words.len()
        };
        let towers = rows.iter().map(append).collect();
        // Every place in the plan is a u32.
        u32::try_from(self.words.len())?;
        Ok(UploadedPlan { words: queue.upload(&self.words)?, tables: self.tables, towers })
    }
}

impl UploadedPlan {
    /// The words from a table's section on. Its input must have at least `width` columns.
    pub fn table(&self, table: usize, width: usize) -> Result<Tensor> {
        let (start, [columns, _]) = self.tables[table];
        assert!(width <= columns);
        self.words.narrow(0, start, self.words.elem_count() - start)
    }

    pub fn rows(&self, tower: usize) -> Result<Tensor> {
        self.words.narrow(0, self.towers[tower].start, self.towers[tower].len())
    }
}
