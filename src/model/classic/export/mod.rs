//! A model of edition 1 or 2, laid out for other programs. `docs/editions.md` describes these exports.

mod factors;
mod graph;
mod towers;

use serde_json::{Value, json};

use self::towers::PublishedModel;
use super::factors::FACTOR_TABLE;
use crate::config::Settings;
use crate::features::{NumberScale, Pooling};
use crate::model::family::{Exportable, ModelSource};
use crate::model::onnx::NamedArray;
use crate::model::progress::ModelProgress;
use crate::types::Result;

/// A model of edition 1 or 2, as `export` writes it.
pub struct ExportedTowers {
    settings: Settings,
    progress: ModelProgress,
    model: PublishedModel,
}

impl ExportedTowers {
    pub fn read(ModelSource { settings, store, progress }: ModelSource<'_>) -> Result<Self> {
        let model = PublishedModel::read(settings, &**store, progress)?;
        Ok(Self { settings: settings.clone(), progress: progress.clone(), model })
    }

    /// Whether an encoder that was written for format 1 would misread the model.
    fn needs_format_2(&self) -> bool {
        let Settings { features, tables, model, .. } = &self.settings;
        let has_new_feature = features.values().any(|feature| {
            !feature.kind.ops().is_in_export_format_1() || feature.attend.is_some() || feature.expr.is_some()
        });
        has_new_feature
            || !tables.is_empty()
            || model.factors
            || model.pooling != Pooling::Sum
            || model.fit_numbers
    }
}

impl Exportable for ExportedTowers {
    fn describe(&self, manifest: &mut Value) {
        let Self { settings, progress, model } = self;
        for (at, offset) in model.offsets.iter().enumerate() {
            manifest["features"][at]["offset"] = json!(offset);
        }
        let towers = model.towers.iter().map(|tower| {
            let widths: Vec<_> = tower.layers.iter().map(|layer| layer.inputs).chain([1]).collect();
            (tower.tower.name(), json!({ "table": tower.table, "widths": widths }))
        });
        manifest["towers"] = towers.collect();
        let input = |table| json!({ "name": graph::input(table), "table": table });
        manifest["inputs"] = model.tables().into_iter().map(input).collect();
        let companions: Vec<_> =
            settings.companions().into_iter().map(|companion| companion.output).collect();
        if !companions.is_empty() {
            manifest["companions"] = json!(companions);
        }
        if !self.needs_format_2() {
            manifest["format"] = json!(1);
            manifest["width"] = json!(model.width);
            return;
        }
        // Format 2 has no `width`, which makes an encoder of format 1 fail.
        manifest["format"] = json!(2);
        for (at, table) in model.tables().into_iter().enumerate() {
            manifest["inputs"][at]["width"] = json!(model.width_of(table));
        }
        for (at, encoding) in progress.encoder(settings).encodings.iter().enumerate() {
            if encoding.kind.ops().is_numeric() {
                manifest["features"][at]["scale"] = json!(encoding.scale.unwrap_or(NumberScale::WIDE));
            }
        }
    }

    fn arrays(&self) -> Result<Vec<NamedArray>> {
        Ok(graph::arrays(&self.model))
    }

    fn onnx(&self) -> Result<Vec<u8>> {
        Ok(graph::encode(&self.model, self.settings.model.predicts_value))
    }

    fn tables(&self) -> Vec<u8> {
        self.model.tables()
    }

    fn missing_rows(&self) -> Vec<(&str, u8, Vec<f32>)> {
        let Some(factors) = &self.model.factors else { return Vec::new() };
        let named = self.settings.features.keys().zip(&factors.missing);
        named.map(|(name, row)| (name.as_str(), FACTOR_TABLE, row.clone())).collect()
    }
}
