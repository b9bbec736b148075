//! An evaluation as tables, for the terminal and the report alike.

use indicatif::HumanCount;

use super::EvaluatedCheckpoint;
use crate::eval::Evaluation;
use crate::eval::report::{CaptionedTable, ReportTable, differences, figure, interval, rankings};

const CONFOUNDED: &str = "\
With confounders, a debiased CVR is the rate over all exposures, so it rightly differs from the rate among
clicked rows.";
const UNCALIBRATED: &str =
    " CTCVR is then a ranking score, not the calibrated chance of a conversion in a given slot.";

pub(super) fn blocks(all: &[EvaluatedCheckpoint], slice_by: Option<&str>) -> Vec<CaptionedTable> {
    let first = &all[0].model.evaluation;
    let [rows, clicks, conversions, rejected] =
        [first.metrics.rows, first.metrics.clicks, first.metrics.conversions, first.rejected].map(HumanCount);
    let mut blocks = vec![CaptionedTable::remark(format!(
        "{rows} rows, {clicks} clicks, {conversions} conversions; {rejected} rows rejected."
    ))];
    for EvaluatedCheckpoint { model, .. } in all {
        blocks.push(CaptionedTable::new(model.name.escape_debug().to_string(), tasks(&model.evaluation)));
        blocks.extend(details(&model.evaluation, slice_by));
    }
    blocks.push(CaptionedTable::new(
        "Clicked rows are a biased sample. These estimate the CVR figures over all exposures:",
        debiased(all),
    ));
    blocks.extend(first.debiased.warning().map(CaptionedTable::remark));
    if all.len() > 1 {
        let less_first =
            |one: &EvaluatedCheckpoint| (one.model.name.clone(), one.model.evaluation.difference_from(first));
        blocks.push(differences(all[1..].iter().map(less_first)));
    }
    if all.iter().any(|one| one.confounded) {
        let is_calibrated = all.iter().all(|one| !one.confounded || one.has_calibrated_ctcvr);
        blocks.push(CaptionedTable::remark(
            [CONFOUNDED, if is_calibrated { "" } else { UNCALIBRATED }].concat(),
        ));
    }
    blocks
}

/// The tables of a model that only some evaluations have.
pub fn details(evaluation: &Evaluation, slice_by: Option<&str>) -> Vec<CaptionedTable> {
    let mut blocks = Vec::new();
    if !evaluation.outputs.is_empty() {
        blocks.push(CaptionedTable::new(
            "Goals over the clicked rows, and values over the conversions:",
            outputs(evaluation),
        ));
    }
    if evaluation.importance.is_some() {
        let caption = "The rise in log loss when a feature is shuffled among the rows:";
        blocks.push(CaptionedTable::new(caption, importance(evaluation)));
    }
    if let Some(field) = slice_by {
        let omitted = Some(evaluation.slices_omitted).filter(|omitted| *omitted > 0);
        let caption = omitted
            .map_or("By slice:".into(), |omitted| format!("By slice, without the {omitted} smallest:"));
        blocks.push(CaptionedTable::new(caption, slices(evaluation, field)));
    }
    blocks.extend(evaluation.ranking.iter().flat_map(rankings));
    blocks
}

fn tasks(Evaluation { metrics, intervals, .. }: &Evaluation) -> ReportTable {
    let tasks = [
        ("CTR", metrics.ctr, intervals.ctr),
        ("CVR (clicked rows)", metrics.cvr, intervals.cvr),
        ("CTCVR", metrics.ctcvr, intervals.ctcvr),
    ];
    let rows = tasks.map(|(name, scores, intervals)| {
        let [auc, gauc, logloss, mean, observed] =
            [scores.auc, scores.gauc, scores.logloss, scores.mean, scores.observed].map(figure);
        vec![
            name.into(),
            auc,
            interval(intervals.auc),
            gauc,
            logloss,
            interval(intervals.logloss),
            mean,
            observed,
        ]
    });
    ReportTable::new(
        ["", "AUC", "95% interval", "GAUC", "log loss", "95% interval", "mean", "observed"],
        rows,
    )
    .without_empty_columns()
}

fn outputs(evaluation: &Evaluation) -> ReportTable {
    let rows = evaluation.outputs.iter().map(|(name, own)| {
        let figures = [own.auc, own.logloss, own.mean, own.observed].map(figure);
        [name.clone(), HumanCount(own.rows).to_string()].into_iter().chain(figures).collect()
    });
    ReportTable::new(["", "rows", "AUC", "log loss", "mean", "observed"], rows)
}

/// The features that matter most to both tasks together come first.
fn importance(evaluation: &Evaluation) -> ReportTable {
    let mut features: Vec<_> =
        evaluation.importance.iter().flatten().map(|(name, own)| (name, [own.ctr, own.cvr])).collect();
    let sum = |rises: &[Option<f64>; 2]| rises.iter().flatten().sum::<f64>();
    features.sort_by(|a, b| sum(&b.1).total_cmp(&sum(&a.1)));
    let rows = features
        .into_iter()
        .map(|(name, rises)| [name.clone()].into_iter().chain(rises.map(figure)).collect());
    ReportTable::new(["feature", "CTR", "CVR"], rows).without_empty_columns()
}

fn slices(evaluation: &Evaluation, field: &str) -> ReportTable {
    let rows = evaluation.slices.iter().map(|slice| {
        let (ctr, cvr) = (slice.metrics.ctr, slice.metrics.cvr);
        let name =
            [slice.value.clone().unwrap_or("(missing)".into()), HumanCount(slice.metrics.rows).to_string()];
        name.into_iter()
            .chain([ctr.auc, ctr.mean, ctr.observed, cvr.auc, cvr.mean, cvr.observed].map(figure))
            .collect()
    });
    ReportTable::new([field, "rows", "CTR AUC", "mean", "observed", "CVR AUC", "mean", "observed"], rows)
}

fn debiased(all: &[EvaluatedCheckpoint]) -> ReportTable {
    let rows = all.iter().map(|EvaluatedCheckpoint { model, .. }| {
        let Evaluation { debiased, intervals, truth, .. } = &model.evaluation;
        let [ipw, dr, mean, observed] =
            [debiased.ipw_logloss, debiased.dr_logloss, debiased.mean, debiased.dr_observed].map(figure);
        vec![
            model.name.clone(),
            ipw,
            dr,
            interval(intervals.dr_logloss),
            mean,
            observed,
            figure(truth.map(|truth| truth.logloss)),
        ]
    });
    ReportTable::new(
        ["", "IPW log loss", "DR log loss", "95% interval", "mean CVR", "DR estimate", "true log loss"],
        rows,
    )
    .without_empty_columns()
}

/// The one line that `--follow` prints for a checkpoint.
pub(super) fn line(EvaluatedCheckpoint { model, path, steps, .. }: &EvaluatedCheckpoint) -> String {
    let Evaluation { metrics, debiased, .. } = &model.evaluation;
    let [ctr, cvr, ctcvr, dr] =
        [metrics.ctr.auc, metrics.cvr.auc, metrics.ctcvr.auc, debiased.dr_logloss].map(figure);
    let warning = debiased.warning().map_or(String::new(), |warning| format!("  {warning}"));
    format!(
        "{}  step {steps}  CTR AUC {ctr}  CVR AUC {cvr}  CTCVR AUC {ctcvr}  DR log loss {dr}{warning}",
        path.display()
    )
}
