//! A checkpoint's model as files that other programs read. `docs/export.md` describes them.

mod embeddings;
mod inspection;
mod manifest;
mod onnx;

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::Value;

pub use self::inspection::CheckpointSummary;
use self::manifest::manifest;
use crate::config::Settings;
use crate::model::{ModelProgress, PublishedModel};
use crate::state::{Snapshot, is_checkpoint};
use crate::types::{Error, IoContext, Result};

/// The files of an export, in the order in which they appear. The manifest is last, so a program that waits
/// for it finds the others complete.
pub const FILES: [&str; 4] = ["towers.safetensors", "towers.onnx", "embeddings.parquet", "manifest.json"];

/// Writes [`FILES`] into `directory`, and returns the manifest. A failure leaves an earlier export as it was.
pub fn export(snapshot: &Snapshot, settings: &Settings, directory: &Path) -> Result<Value> {
    if is_checkpoint(directory) {
        return Err(Error::Settings(
            "--output is a checkpoint, which must not change; choose another directory".into(),
        ));
    }
    let is_ours =
        |bytes: &[u8]| serde_json::from_slice::<Value>(bytes).is_ok_and(|json| json["towers"].is_object());
    if fs::read(directory.join(FILES[3])).is_ok_and(|bytes| !is_ours(&bytes)) {
        return Err(Error::Settings(format!(
            "--output has a {} that is not an export's; choose another directory",
            FILES[3]
        )));
    }
    let progress = ModelProgress::read(&snapshot.store)?;
    let model = PublishedModel::read(settings, &*snapshot.store, &progress)?;
    let staged = fs::create_dir_all(directory)
        .and_then(|()| tempfile::tempdir_in(directory))
        .at("write to", directory)?;
    let [weights, graph, table, summary] = FILES.map(|name| staged.path().join(name));

    safetensors(&model).and_then(|bytes| fs::write(&weights, bytes)).at("write", &weights)?;
    fs::write(&graph, onnx::encode(&model)).at("write", &graph)?;
    let rows = embeddings::write(&progress.embeddings(settings, &*snapshot.store), &model, &table)?;
    let manifest = manifest(settings, &progress, &model, rows);
    fs::File::create(&summary).and_then(|mut file| writeln!(file, "{manifest:#}")).at("write", &summary)?;

    let publish = |name| fs::rename(staged.path().join(name), directory.join(name));
    FILES.into_iter().try_for_each(publish).at("write to", directory).map(|()| manifest)
}

fn safetensors(model: &PublishedModel) -> io::Result<Vec<u8>> {
    let mut tensors = Vec::new();
    for tower in &model.towers {
        for (at, layer) in tower.layers.iter().enumerate() {
            let outputs = layer.biases.len();
            let arrays = [
                ("weight", vec![outputs, layer.inputs], &layer.weights),
                ("bias", vec![outputs], &layer.biases),
            ];
            for (array, shape, values) in arrays {
                let view = TensorView::new(Dtype::F32, shape, bytemuck::cast_slice(values))
                    .map_err(io::Error::other)?;
                tensors.push((format!("{}.{at}.{array}", tower.tower.name()), view));
            }
        }
    }
    for array in model.factors.iter().flat_map(|factors| &factors.arrays) {
        let view = TensorView::new(Dtype::F32, array.shape.clone(), bytemuck::cast_slice(&array.values));
        tensors.push((array.name.clone(), view.map_err(io::Error::other)?));
    }
    safetensors::serialize(tensors, None).map_err(io::Error::other)
}
