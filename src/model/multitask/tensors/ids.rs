//! Tells the device which records each row has. This is the host's part of pooling, and of its backward pass.
//!
//! A batch's records are one matrix, with the *slots* of one feature after those of another.

use candle_core::{Device, Result, Tensor};
use rayon::prelude::*;

use super::sums::{SumList, SumPlan, WeightedRow};
use crate::features::WeightedId;
use crate::model::multitask::evidence::size;
use crate::model::multitask::pooling::{BatchIds, HiddenFeatures, RowView};
use crate::model::multitask::scales::INPUTS_PER_NUMBER;
use crate::model::multitask::shape::ModelShape;

/// The ids of all histories that attend to a candidate.
pub struct AttendedIds {
    /// For each id, its slot, that of its row's candidate, and its weight.
    pub slots: Tensor,
    pub candidates: Tensor,
    pub weights: Tensor,
    /// For each feature and view, the sum over its ids.
    pub sums: SumPlan,
}

/// A batch's ids, as some views see them.
pub struct ViewedIds<'a> {
    ids: BatchIds<'a>,
    views: &'a [RowView],
    /// How many rows the device computes. A worker that has none gets one without ids, as CUDA takes no empty tensor.
    pub rows: usize,
    /// The first slot of each feature, and then the number of all.
    first_slots: Vec<u32>,
}

impl<'a> ViewedIds<'a> {
    pub fn new(ids: BatchIds<'a>, views: &'a [RowView]) -> Self {
        let mut first_slots = vec![0];
        for (feature, records) in ids.records.iter().enumerate() {
            first_slots.push(first_slots[feature] + (records.weights.len() / records.dim) as u32);
        }
        Self { ids, views, rows: views.len().max(1), first_slots }
    }

    fn features(&self) -> std::ops::Range<usize> {
        0..self.ids.columns.len()
    }

    fn slots(&self) -> usize {
        self.first_slots[self.ids.columns.len()] as usize
    }

    fn slot(&self, feature: usize, item: &WeightedId) -> u32 {
        self.first_slots[feature] + self.ids.records[feature].slots[item.id as usize]
    }

    /// The row of the batch that the view with this index sees a feature of, unless that is hidden.
    fn row(&self, view: usize, feature: usize) -> Option<usize> {
        let view = self.views.get(view).filter(|view| view.hidden != HiddenFeatures::One(feature))?;
        Some(view.row as usize)
    }

    /// The records of all slots.
    pub fn records(&self, shape: &ModelShape, device: &Device) -> Result<Tensor> {
        let all: Vec<_> = self.ids.records.iter().map(|records| &records.weights[..]).collect();
        Tensor::from_vec(all.concat(), (self.slots(), shape.record_width()), device)
    }

    /// For each feature and view, the sum of its records. The second kind of column is a known share, which is a mean over the
    /// ids whatever the signs and the sum of their weights.
    pub fn pooling(&self, device: &Device) -> Result<SumPlan> {
        let of_feature = |feature: usize| {
            let column = &self.ids.columns[feature];
            let mut list = SumList::default();
            for view in 0..self.rows {
                let items =
                    self.row(view, feature).map_or(column.empty_row(), |row| column.row_or_empty(row));
                let total = items.iter().map(|item| item.weight.abs()).sum::<f32>().max(1.0);
                list.push(items.iter().map(|item| WeightedRow {
                    row: self.slot(feature, item),
                    weights: [item.weight, item.weight.abs() / total],
                }));
            }
            list
        };
        SumPlan::new(
            &self.features().into_par_iter().map(of_feature).collect::<Vec<_>>(),
            self.slots(),
            device,
        )
    }

    /// For each slot, the sum over the views and features that have it. Only the first `shown` views count. The second kind
    /// of column is a curvature.
    pub fn unpooling(&self, shown: usize, device: &Device) -> Result<SumPlan> {
        let features = self.features().len();
        let of_feature = |feature: usize| {
            let column = &self.ids.columns[feature];
            let records = self.ids.records[feature];
            let of_view = |(at, view): (usize, &RowView)| {
                column.row_or_empty(view.row as usize).iter().map(move |item| {
                    let term = WeightedRow {
                        row: (at * features + feature) as u32,
                        weights: [item.weight, size(item.weight)],
                    };
                    (records.slots[item.id as usize] as usize, term)
                })
            };
            SumList::sorted(
                records.weights.len() / records.dim,
                self.views[..shown].iter().enumerate().flat_map(of_view),
            )
        };
        SumPlan::new(
            &self.features().into_par_iter().map(of_feature).collect::<Vec<_>>(),
            self.rows * features,
            device,
        )
    }

    /// The ids of the histories, if any row has one.
    pub fn attended(&self, device: &Device) -> Result<Option<AttendedIds>> {
        if self.ids.columns.iter().all(|column| column.attended.is_none()) {
            return Ok(None);
        }
        let mut slots = Vec::new();
        let mut candidates = Vec::new();
        let mut weights = Vec::new();
        let mut list = SumList::default();
        for (feature, view) in
            self.features().flat_map(|feature| (0..self.rows).map(move |view| (feature, view)))
        {
            let first = slots.len();
            if let (Some(history), Some(row)) = (&self.ids.columns[feature].attended, self.row(view, feature))
            {
                let candidate =
                    self.slot(history.candidate, &self.ids.columns[history.candidate].row(row)[0]);
                for item in history.ids.row(row) {
                    slots.push(self.slot(history.candidate, item));
                    candidates.push(candidate);
                    weights.push(item.weight);
                }
            }
            list.push((first..slots.len()).map(|id| WeightedRow { row: id as u32, weights: [1.0; 2] }));
        }
        let count = slots.len();
        if count == 0 {
            return Ok(None);
        }
        Ok(Some(AttendedIds {
            slots: Tensor::new(slots, device)?,
            candidates: Tensor::new(candidates, device)?,
            weights: Tensor::from_vec(weights, (count, 1), device)?,
            sums: SumPlan::new(&[list], count, device)?,
        }))
    }

    /// Each view's inputs for the numbers, if the model has any.
    pub fn numbers(&self, shape: &ModelShape, device: &Device) -> Result<Option<Tensor>> {
        let mut inputs = Vec::with_capacity(self.rows * shape.numbers.len() * INPUTS_PER_NUMBER);
        for view in 0..self.rows {
            for feature in &shape.numbers {
                let unscaled = &self.ids.columns[*feature].unscaled;
                let input = |at| {
                    self.row(view, *feature).map_or(0.0, |row| unscaled[row * INPUTS_PER_NUMBER + at] as f32)
                };
                inputs.extend((0..INPUTS_PER_NUMBER).map(input));
            }
        }
        (!inputs.is_empty()).then(|| Tensor::from_vec(inputs, (self.rows, ()), device)).transpose()
    }

    /// A column with 1 for the views that `have` something, and 0 for the others.
    pub fn flags(&self, have: impl Fn(&RowView) -> bool, device: &Device) -> Result<Tensor> {
        let flags = (0..self.rows).map(|view| f32::from(self.views.get(view).is_some_and(&have)));
        Tensor::from_vec(flags.collect(), (self.rows, 1), device)
    }
}
