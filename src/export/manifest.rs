//! The `manifest.json` of an export, which tells an encoder how to turn rows into inputs.

use serde_json::{Value, json};
use strum::VariantArray;

use super::towers;
use crate::config::{FeatureInput, Settings};
use crate::features::{FeatureKind, NumberScale, Pooling};
use crate::model::classic::PublishedModel;
use crate::model::{ExportedModel, ModelProgress};
use crate::types::EventTime;

/// The manifest of a model of edition 3, which has format 3.
pub fn of_multitask(settings: &Settings, progress: &ModelProgress, model: &ExportedModel) -> Value {
    let mut manifest = of_any_model(settings, progress);
    add_feature_inputs(&mut manifest, settings);
    manifest["format"] = json!(3);
    manifest["towers"] = json!({});
    model.describe(&mut manifest);
    manifest
}

/// The manifest of a model of edition 1 or 2.
pub fn of_towers(settings: &Settings, progress: &ModelProgress, model: &PublishedModel) -> Value {
    let mut manifest = of_any_model(settings, progress);
    for (at, offset) in model.offsets.iter().enumerate() {
        manifest["features"][at]["offset"] = json!(offset);
    }
    let towers = model.towers.iter().map(|tower| {
        let widths: Vec<_> = tower.layers.iter().map(|layer| layer.inputs).chain([1]).collect();
        (tower.tower.name(), json!({ "table": tower.table, "widths": widths }))
    });
    let inputs =
        model.tables().into_iter().map(|table| json!({ "name": towers::input(table), "table": table }));
    manifest["format"] = json!(1);
    manifest["width"] = json!(model.width);
    manifest["inputs"] = inputs.collect();
    manifest["towers"] = towers.collect();
    let has_new_kind = settings.features.values().any(|feature| {
        !feature.kind.ops().is_in_export_format_1() || feature.attend.is_some() || feature.expr.is_some()
    });
    let companions: Vec<_> = settings.companions().into_iter().map(|companion| companion.output).collect();
    if !companions.is_empty() {
        manifest["companions"] = json!(companions);
    }
    if has_new_kind
        || !settings.tables.is_empty()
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
    for (at, table) in model.tables().into_iter().enumerate() {
        manifest["inputs"][at]["width"] = json!(model.width_of(table));
    }
    add_feature_inputs(manifest, settings);
    for (at, encoding) in progress.encoder(settings).encodings.iter().enumerate() {
        if encoding.kind.ops().is_numeric() {
            manifest["features"][at]["scale"] = json!(encoding.scale.unwrap_or(NumberScale::WIDE));
        }
    }
}

/// What the manifests of all formats have.
fn of_any_model(settings: &Settings, progress: &ModelProgress) -> Value {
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
    let (options, inputs) = (settings.joined.read_options(), settings.feature_inputs());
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
