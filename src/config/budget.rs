//! How `join.memory` is divided among the structures that it bounds.

use super::JoinSettings;

/// The bytes that each structure may keep in memory. They add up to at most `join.memory`.
pub struct JoinBudget {
    pub open_windows: usize,
    /// The open windows take this share too when the join needs no separate filter of exposure ids.
    pub exposure_ids: usize,
    pub clicked_exposures: usize,
    pub click_states: usize,
    pub click_features: usize,
    pub label_states: usize,
    /// The model keeps these, but there is one for each clicked exposure of the join.
    pub propensity_weights: usize,
}

impl JoinSettings {
    pub fn budget(&self) -> JoinBudget {
        let unit = self.memory.0 / 32;
        JoinBudget {
            open_windows: 12 * unit,
            exposure_ids: 4 * unit,
            clicked_exposures: 7 * unit,
            click_states: 2 * unit,
            click_features: 5 * unit,
            label_states: unit,
            propensity_weights: unit,
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn the_shares_add_up_to_the_budget() {
        let settings = JoinSettings::default();
        let JoinBudget {
            open_windows,
            exposure_ids,
            clicked_exposures,
            click_states,
            click_features,
            label_states,
            propensity_weights,
        } = settings.budget();
        assert_eq!(
            open_windows
                + exposure_ids
                + clicked_exposures
                + click_states
                + click_features
                + label_states
                + propensity_weights,
            settings.memory.0
        );
    }
}
