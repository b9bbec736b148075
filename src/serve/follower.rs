//! Follows a training directory, and swaps each new checkpoint in for serving.

use std::sync::{Arc, Mutex, PoisonError};

use super::ServeOptions;
use super::metrics::ServeMetrics;
use super::model::ServedModel;
use crate::config::{Settings, SettingsPurpose};
use crate::model::check_device;
use crate::state::{CatalogEntry, CheckpointLocation, CheckpointWatcher, RowCache, Snapshot};
use crate::types::{IoContext, Result};

/// The priority of the thread that readies new models. At this value it gets a tenth of a core that a request wants too.
const NICENESS: i32 = 10;

/// The model that is being served. One that is swapped out lives until its last request is answered.
#[derive(Default)]
pub struct CurrentModel {
    model: Mutex<Option<Arc<ServedModel>>>,
    /// The newest checkpoint, if the gate holds it back.
    held_back: Mutex<Option<CatalogEntry>>,
    cache: Arc<RowCache>,
}

impl CurrentModel {
    /// Returns the model, or `None` until the first checkpoint is written.
    pub fn get(&self) -> Option<Arc<ServedModel>> {
        self.model.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The reply of `/v1/model`, or `None` until there is a model.
    pub fn describe(&self) -> Option<serde_json::Value> {
        let mut description = self.get()?.description.clone();
        let describe = |entry: &CatalogEntry| serde_json::json!({ "checkpoint": entry.path.to_string_lossy(), "step": entry.info.as_ref().map(|info| info.step), "reasons": entry.reasons() });
        description["holding_back"] =
            self.held_back.lock().unwrap_or_else(PoisonError::into_inner).as_ref().map(describe).into();
        Some(description)
    }

    fn note_held_back(&self, held: Option<CatalogEntry>, metrics: &ServeMetrics) {
        metrics.hold_back(held.iter().flat_map(|entry| &entry.info).flat_map(|info| &info.reasons));
        let mut known = self.held_back.lock().unwrap_or_else(PoisonError::into_inner);
        if let (Some(entry), None) = (&held, &*known) {
            tracing::warn!(
                "holding back {} and any later checkpoints that are unhealthy: {}",
                entry.path.display(),
                entry.reasons().join("; ")
            );
        }
        *known = held;
    }

    fn swap(&self, snapshot: &Snapshot, options: &ServeOptions, metrics: &ServeMetrics) -> Result<()> {
        if self.get().is_none() {
            check_device(&snapshot.settings.for_reading(&options.overrides)?)?;
        }
        let model =
            Arc::new(ServedModel::open(snapshot, options, &self.cache, self.get().as_deref(), metrics)?);
        let step = model.progress.steps;
        let old = self.model.lock().unwrap_or_else(PoisonError::into_inner).replace(model.clone());
        metrics.swapped(&model.progress, &model.features);
        // The old model is dropped outside the lock, because closing its database takes a while.
        drop(old);
        tracing::info!(step, "serving {}", snapshot.path.display());
        if step == 0 {
            tracing::warn!("that model has not been trained yet, so its predictions mean nothing");
        }
        Ok(())
    }
}

/// Opens the checkpoint that is there, if any, and follows the directory until the result is dropped.
pub fn start(options: ServeOptions, metrics: Arc<ServeMetrics>) -> Result<Arc<CurrentModel>> {
    let current = Arc::new(CurrentModel::default());
    let path = &options.checkpoint;
    // The gate is turned off in the trainer's settings, or for this server alone by an override.
    let obeys_gate = Settings::parse("--set", "", &options.overrides, SettingsPurpose::Sample)
        .map_or(true, |settings| settings.gate.enabled);
    let mut watch = CheckpointWatcher::new(CheckpointLocation::of(path)?).obeying_gate(obeys_gate);
    match watch.first()? {
        Some(first) => current.swap(&first, &options, &metrics)?,
        None => tracing::warn!(
            "{} holds no checkpoint yet, or no healthy one; answering 503 until it does",
            path.display()
        ),
    }
    let followed = Arc::downgrade(&current);
    // The thread is a rayon pool of its own, so that its parallel loops have its priority too.
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().map_err(std::io::Error::other);
    pool.context("follow the checkpoints")?.spawn(move || {
        // Only Linux gives each thread a priority of its own.
        if cfg!(target_os = "linux") {
            _ = rustix::process::setpriority_process(None, NICENESS);
        }
        let mut reported = None;
        while let Some(current) = followed.upgrade() {
            match watch
                .poll()
                .map(|snapshot| current.swap(&snapshot?, &options, &metrics).inspect_err(|_| watch.retry()))
            {
                Some(Err(error)) if reported.replace(error.to_string()) != Some(error.to_string()) => {
                    tracing::error!("{error}; the model that is served stays");
                    metrics.swap_failed();
                }
                Some(Ok(())) => reported = None,
                _ => {}
            }
            current.note_held_back(watch.held_back.clone(), &metrics);
            metrics.reached_checkpoints(!watch.is_cut_off);
            metrics.upkeep();
            current.cache.upkeep();
            std::thread::sleep(CheckpointWatcher::INTERVAL);
        }
    });
    Ok(current)
}
