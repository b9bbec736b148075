//! The `manifest.json` of an export, which tells an encoder how to turn rows into inputs.

use serde_json::{Value, json};
use strum::VariantArray;

use crate::config::{FeatureInput, Settings};
use crate::features::FeatureKind;
use crate::model::{Exportable, ModelProgress};
use crate::types::EventTime;

pub fn of(settings: &Settings, progress: &ModelProgress, model: &dyn Exportable) -> Value {
    let options = settings.joined.read_options();
    let features = settings.features.iter().map(|(name, feature)| {
        json!({
            "name": name,
            "field": options.source_of(name),
            "kind": feature.kind,
            "dim": settings.dim_of(feature),
            "confounder": feature.confounder,
            "separator": feature.separator.unwrap_or(','),
        })
    });
    let mut manifest = json!({
        "step": progress.steps,
        "trained_until": progress.trained_until().map(EventTime::millis),
        "estimator": settings.model.estimator,
        "features": Value::from_iter(features),
        "null": options.null,
    });
    let is_listed = |kind: &&FeatureKind| {
        kind.ops().is_in_export_format_1() || settings.features.values().any(|feature| feature.kind == **kind)
    };
    for (key, constants) in
        FeatureKind::VARIANTS.iter().filter(is_listed).flat_map(|kind| kind.ops().export())
    {
        manifest[key] = constants;
    }
    model.describe(&mut manifest);
    if manifest["format"] != 1 {
        add_feature_inputs(&mut manifest, settings);
    }
    manifest
}

/// Adds how lists are pooled, and where the features find their fields.
fn add_feature_inputs(manifest: &mut Value, settings: &Settings) {
    manifest["pooling"] = json!(settings.model.pooling);
    for (at, size) in
        settings.features.values().enumerate().filter_map(|(at, feature)| Some((at, feature.size?)))
    {
        manifest["features"][at]["size"] = json!(size);
    }
    let options = settings.joined.read_options();
    let inputs = settings.feature_inputs();
    for (name, table) in &settings.tables {
        manifest["tables"][name] =
            json!({ "key": Value::from_iter(table.key.iter().map(|field| options.source_of(field))) });
    }
    for (at, (name, feature)) in settings.features.iter().enumerate() {
        let describe = |input: &FeatureInput| {
            let field = if input.table.is_some() { &input.field } else { options.source_of(&input.field) };
            let mut described =
                json!({ "table": input.table, "field": field, "separator": input.parser.separator });
            leave_to_the_caller(&mut described, input);
            described
        };
        let own: Vec<_> = inputs.iter().filter(|input| input.feature == *name).collect();
        if feature.of.is_empty() {
            leave_to_the_caller(&mut manifest["features"][at], own[0]);
        }
        if !feature.of.is_empty() || own[0].table.is_some() {
            manifest["features"][at]["inputs"] = own.into_iter().map(describe).collect();
        }
        if let Some(candidate) = &feature.attend {
            manifest["features"][at]["attend"] = json!(candidate);
        }
    }
}

/// Marks an input that an encoder cannot read from a row as it is. Its `field` is taken away, so that an encoder which does not
/// know of such inputs fails, and does not misread it.
fn leave_to_the_caller(described: &mut Value, input: &FeatureInput) {
    if input.parser.expr.is_some() || input.parser.kind == FeatureKind::Text {
        described.as_object_mut().and_then(|described| described.remove("field"));
        described["computed"] = json!(if input.parser.of.is_empty() { &input.feature } else { &input.field });
        described["expr"] = json!(input.parser.expr);
    }
}
