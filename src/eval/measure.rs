//! From a sheet to its figures. `docs/commands.md` describes each.

use serde::Serialize;

use super::bootstrap::{Intervals, Resample, resample};
use super::debias::{Debiased, Reference, Terms};
use super::eval_set::{Line, Sheet};
use crate::model::{Scores, Tally, cross_entropy};

const BINS: usize = 10;
/// Slices past these, the largest, are only counted.
const MOST_SLICES: usize = 100;

#[derive(Clone, Copy)]
pub enum Task {
    Ctr,
    Cvr,
    Ctcvr,
}

impl Task {
    pub const ALL: [Self; 3] = [Self::Ctr, Self::Cvr, Self::Ctcvr];

    /// The prediction and the label, if the line counts toward this task.
    pub fn point(self, line: &Line) -> Option<(f32, bool)> {
        let point = match self {
            Self::Ctr => Some((line.prediction.ctr, line.click)),
            Self::Cvr => line.click.then_some((line.prediction.cvr, line.conversion)),
            Self::Ctcvr => Some((line.prediction.ctcvr, line.conversion)),
        };
        point.filter(|(prediction, _)| !prediction.is_nan())
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    pub rows: u64,
    pub clicks: u64,
    pub conversions: u64,
    pub ctr: Scores,
    pub cvr: Scores,
    pub ctcvr: Scores,
}

#[derive(Clone, Debug, Serialize)]
pub struct Slice {
    /// `None` for the rows that lack the field.
    pub value: Option<String>,
    #[serde(flatten)]
    pub figures: Figures,
}

/// Rows with similar predictions.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bin {
    pub rows: usize,
    pub mean: f64,
    pub observed: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Calibration {
    pub ctr: Vec<Bin>,
    pub cvr: Vec<Bin>,
    pub ctcvr: Vec<Bin>,
    /// Clicked rows, weighted by 1/p to stand for all exposures.
    pub cvr_ipw: Vec<Bin>,
}

/// Over all exposures, against the rows' `true_cvr`.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Truth {
    /// The mean prediction over the mean truth.
    pub ratio: f64,
    pub logloss: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Evaluation {
    #[serde(flatten)]
    pub figures: Figures,
    pub rejected: u64,
    pub debiased: Debiased,
    pub truth: Option<Truth>,
    pub intervals: Intervals,
    pub calibration: Calibration,
    pub slices: Vec<Slice>,
    pub slices_omitted: usize,
    /// For each fifth of a power of ten from 10⁻⁴ to 1, the share of rows whose propensity is in it.
    #[serde(skip)]
    pub propensities: Vec<f64>,
    #[serde(skip)]
    resamples: Vec<Resample>,
}

pub fn measure(sheet: &Sheet, reference: &Reference, resamples: u32) -> Evaluation {
    let terms = reference.terms(sheet);
    let resamples = resample(sheet, &terms, resamples);
    let mut slices = vec![Vec::new(); sheet.slices.len()];
    sheet
        .lines
        .iter()
        .for_each(|line| slices.get_mut(line.slice as usize).into_iter().for_each(|lines| lines.push(line)));
    let mut slices: Vec<_> = sheet.slices.iter().zip(slices).filter(|(_, lines)| !lines.is_empty()).collect();
    slices.sort_by_key(|(value, lines)| (std::cmp::Reverse(lines.len()), *value));
    let slice = |(value, lines): &(&String, Vec<&Line>)| Slice {
        value: Some((*value).clone()).filter(|value| !value.is_empty()),
        figures: figures(lines.iter().copied()),
    };
    let mut propensities = vec![0.0; 20];
    for line in sheet.lines.iter().filter(|line| !line.prediction.ctr.is_nan()) {
        propensities[((5.0 * (line.prediction.ctr.log10() + 4.0)) as usize).min(19)] +=
            1.0 / sheet.lines.len() as f64;
    }
    Evaluation {
        figures: figures(sheet.lines.iter()),
        rejected: sheet.rejected,
        debiased: Debiased::of(sheet, &terms),
        truth: truth(&sheet.lines),
        intervals: Intervals::of(&resamples),
        calibration: calibration(&sheet.lines, &terms),
        slices: slices.iter().take(MOST_SLICES).map(slice).collect(),
        slices_omitted: slices.len().saturating_sub(MOST_SLICES),
        propensities,
        resamples,
    }
}

impl Evaluation {
    /// The intervals of this model's figures less those of another, measured on the same rows.
    pub fn less(&self, other: &Self) -> Intervals {
        let differences: Vec<_> = self
            .resamples
            .iter()
            .zip(&other.resamples)
            .map(|(ours, theirs)| std::array::from_fn(|at| ours[at] - theirs[at]))
            .collect();
        Intervals::of(&differences)
    }
}

fn figures<'a>(lines: impl Iterator<Item = &'a Line> + Clone) -> Figures {
    let mut exposures = hashbrown::HashMap::<u32, f64>::new();
    lines.clone().filter_map(|line| line.group).for_each(|group| *exposures.entry(group).or_default() += 1.0);
    let [ctr, cvr, ctcvr] = Task::ALL.map(|task| {
        let mut tally = Tally::default();
        lines.clone().for_each(|line| {
            task.point(line)
                .into_iter()
                .for_each(|(prediction, label)| tally.add(prediction, label, line.group))
        });
        tally.scores(|group| exposures[&group])
    });
    let count = |counts: fn(&&Line) -> bool| lines.clone().filter(counts).count() as u64;
    Figures {
        rows: count(|_| true),
        clicks: count(|line| line.click),
        conversions: count(|line| line.conversion),
        ctr,
        cvr,
        ctcvr,
    }
}

fn truth(lines: &[Line]) -> Option<Truth> {
    let (mut predicted, mut truths, mut loss) = (0.0, 0.0, 0.0);
    for line in lines {
        let (truth, cvr) = (f64::from(line.truth?), line.prediction.cvr);
        (predicted, truths, loss) =
            (predicted + f64::from(cvr), truths + truth, loss + cross_entropy(truth, cvr));
    }
    (truths > 0.0).then(|| Truth { ratio: predicted / truths, logloss: loss / lines.len() as f64 })
}

fn calibration(lines: &[Line], terms: &[Terms]) -> Calibration {
    let bins = |task: Task, weight: fn(&Terms) -> f64| {
        let mut points: Vec<_> = lines
            .iter()
            .zip(terms)
            .filter_map(|(line, terms)| task.point(line).map(|point| (point, weight(terms))))
            .collect();
        points.sort_by(|a, b| a.0.0.total_cmp(&b.0.0));
        let bin = |points: &[((f32, bool), f64)]| {
            let weights: f64 = points.iter().map(|(_, weight)| weight).sum();
            let mean = |value: fn((f32, bool)) -> f64| {
                points.iter().map(|(point, weight)| value(*point) * weight).sum::<f64>() / weights
            };
            Bin {
                rows: points.len(),
                mean: mean(|point| point.0.into()),
                observed: mean(|point| point.1.into()),
            }
        };
        points.chunks(points.len().div_ceil(BINS).max(1)).map(bin).collect()
    };
    let [ctr, cvr, ctcvr] = Task::ALL.map(|task| bins(task, |_| 1.0));
    Calibration { ctr, cvr, ctcvr, cvr_ipw: bins(Task::Cvr, |terms| terms[0]) }
}
