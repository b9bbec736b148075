//! The `manifest.json` of an export, which tells an encoder how to turn rows into inputs.

use serde_json::{Value, json};
use strum::VariantArray;

use super::onnx;
use crate::config::Settings;
use crate::features::{FeatureKind, NumberScale, Pooling};
use crate::model::{ModelProgress, PublishedModel};
use crate::types::EventTime;

pub fn manifest(
    settings: &Settings,
    progress: &ModelProgress,
    model: &PublishedModel,
    embeddings: u64,
) -> Value {
    let options = settings.joined.read_options();
    let features = settings.features.iter().zip(&model.offsets).map(|((name, feature), offset)| {
        json!({
            "name": name,
            "field": options.source_of(name),
            "kind": feature.kind,
            "dim": settings.dim_of(feature),
            "offset": offset,
            "confounder": feature.confounder,
            "separator": feature.separator.unwrap_or(','),
        })
    });
    let towers = model.towers.iter().map(|tower| {
        let widths: Vec<_> = tower.layers.iter().map(|layer| layer.inputs).chain([1]).collect();
        (tower.tower.name(), json!({ "table": tower.table, "widths": widths }))
    });
    let inputs =
        model.tables().into_iter().map(|table| json!({ "name": onnx::input(table), "table": table }));
    let mut manifest = json!({ "format": 1,
        "step": progress.steps,
        "trained_until": progress.trained_until().map(EventTime::millis),
        "estimator": settings.model.estimator,
        "features": Value::from_iter(features),
        "null": options.null,
        "width": model.width,
        "inputs": Value::from_iter(inputs),
        "towers": Value::from_iter(towers),
        "embeddings": embeddings, });
    for (key, constants) in FeatureKind::VARIANTS.iter().flat_map(|kind| kind.ops().export()) {
        manifest[key] = constants;
    }
    let has_new_kind = settings.features.values().any(|feature| !feature.kind.ops().is_in_export_format_1());
    if has_new_kind
        || settings.model.factors
        || settings.model.pooling != Pooling::Sum
        || settings.model.fit_numbers
    {
        add_format_2(&mut manifest, settings, progress, model);
    }
    manifest
}

/// Adds what an encoder of format 1 does not know of. It would misread such a model, so `width` is taken away, which
/// makes it fail.
fn add_format_2(manifest: &mut Value, settings: &Settings, progress: &ModelProgress, model: &PublishedModel) {
    manifest.as_object_mut().and_then(|manifest| manifest.remove("width"));
    manifest["format"] = json!(2);
    manifest["pooling"] = json!(settings.model.pooling);
    for (at, table) in model.tables().into_iter().enumerate() {
        manifest["inputs"][at]["width"] = json!(model.width_of(table));
    }
    for (at, size) in
        settings.features.values().enumerate().filter_map(|(at, feature)| Some((at, feature.size?)))
    {
        manifest["features"][at]["size"] = json!(size);
    }
    for (at, encoding) in progress.encoder(settings).encodings.iter().enumerate() {
        if encoding.kind.ops().is_numeric() {
            manifest["features"][at]["scale"] = json!(encoding.scale.unwrap_or(NumberScale::WIDE));
        }
    }
}
