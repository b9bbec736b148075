//! The factorisation machine's coefficients as named arrays, for other programs. `docs/editions.md` has their formulas.

use super::FactorModel;
use super::id_factors::Outcome;
use crate::model::onnx::NamedArray;

/// What an export needs of the factorisation machine, beside the ids' factors.
pub struct PublishedFactors {
    pub arrays: Vec<NamedArray>,
    /// For each feature, the factors that stand for a missing value.
    pub missing: Vec<Vec<f32>>,
}

impl FactorModel {
    /// The machine as it scores after this many `steps`.
    pub fn published(&self, steps: u64) -> PublishedFactors {
        let coefficients = &self.coefficients;
        let features = self.coefficients.confounders.len();
        let array = |name: &str, shape: &[usize], values: Vec<f32>| NamedArray {
            name: format!("factors.{name}"),
            shape: shape.into(),
            values,
        };
        let number = |name: &str, value: f32| array(name, &[1], vec![value]);
        let list = |name: &str, value: &dyn Fn(usize) -> f32| {
            array(name, &[features], (0..features).map(value).collect())
        };
        let selects = f32::from(self.corrects_selection);
        let mut arrays = vec![
            number("share", self.share(steps)),
            number("click_base", self.start.base_logit(Outcome::Click)),
            list("unconfounded", &|at| f32::from(!coefficients.confounders[at])),
            list("borrowed_weights", &|at| {
                coefficients.click_weights[at] * coefficients.tasks[Outcome::Click].weights[at]
            }),
            number("borrowed_pairs", coefficients.click_pairs),
            list("selection_weights", &|at| {
                selects * coefficients.click_weights[at] * coefficients.prior_variance(at)
            }),
            number("selection_pairs", selects * coefficients.click_pairs * Outcome::Click.vector_variance()),
        ];
        for (task, own) in &coefficients.tasks {
            let name = |part: &str| format!("{}.{part}", task.name());
            arrays.extend([
                number(&name("bias"), own.bias),
                list(&name("weights"), &|at| own.weights[at]),
                list(&name("novelties"), &|at| own.novelties[at]),
                array(&name("pairs"), &[features, features], own.pairs.clone()),
            ]);
        }
        let missing =
            |feature: usize| coefficients.tasks.values().flat_map(|own| own.missing[feature]).collect();
        PublishedFactors { arrays, missing: (0..features).map(missing).collect() }
    }
}
