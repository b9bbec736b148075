//! The published model as arrays and as an ONNX graph, for other programs. `docs/export.md` describes them.

use std::sync::Arc;

use serde_json::{Value, json};

use super::linear_heads::LinearHeads;
use super::pairs::{self, RANK};
use super::pass::logits_width;
use super::scales::INPUTS_PER_NUMBER;
use super::shape::{CHUNK, CLICK, KNOWN, ModelShape, WEIGHT};
use super::weights::DenseWeights;
use crate::config::Settings;
use crate::model::family::Exportable;
use crate::model::onnx::{GraphProto, NamedArray, value_info};
use crate::model::prediction::MAX_LOG_VALUE;
use crate::state::StateStore;
use crate::types::Result;

/// The names of the graph's inputs: each feature's pooled record, and each number's rank and logarithm.
const RECORDS: &str = "records";
const NUMBERS: &str = "numbers";

/// A model of edition 3, as `export` writes it.
pub struct ExportedModel {
    settings: Settings,
    shape: ModelShape,
    dense: DenseWeights,
}

impl Exportable for ExportedModel {
    /// Adds the layout of a record, the scales and the graph's inputs to a manifest.
    fn describe(&self, manifest: &mut Value) {
        let inputs = self
            .inputs()
            .into_iter()
            .map(|(name, width)| json!({ "name": name, "table": 0, "width": width }));
        manifest["format"] = json!(3);
        manifest["towers"] = json!({});
        manifest["inputs"] = inputs.collect();
        manifest["network"] = json!(self.shape.network.name);
        let known = Value::from_iter(self.shape.known_columns());
        manifest["record"] =
            json!({ "width": self.shape.record_width(), "dim": self.shape.dim, "known": known });
        self.dense.scales.describe(&mut manifest["features"]);
    }

    /// The network's arrays by their own names, and then those of the rest of the model.
    fn arrays(&self) -> Result<Vec<NamedArray>> {
        let of_network = self.shape.network.arrays()?.0.into_iter().map(|array| NamedArray {
            name: format!("network.{}", array.name),
            values: self.dense.network.average[array.place].into(),
            shape: array.shape,
        });
        Ok(of_network.chain(self.own_arrays()).collect())
    }

    /// The bytes of the ONNX file. It has an output for each of the model's, with a number for each row.
    fn onnx(&self) -> Result<Vec<u8>> {
        let (shape, mut graph) = (&self.shape, GraphProto::default());
        graph.input =
            self.inputs().into_iter().map(|(name, width)| value_info(name.into(), Some(width))).collect();
        for NamedArray { name, shape, values } in self.own_arrays() {
            graph.floats(&name, &shape, &values);
        }
        // Every row goes through twice: as it is shown, and as it is ranked.
        let pooled = self.pooled_rows(&mut graph);
        let shown = graph.apply("Mul", &[&pooled, "gates"]);
        let mut is_seen = vec![1.0; shape.row_width()];
        shape.confounded_columns().into_iter().for_each(|column| is_seen[column] = 0.0);
        let is_hidden: Vec<_> = is_seen.iter().map(|seen| 1.0 - seen).collect();
        let [is_seen, is_hidden] = [is_seen, is_hidden].map(|mask| graph.unnamed(&[mask.len()], &mask));
        let seen = graph.apply("Mul", &[&shown, &is_seen]);
        let hidden = graph.apply("Mul", &["mean_row", &is_hidden]);
        let ranked = graph.apply("Add", &[&seen, &hidden]);
        let rows = if shape.has_confounders() { graph.concatenate(&[shown, ranked], 0) } else { shown };

        let logits = self.logits(&mut graph, &rows)?;
        let views = 1 + i64::from(shape.has_confounders());
        let logits = graph.reshape(&logits, &[views, -1, logits_width(shape) as i64]);
        let [shown, ranked] = [0, views - 1].map(|view| graph.gather(&logits, 0, &[], [view as usize]));
        self.add_outputs(&mut graph, &shown, &ranked);
        Ok(graph.into_file())
    }

    fn tables(&self) -> Vec<u8> {
        vec![0]
    }
}

impl ExportedModel {
    pub fn read(settings: &Settings, store: &Arc<dyn StateStore>) -> Result<Self> {
        let shape = ModelShape::new(settings);
        Ok(Self { settings: settings.clone(), dense: DenseWeights::open(settings, &shape, store)?, shape })
    }

    fn inputs(&self) -> Vec<(&'static str, usize)> {
        let widths = [
            (RECORDS, self.shape.features() * self.shape.record_width()),
            (NUMBERS, INPUTS_PER_NUMBER * self.shape.numbers.len()),
        ];
        widths.into_iter().filter(|(_, width)| *width > 0).collect()
    }

    fn own_arrays(&self) -> [NamedArray; 5] {
        let shape = &self.shape;
        let chunks = self.shape.dim / CHUNK;
        let array = |name: &str, shape: &[usize], values| NamedArray {
            name: name.into(),
            shape: shape.into(),
            values,
        };
        let of_term =
            |term: usize| self.dense.pairs.average.iter().skip(term).step_by(pairs::terms(shape)).copied();
        let mut gates = shape.gates_by_column(&self.dense.gates.average);
        gates.resize(shape.row_width(), 1.0);
        let LinearHeads { weights, biases } = LinearHeads::new(shape, &self.dense);
        [
            array(
                "pairs.weight",
                &[chunks, RANK, shape.features()],
                (0..pairs::terms(shape)).flat_map(of_term).collect(),
            ),
            array("heads.weight", &[weights.len() / biases.len(), biases.len()], weights),
            array("heads.bias", &[biases.len()], biases),
            array("gates", &[shape.row_width()], gates),
            array("mean_row", &[shape.row_width()], self.dense.mean_row.clone()),
        ]
    }

    /// Lays the inputs out as pooled rows.
    fn pooled_rows(&self, graph: &mut GraphProto) -> String {
        let shape = &self.shape;
        let of_features =
            |column: usize| (0..shape.features()).map(move |feature| feature * shape.record_width() + column);
        let vectors = of_features(0).flat_map(|start| start..start + shape.dim);
        let mut parts = vec![graph.gather(RECORDS, 1, &[shape.vectors().end], vectors)];
        parts.extend((!shape.numbers.is_empty()).then(|| NUMBERS.to_owned()));
        let [zero, one] = [0.0, 1.0].map(|value| graph.unnamed(&[], &[value]));
        let novelties = |graph: &mut GraphProto, column| {
            let known = graph.gather(RECORDS, 1, &[shape.features()], of_features(column));
            let left = graph.apply("Sub", &[&one, &known]);
            graph.apply("Clip", &[&left, &zero, &one])
        };
        for head in (0..shape.heads()).map(|head| shape.head_in_record(head)) {
            parts.push(graph.gather(RECORDS, 1, &[shape.features()], of_features(head + WEIGHT)));
            parts.push(novelties(graph, head + KNOWN));
        }
        parts.push(novelties(graph, shape.vector_known()));
        graph.concatenate(&parts, 1)
    }

    /// Takes pooled rows through the pairs, the network and the heads.
    fn logits(&self, graph: &mut GraphProto, rows: &str) -> Result<String> {
        let shape = &self.shape;
        let chunks = self.shape.dim / CHUNK;
        let of_chunk = |chunk: usize| {
            (0..shape.features())
                .flat_map(move |feature| (0..CHUNK).map(move |at| feature * shape.dim + chunk * CHUNK + at))
        };
        let vectors =
            graph.gather(rows, 1, &[chunks, shape.features(), CHUNK], (0..chunks).flat_map(of_chunk));
        let sums = graph.apply("MatMul", &["pairs.weight", &vectors]);
        let [sums, weights, vectors] =
            [&sums, "pairs.weight", &vectors].map(|value| graph.apply("Mul", &[value, value]));
        let squares = graph.apply("MatMul", &[&weights, &vectors]);
        let twice = graph.apply("Sub", &[&sums, &squares]);
        let halves = graph.unnamed(&[CHUNK], &[0.5; CHUNK]);
        let pairs = graph.apply("MatMul", &[&twice, &halves]);
        let pairs = graph.reshape(&pairs, &[-1, pairs::terms(shape) as i64]);

        let input = graph.gather(rows, 1, &[shape.network.inputs], 0..shape.network.inputs);
        let network = shape.network.export(&self.dense.network.average, graph, &input)?;
        let columns = shape.weights(CLICK).start..shape.row_width();
        let weights = graph.gather(rows, 1, &[columns.len()], columns);
        let terms = graph.concatenate(&[weights, pairs, network], 1);
        Ok(graph.apply("Gemm", &[&terms, "heads.weight", "heads.bias"]))
    }

    /// Adds the outputs, given the logits of the rows as they are `shown` and as they are `ranked`.
    fn add_outputs(&self, graph: &mut GraphProto, shown: &str, ranked: &str) {
        let Self { settings, shape, dense } = self;
        let mut names = Vec::new();
        let click = graph.gather(shown, 1, &[], [CLICK]);
        if settings.has_exposures() {
            names.push(graph.apply_as("ctr", "Sigmoid", &[&click], None));
        }
        for (at, output) in shape.outputs.iter().enumerate().filter(|_| settings.has_conversions()) {
            let mut logit = graph.gather(ranked, 1, &[], [shape.published_head(at)]);
            if output.is_value {
                let largest = if dense.labels[shape.fitted_head(at)].has_started {
                    MAX_LOG_VALUE as f32
                } else {
                    f32::NAN
                };
                let largest = graph.unnamed(&[], &[largest]);
                logit = graph.apply("Min", &[&logit, &largest]);
            }
            names.push(graph.apply_as(
                &output.name,
                if output.is_value { "Exp" } else { "Sigmoid" },
                &[&logit],
                None,
            ));
        }
        if settings.has_exposures() && settings.has_conversions() {
            let mut fitted = graph.gather(shown, 1, &[], [shape.fitted_head(0)]);
            if settings.model.selection_effect {
                let effect = graph.gather(shown, 1, &[], [shape.heads()]);
                let unlikely = graph.apply("Neg", &[&click]);
                let surprise = graph.apply("Sigmoid", &[&unlikely]);
                let effect = graph.apply("Mul", &[&surprise, &effect]);
                fitted = graph.apply("Add", &[&fitted, &effect]);
            }
            let conversion =
                if settings.model.imputed_ctcvr { graph.apply("Sigmoid", &[&fitted]) } else { "cvr".into() };
            names.insert(2, graph.apply_as("ctcvr", "Mul", &["ctr", &conversion], None));
        }
        graph.output = names.into_iter().map(|name| value_info(name, None)).collect();
    }
}
