//! The trials of a comparison as means and deviations: a table, JSON and plots.

use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::eval::report::{Block, Chart, Model, Report, Scale, Series, Sweep, Table, figure};
use crate::tools::compare::Trial;

pub struct Variant {
    pub name: String,
    pub estimator: String,
    /// The setting that is swept, and its value here.
    pub point: Option<(String, String)>,
    pub trials: Vec<Trial>,
}

struct Column {
    key: &'static str,
    title: &'static str,
    decimals: usize,
    of: fn(&Trial) -> Option<f64>,
}

const COLUMNS: [Column; 10] = [
    Column { key: "ctr_auc", title: "CTR AUC", decimals: 4, of: |trial| trial.evaluation.figures.ctr.auc },
    Column { key: "cvr_auc", title: "CVR AUC", decimals: 4, of: |trial| trial.evaluation.figures.cvr.auc },
    Column {
        key: "ctcvr_auc",
        title: "CTCVR AUC",
        decimals: 4,
        of: |trial| trial.evaluation.figures.ctcvr.auc,
    },
    Column {
        key: "ctcvr_gauc",
        title: "CTCVR GAUC",
        decimals: 4,
        of: |trial| trial.evaluation.figures.ctcvr.gauc,
    },
    Column {
        key: "dr_logloss",
        title: "DR log loss",
        decimals: 4,
        of: |trial| trial.evaluation.debiased.dr_logloss,
    },
    Column {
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
    Column {
        key: "true_logloss",
        title: "true log loss",
        decimals: 4,
        of: |trial| Some(trial.evaluation.truth?.logloss),
    },
    Column {
        key: "true_ratio",
        title: "CVR / truth",
        decimals: 3,
        of: |trial| Some(trial.evaluation.truth?.ratio),
    },
    Column { key: "seconds", title: "seconds", decimals: 1, of: |trial| Some(trial.seconds) },
    Column {
        key: "parameters",
        title: "parameters",
        decimals: 0,
        of: |trial| Some((trial.dense_parameters + trial.embedding_parameters) as f64),
    },
];

impl Variant {
    /// The mean and, with more than one seed, the standard deviation.
    fn spread(&self, column: &Column) -> Option<(f64, Option<f64>)> {
        let values: Vec<f64> = self
            .trials
            .iter()
            .map(|trial| (column.of)(trial).filter(|value| value.is_finite()))
            .collect::<Option<_>>()?;
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        Some((mean, (values.len() > 1).then(|| (squares / (values.len() - 1) as f64).sqrt())))
    }

    pub fn json(&self) -> Value {
        let (setting, value) = self.point.clone().unzip();
        let mut json = json!({
            "name": self.name,
            "estimator": self.estimator,
            "setting": setting,
            "value": value,
            "runs": self.trials,
        });
        for column in &COLUMNS {
            json[column.key] = json!(
                self.spread(column).map(|(mean, deviation)| json!({ "mean": mean, "deviation": deviation }))
            );
        }
        json
    }
}

pub fn block(variants: &[Variant]) -> Block {
    let cell = |variant: &Variant, column: &Column| match (variant.spread(column), column.decimals) {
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
    let (seeds, figures) = (variants[0].trials.len(), &variants[0].trials[0].evaluation.figures);
    let [rows_tested, clicks, conversions] =
        [figures.rows, figures.clicks, figures.conversions].map(HumanCount);
    let doubt =
        variants[0].trials[0].evaluation.debiased.doubt().map_or(String::new(), |doubt| format!("\n{doubt}"));
    Block {
        caption: format!(
            "Mean ± deviation over {seeds} seeds, on {rows_tested} rows \
             with {clicks} clicks and {conversions} conversions.\n\
             CVR AUC is over clicked rows. The DR columns estimate CVR over all exposures: \
             trust a low log loss, and a ratio near 1.{doubt}"
        ),
        table: Table::new([""].into_iter().chain(COLUMNS.iter().map(|column| column.title)), rows)
            .without_empty_columns(),
    }
}

/// The plots of each variant are those of its first seed.
pub fn report(variants: Vec<Variant>) -> Report {
    let same_setting = |a: &Variant, b: &Variant| {
        a.point.as_ref().map(|point| &point.0) == b.point.as_ref().map(|point| &point.0)
    };
    let (blocks, sweeps) =
        (vec![block(&variants)], variants.chunk_by(same_setting).filter_map(sweep).collect());
    let model = |Variant { name, trials, .. }| {
        trials.into_iter().next().map(|Trial { evaluation, history, .. }| Model { name, evaluation, history })
    };
    Report {
        title: "postclick comparison",
        blocks,
        sweeps,
        models: variants.into_iter().filter_map(model).collect(),
    }
}

/// The variants come value by value, each with every estimator.
fn sweep(variants: &[Variant]) -> Option<Sweep> {
    let values: Vec<_> = variants.chunk_by(|a, b| a.point == b.point).collect();
    let setting = variants[0].point.clone()?.0;
    let names: Vec<_> = values.iter().filter_map(|value| Some(value[0].point.clone()?.1)).collect();
    let chart = |column: &Column| {
        let point = |at: i32, variant: Option<&Variant>| {
            variant?.spread(column).map(|(mean, deviation)| [at.into(), mean, deviation.unwrap_or(0.0)])
        };
        let line = |line| Series {
            colour: Some(line),
            points: (0..).zip(&values).filter_map(|(at, value)| point(at, value.get(line))).collect(),
        };
        let series = (0..values[0].len()).map(line).collect();
        Chart {
            title: column.title.into(),
            x: setting.clone(),
            scale: Scale::Names(names.clone()),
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
    Some(Sweep {
        lines: values[0].iter().map(|variant| variant.estimator.clone()).collect(),
        setting,
        charts,
    })
}
