//! The levels and the dispersion of a head's labels, which are kept in their stored form.

use crate::model::dispersion::Dispersion;
use crate::model::levels::Levels;
use crate::state::schema::{LabelStatisticsRecord, RunningMeanRecord};

impl LabelStatisticsRecord {
    pub(super) fn with_levels<T>(&mut self, visit: impl FnOnce(&mut Levels) -> T) -> T {
        let mut levels = Levels { record: self.levels.take().unwrap_or_default() };
        let result = visit(&mut levels);
        self.levels = Some(levels.record);
        result
    }

    pub(super) fn dispersion(&self) -> Dispersion {
        self.dispersion
            .map_or_else(Dispersion::default, |own| Dispersion { mean: own.mean, amounts: own.count })
    }

    pub(crate) fn set_dispersion(&mut self, Dispersion { mean, amounts }: Dispersion) {
        self.dispersion = Some(RunningMeanRecord { mean, count: amounts });
    }

    /// Has a head start with another's published `level`, which rests on so many `trials`.
    pub(crate) fn inherit_level(&mut self, level: f32, trials: f64) {
        self.level = level;
        self.trials = 0.0;
        self.levels = Some(Levels::inheriting(level, trials).record);
    }
}
