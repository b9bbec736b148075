//! AUC, GAUC, log loss and calibration, computed exactly.

use serde::Serialize;

/// A prediction of exactly 0 or 1 is moved this far inward, so that one miss is not an infinite loss.
const CLIP: f64 = 1e-15;

/// The metrics of predictions of a binary label. One that is undefined is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct BinaryMetrics {
    pub auc: Option<f64>,
    pub logloss: Option<f64>,
    /// The mean prediction.
    pub mean: Option<f64>,
    /// The mean label.
    pub observed: Option<f64>,
    /// The mean AUC of the groups that hold both classes, weighted by their exposures.
    pub gauc: Option<f64>,
}

/// A prediction with its label, and its group for the GAUC.
#[derive(Clone, Copy)]
struct LabelledPrediction {
    prediction: f32,
    label: bool,
    group: Option<u32>,
    weight: f32,
}

/// Collects predictions and labels, to compute their [`BinaryMetrics`].
#[derive(Clone, Default)]
pub struct MetricAccumulator(Vec<LabelledPrediction>);

impl MetricAccumulator {
    pub fn add(&mut self, prediction: f32, label: bool, group: Option<u32>) {
        self.add_weighted(prediction, label, group, 1.0);
    }

    /// Adds a row that stands for `weight` rows.
    pub fn add_weighted(&mut self, prediction: f32, label: bool, group: Option<u32>, weight: f32) {
        self.0.push(LabelledPrediction { prediction, label, group, weight });
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend(&other.0);
    }

    pub fn total_weight(&self) -> f64 {
        self.0.iter().map(|point| f64::from(point.weight)).sum()
    }

    /// Computes the metrics. `weight` gives a group's weight in the GAUC.
    pub fn finish(self, weight: impl Fn(u32) -> f64) -> BinaryMetrics {
        let total = self.total_weight();
        let mut points = self.0;
        let mean = |value: fn(&LabelledPrediction) -> f64| {
            (total > 0.0).then(|| {
                points.iter().map(|point| f64::from(point.weight) * value(point)).sum::<f64>() / total
            })
        };
        let logloss = mean(|point| cross_entropy(point.label.into(), point.prediction));
        let (mean, observed) = (mean(|point| point.prediction.into()), mean(|point| point.label.into()));
        points.sort_unstable_by(|a, b| a.prediction.total_cmp(&b.prediction));
        let overall = auc(&points);
        points.retain(|point| point.group.is_some());
        points.sort_by_key(|point| point.group);
        let groups = points
            .chunk_by(|a, b| a.group == b.group)
            .filter_map(|group| Some((auc(group)?, weight(group[0].group?))));
        let (sum, weights) =
            groups.fold((0.0, 0.0), |(sum, weights), (auc, weight)| (sum + auc * weight, weights + weight));
        BinaryMetrics { auc: overall, logloss, mean, observed, gauc: (weights > 0.0).then(|| sum / weights) }
    }
}

/// The binary cross-entropy of a predicted probability. The target may lie outside [0, 1].
pub fn cross_entropy(target: f64, prediction: f32) -> f64 {
    let prediction = f64::from(prediction);
    -target * prediction.max(CLIP).ln() - (1.0 - target) * (1.0 - prediction).max(CLIP).ln()
}

fn auc(points: &[LabelledPrediction]) -> Option<f64> {
    weighted_auc(points.iter().map(|point| (point.prediction, point.label, point.weight)))
}

/// The AUC of points that each have a prediction, a label and a weight. They must be in order of prediction. A
/// tie counts half.
pub fn weighted_auc(points: impl Iterator<Item = (f32, bool, f32)>) -> Option<f64> {
    // The weights of negatives and positives: below the current prediction, and at it.
    let mut below = [0.0; 2];
    let mut tied = [0.0; 2];
    let mut level = f32::NAN;
    let mut wins = 0.0;
    for (prediction, label, weight) in points.chain([(f32::NAN, false, 0.0)]) {
        if prediction != level {
            wins += tied[1] * (below[0] + tied[0] / 2.0);
            below = [below[0] + tied[0], below[1] + tied[1]];
            tied = [0.0; 2];
            level = prediction;
        }
        tied =
            [tied[0] + f64::from(weight * f32::from(!label)), tied[1] + f64::from(weight * f32::from(label))];
    }
    (!below.contains(&0.0)).then(|| wins / (below[0] * below[1]))
}

#[cfg(test)]
mod tests {

    use super::*;

    fn finish(points: &[(f32, u8, u32)]) -> BinaryMetrics {
        let mut tally = MetricAccumulator::default();
        for (prediction, label, group) in points.iter() {
            tally.add(*prediction, *label == 1, Some(*group));
        }
        tally.finish(|group| points.iter().filter(|point| point.2 == group).count() as f64)
    }

    #[test]
    fn one_class_has_no_auc_but_the_other_figures() {
        let scores = finish(&[(0.25, 0, 0), (0.75, 0, 0)]);
        assert_eq!(
            (scores.auc, scores.gauc, scores.mean, scores.observed),
            (None, None, Some(0.5), Some(0.0))
        );
        assert!((scores.logloss.unwrap() - -(0.75f64 * 0.25).ln() / 2.0).abs() < 1e-12);
    }

    #[test]
    fn no_rows_have_no_figures() {
        assert_eq!(finish(&[]), BinaryMetrics::default());
    }

    #[test]
    fn scores_that_differ_by_1e_10_are_told_apart() {
        assert_eq!(finish(&[(1e-10, 0, 0), (2e-10, 1, 0), (3e-10, 0, 0), (4e-10, 1, 0)]).auc, Some(0.75));
    }

    #[test]
    fn ties_count_half() {
        assert_eq!(finish(&[(0.5, 0, 0), (0.5, 1, 0), (0.5, 1, 0), (0.5, 0, 0)]).auc, Some(0.5));
        assert_eq!(finish(&[(0.1, 0, 0), (0.5, 0, 0), (0.5, 1, 0), (0.9, 1, 0)]).auc, Some(0.875));
    }

    #[test]
    fn groups_with_one_class_have_no_weight_in_the_gauc() {
        let right = [(0.1, 0, 0), (0.2, 0, 0), (0.9, 1, 0)];
        let wrong = [(0.9, 0, 1), (0.1, 1, 1)];
        let all_negative = [(0.3, 0, 2), (0.4, 0, 2)];
        let single = [(0.5, 1, 3)];
        assert_eq!(finish(&[&right[..], &wrong, &all_negative, &single].concat()).gauc, Some(0.6));
    }

    #[test]
    fn a_certain_miss_has_a_finite_loss() {
        assert!(finish(&[(0.0, 1, 0), (1.0, 0, 0)]).logloss.unwrap().is_finite());
    }
}
