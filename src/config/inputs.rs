//! The fields that the features are made from.

use super::{ReadOptions, Settings};
use crate::expression::ExpressionValue;
use crate::features::cross::MAX_TABLE_IDS;
use crate::features::{FeatureKind, FeatureSettings};
use crate::types::{Cause, FieldReader, FieldValue, Stream, TimeParser, ValueDialect};

/// One field that a feature reads. A body has the inputs of all features, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct FeatureInput {
    /// The name of the feature.
    pub feature: String,
    /// The field of the exposure, or of the table.
    pub field: String,
    /// The name of the side table that has the field.
    pub table: Option<String>,
    /// How the field is parsed. If it has an `expr`, the field is computed.
    pub parser: FeatureSettings,
    /// The fields that such an expression reads.
    pub operands: Vec<SourceField>,
}

/// A field of the exposure, or of a side table.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceField {
    pub table: Option<String>,
    pub field: String,
}

impl SourceField {
    /// The field as the settings name it.
    pub fn path(&self) -> String {
        self.table.as_ref().map_or(self.field.clone(), |table| format!("{table}.{}", self.field))
    }
}

impl FeatureInput {
    /// The bytes of this input in a body that lacks it.
    pub fn missing_value(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        // Every kind takes a missing value.
        _ = self.parser.parse(FieldValue::Missing, ValueDialect::PLAIN, &mut bytes);
        bytes
    }

    /// The fields that the value comes from.
    pub fn sources(&self) -> Vec<SourceField> {
        match self.parser.expr {
            Some(_) => self.operands.clone(),
            None => vec![SourceField { table: self.table.clone(), field: self.field.clone() }],
        }
    }

    /// Whether the value is known only once the side tables have been looked up.
    pub fn needs_tables(&self) -> bool {
        self.table.is_some() || self.operands.iter().any(|operand| operand.table.is_some())
    }

    /// Appends the value of a computed input to a body.
    pub fn compute(
        &self,
        operands: &[ExpressionValue<'_>],
        times: &TimeParser,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let value = self.parser.expr.as_ref().map(|expr| expr.value(operands, times)).transpose()?;
        let text = value.unwrap_or(ExpressionValue::MISSING).into_text();
        self.parser.parse(FieldValue::Text(&text), ValueDialect::PLAIN, out)
    }

    /// Takes this input's bytes from the features of a body that has its side tables' values.
    pub fn take<'a>(&self, features: &mut FieldReader<'a>) -> &'a [u8] {
        features.bytes_of(|features| _ = self.parser.kind.ops().measure(features))
    }
}

impl Settings {
    pub fn feature_inputs(&self) -> Vec<FeatureInput> {
        let mut inputs = Vec::new();
        for (name, feature) in &self.features {
            for path in if feature.of.is_empty() { std::slice::from_ref(name) } else { &feature.of } {
                let own = self.features.get(path);
                let expr = own.and_then(|own| own.expr.clone());
                let operands =
                    expr.iter().flat_map(|expr| expr.fields()).map(|path| self.source_field(path)).collect();
                let SourceField { table, field } = match expr {
                    Some(_) => SourceField { table: None, field: path.clone() },
                    None => self.source_field(path),
                };
                let parser = FeatureSettings {
                    dim: None,
                    confounder: false,
                    half_life: None,
                    expr,
                    ..feature.clone()
                };
                let mut input = FeatureInput { feature: name.clone(), field, table, parser, operands };
                if feature.kind == FeatureKind::Cross {
                    // Text is a list only if the field is a feature of that kind.
                    let list = own.filter(|own| own.kind == FeatureKind::Ids);
                    input.parser.separator = list.map(|list| list.separator.unwrap_or(','));
                    input.parser.size = input.needs_tables().then_some(MAX_TABLE_IDS);
                }
                inputs.push(input);
            }
        }
        inputs
    }

    fn source_field(&self, path: &str) -> SourceField {
        match path.split_once('.').filter(|(table, _)| self.tables.contains_key(*table)) {
            Some((table, field)) => SourceField { table: Some(table.into()), field: field.into() },
            None => SourceField { table: None, field: path.into() },
        }
    }

    /// The values that a row of one table holds: the inputs that come from it, and then the operands of expressions. Each of
    /// those is held as text, and has the `expr` that reads it.
    pub fn inputs_from(&self, table: &str) -> Vec<FeatureInput> {
        let mut inputs = self.feature_inputs();
        let mut operands = Vec::<FeatureInput>::new();
        for input in &inputs {
            for SourceField { table, field } in
                input.operands.iter().filter(|own| own.table.as_deref() == Some(table))
            {
                if operands.iter().all(|known| known.field != *field) {
                    operands.push(FeatureInput {
                        feature: input.feature.clone(),
                        field: field.clone(),
                        table: table.clone(),
                        parser: FeatureSettings { expr: input.parser.expr.clone(), ..FeatureKind::Id.into() },
                        operands: Vec::new(),
                    });
                }
            }
        }
        inputs.retain(|input| input.table.as_deref() == Some(table));
        [inputs, operands].concat()
    }

    /// The fields of an exposure that the features read, with the keys of the side tables.
    pub fn fields_of_features(&self) -> Vec<String> {
        let own = |SourceField { table, field }| {
            table.map_or(vec![field], |table| self.tables[&table].key.to_vec())
        };
        self.feature_inputs().iter().flat_map(FeatureInput::sources).flat_map(own).collect()
    }

    /// The options that say how rows, other than a stream's events, write the exposure's time.
    pub fn row_time_options(&self) -> ReadOptions {
        match self.joined.time {
            Some(_) => self.joined.read_options(),
            None => Stream::Exposure.origin(self).unwrap_or_default().read_options(self),
        }
    }

    /// Reads times as [those options](Self::row_time_options) say.
    pub fn row_time_parser(&self) -> TimeParser {
        let ReadOptions { time_format, timezone, .. } = self.row_time_options();
        TimeParser::new(time_format.as_deref(), timezone.as_deref()).unwrap_or_default()
    }

    /// The output that rows are ranked by, unless the user says otherwise.
    pub fn default_ranking(&self) -> &'static str {
        match (self.has_exposures(), self.has_conversions()) {
            (true, true) => "ctcvr",
            (true, false) => "ctr",
            (false, _) => "cvr",
        }
    }

    pub fn has_counters(&self) -> bool {
        self.features.values().any(|feature| feature.kind == FeatureKind::Counters)
    }
}
