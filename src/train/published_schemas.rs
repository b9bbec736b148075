//! Tests that the JSON schemas in `schemas/` are those of the code. `UPDATE_SCHEMA=1 scripts/test` rewrites them.

use schemars::{JsonSchema, Schema, schema_for};
use serde_json::Value;
use strum::VariantArray;

use super::gate::Gate;
use crate::config::Settings;
use crate::features::FeatureKind;
use crate::ingest::files::FileDigests;
use crate::ingest::{KafkaHistories, KafkaPositions};
use crate::join::DelayHistogram;
use crate::model::ModelProgress;
use crate::types::EventCounts;

/// The JSON records of a postclick checkpoint, by their keys. A field that is absent has its default, so one may be
/// added without a new format. Times are microseconds since 1970.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "only its schema is used")]
struct JsonRecords {
    /// The settings that the model was trained with, as settings.schema.json describes them.
    #[schemars(rename = "m/settings")]
    settings: Value,
    #[schemars(rename = "m/counts")]
    counts: EventCounts,
    #[schemars(rename = "m/model")]
    model: ModelProgress,
    #[schemars(rename = "m/delays")]
    delays: Option<DelayHistogram>,
    /// The files that have been read, by section and digest, each with the last line that was taken.
    #[schemars(rename = "m/files")]
    files: Option<FileDigests>,
    /// The position in each partition of each topic.
    #[schemars(rename = "m/kafka")]
    kafka: Option<KafkaPositions>,
    /// The recent traffic in each partition of each topic, by stream.
    #[schemars(rename = "m/traffic")]
    traffic: Option<KafkaHistories>,
    #[schemars(rename = "m/gate")]
    gate: Option<Gate>,
    #[schemars(rename = "m/features")]
    features: Option<crate::model::RecentFeatures>,
    #[schemars(rename = "m/tables")]
    tables: Option<super::table_sync::TableSources>,
    #[schemars(rename = "m/counters")]
    counters: Option<crate::lookup::CounterProgress>,
}

fn assert_published(name: &str, schema: &Schema) {
    let path = format!("{}/schemas/{name}.schema.json", env!("CARGO_MANIFEST_DIR"));
    let generated = serde_json::to_string_pretty(schema).unwrap() + "\n";
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(&path, &generated).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == generated, "run UPDATE_SCHEMA=1 scripts/test");
}

#[test]
fn the_published_schema_of_the_settings_is_that_of_the_code() {
    assert_published("settings", &schema_for!(Settings));
}

#[test]
fn the_published_schema_of_a_checkpoint_is_that_of_the_code() {
    assert_published("checkpoint", &schema_for!(JsonRecords));
}

#[test]
fn the_openapi_description_lists_every_feature_kind() {
    let listed = serde_json::json!({ "enum": FeatureKind::VARIANTS }).to_string();
    let description: Value = serde_json::from_str(include_str!("../../schemas/openapi.json")).unwrap();
    assert!(
        description.to_string().contains(listed.trim_matches(['{', '}'])),
        "add the kind to schemas/openapi.json"
    );
}
