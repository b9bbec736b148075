//! Reads, writes, lists and deletes the objects of one bucket.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::path::Path as Key;
use object_store::{
    Error as StoreError, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion,
};

use super::connect::{block_on, connect};
use super::redact::{redact, secrets};
use super::url::ObjectUrl;
use crate::types::{Error, IoContext, Result};

/// A larger file is uploaded in parts of this size, so that a broken connection loses one part at most.
const PART: u64 = 8 << 20;
/// A service that sends nothing for this long, when it has only to answer, is taken to be unreachable.
const SILENCE: Duration = Duration::from_secs(30);

/// The words with which `object_store` reports the faults that no waiting mends, each with its fix.
const LASTING_FAULTS: [(&str, &str); 3] = [
    ("incorrectly configured region", "set AWS_REGION to the bucket's region"),
    (
        "empty path segment",
        "rename that object so that its key has no `//`, or name a prefix that leaves it out",
    ),
    (
        "non-partial response",
        "store the object without `Content-Encoding`; a gzipped file is unpacked anyway",
    ),
];

/// The client of one bucket. Each method takes a URL in that bucket.
#[derive(Clone)]
pub struct Bucket(Arc<dyn ObjectStore>);

/// An object, as a listing describes it.
#[derive(Clone, Debug)]
pub struct ObjectInfo {
    pub url: ObjectUrl,
    pub bytes: u64,
    /// Changes whenever the object does.
    pub etag: Option<String>,
}

/// The contents of a small object, with what [`Bucket::replace`] needs to tell that they are still current.
#[derive(Clone)]
pub struct ObjectVersion {
    pub contents: Bytes,
    version: UpdateVersion,
}

impl Bucket {
    /// The client for the bucket of this URL. It is shared, so that credentials are fetched once.
    pub fn of(url: &ObjectUrl) -> Result<Self> {
        static CLIENTS: LazyLock<Mutex<HashMap<String, Bucket>>> = LazyLock::new(Mutex::default);
        let mut clients = CLIENTS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(client) = clients.get(&url.origin) {
            return Ok(client.clone());
        }
        let refusal = |error: StoreError| {
            Error::Settings(format!("cannot use {url}: {}", redact(&error.to_string(), &secrets())))
        };
        let client = Self(connect(url).map_err(refusal)?);
        clients.insert(url.origin.clone(), client.clone());
        Ok(client)
    }

    /// Reads a small object whole, if it exists.
    pub fn read(&self, url: &ObjectUrl) -> Result<Option<ObjectVersion>> {
        self.read_again(url, None)
    }

    /// Does what [`read`](Self::read) does, but the service sends nothing if the `known` version is still current.
    pub fn read_again(&self, url: &ObjectUrl, known: Option<ObjectVersion>) -> Result<Option<ObjectVersion>> {
        // A file's tag rests on its time of modification, which may be coarse.
        let known = known.filter(|_| url.local_path().is_none());
        let if_none_match = known.as_ref().and_then(|known| known.version.e_tag.clone());
        run("read", url, |key| async move {
            let found =
                match promptly(self.0.get_opts(&key, GetOptions { if_none_match, ..GetOptions::default() }))
                    .await
                {
                    Err(StoreError::NotModified { .. }) => return Ok(known),
                    found => optional(found)?,
                };
            let Some(found) = found else { return Ok(None) };
            let version =
                UpdateVersion { e_tag: found.meta.e_tag.clone(), version: found.meta.version.clone() };
            Ok(Some(ObjectVersion { contents: promptly(found.bytes()).await?, version }))
        })
    }

    /// Reads a part of an object. It fails if the object has changed since `object` was listed.
    pub fn read_range(&self, object: &ObjectInfo, range: Range<u64>) -> Result<Vec<u8>> {
        run("read", &object.url, |key| async move {
            let mut contents = Vec::with_capacity((range.end - range.start) as usize);
            let options = GetOptions {
                range: Some(range.into()),
                if_match: object.etag.clone(),
                ..GetOptions::default()
            };
            let mut pieces = promptly(self.0.get_opts(&key, options)).await?.into_stream();
            while let Some(piece) = promptly(pieces.try_next()).await? {
                contents.extend_from_slice(&piece);
            }
            Ok(contents)
        })
    }

    pub fn find(&self, url: &ObjectUrl) -> Result<Option<ObjectInfo>> {
        run("read", url, async move |key| {
            Ok(optional(promptly(self.0.head(&key)).await)?.map(|meta| describe(url, meta)))
        })
    }

    /// The objects below a prefix, at any depth.
    pub fn list(&self, prefix: &ObjectUrl) -> Result<Vec<ObjectInfo>> {
        run("list", prefix, |key| async move {
            let mut listing = self.0.list(Some(&key));
            let mut objects = Vec::new();
            while let Some(meta) = promptly(listing.try_next()).await? {
                objects.push(describe(prefix, meta));
            }
            Ok(objects)
        })
    }

    /// Writes a small object. Readers see the old contents or the new, and never a mixture.
    pub fn write(&self, url: &ObjectUrl, contents: Vec<u8>) -> Result<()> {
        run("write", url, async move |key| promptly(self.0.put(&key, contents.into())).await.map(drop))
    }

    /// Writes a small object, provided that it is still `current`, or still absent. Returns whether it was.
    pub fn replace(
        &self,
        url: &ObjectUrl,
        current: Option<&ObjectVersion>,
        contents: Vec<u8>,
    ) -> Result<bool> {
        // A file system has no conditional write, so a lock stands in for it.
        if let Some(path) = url.local_path() {
            let lock = path.with_extension("lock");
            let create = || File::options().create(true).append(true).open(&lock);
            let lock = path
                .parent()
                .map_or(Ok(()), fs::create_dir_all)
                .and_then(|()| create())
                .at("write", &lock)?;
            lock.lock().at("lock", &path)?;
            let is_current =
                self.read(url)?.map(|found| found.contents).as_ref() == current.map(|it| &it.contents);
            return if is_current { self.write(url, contents).map(|()| true) } else { Ok(false) };
        }
        let mode = current.map_or(PutMode::Create, |current| PutMode::Update(current.version.clone()));
        run("write", url, |key| async move {
            match promptly(self.0.put_opts(&key, contents.into(), mode.into())).await {
                Err(StoreError::Precondition { .. } | StoreError::AlreadyExists { .. }) => Ok(false),
                written => written.map(|_| true),
            }
        })
    }

    /// Uploads a file. The object appears only once it is whole.
    pub fn upload(&self, path: &Path, url: &ObjectUrl) -> Result<()> {
        let file = File::open(path).at("read", path)?;
        let next_part = || {
            let mut part = Vec::new();
            (&file).take(PART).read_to_end(&mut part).map(|_| part).at("read", path)
        };
        let mut part = next_part()?;
        if (part.len() as u64) < PART {
            return run("write", url, async move |key| {
                patiently(self.0.put(&key, part.into())).await.map(drop)
            });
        }
        let mut upload = run("write", url, async move |key| promptly(self.0.put_multipart(&key)).await)?;
        let mut send = || {
            while !part.is_empty() {
                let sent = std::mem::replace(&mut part, next_part()?);
                run("write", url, |_| patiently(upload.put_part(sent.into())))?;
            }
            run("write", url, |_| patiently(upload.complete())).map(drop)
        };
        send().inspect_err(|_| _ = run("write", url, |_| promptly(upload.abort())))
    }

    pub fn delete(&self, url: &ObjectUrl) -> Result<()> {
        run("delete", url, async move |key| optional(promptly(self.0.delete(&key)).await).map(drop))
    }
}

fn describe(near: &ObjectUrl, meta: ObjectMeta) -> ObjectInfo {
    ObjectInfo { url: near.with_key(meta.location.as_ref()), bytes: meta.size, etag: meta.e_tag }
}

/// Turns the lack of an object into `None`. The lack of its bucket stays an error.
fn optional<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    let lacks_bucket = |cause: String| cause.contains("NoSuchBucket") || cause.contains("ContainerNotFound");
    match result {
        Err(StoreError::NotFound { source, .. }) if !lacks_bucket(source.to_string()) => Ok(None),
        result => result.map(Some),
    }
}

async fn promptly<T>(request: impl Future<Output = object_store::Result<T>>) -> object_store::Result<T> {
    tokio::time::timeout(SILENCE, request).await.unwrap_or_else(|_| Err(silent(SILENCE)))
}

/// For a request that sends a part. A slow link cannot be told from a dead one, so each timeout doubles the next.
async fn patiently<T>(request: impl Future<Output = object_store::Result<T>>) -> object_store::Result<T> {
    static FACTOR: AtomicU32 = AtomicU32::new(1);
    let factor = FACTOR.load(Ordering::Relaxed);
    tokio::time::timeout(factor * SILENCE, request).await.unwrap_or_else(|_| {
        FACTOR.store((2 * factor).min(32), Ordering::Relaxed);
        Err(silent(factor * SILENCE))
    })
}

fn silent(waited: Duration) -> StoreError {
    StoreError::Generic { store: "network", source: format!("no answer in {waited:?}").into() }
}

/// Makes one request, and words its failure. `verb` says what the request does to `url`.
fn run<T: Send, F>(verb: &str, url: &ObjectUrl, request: impl FnOnce(Key) -> F) -> Result<T>
where
    F: Future<Output = object_store::Result<T>> + Send,
{
    let key =
        Key::parse(&url.key).map_err(|error| Error::Settings(format!("cannot {verb} {url}: {error}")))?;
    block_on(request(key))?.map_err(|error| {
        let message = format!("cannot {verb} {url}: {}", redact(&error.to_string(), &secrets()));
        if let Some((_, fix)) = LASTING_FAULTS.iter().find(|(sign, _)| message.contains(sign)) {
            return Error::Storage(format!("{message}; {fix}"));
        }
        match error {
            StoreError::PermissionDenied { .. } | StoreError::Unauthenticated { .. } => Error::Storage(
                format!("{message}; check the credentials in the environment, and their rights"),
            ),
            // Some refusals come without a kind of their own.
            StoreError::Generic { .. }
                if !["400 Bad", "403 Forbidden", "404 Not"].iter().any(|status| message.contains(status)) =>
            {
                Error::Unreachable(message)
            }
            _ => Error::Storage(message),
        }
    })
}
