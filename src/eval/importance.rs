//! The permutation importance of each feature: the rise in log loss when it is shuffled among the rows.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::config::Settings;
use crate::model::{Prediction, Scorer, cross_entropy};
use crate::state::Snapshot;
use crate::types::{EventBody, Labels, Result, RngKey};

/// Of more rows than this, a random sample is taken.
const MAX_ROWS: usize = 200_000;
const BATCH: usize = 2048;

/// The rise in each task's log loss. It is `None` if the rows or the model lack the task.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct FeatureImportance {
    pub ctr: Option<f64>,
    /// Over the clicked rows.
    pub cvr: Option<f64>,
}

pub type Importance = BTreeMap<String, FeatureImportance>;

/// A reservoir of labelled rows.
#[derive(Default)]
pub struct RowSample {
    rows: Vec<EventBody>,
    offered: u64,
}

impl RowSample {
    pub fn offer(&mut self, row: &EventBody) {
        self.offered += 1;
        if self.rows.len() < MAX_ROWS {
            self.rows.push(row.features_alone());
        } else if let Some(replaced) =
            self.rows.get_mut(RngKey::seeded(self.offered).below(self.offered) as usize)
        {
            *replaced = row.features_alone();
        }
    }

    pub fn importance(self, snapshot: &Snapshot, settings: &Settings) -> Result<Importance> {
        let mut scorer = Scorer::open(snapshot, settings, false)?;
        scorer.main.preload()?;
        let rows = scorer.resolve(&self.rows)?;
        let rng = RngKey::seeded(0).named("importance");
        let mut donors: Vec<_> = (0..rows.len()).collect();
        donors.sort_by_key(|row| rng.at(*row as u64).bits());
        // The weighted losses with each feature shuffled and then with none, and the weights that they are over.
        let mut losses = vec![[0.0; 2]; settings.features.len() + 1];
        let mut totals = [0.0; 2];
        for (own, donors) in rows.chunks(BATCH).zip(donors.chunks(BATCH)) {
            let shuffled =
                scorer.main.columns(&donors.iter().map(|row| rows[*row].clone()).collect::<Vec<_>>())?;
            let columns = scorer.main.columns(own)?;
            let weigh = |(at, row): (usize, &EventBody)| {
                let labels = Labels::of(row.bytes());
                let weight = f64::from(scorer.main.weight(at));
                ([labels.click, labels.conversion], [weight, weight * f64::from(labels.click)])
            };
            let labelled: Vec<_> = own.iter().enumerate().map(weigh).collect();
            for (_, weights) in labelled.iter() {
                totals = std::array::from_fn(|task| totals[task] + weights[task]);
            }
            for (feature, sums) in losses.iter_mut().enumerate() {
                let mut columns = columns.clone();
                if let Some(column) = columns.get_mut(feature) {
                    column.clone_from(&shuffled[feature]);
                }
                for (Prediction { ctr, cvr, .. }, (labels, weights)) in
                    scorer.main.predict_columns(columns, own.len())?.into_iter().zip(&labelled)
                {
                    *sums = std::array::from_fn(|task| {
                        sums[task] + weights[task] * cross_entropy(labels[task].into(), [ctr, cvr][task])
                    });
                }
            }
        }
        let is_known = [
            settings.has_exposures() && !settings.joined.click.is_empty(),
            settings.has_conversions() && !settings.joined.conversion.is_empty(),
        ];
        let importance = |own: &[f64; 2]| {
            let rise = |task: usize| (own[task] - losses[losses.len() - 1][task]) / totals[task];
            let [ctr, cvr] = [0, 1].map(|task| (is_known[task] && totals[task] > 0.0).then(|| rise(task)));
            FeatureImportance { ctr, cvr }
        };
        Ok(settings.features.keys().cloned().zip(losses.iter().map(importance)).collect())
    }
}
