//! Follows a training directory, and swaps each new checkpoint in for serving.

use std::sync::{Arc, Mutex, PoisonError};

use super::ServeOptions;
use super::metrics::ServeMetrics;
use super::model::ServedModel;
use crate::state::{CheckpointWatcher, Snapshot, is_checkpoint};
use crate::types::Result;

/// The model that is being served. One that is swapped out lives until its last request is answered.
#[derive(Default)]
pub struct CurrentModel(Mutex<Option<Arc<ServedModel>>>);

impl CurrentModel {
    /// Returns the model, or `None` until the first checkpoint is written.
    pub fn get(&self) -> Option<Arc<ServedModel>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn swap(&self, snapshot: &Snapshot, options: &ServeOptions, metrics: &ServeMetrics) -> Result<()> {
        let model = Arc::new(ServedModel::open(snapshot, options)?);
        let step = model.progress.steps;
        metrics.swapped(&model.progress);
        let old = self.0.lock().unwrap_or_else(PoisonError::into_inner).replace(model);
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
    let (current, path) = (Arc::new(CurrentModel::default()), &options.checkpoint);
    let mut watch = CheckpointWatcher::new(path);
    match if is_checkpoint(path) { Some(Snapshot::open(path)?) } else { Snapshot::newest(path)? } {
        Some(first) => {
            current.swap(&first, &options, &metrics)?;
            watch = watch.after(&first.path);
        }
        None => tracing::warn!("{} holds no checkpoint yet; answering 503 until it does", path.display()),
    }
    let followed = Arc::downgrade(&current);
    std::thread::spawn(move || {
        while let Some(current) = followed.upgrade() {
            if let Some(Err(error)) =
                watch.poll().map(|snapshot| current.swap(&snapshot?, &options, &metrics))
            {
                tracing::error!("{error}; the model that is served stays");
                metrics.swap_failed();
            }
            metrics.upkeep();
            std::thread::sleep(CheckpointWatcher::INTERVAL);
        }
    });
    Ok(current)
}
