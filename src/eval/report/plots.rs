//! The plots that every report has.

use super::chart::{AxisScale, Chart, ChartSeries};
use super::{ReportedModel, legend, section};
use crate::config::JoinSettings;
use crate::eval::eval_set::EvalSet;
use crate::eval::measure::{Calibration, CalibrationBin, Evaluation, SliceMetrics};
use crate::join::DelayHistogram;
use crate::model::{LearningCurve, ModelProgress};
use crate::state::{Snapshot, keys};
use crate::types::{Result, Stream};

const PLOTTED_SLICES: usize = 8;
const CALIBRATION: &str = "Rows in ten bins by prediction. Trust a CVR model that lies on the diagonal over all \
    exposures, as those are what it must rank. With confounders, it then lies off it among clicked rows.";
const LEARNING: &str = "Each sample is scored before it is trained on. A late conversion counts when it comes, \
    so the CVR loss starts too low.";

/// What a checkpoint remembers of its training.
#[derive(Clone)]
pub struct TrainingHistory {
    curve: LearningCurve,
    settings: JoinSettings,
    delays: DelayHistogram,
    /// How many conversions found no click. `None` if the delays are those of the test rows.
    orphans: Option<u64>,
}

impl TrainingHistory {
    /// Reads the history from a checkpoint. A model that was trained on joined rows has no delays, so those of
    /// `eval_set` stand in.
    pub fn of(snapshot: &Snapshot, eval_set: &EvalSet) -> Result<Self> {
        let seen = snapshot.store.json::<DelayHistogram>(keys::DELAYS)?.filter(|delays| delays.total() > 0);
        Ok(Self {
            curve: ModelProgress::read(&snapshot.store)?.curve,
            settings: snapshot.settings.join.clone(),
            orphans: seen.is_some().then_some(snapshot.counts()?[Stream::Conversion].orphan),
            delays: seen.unwrap_or_else(|| eval_set.delays.clone()),
        })
    }
}

pub fn sections(models: &[ReportedModel]) -> [String; 3] {
    let series = |points: &dyn Fn(&ReportedModel) -> Vec<[f64; 3]>| {
        models
            .iter()
            .enumerate()
            .map(|(at, model)| ChartSeries { colour: Some(at), points: points(model) })
            .collect()
    };
    let calibration = |title: &str, bins: fn(&Evaluation) -> &[CalibrationBin]| Chart {
        title: title.into(),
        x: "predicted".into(),
        y: "observed",
        series: series(&|model| {
            bins(&model.evaluation).iter().map(|bin| [bin.mean, bin.observed, 0.0]).collect()
        }),
        diagonal: true,
        dots: true,
        ..Chart::default()
    };
    let calibrations = vec![
        calibration("CVR over all exposures (weighted by 1/p)", |evaluation| &evaluation.calibration.cvr_ipw),
        calibration("CVR among clicked rows", |evaluation| &evaluation.calibration.cvr),
        calibration("CTR", |evaluation| &evaluation.calibration.ctr),
    ];
    let bars = |model: &ReportedModel| {
        let bar =
            |(at, share): (i32, &f64)| [at, at + 1].map(|edge| [f64::from(edge) / 5.0 - 4.0, *share, 0.0]);
        (0..)
            .zip(&model.evaluation.propensities)
            .skip_while(|(_, share)| **share == 0.0)
            .flat_map(bar)
            .collect()
    };
    let histogram = Chart {
        title: "Propensities".into(),
        x: "predicted CTR".into(),
        y: "share of rows",
        scale: AxisScale::Decades,
        series: series(&bars),
        ..Chart::default()
    };
    let learning = |(task, title): (usize, &str)| Chart {
        title: title.into(),
        x: "samples trained".into(),
        y: "log loss",
        series: series(&|model| {
            model.history.curve.points().map(|(samples, losses)| [samples, losses[task], 0.0]).collect()
        }),
        ..Chart::default()
    };
    let (delay, captured) = models.first().map(|model| delays(&model.history)).unwrap_or_default();
    let weights =
        "A clicked row stands for 1/p exposures, so a long tail of small propensities makes debiasing noisy.";
    let curves = ["CTR", "CVR among clicked rows"].into_iter().enumerate().map(learning).collect();
    [
        section("Calibration", CALIBRATION, calibrations),
        section(
            "Propensities and conversion delay",
            &format!("{weights} {captured}"),
            vec![histogram, delay],
        ),
        section("Learning curves", LEARNING, curves),
    ]
}

/// The calibration of a model's largest slices, with a colour for each. It is empty if the rows were not sliced.
pub fn slices(model: &ReportedModel) -> String {
    let slices = &model.evaluation.slices[..model.evaluation.slices.len().min(PLOTTED_SLICES)];
    if slices.is_empty() {
        return String::new();
    }
    let chart = |title: &str, bins: fn(&Calibration) -> &[CalibrationBin]| {
        let line = |(at, slice): (usize, &SliceMetrics)| ChartSeries {
            colour: Some(at),
            points: bins(&slice.calibration).iter().map(|bin| [bin.mean, bin.observed, 0.0]).collect(),
        };
        let series = slices.iter().enumerate().map(line).collect();
        Chart {
            title: title.into(),
            x: "predicted".into(),
            y: "observed",
            series,
            diagonal: true,
            dots: true,
            ..Chart::default()
        }
    };
    let charts = vec![chart("CVR among clicked rows", |all| &all.cvr), chart("CTR", |all| &all.ctr)];
    let names: Vec<_> =
        slices.iter().map(|slice| slice.value.clone().unwrap_or("(missing)".into())).collect();
    let charts = section("Calibration by slice", &format!("The largest slices of {}.", model.name), charts);
    format!("<section>\n{charts}{}</section>\n", legend(names.iter()))
}

fn delays(TrainingHistory { settings, delays, orphans, .. }: &TrainingHistory) -> (Chart, String) {
    let all = (delays.total() + orphans.unwrap_or(0)) as f64;
    let share = |count: u64| format!("{:.0}%", 100.0 * count as f64 / all);
    let window = share(delays.in_window);
    let attribution = share(delays.total());
    let mark = |name, span: crate::types::Span, share| {
        (span.duration().as_secs_f64().max(1.0).log10(), format!("{name} {span}: {share}"))
    };
    let mut marks = vec![mark("window", settings.window, &window)];
    let explanation = match orphans {
        _ if delays.total() == 0 => {
            "Neither the training data nor the test rows have conversions with their times.".into()
        }
        None => format!(
            "Of the test rows' conversions, the window captures {window}. They were joined already, so \
             none beyond the attribution can be seen."
        ),
        Some(_) => {
            marks.push(mark("attribution", settings.attribution, &attribution));
            format!(
                "Of the conversions in training, the window captures {window} and the attribution \
                 {attribution}. Those between are trained after their samples. The rest came later still, or had no click."
            )
        }
    };
    let points =
        delays.cumulative().map(|(seconds, count)| [seconds.log10(), count as f64 / all, 0.0]).collect();
    let series = vec![ChartSeries { colour: None, points }];
    (
        Chart {
            title: "Conversions so far".into(),
            x: "time since the exposure".into(),
            y: "share of conversions",
            scale: AxisScale::Durations,
            series,
            marks,
            ..Chart::default()
        },
        explanation,
    )
}
