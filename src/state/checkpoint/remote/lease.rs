//! Tells a running trainer from one that was killed, by its heartbeat. No two clocks are compared.
//!
//! The lease only spares a running trainer from being replaced. It is the catalog that keeps a replaced one from writing.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::RemoteDirectory;
use super::catalog::RemoteCatalog;
use crate::types::{Error, Result};

const HEARTBEAT: &str = "heartbeat";
/// How often a trainer rewrites its heartbeat.
pub const BEAT: Duration = Duration::from_secs(3);
/// A trainer whose heartbeat does not change for this long has lost its lease.
const EXPIRY: Duration = Duration::from_secs(12);

pub fn random_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(std::process::id()))
}

pub fn beat(remote: &RemoteDirectory) -> Result<()> {
    remote.bucket.write(&remote.url.join(HEARTBEAT), random_id().into())
}

/// Returns the catalog once no running trainer holds its lease, and fails if one does. The run that last used the local
/// directory with the id `own` has ended, because the caller holds that directory's lock.
pub fn await_lease(
    remote: &RemoteDirectory,
    own: Option<&str>,
    stopped: &dyn Fn() -> bool,
) -> Result<RemoteCatalog> {
    let heartbeat =
        || Ok::<_, Error>(remote.bucket.read(&remote.url.join(HEARTBEAT))?.map(|beat| beat.contents));
    let mut watched = None;
    loop {
        let catalog = remote.catalog()?;
        if catalog
            .writer
            .as_ref()
            .is_none_or(|writer| writer.run.is_none() || Some(&*writer.directory) == own)
        {
            return Ok(catalog);
        }
        let now = (catalog.writer.clone(), heartbeat()?);
        let (first, since) = watched.get_or_insert_with(|| {
            tracing::info!(
                "another trainer holds {}; watching for up to {EXPIRY:?} whether it still runs",
                remote.url
            );
            (now.clone(), Instant::now())
        });
        if *first != now {
            return Err(Error::LeaseHeld(remote.url.to_string()));
        } else if since.elapsed() >= EXPIRY {
            return Ok(catalog);
        } else if stopped() {
            return Err(Error::Interrupted);
        }
        std::thread::sleep(Duration::from_millis(250));
    }
}
