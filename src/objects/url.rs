//! The URLs of objects, which users give wherever they could give a path.

use std::fmt;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use crate::types::{Error, Result};

/// The service that a URL's scheme names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Service {
    S3,
    Google,
    Azure,
    File,
}

/// A bucket, and a key or a prefix in it. It never holds credentials, so it may be logged and stored.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectUrl {
    pub(super) service: Service,
    /// The scheme and the bucket, like `s3://logs`.
    pub(super) origin: String,
    /// The rest of the URL, without a slash at either end.
    pub key: String,
}

impl ObjectUrl {
    /// Reads a path as a URL, or returns `None` if it is an ordinary path. One slash after the scheme is enough,
    /// because Python's `Path` drops the other.
    pub fn parse(path: &Path) -> Result<Option<Self>> {
        let Some((scheme, rest)) = path.to_str().and_then(|text| text.split_once(":/")) else {
            return Ok(None);
        };
        let refuse = |cause: &str| Err(Error::Settings(format!("the {scheme}:// URL {cause}")));
        let service = match &*scheme.to_ascii_lowercase() {
            "s3" | "s3a" => Service::S3,
            "gs" => Service::Google,
            "az" | "azure" | "abfs" | "abfss" => Service::Azure,
            "file" => Service::File,
            _ if rest.starts_with('/') && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                return refuse("is not supported; use s3://, gs://, az:// or file://");
            }
            _ => return Ok(None),
        };
        let (bucket, key) = match (service, rest.strip_prefix('/')) {
            (Service::File, None) => ("", rest),
            (_, after) => after.unwrap_or(rest).split_once('/').unwrap_or((after.unwrap_or(rest), "")),
        };
        // Azure's own form is `abfs://container@account…`.
        let has_user = bucket.contains(':') || (bucket.contains('@') && service != Service::Azure);
        if has_user
            || rest.split_once('?').is_some_and(|(_, query)| query.contains('=') && !query.contains('/'))
        {
            return refuse("may hold no credentials, port or query; give those in the environment");
        }
        let key = match service {
            Service::File if !["", "localhost"].contains(&bucket) => {
                return refuse("needs an absolute path, like file:///mnt/models");
            }
            Service::File => percent_decode_str(key).decode_utf8_lossy(),
            _ if bucket.is_empty() => return refuse("names no bucket"),
            _ => key.into(),
        };
        let parts: Vec<_> = key.split('/').filter(|part| !["", "."].contains(part)).collect();
        if parts.contains(&"..") || key.contains(|letter: char| letter.is_ascii_control()) {
            return refuse("may hold neither `..` nor a control character");
        }
        let bucket = if service == Service::File { "" } else { bucket };
        Ok(Some(Self {
            service,
            origin: format!("{}://{bucket}", scheme.to_ascii_lowercase()),
            key: parts.join("/"),
        }))
    }

    /// The path that a `file://` URL stands for.
    pub fn local_path(&self) -> Option<PathBuf> {
        (self.service == Service::File).then(|| Path::new("/").join(&self.key))
    }

    /// The URL of another key in the same bucket.
    pub fn with_key(&self, key: &str) -> Self {
        Self { key: key.into(), ..self.clone() }
    }

    pub fn join(&self, name: &str) -> Self {
        self.with_key(format!("{}/{name}", self.key).trim_matches('/'))
    }

    pub fn parent(&self) -> Self {
        self.with_key(self.key.rsplit_once('/').map_or("", |(parent, _)| parent))
    }

    pub fn to_path(&self) -> PathBuf {
        self.to_string().into()
    }
}

impl fmt::Display for ObjectUrl {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}{}", self.origin, if self.key.is_empty() { "" } else { "/" }, self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Option<String>> {
        Ok(ObjectUrl::parse(Path::new(text))?.map(|url| url.to_string()))
    }

    #[test]
    fn a_url_has_one_spelling_and_a_path_is_no_url() {
        for (given, url) in [
            ("s3://models/shop/", "s3://models/shop"),
            ("S3:/models//shop", "s3://models/shop"),
            ("gs://models", "gs://models"),
            ("s3://logs/day=?/a%20b*", "s3://logs/day=?/a%20b*"),
            ("abfs://models@shop.dfs.core.windows.net/a", "abfs://models@shop.dfs.core.windows.net/a"),
            ("file:///mnt/my%20models", "file:///mnt/my models"),
            ("file:/mnt", "file:///mnt"),
        ] {
            assert_eq!(read(given).unwrap().as_deref(), Some(url));
        }
        for path in ["models", "/mnt/s3://a", "12:00/a", "c:/a"].iter() {
            assert_eq!(read(path).unwrap(), None);
        }
    }

    #[test]
    fn a_refusal_does_not_repeat_the_credentials() {
        for text in [
            "s3://key:hush@models/a",
            "s3://key:hush/more@models",
            "az://models/a?sig=hush",
            "https://a:hush@b/c",
        ] {
            assert!(!read(text).unwrap_err().to_string().contains("hush"), "{text}");
        }
        for text in ["s3://", "file://mnt/a", "s3://a/../b"].iter() {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
