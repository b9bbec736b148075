//! Writes the files of an export, so that a reader never sees a part of one.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::Value;

use super::{embeddings, lookups, manifest};
use crate::config::Settings;
use crate::lookup::{Counters, SideTables};
use crate::model::onnx::NamedArray;
use crate::model::{ModelProgress, ModelSource, family};
use crate::state::{Snapshot, is_checkpoint};
use crate::types::{Error, IoContext, Result};

/// The files of an export, in the order in which they appear. The manifest is last, so a program that waits
/// for it finds the others complete.
pub const FILES: [&str; 4] = ["towers.safetensors", "towers.onnx", "embeddings.parquet", "manifest.json"];

/// The file that an export has too if the model has side tables or counters.
const LOOKUPS: &str = "lookups.parquet";

/// Writes [`FILES`] into `directory`, and those of each companion into a directory below it. Returns the manifest.
/// A failure leaves an earlier export as it was.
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
    let staged = fs::create_dir_all(directory)
        .and_then(|()| tempfile::tempdir_in(directory))
        .at("write to", directory)?;
    let mut files = Vec::new();
    for companion in settings.companions() {
        let own = snapshot.companion(&companion);
        let place = Path::new(&companion.output);
        fs::create_dir_all(staged.path().join(place))
            .and_then(|()| fs::create_dir_all(directory.join(place)))
            .at("write to", directory)?;
        let (_, names) = write(&own, &own.settings, None, &staged.path().join(place))?;
        files.extend(names.into_iter().map(|name| place.join(name)));
    }
    let (manifest, own) =
        write(snapshot, settings, SideTables::open(settings, &snapshot.store), staged.path())?;
    files.extend(own.into_iter().map(PathBuf::from));
    let publish = |name| fs::rename(staged.path().join(name), directory.join(name));
    files.iter().try_for_each(publish).at("write to", directory).map(|()| manifest)
}

/// Writes one model into an empty directory. Returns its manifest, and its files in the order in which they must appear.
fn write(
    snapshot: &Snapshot,
    settings: &Settings,
    tables: Option<SideTables>,
    directory: &Path,
) -> Result<(Value, Vec<&'static str>)> {
    let progress = ModelProgress::read(&snapshot.store)?;
    let [weights, graph, table, summary] = FILES.map(|name| directory.join(name));
    let mut files = Vec::from(FILES);
    let model = family(settings).open_for_export(ModelSource {
        settings,
        store: &snapshot.store,
        progress: &progress,
    })?;
    safetensors(&model.arrays()?).and_then(|bytes| fs::write(&weights, bytes)).at("write", &weights)?;
    fs::write(&graph, model.onnx()?).at("write", &graph)?;
    let stored = progress.embeddings(settings, &*snapshot.store);
    let rows = embeddings::write(&stored, &model.tables(), model.missing_rows(), &table)?;
    if !settings.tables.is_empty() || settings.has_counters() {
        lookups::write(tables, Counters::open(settings, &snapshot.store)?, &directory.join(LOOKUPS))?;
        files.insert(0, LOOKUPS);
    }
    let mut manifest = manifest::of(settings, &progress, &*model);
    manifest["embeddings"] = rows.into();
    fs::File::create(&summary).and_then(|mut file| writeln!(file, "{manifest:#}")).at("write", &summary)?;
    Ok((manifest, files))
}

fn safetensors(arrays: &[NamedArray]) -> io::Result<Vec<u8>> {
    let mut tensors = Vec::new();
    for array in arrays {
        let view = TensorView::new(Dtype::F32, array.shape.clone(), bytemuck::cast_slice(&array.values));
        tensors.push((&array.name, view.map_err(io::Error::other)?));
    }
    safetensors::serialize(tensors, None).map_err(io::Error::other)
}
