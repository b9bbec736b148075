//! The trials of a comparison as means and deviations: a table, JSON and plots.

use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::eval::report::{
    AxisScale, CaptionedTable, Chart, ChartSection, ChartSeries, Report, ReportTable, ReportedModel,
    differences, figure,
};
use crate::eval::{ConfidenceIntervals, Evaluation};
use crate::tools::experiments::ComparisonTrial;

/// One row of a comparison: an estimator, perhaps with one value of a swept setting, and its runs.
pub struct ComparedVariant {
    pub name: String,
    pub estimator: String,
    /// The setting that is swept, and its value here.
    pub point: Option<(String, String)>,
    pub trials: Vec<ComparisonTrial>,
}

/// One figure of the comparison's table, and how it is taken from a run.
struct SummaryColumn {
    key: &'static str,
    title: &'static str,
    decimals: usize,
    of: fn(&ComparisonTrial) -> Option<f64>,
}

const COLUMNS: [SummaryColumn; 11] = [
    SummaryColumn {
        key: "ctr_auc",
        title: "CTR AUC",
        decimals: 4,
        of: |trial| trial.evaluation.metrics.ctr.auc,
    },
    SummaryColumn {
        key: "ctr_logloss",
        title: "CTR log loss",
        decimals: 4,
        of: |trial| trial.evaluation.metrics.ctr.logloss,
    },
    SummaryColumn {
        key: "cvr_auc",
        title: "CVR AUC",
        decimals: 4,
        of: |trial| trial.evaluation.metrics.cvr.auc,
    },
    SummaryColumn {
        key: "ctcvr_auc",
        title: "CTCVR AUC",
        decimals: 4,
        of: |trial| trial.evaluation.metrics.ctcvr.auc,
    },
    SummaryColumn {
        key: "ctcvr_gauc",
        title: "CTCVR GAUC",
        decimals: 4,
        of: |trial| trial.evaluation.metrics.ctcvr.gauc,
    },
    SummaryColumn {
        key: "dr_logloss",
        title: "DR log loss",
        decimals: 4,
        of: |trial| trial.evaluation.debiased.dr_logloss,
    },
    SummaryColumn {
        key: "dr_ratio",
        title: "CVR / DR estimate",
        decimals: 3,
        of: |trial| {
            Some(
                trial.evaluation.debiased.mean?
                    / trial.evaluation.debiased.dr_observed.filter(|rate| *rate > 0.0)?,
            )
        },
    },
    SummaryColumn {
        key: "true_logloss",
        title: "true log loss",
        decimals: 4,
        of: |trial| Some(trial.evaluation.truth?.logloss),
    },
    SummaryColumn {
        key: "true_ratio",
        title: "CVR / truth",
        decimals: 3,
        of: |trial| Some(trial.evaluation.truth?.ratio),
    },
    SummaryColumn { key: "seconds", title: "seconds", decimals: 1, of: |trial| Some(trial.seconds) },
    SummaryColumn {
        key: "parameters",
        title: "parameters",
        decimals: 0,
        of: |trial| Some((trial.dense_parameters + trial.embedding_parameters) as f64),
    },
];

impl ComparedVariant {
    /// The mean and, with more than one seed, the standard deviation.
    fn mean_and_deviation(&self, column: &SummaryColumn) -> Option<(f64, Option<f64>)> {
        let values: Vec<f64> = self
            .trials
            .iter()
            .map(|trial| (column.of)(trial).filter(|value| value.is_finite()))
            .collect::<Option<_>>()?;
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        Some((mean, (values.len() > 1).then(|| (squares / (values.len() - 1) as f64).sqrt())))
    }

    /// The intervals of its mean figures less those of another variant, paired by row and by seed.
    fn difference_from(&self, other: &Self) -> ConfidenceIntervals {
        let pairs = self
            .trials
            .iter()
            .zip(&other.trials)
            .map(|(ours, theirs)| (&ours.evaluation, &theirs.evaluation));
        Evaluation::mean_difference(&pairs.collect::<Vec<_>>())
    }

    pub fn json(&self, first: &Self) -> Value {
        let (setting, value) = self.point.clone().unzip();
        let mut json = json!({
            "name": self.name,
            "estimator": self.estimator,
            "setting": setting,
            "value": value,
            "runs": self.trials,
            "difference": self.difference_from(first),
        });
        for column in &COLUMNS {
            json[column.key] = json!(
                self.mean_and_deviation(column)
                    .map(|(mean, deviation)| json!({ "mean": mean, "deviation": deviation }))
            );
        }
        json
    }
}

/// The tables of a comparison.
pub fn blocks(variants: &[ComparedVariant]) -> Vec<CaptionedTable> {
    let mut rows = Vec::new();
    for variant in variants {
        for name in variant.trials[0].evaluation.outputs.keys() {
            let of_trial = |trial: &ComparisonTrial| {
                let own = trial.evaluation.outputs[name];
                [own.auc, own.logloss, own.mean, own.observed]
            };
            let mean = |at: usize| {
                let sum: Option<f64> = variant.trials.iter().map(|trial| of_trial(trial)[at]).sum();
                figure(sum.map(|sum| sum / variant.trials.len() as f64))
            };
            rows.push(
                [variant.name.clone(), name.clone()].into_iter().chain((0..4).map(mean)).collect::<Vec<_>>(),
            );
        }
    }
    let further = (!rows.is_empty()).then(|| CaptionedTable {
        caption: "Goals over the clicked rows, and values over the conversions, as means over the seeds:"
            .into(),
        table: ReportTable::new(["", "output", "AUC", "log loss", "mean", "observed"], rows),
    });
    let less_first =
        |variant: &ComparedVariant| (variant.name.clone(), variant.difference_from(&variants[0]));
    let paired = (variants.len() > 1).then(|| differences(variants[1..].iter().map(less_first)));
    [main_block(variants)].into_iter().chain(paired).chain(further).collect()
}

fn main_block(variants: &[ComparedVariant]) -> CaptionedTable {
    let cell = |variant: &ComparedVariant, column: &SummaryColumn| match (
        variant.mean_and_deviation(column),
        column.decimals,
    ) {
        (None, _) => figure(None),
        (Some((mean, _)), 0) => HumanCount(mean as u64).to_string(),
        (Some((mean, Some(deviation))), decimals @ 2..) => {
            format!("{mean:.decimals$} ± {deviation:.decimals$}")
        }
        (Some((mean, _)), decimals) => format!("{mean:.decimals$}"),
    };
    let rows = variants.iter().map(|variant| {
        [variant.name.clone()].into_iter().chain(COLUMNS.iter().map(|column| cell(variant, column))).collect()
    });
    let seeds = variants[0].trials.len();
    let figures = &variants[0].trials[0].evaluation.metrics;
    let [rows_tested, clicks, conversions] =
        [figures.rows, figures.clicks, figures.conversions].map(HumanCount);
    let warning = variants[0].trials[0]
        .evaluation
        .debiased
        .warning()
        .map_or(String::new(), |warning| format!("\n{warning}"));
    CaptionedTable {
        caption: format!(
            "Mean ± deviation over {seeds} seeds, on {rows_tested} rows \
             with {clicks} clicks and {conversions} conversions.\n\
             CVR AUC is over clicked rows. The DR columns estimate CVR over all exposures: \
             trust a low log loss, and a ratio near 1.{warning}"
        ),
        table: ReportTable::new([""].into_iter().chain(COLUMNS.iter().map(|column| column.title)), rows)
            .without_empty_columns(),
    }
}

/// Builds the HTML report. The plots of each variant are those of its first seed.
pub fn report(variants: Vec<ComparedVariant>) -> Report {
    let same_setting = |a: &ComparedVariant, b: &ComparedVariant| {
        a.point.as_ref().map(|point| &point.0) == b.point.as_ref().map(|point| &point.0)
    };
    let blocks = blocks(&variants);
    let sections = variants.chunk_by(same_setting).filter_map(sweep).collect();
    let model = |ComparedVariant { name, trials, .. }| {
        trials.into_iter().next().map(|ComparisonTrial { evaluation, history, .. }| ReportedModel {
            name,
            evaluation,
            history,
        })
    };
    Report {
        title: "postclick comparison",
        blocks,
        sections,
        models: variants.into_iter().filter_map(model).collect(),
    }
}

/// Builds the charts of one swept setting. `variants` must be ordered by the setting's value, then by
/// estimator.
fn sweep(variants: &[ComparedVariant]) -> Option<ChartSection> {
    let values: Vec<_> = variants.chunk_by(|a, b| a.point == b.point).collect();
    let setting = variants[0].point.clone()?.0;
    let names: Vec<_> = values.iter().filter_map(|value| Some(value[0].point.clone()?.1)).collect();
    let chart = |column: &SummaryColumn| {
        let point = |at: i32, variant: Option<&ComparedVariant>| {
            variant?
                .mean_and_deviation(column)
                .map(|(mean, deviation)| [at.into(), mean, deviation.unwrap_or(0.0)])
        };
        let line = |line| ChartSeries {
            colour: Some(line),
            points: (0..).zip(&values).filter_map(|(at, value)| point(at, value.get(line))).collect(),
        };
        let series = (0..values[0].len()).map(line).collect();
        Chart {
            title: column.title.into(),
            x: setting.clone(),
            scale: AxisScale::Names(names.clone()),
            series,
            dots: true,
            ..Chart::default()
        }
    };
    let charts = COLUMNS
        .iter()
        .filter(|column| ["cvr_auc", "dr_logloss", "dr_ratio"].contains(&column.key))
        .map(chart)
        .collect();
    Some(ChartSection {
        lines: values[0].iter().map(|variant| variant.estimator.clone()).collect(),
        title: format!("Sweep of {setting}"),
        explanation: "Means over the seeds. The bars are one standard deviation.",
        charts,
    })
}
