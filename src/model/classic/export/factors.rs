//! The factorisation machine as ONNX operators. The formulas are those of `docs/editions.md`.

use crate::model::Tower;
use crate::model::classic::factors::id_factors::{
    Outcome, RANK, TASK_WIDTH, VECTOR_KNOWN, WEIGHT, WEIGHT_KNOWN, WIDTH,
};
use crate::model::onnx::{GraphProto, NamedArray};

/// The names of one task's values. Each has rows × features numbers, unless it says otherwise.
struct TaskValues {
    weights: String,
    /// The unknown shares of the weights, and of the vectors.
    unknown: [String; 2],
    linear: String,
    /// The squared length of the logit's slope in each vector.
    steepness: String,
    /// For each row, the bias and the pairs' part in the logit, and the pairs' part alone.
    bias_and_pairs: String,
    pairs: String,
}

/// Adds the factorisation machine, which reads `input`. Returns what it adds to each tower's logits.
pub fn add(
    graph: &mut GraphProto,
    arrays: &[NamedArray],
    input: &str,
    features: usize,
) -> [(Tower, String); 3] {
    arrays.iter().for_each(|array| _ = graph.floats(&array.name, &array.shape, &array.values));
    for (name, value) in [("zero", 0.0), ("half", 0.5), ("one", 1.0)] {
        graph.floats(name, &[], &[value]);
    }
    graph.floats("each_feature", &[features], &vec![1.0; features]);
    graph.floats("each_rank", &[RANK], &[1.0; RANK]);
    let shape = graph.integers("by_feature", &[3], &[-1, features as i64, WIDTH as i64]);
    let factors = graph.apply("Reshape", &[input, &shape]);
    let [click, conversion] = Outcome::ALL.map(|task| task_values(graph, &factors, task));

    let linear = graph.apply("MatMul", &[&click.linear, "each_feature"]);
    let ctr = graph.apply("Add", &[&linear, &click.bias_and_pairs]);

    let borrowed = graph.apply("Mul", &[&click.weights, "factors.borrowed_weights"]);
    let linear = graph.apply("Add", &[&conversion.linear, &borrowed]);
    let borrowed = graph.apply("Mul", &[&click.pairs, "factors.borrowed_pairs"]);
    let rest = graph.apply("Add", &[&conversion.bias_and_pairs, &borrowed]);
    let [cvr, as_shown] = ["factors.unconfounded", "each_feature"].map(|counted| {
        let linear = graph.apply("MatMul", &[&linear, counted]);
        graph.apply("Add", &[&linear, &rest])
    });
    let selection = selection_effect(graph, &click, &ctr);
    let imputation = graph.apply("Add", &[&as_shown, &selection]);
    [(Tower::Ctr, ctr), (Tower::Cvr, cvr), (Tower::Imputation, imputation)]
        .map(|(tower, logits)| (tower, graph.apply("Mul", &[&logits, "factors.share"])))
}

fn task_values(graph: &mut GraphProto, factors: &str, task: Outcome) -> TaskValues {
    let name = |part: &str| format!("factors.{}.{part}", task.name());
    let mut columns = |part: &str, shape: &[usize], first: usize| {
        let places: Vec<_> = (0..shape.iter().product())
            .map(|at: usize| (task as usize * TASK_WIDTH + first + at) as i64)
            .collect();
        let places = graph.integers(&name(&format!("{part}.columns")), shape, &places);
        graph.apply_as(&name(part), "Gather", &[factors, &places], Some(("axis", 2)))
    };
    let vectors = columns("vector", &[RANK], 0);
    let weights = columns("weight", &[], WEIGHT);
    let known = [columns("weight_known", &[], WEIGHT_KNOWN), columns("vector_known", &[], VECTOR_KNOWN)];
    let unknown = known.map(|known| {
        let left = graph.apply("Sub", &["one", &known]);
        graph.apply("Clip", &[&left, "zero", "one"])
    });
    let scaled = graph.apply("Mul", &[&weights, &name("weights")]);
    let novel = graph.apply("Mul", &[&unknown[0], &name("novelties")]);
    let slopes = graph.apply("MatMul", &[&name("pairs"), &vectors]);
    let [products, steepness] = [&vectors, &slopes].map(|other| {
        let products = graph.apply("Mul", &[&slopes, other]);
        graph.apply("MatMul", &[&products, "each_rank"])
    });
    let twice = graph.apply("MatMul", &[&products, "each_feature"]);
    let pairs = graph.apply("Mul", &[&twice, "half"]);
    let linear = graph.apply("Add", &[&scaled, &novel]);
    let bias_and_pairs = graph.apply("Add", &[&pairs, &name("bias")]);
    TaskValues { weights, unknown, linear, steepness, bias_and_pairs, pairs }
}

fn selection_effect(graph: &mut GraphProto, click: &TaskValues, click_logits: &str) -> String {
    let logits = graph.apply("Add", &[click_logits, "factors.click_base"]);
    let ctr = graph.apply("Sigmoid", &[&logits]);
    let surprise = graph.apply("Sub", &["one", &ctr]);
    let of_weights = graph.apply("MatMul", &[&click.unknown[0], "factors.selection_weights"]);
    let variances = graph.apply("Mul", &[&click.steepness, &click.unknown[1]]);
    let variance = graph.apply("MatMul", &[&variances, "each_feature"]);
    let of_pairs = graph.apply("Mul", &[&variance, "factors.selection_pairs"]);
    let sum = graph.apply("Add", &[&of_weights, &of_pairs]);
    graph.apply("Mul", &[&surprise, &sum])
}
