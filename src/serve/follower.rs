//! Keeps the newest whole checkpoint current.

use std::sync::{Arc, Mutex, PoisonError};

use super::Options;
use super::metrics::Meters;
use super::model::Model;
use crate::state::{Snapshot, Watch, is_checkpoint};
use crate::types::Result;

/// A model that is swapped out lives until its last request is answered.
#[derive(Default)]
pub struct Current(Mutex<Option<Arc<Model>>>);

impl Current {
    /// `None` until the first checkpoint is written.
    pub fn get(&self) -> Option<Arc<Model>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn swap(&self, snapshot: &Snapshot, options: &Options, meters: &Meters) -> Result<()> {
        let model = Arc::new(Model::open(snapshot, options)?);
        let step = model.progress.steps;
        meters.swapped(&model.progress);
        let old = self.0.lock().unwrap_or_else(PoisonError::into_inner).replace(model);
        // Closing its database takes a while, and no request should wait for that.
        drop(old);
        tracing::info!(step, "serving {}", snapshot.path.display());
        if step == 0 {
            tracing::warn!("that model has not been trained yet, so its predictions mean nothing");
        }
        Ok(())
    }
}

/// Opens the checkpoint that is there, if any, and follows the directory until the result is dropped.
pub fn start(options: Options, meters: Arc<Meters>) -> Result<Arc<Current>> {
    let (current, path) = (Arc::new(Current::default()), &options.checkpoint);
    let mut watch = Watch::new(path);
    match if is_checkpoint(path) { Some(Snapshot::open(path)?) } else { Snapshot::newest(path)? } {
        Some(first) => {
            current.swap(&first, &options, &meters)?;
            watch = watch.after(&first.path);
        }
        None => tracing::warn!("{} holds no checkpoint yet; answering 503 until it does", path.display()),
    }
    let followed = Arc::downgrade(&current);
    std::thread::spawn(move || {
        while let Some(current) = followed.upgrade() {
            if let Some(Err(error)) = watch.look().map(|snapshot| current.swap(&snapshot?, &options, &meters))
            {
                tracing::error!("{error}; the model that is served stays");
                meters.swap_failed();
            }
            meters.upkeep();
            std::thread::sleep(Watch::INTERVAL);
        }
    });
    Ok(current)
}
