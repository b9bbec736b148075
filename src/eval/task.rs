//! The three rates that are measured.

use super::eval_set::EvalRow;

/// One of the three rates that a model predicts. CTCVR is the product of the other two.
#[derive(Clone, Copy)]
pub enum Task {
    Ctr,
    Cvr,
    Ctcvr,
}

impl Task {
    pub const ALL: [Self; 3] = [Self::Ctr, Self::Cvr, Self::Ctcvr];

    /// The row's prediction and label for this task, if the row counts toward it. CVR counts only clicked
    /// rows.
    pub fn point(self, row: &EvalRow) -> Option<(f32, bool)> {
        let point = match self {
            Self::Ctr => Some((row.prediction.ctr, row.click)),
            Self::Cvr => row.click.then_some((row.prediction.cvr, row.conversion)),
            Self::Ctcvr => Some((row.prediction.ctcvr, row.conversion)),
        };
        point.filter(|(prediction, _)| !prediction.is_nan())
    }
}
