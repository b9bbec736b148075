//! The result of a backtest as JSON, tables and plots.

use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::cli::evaluate::tables::details;
use crate::eval::Evaluation;
use crate::eval::report::{
    AxisScale, CaptionedTable, Chart, ChartSection, ChartSeries, Report, ReportTable, ReportedModel,
    differences, figure,
};
use crate::model::BinaryMetrics;
use crate::tools::experiments::{BacktestPeriod, BacktestResult};

/// The title of a figure, and how it is taken from an evaluation.
type PeriodFigure = (&'static str, fn(&Evaluation) -> Option<f64>);

const FIGURES: [PeriodFigure; 7] = [
    ("CTR AUC", |own| own.metrics.ctr.auc),
    ("CTR log loss", |own| own.metrics.ctr.logloss),
    ("CTR / observed", |own| calibration(own.metrics.ctr)),
    ("CVR AUC", |own| own.metrics.cvr.auc),
    ("DR log loss", |own| own.debiased.dr_logloss),
    ("CTCVR AUC", |own| own.metrics.ctcvr.auc),
    ("CTCVR / observed", |own| calibration(own.metrics.ctcvr)),
];

fn calibration(metrics: BinaryMetrics) -> Option<f64> {
    Some(metrics.mean? / metrics.observed.filter(|rate| *rate > 0.0)?)
}

pub struct BacktestSummary<'a> {
    /// The file of each of the settings.
    pub names: Vec<String>,
    pub result: BacktestResult,
    pub slice_by: Option<&'a str>,
}

impl BacktestSummary<'_> {
    pub fn json(&self) -> Value {
        let of_variant = |variant: usize| {
            let of_period = |period: &BacktestPeriod| {
                let (steps, evaluation) = &period.evaluations[variant];
                let mut json = json!(evaluation);
                json["from"] = period.range.from.millis().into();
                json["until"] = period.range.until.millis().into();
                json["incomplete"] = period.is_incomplete.into();
                json["steps"] = json!(steps);
                if variant > 0 {
                    json["difference"] = json!(evaluation.difference_from(&period.evaluations[0].1));
                }
                json
            };
            let periods: Vec<_> = self.result.periods.iter().map(of_period).collect();
            json!({ "config": self.names[variant], "periods": periods, "overall": of_period(&self.result.overall) })
        };
        let mut json = of_variant(0);
        json["against"] = (1..self.names.len()).map(of_variant).collect();
        json
    }

    pub fn blocks(&self) -> Vec<CaptionedTable> {
        let mut blocks = Vec::new();
        let BacktestResult { periods, overall, .. } = &self.result;
        for (variant, name) in self.names.iter().enumerate() {
            let caption = format!(
                "{}, with each period scored by the model as it stood at the start:",
                name.escape_debug()
            );
            blocks.push(CaptionedTable::new(caption, self.table(variant)));
            blocks.extend(details(&overall.evaluations[variant].1, self.slice_by));
        }
        if overall.is_incomplete {
            blocks.push(CaptionedTable::remark(
                "* Conversions of this period may come after the logs end, within join.attribution. Its CVR may then look too high.",
            ));
        }
        if periods.iter().any(|period| period.evaluations.iter().any(|(steps, _)| *steps == 0)) {
            blocks.push(CaptionedTable::remark(
                "The first period was scored by a model that had taken no step; give a later --score-from.",
            ));
        }
        if self.names.len() > 1 {
            let less_first = |(name, (_, own)): (&String, &(u64, Evaluation))| {
                (name.clone(), own.difference_from(&overall.evaluations[0].1))
            };
            blocks.push(differences(self.names.iter().zip(&overall.evaluations).skip(1).map(less_first)));
        }
        blocks
    }

    fn table(&self, variant: usize) -> ReportTable {
        let row = |name: String, period: &BacktestPeriod| {
            let evaluation = &period.evaluations[variant].1;
            let counts = [evaluation.metrics.rows, evaluation.metrics.conversions]
                .map(|count| HumanCount(count).to_string());
            [name].into_iter().chain(counts).chain(FIGURES.map(|(_, of)| figure(of(evaluation)))).collect()
        };
        let named = |period: &BacktestPeriod| {
            row(start_of(period) + if period.is_incomplete { " *" } else { "" }, period)
        };
        let rows = self.result.periods.iter().map(named).chain([row("overall".into(), &self.result.overall)]);
        let header = ["from (UTC)", "rows", "conversions"].into_iter().chain(FIGURES.map(|(title, _)| title));
        ReportTable::new(header, rows).without_empty_columns()
    }

    pub fn report(self) -> Report {
        let blocks = self.blocks();
        let BacktestResult { periods, overall, histories } = self.result;
        let chart = |(title, of): PeriodFigure| {
            let line = |variant: usize| {
                let point = |(number, period): (i32, &BacktestPeriod)| {
                    Some([number.into(), of(&period.evaluations[variant].1)?, 0.0])
                };
                ChartSeries { colour: Some(variant), points: (1..).zip(&periods).filter_map(point).collect() }
            };
            let x = format!("period, from {} UTC", start_of(&overall));
            let series = (0..self.names.len()).map(line).collect();
            Chart { title: title.into(), x, scale: AxisScale::Linear, series, dots: true, ..Chart::default() }
        };
        let by_period = ChartSection {
            title: "Period by period".into(),
            explanation: "A ratio near 1 shows a model that was calibrated on rows that it had not seen.",
            lines: self.names.clone(),
            charts: FIGURES.map(chart).into(),
        };
        let model = |((name, (_, evaluation)), history)| ReportedModel { name, evaluation, history };
        let models = self.names.into_iter().zip(overall.evaluations).zip(histories).map(model).collect();
        Report { title: "postclick backtest", blocks, sections: vec![by_period], models }
    }
}

fn start_of(period: &BacktestPeriod) -> String {
    period.range.from.date().map_or(String::new(), |date| date.strftime("%F %T").to_string())
}
