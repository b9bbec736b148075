//! The dimensions of a model, which follow from its settings alone: its heads, an id's record, and a pooled row.

use std::ops::Range;

use super::network::NetworkShape;
use super::scales::INPUTS_PER_NUMBER;
use crate::config::{FurtherOutput, Settings};
use crate::model::embedding::{MissingIds, TableLayout};
use crate::types::Span;

/// A vector is made of chunks of this many numbers, and each chunk has pairs of its own.
pub const CHUNK: usize = 8;

/// The head of clicks.
pub const CLICK: usize = 0;

/// The places of a head's numbers in a record: its weight, the share of the weight's prior variance that the data have removed,
/// and the recent sum of its gradients.
pub const WEIGHT: usize = 0;
pub const KNOWN: usize = 1;
pub const TREND: usize = 2;
pub const HEAD_WIDTH: usize = 3;

/// Vectors are forgotten this much faster than weights, as each must also follow the vectors that it meets.
const VECTOR_FORGETTING: i64 = 5;
/// A new vector is uniform within this bound. One of zeros would have no gradient, and a larger one is noise to be unlearned.
const INITIAL_BOUND: f32 = 0.01;

/// The dimensions of a model.
///
/// Each output has two heads. The *fitted* one learns the plain likelihood of its labels, and the *published* one is trained by
/// the estimator. Heads are numbered from that of clicks, through the fitted ones, to the published ones.
#[derive(Clone)]
pub struct ModelShape {
    /// For each feature, in order of their names, whether it is a confounder.
    pub confounders: Vec<bool>,
    /// The length of an id's vector.
    pub dim: usize,
    /// The indexes of the features that are numbers.
    pub numbers: Vec<usize>,
    /// `cvr`, and then the further outputs.
    pub outputs: Vec<FurtherOutput>,
    pub network: NetworkShape,
}

impl ModelShape {
    pub fn new(settings: &Settings) -> Self {
        let confounders: Vec<_> = settings.features.values().map(|feature| feature.confounder).collect();
        let numbers =
            settings.features.values().enumerate().filter(|(_, feature)| feature.kind.ops().is_numeric());
        let numbers: Vec<_> = numbers.map(|(at, _)| at).collect();
        let mut outputs = vec![FurtherOutput { name: "cvr".into(), kind: 0, is_value: false }];
        outputs.extend(settings.further_outputs());
        let dim = settings.model.dim.next_multiple_of(CHUNK);
        let network = NetworkShape {
            name: settings.model.network.clone().unwrap_or_default(),
            inputs: confounders.len() * dim + INPUTS_PER_NUMBER * numbers.len(),
            hidden: settings.model.hidden.clone(),
            outputs: ["ctr".into()]
                .into_iter()
                .chain(outputs.iter().map(|output| output.name.clone()))
                .collect(),
        };
        Self { confounders, dim, numbers, outputs, network }
    }

    #[inline(always)]
    pub fn features(&self) -> usize {
        self.confounders.len()
    }

    #[inline(always)]
    pub fn has_confounders(&self) -> bool {
        self.confounders.contains(&true)
    }

    /// How many heads learn a plain likelihood: that of clicks, and the fitted ones.
    #[inline(always)]
    pub fn fitted_heads(&self) -> usize {
        1 + self.outputs.len()
    }

    #[inline(always)]
    pub fn heads(&self) -> usize {
        1 + 2 * self.outputs.len()
    }

    #[inline(always)]
    pub fn fitted_head(&self, output: usize) -> usize {
        1 + output
    }

    #[inline(always)]
    pub fn published_head(&self, output: usize) -> usize {
        self.fitted_heads() + output
    }

    /// Whether a head learns from the rows as they are ranked, and not as they were shown.
    pub fn is_trained_as_ranked(&self, head: usize) -> bool {
        head >= self.fitted_heads() && self.has_confounders()
    }

    /// The column of a record that holds the known share of its vector, which comes before it.
    #[inline(always)]
    pub fn vector_known(&self) -> usize {
        self.dim
    }

    /// The first column of a head's numbers in a record.
    #[inline(always)]
    pub fn head_in_record(&self, head: usize) -> usize {
        self.dim + 1 + HEAD_WIDTH * head
    }

    /// The columns of a record that hold known shares.
    pub fn known_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.heads()).map(|head| self.head_in_record(head) + KNOWN).chain([self.vector_known()])
    }

    #[inline(always)]
    pub fn record_width(&self) -> usize {
        self.head_in_record(self.heads())
    }

    /// How many numbers of a record are weights.
    pub fn parameters_per_id(&self) -> usize {
        self.dim + self.heads()
    }

    pub fn table_layout(&self, settings: &Settings) -> TableLayout {
        let memory = settings.model.memory;
        let of_vectors = (self.vector_known(), Span((memory.0 / VECTOR_FORGETTING).max(1)));
        let of_weights = (0..self.heads()).map(|head| (self.head_in_record(head) + KNOWN, memory));
        TableLayout {
            table: 0,
            dims: vec![self.record_width(); self.features()],
            copies: 1,
            random_columns: std::iter::once(0..self.dim).collect(),
            initial_bound: INITIAL_BOUND,
            fading_columns: of_weights.chain([of_vectors]).collect(),
            missing: MissingIds::OwnRow,
        }
    }

    /// A pooled row begins with the features' vectors.
    #[inline(always)]
    pub fn vectors(&self) -> Range<usize> {
        0..self.features() * self.dim
    }

    /// Where a pooled row has the inputs of the number with this index among the numbers.
    #[inline(always)]
    pub fn number_inputs(&self, number: usize) -> Range<usize> {
        let start = self.vectors().end + INPUTS_PER_NUMBER * number;
        start..start + INPUTS_PER_NUMBER
    }

    /// Where a pooled row has each feature's weight for a head.
    #[inline(always)]
    pub fn weights(&self, head: usize) -> Range<usize> {
        let start = self.number_inputs(self.numbers.len()).start + 2 * self.features() * head;
        start..start + self.features()
    }

    /// Where a pooled row has each feature's novelty for a head: the share of its weight's prior variance that is left.
    #[inline(always)]
    pub fn novelties(&self, head: usize) -> Range<usize> {
        let start = self.weights(head).end;
        start..start + self.features()
    }

    /// Where a pooled row has the novelty of each feature's vector.
    #[inline(always)]
    pub fn vector_novelties(&self) -> Range<usize> {
        self.weights(self.heads())
    }

    #[inline(always)]
    pub fn row_width(&self) -> usize {
        self.vector_novelties().end
    }

    /// The columns of a pooled row that each gate scales: each feature's vector, and then each number's inputs.
    pub fn gated_columns(&self) -> impl Iterator<Item = Range<usize>> {
        let vectors = (0..self.features()).map(|feature| feature * self.dim..(feature + 1) * self.dim);
        vectors.chain((0..self.numbers.len()).map(|number| self.number_inputs(number)))
    }

    /// The gate of each of the network's inputs, given the `logarithms` of the gates.
    pub fn gates_by_column(&self, logarithms: &[f32]) -> Vec<f32> {
        let of_gate = |(columns, logarithm): (Range<usize>, &f32)| {
            std::iter::repeat_n(libm::expf(*logarithm), columns.len())
        };
        self.gated_columns().zip(logarithms).flat_map(of_gate).collect()
    }

    /// The runs of the network's inputs that some features have. The features must be in order.
    pub fn inputs_of(&self, features: &[usize]) -> Vec<Range<usize>> {
        let vectors = features.iter().map(|feature| feature * self.dim..(feature + 1) * self.dim);
        let numbers = features.iter().filter_map(|feature| self.numbers.binary_search(feature).ok());
        let mut runs: Vec<Range<usize>> = Vec::new();
        for columns in vectors.chain(numbers.map(|number| self.number_inputs(number))) {
            match runs.last_mut().filter(|last| last.end == columns.start) {
                Some(last) => last.end = columns.end,
                None => runs.push(columns),
            }
        }
        runs
    }

    /// All the columns that the confounders have in a pooled row.
    pub fn confounded_columns(&self) -> Vec<usize> {
        let confounders = (0..self.features()).filter(|feature| self.confounders[*feature]);
        confounders.flat_map(|feature| self.columns_of(feature)).collect()
    }

    /// All the columns that a feature has in a pooled row.
    pub fn columns_of(&self, feature: usize) -> Vec<usize> {
        let mut columns: Vec<_> = self.inputs_of(&[feature]).into_iter().flatten().collect();
        for head in 0..self.heads() {
            columns.extend([self.weights(head).start + feature, self.novelties(head).start + feature]);
        }
        columns.push(self.vector_novelties().start + feature);
        columns
    }
}
