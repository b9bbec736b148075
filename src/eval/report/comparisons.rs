//! The tables that a decision is made by: paired differences between models, and the worth of rankings.

use indicatif::HumanCount;

use super::CaptionedTable;
use super::table::{ReportTable, figure};
use crate::eval::bootstrap::{ConfidenceIntervals, Interval};
use crate::eval::ranking::RankingResults;

pub fn interval(interval: Interval) -> String {
    interval.map_or(figure(None), |[low, high]| format!("{low:.4} to {high:.4}"))
}

/// Each model's figures less those of the first, with a verdict by the log losses.
pub fn differences(models: impl Iterator<Item = (String, ConfidenceIntervals)>) -> CaptionedTable {
    let row = |(name, less): (String, ConfidenceIntervals)| {
        let losses = [less.ctr.logloss, less.ctcvr.logloss, less.dr_logloss];
        let is_better = losses.iter().flatten().any(|[_, high]| *high < 0.0);
        let is_worse = losses.iter().flatten().any(|[low, _]| *low > 0.0);
        let verdict = match (is_better, is_worse) {
            (true, true) => "mixed",
            (true, false) => "better",
            (false, true) => "worse",
            (false, false) => "no clear difference",
        };
        let figures = [less.ctr.auc, less.cvr.auc, less.ctcvr.auc].into_iter().chain(losses).map(interval);
        [name].into_iter().chain(figures).chain([verdict.into()]).collect()
    };
    let header = [
        "",
        "CTR AUC",
        "CVR AUC",
        "CTCVR AUC",
        "CTR log loss",
        "CTCVR log loss",
        "DR log loss",
        "by log loss",
    ];
    CaptionedTable::new(
        "Each model less the first, as 95% intervals. One that holds zero shows no difference:",
        ReportTable::new(header, models.map(row)).without_empty_columns(),
    )
}

/// What each order would have earned, and then the caveats.
pub fn rankings(
    RankingResults { requests, logged, rankings, rests_on, caveats }: &RankingResults,
) -> Vec<CaptionedTable> {
    let mut first = vec!["(as logged)".into(), figure(logged.ndcg)];
    for earned in [logged.clicks, logged.conversions, logged.value] {
        first.extend([figure(earned), figure(None)]);
    }
    let mut rows = vec![first];
    for ranking in rankings {
        let mut row = vec![ranking.by.clone(), figure(ranking.ndcg)];
        for worth in [ranking.clicks, ranking.conversions, ranking.value] {
            let lift = worth
                .and_then(|worth| worth.lift)
                .map(|[low, high]| format!("{:+.1}% to {:+.1}%", 100.0 * low, 100.0 * high));
            row.extend([figure(worth.map(|worth| worth.estimate)), lift.unwrap_or(figure(None))]);
        }
        rows.push(row);
    }
    let basis = match *rests_on {
        "propensities" => "The estimates are doubly robust.",
        _ => "Without --propensity, the estimates rest on the model's effect of the position.",
    };
    let caption = format!(
        "What each order of the {} logged pages would have earned per request, with 95% intervals of the change.\n\
         Only the items that were shown are reordered. {basis}",
        HumanCount(*requests)
    );
    let header = ["ranked by", "NDCG", "clicks", "change", "conversions", "change", "value", "change"];
    let table = CaptionedTable::new(caption, ReportTable::new(header, rows).without_empty_columns());
    [table].into_iter().chain(caveats.iter().map(CaptionedTable::remark)).collect()
}
