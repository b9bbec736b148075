//! Takes the lease of a bucket, and decides whether training goes on from the local directory or from the bucket.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::catalog::{RemoteCatalog, Writer};
use super::lease::{await_lease, random_id};
use super::{Downloads, RemoteDirectory};
use crate::state::checkpoint::catalog::{
    CatalogEntry, CheckpointMark, catalog, set_aside, set_aside_catalog,
};
use crate::state::checkpoint::directory::WORK;
use crate::state::checkpoint::disk::sync_directory;
use crate::state::checkpoint::location::{CheckpointLocation, Storage};
use crate::state::temporary::TemporaryDirectory;
use crate::types::{Error, IoContext, Result};

const LINK: &str = ".remote";

/// The file in a training directory that says which bucket it uploads to, and under which id.
#[derive(Serialize, Deserialize)]
pub struct RemoteLink {
    pub url: String,
    pub directory: String,
    /// The directory's inode. A copy of the directory has another, and must not pass for the original.
    inode: u64,
    /// The highest number in the bucket when the lease was last taken, for a run that starts while the bucket is unreachable.
    pub(super) highest: u64,
}

impl RemoteLink {
    pub fn read(directory: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(directory.join(LINK)).ok()?).ok()
    }

    fn write(&self, directory: &Path) -> Result<()> {
        let write = || {
            let mut file = File::create(directory.join(LINK))?;
            file.write_all(&serde_json::to_vec(self)?).and_then(|()| file.sync_all())
        };
        write().at("write to", directory)
    }
}

/// What a local training directory has.
#[derive(Default)]
struct LocalState {
    in_use: Vec<CatalogEntry>,
    set_aside: Vec<CatalogEntry>,
    /// The number of the newest checkpoint that is not damaged.
    newest_whole: Option<u64>,
    /// The id under which it has uploaded to this bucket before.
    id: Option<String>,
}

/// Where training goes on from.
#[derive(Debug, PartialEq)]
enum Origin {
    Local,
    Bucket,
    /// Each has checkpoints, and nothing shows that they are of one model.
    Unrelated,
}

impl LocalState {
    fn wrote_last(&self, catalog: &RemoteCatalog) -> bool {
        catalog.writer.as_ref().is_some_and(|writer| Some(&writer.directory) == self.id.as_ref())
    }

    /// Repeats in the catalog any rollback of the local directory since that wrote to it.
    fn repeat_rollbacks(&self, catalog: &mut RemoteCatalog) {
        let newest = |entries: &[CatalogEntry]| entries.first().map(|entry| entry.number);
        let target = newest(&self.in_use).filter(|number| Some(*number) < newest(&self.set_aside));
        for entry in &mut catalog.checkpoints {
            let is_later = target.is_some_and(|target| entry.number > target);
            entry.set_aside |= is_later || self.set_aside.iter().any(|local| entry.is(local));
            entry.set_aside &= !self.in_use.iter().any(|local| entry.is(local));
        }
    }

    /// The local directory leads only while no one else has written to the bucket or rolled it back.
    fn origin(&self, catalog: &RemoteCatalog) -> Origin {
        let Some(newest) = catalog.in_use().next() else { return Origin::Local };
        let is_shared = |local| catalog.checkpoints.iter().any(|entry| entry.is(local));
        if self.wrote_last(catalog) {
            if Some(newest.number) > self.newest_whole { Origin::Bucket } else { Origin::Local }
        } else if self.in_use.is_empty() || self.id.is_some() || self.in_use.iter().any(is_shared) {
            Origin::Bucket
        } else {
            Origin::Unrelated
        }
    }
}

/// The lease of a bucket, as a trainer has just taken it.
pub struct Claim {
    pub writer: Writer,
    pub catalog: RemoteCatalog,
    /// Set if the bucket leads, so that [`Claim::restore`] has work to do.
    behind: Option<(LocalState, RemoteLink)>,
}

/// Takes the lease for the trainer that has locked `directory`. If training `has_begun`, the bucket may not lead.
pub fn claim(
    remote: &RemoteDirectory,
    directory: &Path,
    has_begun: bool,
    stopped: &dyn Fn() -> bool,
) -> Result<Claim> {
    let url = remote.url.to_string();
    let inode = directory.metadata().at("read", directory)?.ino();
    let own_id = |link: RemoteLink| if link.inode == inode { link.directory } else { random_id() };
    let id = RemoteLink::read(directory).filter(|link| link.url == url).map(own_id);
    let mut seen = await_lease(remote, id.as_deref(), stopped)?;
    let newest_whole = match CheckpointLocation::local(directory).newest() {
        Err(Error::Damaged(_)) => None,
        newest => newest?.map(|snapshot| snapshot.entry.number),
    };
    let local = LocalState {
        in_use: catalog(directory)?.collect(),
        set_aside: set_aside_catalog(directory).collect(),
        newest_whole,
        id,
    };
    let wrote_last = local.wrote_last(&seen);
    let catch_up = |catalog: &mut _| {
        if wrote_last {
            local.repeat_rollbacks(catalog)
        }
    };
    catch_up(&mut seen);
    let origin = local.origin(&seen);
    if origin == Origin::Unrelated {
        return Err(Error::Settings(format!(
            "{} and {url} hold the checkpoints of different runs; give an empty --checkpoint to resume from the bucket, or another checkpoint.remote",
            directory.display()
        )));
    } else if origin == Origin::Bucket && has_begun {
        return Err(Error::Superseded);
    }
    // The id changes if the bucket leads, so that it still does after a crash during the restore.
    let writer = Writer {
        directory: local
            .id
            .clone()
            .filter(|_| wrote_last && origin == Origin::Local)
            .unwrap_or_else(random_id),
        run: Some(random_id()),
    };
    let link = RemoteLink { url, directory: writer.directory.clone(), inode, highest: seen.highest_number() };
    if origin == Origin::Local {
        link.write(directory)?;
    }
    let catalog = remote
        .update(|catalog| catalog.hand_over(&seen.writer, Some(&writer)).map(|()| catch_up(catalog)))?;
    Ok(Claim { writer, catalog, behind: (origin == Origin::Bucket).then_some((local, link)) })
}

impl Claim {
    /// If the bucket leads, makes its newest whole checkpoint the newest of `directory`. Local ones that the bucket has gone
    /// on without are set aside.
    pub fn restore(&self, remote: &RemoteDirectory, directory: &Path) -> Result<()> {
        let Some((local, link)) = &self.behind else { return Ok(()) };
        let is_whole = |entry: &CatalogEntry| Some(entry.number) <= local.newest_whole;
        let is_kept =
            |entry: &&CatalogEntry| is_whole(entry) && self.catalog.in_use().any(|stored| stored.is(entry));
        let kept = local.in_use.iter().find(is_kept).map(|entry| entry.number);
        set_aside(directory, local.in_use.iter().filter(|entry| Some(entry.number) > kept).rev())?;
        if kept == self.catalog.in_use().next().map(|newest| newest.number) {
            return link.write(directory);
        }
        tracing::info!("fetching the newest checkpoint of {}", remote.url);
        let work = directory.join(WORK);
        let staging = fs::create_dir_all(&work)
            .and_then(|()| TemporaryDirectory::below(&work))
            .at("write to", &work)?;
        let storage =
            Storage::Bucket { remote: remote.clone(), only: None, downloads: Downloads::within(staging) };
        let mut bucket = CheckpointLocation { path: remote.url.to_path(), storage };
        let newest =
            bucket.newest()?.map(|snapshot| snapshot.entry).filter(|entry| Some(entry.number) > kept);
        if let (Some(entry), Storage::Bucket { downloads, .. }) = (newest, &mut bucket.storage) {
            let (fetched, _) = downloads.fetch(remote, &entry)?;
            fs::rename(fetched, directory.join(entry.name()))
                .and_then(|()| sync_directory(directory))
                .at("write to", directory)?;
            if entry.accepted {
                CheckpointMark::Accepted.set(directory, entry.number)?;
            }
        }
        link.write(directory)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::CheckpointSettings;
    use crate::state::checkpoint::manifest::FileChecksum;

    /// Checkpoints with these numbers, of the run that `seed` stands for.
    fn entries(seed: u64, numbers: &[u64]) -> Vec<CatalogEntry> {
        let entry = |&number: &u64| CatalogEntry {
            number,
            manifest: Some(FileChecksum::new(number, seed)),
            info: Some(Default::default()),
            ..CatalogEntry::default()
        };
        numbers.iter().map(entry).collect()
    }

    fn bucket(writer: &str, numbers: &[u64]) -> RemoteCatalog {
        let mut catalog = RemoteCatalog::default();
        catalog.writer = Some(Writer { directory: writer.into(), run: None });
        for entry in entries(0, numbers).iter() {
            catalog.add(entry, &CheckpointSettings::default()).unwrap();
        }
        catalog
    }

    fn disk(id: Option<&str>, seed: u64, numbers: &[u64]) -> LocalState {
        let in_use = entries(seed, numbers);
        let newest_whole = numbers.first().copied();
        LocalState { in_use, newest_whole, id: id.map(Into::into), ..LocalState::default() }
    }

    #[test]
    fn the_disk_leads_only_while_no_one_else_has_written_to_the_bucket() {
        for (local, remote, origin) in [
            (disk(None, 0, &[3]), bucket("b", &[]), Origin::Local),
            (disk(Some("a"), 0, &[9, 8]), bucket("a", &[5]), Origin::Local),
            (disk(Some("a"), 0, &[4]), bucket("a", &[5]), Origin::Bucket),
            (disk(Some("a"), 1, &[9]), bucket("b", &[5]), Origin::Bucket),
            (disk(None, 0, &[]), bucket("b", &[5]), Origin::Bucket),
            (disk(None, 0, &[4]), bucket("b", &[5, 4]), Origin::Bucket),
            (disk(None, 1, &[5]), bucket("b", &[5]), Origin::Unrelated),
        ] {
            assert_eq!(local.origin(&remote), origin);
        }
    }

    #[test]
    fn a_local_rollback_sets_aside_even_what_the_disk_had_pruned() {
        let local = LocalState { set_aside: entries(0, &[7]), ..disk(Some("a"), 0, &[4]) };
        let mut remote = bucket("a", &[7, 6, 4]);
        local.repeat_rollbacks(&mut remote);
        assert_eq!(remote.in_use().map(|entry| entry.number).collect::<Vec<_>>(), [4]);
        assert_eq!(local.origin(&remote), Origin::Local);
    }
}
